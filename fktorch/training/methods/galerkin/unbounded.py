"""The Galerkin method on an unbounded domain, which it cuts off in stretched coordinates."""

from functools import cached_property

from torch import nn

from fktorch.estimators.effort import Effort
from fktorch.models.charted import Charted
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.unbounded.cutting import cut_out
from fktorch.problems.unbounded.terms import conserving_factor
from fktorch.training.methods.galerkin.marching import GalerkinMarch
from fktorch.training.methods.galerkin.method import Galerkin
from fktorch.training.stage import Method, Notes, Result, Stage, Start


class InChart(Method):
    """Its stages are those of the bounded problem, and only its results are of the whole."""

    name, trial, promise, calibrated, least_rate = "galerkin", 2.0, 1e-3, True, 1.5

    @cached_property
    def _inner(self) -> Method:
        kind = GalerkinMarch if self.problem.scaled.timed else Galerkin
        return kind(cut_out(self.problem), self.seed)

    def label(self) -> str:
        slabs = " in slabs of time" if self.problem.scaled.timed else ""
        return f"polytopes{slabs}, by the discontinuous Galerkin method in stretched coordinates"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Charted)

    def first(self, start: Start | None) -> Stage:
        earlier, frame = start and start.value.model, self._inner.problem.scaled.frame
        if start and isinstance(earlier, Charted) and earlier.inner.matches(frame):
            return self._inner.first(Start(Value(earlier.model), frame, start.same_domain))
        return self._inner.first(None)

    def build(self, value: Value, notes: Notes) -> Stage:
        return self._inner.build(value, notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        return self._inner.estimate(stage)

    def forecast(self, stage: Stage | None) -> float | None:
        return 0.3 if stage is None else self._inner.forecast(stage)

    def refine(self, stage: Stage) -> Stage | None:
        return self._inner.refine(stage)

    def enough(self, stage: Stage) -> bool:
        return self._inner.enough(stage)

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        return self._inner.assess(result, effort, thorough)

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        own, inner = self._inner.result(stage, step, estimate), self._inner.problem.scaled
        assert inner.focus is not None
        factor, frame = conserving_factor(self.problem.medium), self.problem.scaled.frame
        model = Charted(
            frame, own.value.model, inner.frame, inner.focus.chart, factor and 1 / factor
        )
        return own._replace(value=Value(model), choices=own.choices | {"model": model.label()})

    def save(self, stage: Stage) -> Notes:
        return self._inner.save(stage)

    def restore(self, saved: Notes) -> Stage:
        return self._inner.restore(saved)
