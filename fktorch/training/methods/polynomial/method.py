"""Polynomials of ever higher degree, and one that the user has fixed."""

import copy
import math
from itertools import count
from typing import Any

from torch import nn

from fktorch.estimators.effort import Effort
from fktorch.estimators.least_squares import ridge_solve
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scales import value_scale
from fktorch.randomness import make_generator
from fktorch.training.methods.assessment import assess
from fktorch.training.methods.polynomial import fits
from fktorch.training.solvers.gauss_newton import Backtracking, GaussNewton
from fktorch.training.stage import (
    Method,
    Notes,
    Result,
    Stage,
    Start,
    by_change,
    in_proportion,
)
from fktorch.walks.stepper import Stepper

#: The most terms, whose dense fit takes about 1 GB, and the highest degree.
_MOST_TERMS, _MOST_DEGREE = 3100, 200
#: This relative residual is near the rounding of the stencils, and this one may be at it.
_ENOUGH, _NEAR_ROUNDING = 2e-9, 1e-7


class Polynomial(Method):
    """What every method of a linear model shares."""

    name, trial, promise = "polynomial", 0.5, 1e-4

    def __init__(
        self, problem: Problem, seed: int, stepper: Stepper, model: nn.Module | None = None
    ) -> None:
        super().__init__(problem, seed, model)
        self._stepper = stepper

    def stepper(self, value: Value) -> Stepper:
        model: Any = value.model
        return fits.suited(self.problem, self._stepper, model.degree)

    def build(self, value: Value, notes: Notes) -> Stage:
        fit = fits.at_points if self._stepper.infinitesimal else fits.to_steps
        return fit(self.problem, self.stepper(value), value.model, self.seed, notes)

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        stepper = self.stepper(result.value)
        return assess(
            self.problem, result, stepper, self.seed, effort, thorough, fits.by_second_fit
        )

    def _started(self, model: Any, start: Start | None) -> Value:
        """Where Newton's method starts: at 0, a forcing such as log(u) has no value."""
        scaled, coefficients = self.problem.scaled, model.coefficients.data
        if start and not self.problem.linear:
            state = scaled.support.sample_reach(
                2 * len(coefficients) + 256, make_generator(0, "start")
            )
            coefficients.copy_(ridge_solve(model.features(state), start.at(scaled.frame, state)))
        elif not (self.problem.linear or coefficients.any() or any(model.indices[0])):
            coefficients[0] = value_scale(scaled)[0]
        return Value(model)


class ByCollocation(Polynomial):
    """For any smooth equation. The terms about double from stage to stage."""

    def __init__(self, problem: Problem, seed: int, stepper: Stepper) -> None:
        super().__init__(problem, seed, stepper)
        self._width = len(problem.scaled.frame.reach)
        self.degrees = _degrees(self._width)

    def label(self) -> str:
        return "polynomials of growing degree, by collocation"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Chebyshev) and len(model.bases) == 1

    def first(self, start: Start | None) -> Stage:
        earlier: Any = start and start.value.model
        least = earlier.degree if self.continues(earlier) else 0
        rung = sum(degree < least for degree in self.degrees[:-1])
        value = self._started(Chebyshev(self.problem, self.degrees[rung]), start)
        return self.build(value, {"rung": rung, "last": math.inf})

    def estimate(self, stage: Stage) -> ErrorEstimate:
        stage.notes["misfit"] = fits.misfit_at_points(stage)
        return in_proportion(stage.notes["misfit"])

    def enough(self, stage: Stage) -> bool:
        return stage.notes["misfit"] < _ENOUGH

    def forecast(self, stage: Stage | None) -> float | None:
        rung = 0 if stage is None else stage.notes["rung"] + 1
        if stage and stage.notes["last"] < min(_NEAR_ROUNDING, 2 * stage.notes["misfit"]):
            return None
        if rung == len(self.degrees):
            return None
        return fits.work_at_points(
            self.problem.scaled, count_terms(self._width, self.degrees[rung])
        )

    def refine(self, stage: Stage) -> Stage:
        rung, misfit = stage.notes["rung"] + 1, stage.notes["misfit"]
        model = Chebyshev(self.problem, self.degrees[rung])
        if not self.problem.linear and math.isfinite(misfit):
            model = fits.with_degree(self.problem, stage.value.model, self.degrees[rung])
        return self.build(self._started(model, None), {"rung": rung, "last": misfit})


class OneModel(Polynomial):
    """The model that was asked for. Each stage adds batches to its fit.

    Args:
        endless: Whether a fit with no noise, which one stage finishes, goes on too.
    """

    def __init__(
        self, problem: Problem, seed: int, stepper: Stepper, model: Any, endless: bool
    ) -> None:
        super().__init__(problem, seed, stepper, model)
        resolved = self.stepper(Value(model))
        self._noisy, self._endless = not model.noise_free(resolved.exact_degree()), endless
        self._label = f"{model.label()}, on {resolved.label()}"

    def label(self) -> str:
        return self._label

    def first(self, start: Start | None) -> Stage:
        return self.build(self._started(copy.deepcopy(self.model), start), {"steps": 4})

    def build(self, value: Value, notes: Notes) -> Stage:
        stage = super().build(value, notes)
        if self._noisy:
            stage.steps, stage.anytime = notes["steps"], True
        if isinstance(stage.solver, GaussNewton):
            stage.solver.search = Backtracking(least_gain=0.03, thorough=True)
        return stage

    def estimate(self, stage: Stage) -> ErrorEstimate:
        if self._noisy:
            return by_change(self.problem, stage)
        misfit = stage.solver.loss**0.5 / fits.misfit_scale(self.problem.scaled, stage.value.model)
        return in_proportion(misfit)._replace(low=0.0)

    def forecast(self, stage: Stage | None) -> float | None:
        return 0.1 if stage is None else stage.work if self._noisy or self._endless else None

    def refine(self, stage: Stage) -> Stage:
        steps = math.ceil(1.25 * stage.notes["steps"])
        return stage.continued({"steps": steps}, steps if self._noisy else stage.steps)


def _degrees(width: int) -> list[int]:
    """From 2 on, up to the most allowed."""
    top = next(n for n in count(1) if n == _MOST_DEGREE or count_terms(width, n + 1) > _MOST_TERMS)
    degrees: list[int] = []
    for degree in range(top, 1, -1):
        terms = count_terms(width, degree)
        ratio = 1.6 if terms > 700 or width == 1 else 2.5
        if not degrees or terms < count_terms(width, degrees[0]) / ratio:
            degrees.insert(0, degree)
    return degrees
