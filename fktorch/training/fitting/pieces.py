"""Fits of a piecewise model, whose cells are cut wherever the last fit was worst."""

import math
import time
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.models.chebyshev import count_terms
from fktorch.models.pieces import Pieces
from fktorch.models.value import Value
from fktorch.problems.detail import is_unstable
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time, telling_size, value_scale
from fktorch.samplers.pieces import PieceSampler
from fktorch.training.fitting.continuation import newton, solve_by_continuation
from fktorch.training.fitting.cuts import Cutter
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.updates.piecewise import PiecewiseGaussNewton
from fktorch.walks.cubature import Cubature
from fktorch.walks.paths import is_metastable

#: By the number of inputs.
_DEGREES = {1: 12, 2: 8, 3: 5, 4: 4}
#: A fit's time grows as about this power of its cells.
_COSTS = {1: 1.1, 2: 1.3, 3: 1.8, 4: 2.0}
#: With a time limit, which then decides, and without one.
_MOST_TIMED_TERMS, _MOST_TERMS = 40_000, 8_000
#: A cell's misfit below this share of u is the rounding of its steps, which a cut only worsens.
_ROUNDING = 3e-9


def has_pieces(scaled: ScaledProblem) -> bool:
    fits = scaled.domain.bounded and len(scaled.frame.reach) in _DEGREES
    fits &= not scaled.statement.normalize and not {"parameters", "obstacle"} & set(scaled.terms)
    return fits and not Cubature().refusal(scaled)


def piece_recipe(problem: Problem, model: Pieces) -> Recipe:
    counts, stepper = model.sampler(problem.scaled, 1).counts, Cubature(successors="high-order")
    return Recipe(model, stepper, *counts, steps=1, update="gauss-newton")


def relative_misfit(sampler: PieceSampler, misfits: Tensor, size: float) -> float:
    """The relative L2 error that an update's `misfits` stand for, in a model of this L2 norm.

    Most of a misfit is felt only in its own cell. But a fit can hide a source in a tiny one, at
    almost no cost, and that is felt everywhere.
    """
    scaled, root = sampler.scaled, float(sampler.volumes.sum()) ** 0.5
    near = float((misfits[0] / sampler.rates).sum()) ** 0.5
    # Within flux walls, heat that was gained or lost stays so to the end.
    lasting = 1.0 if scaled.timed and scaled.walls.reflects else 4 * dwell_time(scaled)
    # Sources mostly cancel, but in a trap they may be what holds the fit down.
    sources = (misfits[1] * sampler.conductances).norm(1 if is_metastable(scaled) else 2)
    far = float(sources) * lasting / root
    found = max(near / size, far / (root * telling_size(scaled, size / root)))
    return found if math.isfinite(near + far) else math.inf


class PieceFit:
    """Newton's method on `model`, from where it stands. One step solves a linear equation.

    If it gets stuck, a `patient` fit goes on by continuation, which may raise `NoSolutionError`.
    """

    def __init__(
        self, problem: Problem, model: Pieces, deadline: float, patient: bool = False
    ) -> None:
        scaled, started = problem.scaled, time.perf_counter()
        self.model, self.value = model, Value(model, *value_scale(scaled))
        self.sampler, self.recipe = model.sampler(scaled, 1), piece_recipe(problem, model)
        update = PiecewiseGaussNewton(self.value, scaled)
        batch, self.stuck = next(iter(self.recipe.data(problem, 0).dataset)), False
        self.misfits, steps = torch.full_like(model.misfits, math.inf), 1
        with suppress(TrainingError):  # Another model may do better.
            steps, self.stuck = newton(update, batch, deadline)
            self.misfits = update.misfits
        self.seconds = time.perf_counter() - started
        #: About what a fit of one step takes.
        self.lap = self.seconds * 1.5 / (steps + 0.5)
        if self.stuck and patient:
            self.stuck = not solve_by_continuation(
                update, batch, (2 * time.perf_counter() + deadline) / 3, self._local
            )
            self.misfits = update.misfits
        model.misfits.copy_(self.misfits.nan_to_num(0, 0))

    @cached_property
    def size(self) -> float:
        """The model's L2 norm."""
        return self._norm(self._values(self.value)) or 1e-100

    @cached_property
    def misfit(self) -> float:
        return self._local(self.misfits)

    def distance(self, other: Value) -> float:
        """The relative L2 distance of another model from this one."""
        gap = self._norm(self._values(other) - self._values(self.value))
        return gap / self.size if math.isfinite(gap) else math.inf

    def _local(self, misfits: Tensor) -> float:
        vars(self).pop("size", None)  # Continuation asks while the model changes.
        return relative_misfit(self.sampler, misfits, self.size)

    @torch.no_grad()
    def _values(self, value: Value) -> Tensor:
        return torch.cat([value(part) for part in self.sampler.inside.state.split(8192)])

    def _norm(self, values: Tensor) -> float:
        return float(values.square() @ self.sampler.volumes) ** 0.5


class PieceSearch:
    """Ever finer fits. It can be taken up again after a pause.

    Attributes:
        fit: The last one. One that only rounding has changed, for the worse, ends the search.
        error: About what its relative error is, by its misfit and its distance from the one before.
    """

    def __init__(self, problem: Problem, deadline: float) -> None:
        self._problem, scaled = problem, problem.scaled
        self._width = len(scaled.frame.reach)
        self._degree = _DEGREES[self._width]
        terms = _MOST_TIMED_TERMS if math.isfinite(deadline) else _MOST_TERMS
        self._most = terms // count_terms(self._width, self._degree)
        # What a core does in a second, roughly, so that the first fit cannot take all the time.
        affordable = max(0.2, deadline - time.perf_counter()) * 8000 / self._width**1.5
        affordable /= 1.5 * (1 + problem.nonlinear) if self._width > 2 else 1
        first = int(min(terms, affordable)) // count_terms(self._width, self._degree)
        self._history: list[tuple[int, float]] = []
        self._cutter = Cutter(scaled, max(4, first))
        # Where there may be a fold, finer cells would only hide that Newton is stuck.
        self._unstable = is_unstable(scaled) and not scaled.timed
        self.fit = PieceFit(problem, self._fresh(), deadline, patient=self._unstable)
        self.error = self.fit.misfit if self.fit.misfit < 1e-8 else max(1.0, self.fit.misfit)

    def refine(self, deadline: float, spare: float = 0.0) -> bool:
        """Make the next fit, if that leaves the time for `spare` steps of its size."""
        last, cutter = self.fit, self._cutter
        room = max(0, deadline - time.perf_counter()) / (1.2 * last.seconds + spare * last.lap)
        count = len(last.model.partition)
        cells = int(min(self._most, count * min(64, room) ** (1 / _COSTS[self._width])))
        local = last.misfits[0] / last.sampler.rates
        volumes = (2 * last.model.partition.reach).prod(1)
        rounding = _ROUNDING * (1 + 0.1 / last.model.partition.reach.amin(1))
        real = local / volumes > (rounding * last.size) ** 2 / volumes.sum()
        # The energy finds where u is steep, and the L2 norm the large cells that carry it far.
        measures = torch.stack([last.misfits[0], local]) * real
        growing = cells > 1.1 * count and math.isfinite(last.misfit)
        if not (growing and cutter.refine(last.model, measures, cells)):
            return False
        model = self._fresh()
        if self._problem.nonlinear:
            model = last.model.resized(self._degree, cutter.partition, cutter.parents)
        fit = PieceFit(self._problem, model, deadline, patient=last.stuck or self._unstable)
        if not math.isfinite(fit.misfit):  # The last fit swung wildly between its states.
            fit = PieceFit(self._problem, self._fresh(), deadline)
        change = fit.distance(last.value) * min(1, fit.misfit / (last.misfit or 1)) ** 0.5
        if not math.isfinite(fit.misfit) or (
            change < 1e-5 and 0.01 > fit.misfit > 1.5 * last.misfit
        ):
            self._most = 0
            return False
        self.fit, self.error = fit, math.inf if fit.stuck else max(change, 0.3 * fit.misfit)
        self._history.append((len(model.partition), fit.misfit))
        # A misfit that many more cells have not lowered is one that the fit has given up on.
        earlier = [misfit for cells, misfit in self._history if 8 < cells <= count / 4]
        if earlier and fit.misfit > max(0.7 * min(earlier), 1e-4):
            self.error = max(self.error, 10 * fit.misfit)
        return True

    def _fresh(self) -> Pieces:
        tree = {name: table.clone() for name, table in self._cutter.partition.describe().items()}
        return Pieces(
            self._problem.scaled.frame, self._degree, _poles(self._problem.scaled), **tree
        )


def _poles(scaled: ScaledProblem) -> Tensor | None:
    """[M, D + 1] the centres and radii of the spots that are small every way, from 3-D on."""
    spots = [spot for spot in scaled.survey.places if (spot.high - spot.low).max() < 0.5]
    if scaled.dim < 3 or scaled.timed or not spots:
        return None
    radii = torch.stack([(spot.high - spot.low).max() / 2 for spot in spots])
    return torch.cat([torch.stack([spot.center for spot in spots]), radii[:, None]], 1)
