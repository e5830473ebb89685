"""A stage is one march from the start to the horizon, and each of its steps fits a slab."""

import math
from abc import abstractmethod
from typing import Any

from torch import nn

from fktorch.errors import NoSolutionError, TrainingError
from fktorch.estimators.effort import Effort
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.slabs import Slabs
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.training.methods.marching.comparison import compare
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: The tolerance of the first march, and the least of any.
_FIRST, _LEAST = 3e-2, 1e-10
#: A march is to take about so many times the work of the last.
_GROWTH = 2.5
#: One that has taken so many times as much eases its tolerance.
_OVERRUN = 5.0
#: The share of its tolerance that a march usually takes, and the least that it counts as taking.
_USUAL, _LEAST_USED = 0.5, 0.25
#: An error this small, beside u's variation, is enough.
_ENOUGH = 1e-10
#: Two marches that get stuck within this share of the time have found the end of the solution,
#: once the tolerance is this low.
_AGREED, _FINE = 2e-3, 5e-4


class March(Stage):
    """Its notes hold its work up to the end of each slab, and the same of the march before."""

    def step(self, batch: Any, steps: int) -> None:
        solver: Any = self.solver
        super().step(batch, steps)
        notes, reached = self.notes, solver.model.reached
        notes["work"], self.work = notes["work"] + solver.work, solver.upcoming
        notes["pace"] = [
            *(pair for pair in notes["pace"] if pair[0] < reached),
            [reached, notes["work"]],
        ]
        # A front can make the work grow far faster than foreseen. Better a lesser gain than none.
        before = next((work for time, work in notes["last pace"] if time >= reached), math.inf)
        if notes["work"] > _OVERRUN * before + 1 and not self.over:
            loosest = max(notes["history"][-1]["tolerance"] / 2, notes["tolerance"])
            notes["tolerance"] = min(1.3 * notes["tolerance"], loosest)

    def spent(self) -> float:
        solver: Any = self.solver
        return solver.work


class Marching(Method):
    """The march before is the second fit, so the error counts all that each slab has handed on.

    Its notes hold a "history" of the marches' tolerances, work and distances from those before.
    """

    trial, promise, calibrated, least_rate = 1.0, 1e-3, True, 1.5
    #: The most by which the tolerance falls from one march to the next.
    stride = 10.0

    def first(self, start: Start | None) -> Stage:
        """The marches that an earlier solution has outgrown are left out."""
        earlier = getattr(start and start.value.model, "earlier", None)
        return self._begin(earlier.tolerance if earlier else _FIRST, {"history": []}, None)

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Slabs) or not declared(model).continuous

    def estimate(self, stage: Stage) -> ErrorEstimate:
        notes, model, scaled = stage.notes, _slabs(stage.value), self.problem.scaled
        entry = {"tolerance": notes["tolerance"], "work": notes["work"], "reached": model.reached}
        entry["met"] = notes["tolerance"] * max(notes["used"] ** 0.5 / _USUAL, _LEAST_USED)
        history = notes["history"] = [*notes["history"], entry]
        if model.reached < 1:
            self._check_end(history)
            return ErrorEstimate.unknown()
        earlier = stage.before
        gap = compare(scaled, model, earlier, make_generator(0, "marches"))
        if earlier is None:
            guess = 3 * notes["tolerance"] * gap.variation / gap.size
            doubt = "only one march through time was finished, so nothing has checked it"
            return ErrorEstimate(guess, 0.0, 10 * guess, doubt, by_fit=True)
        entry["gap"], share = gap.relative, _share(history, gap.relative)
        floor = self.floor() * gap.variation / gap.size
        # Two marches on the same cells would agree, so their own signs of error count too.
        seen = 0.05 * notes["tolerance"] * notes["used"] ** 0.5 * gap.variation / gap.size
        error = max(share * gap.relative, seen, floor, 1e-14)
        notes["share"] = min(1.0, 3 * share)
        notes["enough"] = error <= max(_ENOUGH * gap.variation / gap.size, 1e-13, 1.01 * floor)
        note = "measured against a coarser march through time"
        high = max(3 * error, min(gap.relative, 10 * error))
        return ErrorEstimate(error, 0.0, high, self.doubt(stage, gap.absolute), note, by_fit=True)

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        if (model := declared(result.value.model)).reached < 1:
            when = f"t = {model.reached * (self.problem.horizon or 1):.6g}"
            why = ", where u may blow up" * result.notes.get("stuck", False)
            return ErrorEstimate.unknown(doubt=f"the march got only as far as {when}{why}")
        return super().assess(result, effort, thorough)

    def enough(self, stage: Stage) -> bool:
        return stage.notes.get("enough", False)

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return 0.1
        notes = stage.notes
        spent = notes["tolerance"] < 1.5 * _LEAST or notes.get("cramped") or notes.get("enough")
        return None if spent else 1.5 * notes["work"] / max(stage.taken, 1)

    def refine(self, stage: Stage) -> Stage | None:
        history, stride = (
            stage.notes["history"],
            min(self.stride, max(2.0, 4 - stage.notes["work"] / 4)),
        )
        if history[-1]["reached"] < 1:
            stride = 10.0
        elif len(history) > 1:
            last, before = history[-1], history[-2]
            power = math.log(last["work"] / before["work"], _ratio(before, last))
            # Early marches are mostly overhead, and so hide how fast the work grows.
            most = min(self.stride, 2 * before["tolerance"] / last["tolerance"])
            stride = max(2.0, math.exp(min(math.log(_GROWTH) / max(power, 1e-3), math.log(most))))
        # One that had room to spare would be repeated.
        met = history[-1]["met"] if history[-1]["reached"] == 1 else math.inf
        tolerance = min(met, stage.notes["tolerance"]) / stride
        made = self._begin(max(tolerance, _LEAST), {"history": history}, stage)
        made.before = stage.value if history[-1]["reached"] == 1 else None
        return made

    def floor(self) -> float:
        """The share of u's variation by which all marches are off alike."""
        return 0.0

    def doubt(self, stage: Stage, gap: float) -> str | None:
        """Any that the march has given rise to, beyond its `gap` from the one before."""
        return None

    @abstractmethod
    def opening(self, tolerance: float, last: Stage | None) -> Notes:
        """What its solver needs to begin a march."""

    def _result_value(self, stage: Stage) -> Value:
        value = super()._result_value(stage)
        if stage.before is not None and "share" in stage.notes:
            model = _slabs(value)
            model.earlier, model.share = _slabs(stage.before.frozen()), stage.notes["share"]
        return value

    def _begin(self, tolerance: float, notes: Notes, last: Stage | None) -> Stage:
        notes |= {"tolerance": tolerance, "work": 0.0, "used": 0.0, "pace": []}
        notes |= {"last pace": last.notes["pace"] if last else []} | self.opening(tolerance, last)
        return self.build(Value(Slabs(self.problem.scaled.frame, tolerance)), notes)

    def _check_end(self, history: list[Notes]) -> None:
        """Refuse a problem whose marches all end at one time."""
        last, when = history[-1], history[-1]["reached"] * (self.problem.horizon or 1)
        # A coarse march can blow up by its own errors, and so can one that is only a little finer.
        coarser = [entry for entry in history if entry["tolerance"] >= 9 * last["tolerance"]]
        agreed = (
            coarser and abs(coarser[-1]["reached"] - last["reached"]) < _AGREED * last["reached"]
        )
        if agreed and last["tolerance"] < _FINE and last["reached"] > 1e-9:
            raise NoSolutionError(
                f"found no solution beyond t = {when:.4g}: u or its rate of change grows without "
                "bound there; shorten the horizon, or check the terms that depend on u"
            )
        if len(history) > 4 and all(entry["reached"] < 1 for entry in history[-3:]):
            raise TrainingError(f"the steps in time shrink to nothing at t = {when:.4g}")


def _share(history: list[Notes], gap: float) -> float:
    """The last march's error over its `gap`, if errors fall as a power of the tolerance."""
    ratios = list(map(_ratio, history, history[1:]))
    power = 0.5
    if (before := history[-2].get("gap")) is not None and gap > 0:
        power = min(1.0, math.log(max(before / gap, 1.0), ratios[-2]))
    return min(2.0, 1 / max(ratios[-1] ** power - 1, 1e-9))


def _ratio(before: Notes, after: Notes) -> float:
    """By how much the later of two marches is finer."""
    return max(1.2, min(before[key] / after[key] for key in ("tolerance", "met")))


def _slabs(value: Value) -> Slabs:
    assert isinstance(value.model, Slabs)
    return value.model
