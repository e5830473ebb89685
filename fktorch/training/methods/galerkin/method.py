"""Stages of ever more polytopes, each cut where a fit of one degree less disagreed."""

import math
from typing import Any

from torch import Tensor, nn

from fktorch.geometry.partition import Partition
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS, body_of
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import wanted_spread
from fktorch.problems.small_shapes import small_shapes
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import first_cuts, refined
from fktorch.training.methods.galerkin.solver import GalerkinFit, quadrature
from fktorch.training.rows import Fixed
from fktorch.training.stage import Method, Notes, Stage, Start

#: By dimension. Above these, a polytope's extra terms gain less than more polytopes would.
_DEGREES = (6, 5, 3)
#: By dimension, a stage's work for each polytope, at that degree. It grows as the power `_COST`.
_WORK, _COST = (1e-4, 5e-4, 1.1e-3), 1.2
#: The bytes that a fit may take. They grow as this power of the polytopes.
_MOST_BYTES, _BYTES_POWER = 1.0e9, 1.25
#: The growth in polytopes while a stage is mostly overhead, and after that.
_FAST, _USUAL = 2.4, 1.6
#: What the next stage takes over from the notes.
_KEPT = ("root", "cuts", "balances", "near", "tolerance", "failures")


def refusal(scaled: ScaledProblem) -> str | None:
    """Why the Galerkin method cannot do this problem, if it cannot."""
    if scaled.dim > MOST_DIMENSIONS:
        return f"the Galerkin method works in 1 to {MOST_DIMENSIONS} dimensions"
    if scaled.statement.obstacle is not None and scaled.timed and scaled.dim == 3:
        return "in time, the Galerkin method does an obstacle in one or two dimensions"
    if scaled.statement.medium.conducts:
        return None
    if scaled.conductivity_jumps:
        return "the Galerkin method needs a diffusion that does not jump; give a `conductivity`"
    deviation = scaled.volatility(scaled.probes[:256]).deviation
    # In time, a drift or a source alone fixes u too.
    if not (scaled.timed or deviation.amax(-1).all()):
        return "the Galerkin method needs a steady problem to diffuse along some axis everywhere"
    return None


class Galerkin(Method):
    """Its notes hold every cut so far, so that a resumed run can make them again."""

    name, trial, promise, calibrated = "galerkin", 1.5, 1e-3, True

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self.degree, self._least = _DEGREES[problem.dim - 1], 2 ** (problem.dim + 1)
        #: About the most polytopes that follow the body's features, in the first stages. The
        #: second starts afresh, if the first had no room for all of them.
        shapes = len(small_shapes(problem.scaled)[0])
        self._firsts: tuple[int, ...] = 80 + 4 * shapes, 300 + 8 * shapes
        self._cells: tuple[tuple[Any, int], Dissection] | None = None

    def label(self) -> str:
        return f"polytopes of degree {self.degree}, by the discontinuous Galerkin method"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Polytopes)

    def first(self, start: Start | None) -> Stage:
        scaled = self.problem.scaled
        allowed = 3e-3 * wanted_spread(scaled)
        notes = {"root": self._firsts[0], "cuts": [], "balances": [], "allowed": allowed}
        earlier: Any = start and start.value.model
        if start and start.same_domain and self.continues(earlier) and not earlier.refusal(scaled):
            notes["root"] = earlier.partition.describe()
            notes["allowed"] = min(allowed, float(earlier.allowed) or allowed)
        stage = self._stage(notes)
        if start and not (scaled.statement.point_sources or scaled.statement.guess):
            x = _coarse_points(stage)
            notes["start"] = start.at(scaled.frame, x.flatten(0, 1)).view(x.shape[:2])
        return stage

    def build(self, value: Value, notes: Notes) -> Stage:
        cells = self._dissection(notes)
        solver, work = self._solver(value, cells, notes), self._work(len(cells))
        return Stage(solver, Fixed(quadrature(cells, self.degree)), 1, work, notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """A finer fit that shows a larger error has found what both coarser ones had missed."""
        return ErrorEstimate(*stage.notes["estimate"])._replace(low=0.0)

    def enough(self, stage: Stage) -> bool:
        return stage.notes["enough"]

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return self._work(self._firsts[0])
        count = self._next_count(stage)
        return None if count is None else self._work(count)

    def refine(self, stage: Stage) -> Stage | None:
        old, last, count = stage.notes, _polytopes(stage), self._next_count(stage)
        assert count is not None
        notes = {name: old[name] for name in _KEPT if name in old}
        notes["allowed"] = old.get("next allowed", old["allowed"])
        if self._starts_afresh(stage):
            return self._stage(notes | {"root": count})
        if old.get("failed"):
            spread = self._dissection(old).spread
            notes["failures"] = old.get("failures", 0) + 1
            errors, slopes = spread.diagonal(dim1=1, dim2=2).sum(1), spread
        else:
            errors, slopes = old["indicators"]
        cells, parents = refined(self._dissection(old), errors, slopes, count)
        if len(cells) == len(last.partition):
            return None
        notes["cuts"] = [*old["cuts"], [errors, slopes, count]]
        self._cells = _key(notes), cells
        made = self._stage(notes)
        if old.get("failed"):
            return made
        features = last.features(_coarse_points(made), parents)
        notes["start"] = (features @ last.coefficients.data[parents, :, None])[..., 0]
        return made

    def _stage(self, notes: Notes) -> Stage:
        return self.build(Value(Polytopes.of(self._dissection(notes), self.degree)), notes)

    def _solver(self, value: Value, cells: Dissection, notes: Notes) -> GalerkinFit:
        return GalerkinFit(value, cells, notes)

    def _dissection(self, notes: Notes) -> Dissection:
        if self._cells is None or self._cells[0] != _key(notes):
            body, root = body_of(self.problem.scaled), notes["root"]
            if isinstance(root, int):
                cells = first_cuts(Dissection.whole(body), self._least, root)
            else:
                cells = Dissection.along(body, Partition(**root))
            for errors, slopes, count in notes["cuts"]:
                cells = refined(cells, errors, slopes, count)[0]
            self._cells = _key(notes), cells
        return self._cells[1]

    def _starts_afresh(self, stage: Stage) -> bool:
        root, count = stage.notes["root"], len(_polytopes(stage).partition)
        first = isinstance(root, int) and root < self._firsts[-1] and not stage.notes["cuts"]
        return first and root <= count < self._firsts[-1]

    def _next_count(self, stage: Stage) -> int | None:
        """About the polytopes of the next stage, if there is to be one."""
        if stage.notes.get("failed") and not self._starts_afresh(stage):
            return int(len(_polytopes(stage).partition) * _FAST)
        if stage.notes.get("at floor"):
            return None
        if self._starts_afresh(stage):
            return self._firsts[-1]
        room = (_MOST_BYTES / stage.notes["bytes"]) ** (1 / _BYTES_POWER)
        growth = _FAST if stage.work < 0.3 else _USUAL
        # The last stage takes all the room, rather than leave too little for another.
        growth = room if room < 1.25 * growth else growth
        return None if growth < 1.2 else int(len(_polytopes(stage).partition) * growth)

    def _work(self, cells: float) -> float:
        dim = self.problem.dim
        size = math.comb(dim + self.degree, dim) / math.comb(dim + _DEGREES[dim - 1], dim)
        steady = 0.06 + _WORK[dim - 1] * cells**_COST * size**2
        nonlinear = self.problem.nonlinear or self.problem.conducts_nonlinearly
        return steady * (1 + nonlinear + 2 * dim * bool(self.problem.obstacle))


def _key(notes: Notes) -> tuple[Any, int]:
    """What tells one stage's polytopes from another's."""
    return notes["root"] if isinstance(notes["root"], int) else None, len(notes["cuts"])


def _polytopes(stage: Stage) -> Polytopes:
    assert isinstance(stage.value.model, Polytopes)
    return stage.value.model


def _coarse_points(stage: Stage) -> Tensor:
    """[P, Q, d] those of each polytope."""
    batch: Any = stage.rows.next()
    return batch["coarse interior"].x.unflatten(0, (len(_polytopes(stage).partition), -1))
