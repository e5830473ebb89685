"""Trial fits on cubature steps, for any equation: linear models of growing size, and a network."""

import math
import time
from dataclasses import dataclass, replace
from itertools import count

import torch

from fktorch.estimators.error import estimate_error
from fktorch.estimators.residuals import Residuals
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.training.budget import Budget
from fktorch.training.module import TDModule
from fktorch.training.planning.recipe import Recipe
from fktorch.training.planning.trials import RecipeFor, Trials
from fktorch.training.updates.newton import LinearGaussNewton

#: The most terms with a time limit, which then decides, and without one.
_MOST_TIMED_TERMS, _MOST_TERMS, _MOST_DEGREE = 3100, 1500, 200
#: With no tolerance, growth stops at this relative TD error, which is near the steps' rounding.
_ENOUGH = 2e-9


@dataclass
class Fit:
    recipe: Recipe
    #: The relative TD error on a fresh batch.
    misfit: float
    seconds: float


def polynomials(trials: Trials, recipe_for: RecipeFor, rival: float) -> Fit | None:
    """Raise the degree until the goal is met, or the errors' trend says that it will not beat `rival`."""
    degrees = _degrees(len(trials.problem.scaled.frame.reach), trials.timed)
    fits: list[Fit] = []
    for (degree, terms), (_, following) in zip(degrees, [*degrees[1:], (0, 0)], strict=True):
        model = Chebyshev(trials.problem, degree)
        if fits and trials.problem.nonlinear:  # Newton's method needs a start near the solution.
            known = min(fits, key=lambda fit: fit.misfit).recipe.model.coefficients.data
            model.coefficients.data[: len(known)] = known
        fits.append(last := fit_linear(trials, recipe_for(model)))
        if last.misfit < (trials.tol / 3 if trials.tol else _ENOUGH):
            break
        growth = following / terms
        cost = last.seconds * growth ** (2.7 if terms > 400 else 1.5)
        if time.perf_counter() + 2 * cost > trials.deadline:
            break
        if len(fits) > 2 and min(last.misfit, fits[-2].misfit) < 1e-7:
            if last.misfit > fits[-2].misfit / 2:  # at the floor that rounding sets
                break
        elif len(fits) > 1 and following > 700:
            # A smooth function's error falls geometrically in the degree.
            rate = min(1.0, last.misfit / fits[-2].misfit) ** (
                1 / (degree - degrees[len(fits) - 2][0])
            )
            if not last.misfit * rate ** (1.2 * (degrees[-1][0] - degree)) < rival:
                break
    best = min(fits, key=lambda fit: fit.misfit, default=None)
    if best is None or not math.isfinite(best.misfit):
        return None
    return replace(best, recipe=replace(best.recipe, steps=1))  # Newton goes on from the trial.


def fit_linear(trials: Trials, recipe: Recipe) -> Fit:
    """Newton's method on one batch; one step solves a linear equation."""
    problem, started = trials.problem, time.perf_counter()
    update = LinearGaussNewton(Value(recipe.model), problem.scaled)
    batches = iter(recipe.data(problem, trials.seed).dataset)
    batch, before = next(batches), math.inf
    for _ in range(20 if problem.nonlinear else 1):
        update.step(batch, Budget(None, None, None), None)
        # The steps converge quadratically, so the one after a large gain is the last to matter.
        if not update.loss < 0.5 * before or time.perf_counter() > trials.deadline:
            break
        before = update.loss
    errors = update.errors(Residuals.of_kinds(problem.scaled, next(batches)))
    with torch.no_grad():
        size = float(recipe.model(problem.scaled.probes[:512]).square().mean().sqrt()) or 1e-100
    misfit = float(errors.square().mean().sqrt().nan_to_num(math.inf, math.inf)) / size
    trials.note(recipe, "td_error", misfit)
    return Fit(recipe, misfit, time.perf_counter() - started)


def fit_network(trials: Trials, recipe: Recipe, steps: int, share: float) -> float:
    """Train for so many steps, or this share of the time, and return the estimated error."""
    seconds = share * trials.seconds if trials.timed else None
    module = TDModule(trials.problem, recipe.model, recipe.update, steps=steps, seconds=seconds)
    module.budget.start()
    # A seed of its own, since the run goes on from these weights.
    for batch in recipe.data(trials.problem, trials.seed + 2**32).dataset:
        module.update.step(batch, module.budget, None)
        module.budget.count(0)
        if module.budget.progress >= 1:
            break
    return estimated_error(trials, recipe, module.value)


def estimated_error(trials: Trials, recipe: Recipe, value: Value) -> float:
    scaled, generator = trials.problem.scaled, make_generator(trials.seed, "trial")
    error = estimate_error(scaled, value, recipe.stepper, generator, rounds=1).value
    trials.note(recipe, "error", error)
    return error if math.isfinite(error) else math.inf


def _degrees(width: int, timed: bool) -> list[tuple[int, int]]:
    """Degrees from 2 on with their terms, which about double, down from the most that there may be."""
    most = _MOST_TIMED_TERMS if timed else _MOST_TERMS
    top = next(n for n in count(1) if n == _MOST_DEGREE or count_terms(width, n + 1) > most)
    rungs: list[tuple[int, int]] = []
    for degree in range(top, 1, -1):
        terms = count_terms(width, degree)
        if not rungs or terms < rungs[0][1] / (1.6 if terms > 700 or width == 1 else 2.5):
            rungs.insert(0, (degree, terms))
    return rungs
