"""Trial fits on cubature steps, for any equation: linear models of growing size, and a network."""

import math
import time
from dataclasses import replace
from itertools import count

from fktorch.errors import TrainingError
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.value import Value
from fktorch.problems.detail import fragility
from fktorch.training.fitting.linear import Fit, fit_linear
from fktorch.training.fitting.pieces import PieceSearch
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.fitting.second_fit import by_polynomial
from fktorch.training.module import TDModule
from fktorch.training.planning.trials import RecipeFor, Trials
from fktorch.walks.paths import is_metastable

#: The most terms with a time limit, which then decides, and without one.
_MOST_TIMED_TERMS, _MOST_TERMS, _MOST_DEGREE = 3100, 1500, 200
#: With no tolerance, growth stops at this relative TD error, which is near the steps' rounding.
_ENOUGH = 2e-9
#: A fit with up to this many terms is over in a moment.
_QUICK = 750


def polynomials(trials: Trials, recipe_for: RecipeFor, rival: float) -> Fit | None:
    """Raise the degree until the goal is met, or the trend says that `rival` will not be beaten."""
    problem, goal = trials.problem, trials.tol / 3 if trials.tol else _ENOUGH
    rungs, fits = _degrees(len(problem.scaled.frame.reach), trials.timed), list[Fit]()
    for degree, terms in rungs:
        expected, cost = _forecast(fits, degree, terms)
        if time.perf_counter() + cost > trials.deadline:
            break
        if terms > _QUICK and not _forecast(fits, 1.15 * rungs[-1][0], terms)[0] < rival:
            break
        model = Chebyshev(problem, degree)
        if fits and not problem.linear:  # Newton's method needs a start near the solution.
            known = min(fits, key=lambda fit: fit.misfit).recipe.model.coefficients.data
            model.coefficients.data[: len(known)] = known
        last = degree == rungs[-1][0] or expected < goal
        last |= time.perf_counter() + 2 * cost > trials.deadline
        if terms > _QUICK and last and expected < 3e-8 and fits[-1].misfit < 1e-5:
            # The trend is clear, so the run itself may be the one to make this costly fit.
            recipe = replace(recipe_for(model), steps=2 - problem.linear)
            return Fit(
                recipe.because(
                    f"degree {fits[-1].recipe.model.degree} had a TD error of {fits[-1].misfit:.1e}"
                ),
                expected,
                cost,
            )
        if fits and time.perf_counter() + 1.5 * cost > trials.deadline:
            break
        fits.append(fit := fit_linear(problem, recipe_for(model), trials.seed, trials.deadline))
        trials.note(fit.recipe, "td_error", fit.misfit)
        at_floor = len(fits) > 1 and fits[-2].misfit < min(1e-7, 2 * fit.misfit)
        slow = trials.hurried and len(fits) > 2 and fit.misfit > max(1e-4, fits[-2].misfit / 3)
        if fit.misfit < goal or at_floor or slow:
            break
    best = min(fits, key=lambda fit: fit.misfit, default=None)
    return best if best and math.isfinite(best.misfit) else None


def _forecast(fits: list[Fit], degree: float, terms: int) -> tuple[float, float]:
    """The TD error and the seconds of a larger fit. A smooth u's error falls geometrically."""
    if len(fits) < 2:
        return (fits[0].misfit ** 2 if fits else 0.0), 0.0
    (before, low), (last, high) = ((fit, fit.recipe.model.degree) for fit in fits[-2:])
    gain = last.misfit / before.misfit if last.misfit < before.misfit else 1.0
    size = len(last.recipe.model.coefficients)
    cost = last.seconds * (terms / size) ** (2.5 if size > 400 else 1.5)
    return last.misfit * gain ** ((degree - high) / (high - low)), cost


def pieces(trials: Trials, share: float, search: PieceSearch | None = None) -> PieceSearch:
    """Refine until the goal is met, or this share of the run's time has passed.

    With all of the time, enough is left for a second fit to judge the last one.
    """
    deadline, goal = trials.started + share * trials.seconds, (trials.tol or 3e-7) / 3
    more = search is None
    # Newton's steps go on for as long as they may, and the run and its judge need two more.
    first = trials.started + trials.seconds * (0.65 if trials.problem.nonlinear else 1)
    search = search or PieceSearch(trials.problem, first)
    while True:
        if more:
            trials.note(
                search.fit.recipe, "error", search.error, search.fit.value, lap=search.fit.lap
            )
        # While digits are few, another refinement is worth more than a richer fit to judge by.
        spare = (3 if search.error < 1e-3 else 0.6) * (share == 1)
        if search.error < goal or not (more := search.refine(deadline, spare)):
            return search


def fit_network(trials: Trials, recipe: Recipe, steps: int, share: float) -> float:
    """Train for so many steps or this share of the time, and return the estimated error."""
    seconds = share * trials.seconds if trials.timed else None
    module = TDModule(trials.problem, recipe.model, recipe.update, steps=steps, seconds=seconds)
    module.budget.start()
    # A seed of its own, since the run goes on from these weights.
    for batch in recipe.data(trials.problem, trials.seed + 2**32).dataset:
        try:
            module.update.step(batch, module.budget, None)
        except TrainingError:  # Another model may do better.
            return math.inf
        module.budget.count(0)
        if module.budget.progress >= 1:
            break
    return estimated_error(trials, recipe, module.value)


def estimated_error(
    trials: Trials, recipe: Recipe, value: Value, lap: float | None = None
) -> float:
    """By walks or, where they would fail, by a second fit of a polynomial whose own took `lap`."""
    error, scaled = math.inf, trials.problem.scaled
    if lap is None or not (fragility(scaled) or is_metastable(scaled)):
        error = trials.error_of(value, recipe.stepper, 0.04 * trials.seconds)
    if lap is not None and error == math.inf:
        found = by_polynomial(trials.problem, value, trials.deadline, lap)
        error = found[0].value if found else math.inf
    trials.note(recipe, "error", error, value)
    return error


def _degrees(width: int, timed: bool) -> list[tuple[int, int]]:
    """Degrees from 2 on with their terms, which about double up to the most allowed."""
    most = _MOST_TIMED_TERMS if timed else _MOST_TERMS
    top = next(n for n in count(1) if n == _MOST_DEGREE or count_terms(width, n + 1) > most)
    rungs: list[tuple[int, int]] = []
    for degree in range(top, 1, -1):
        terms = count_terms(width, degree)
        if not rungs or terms < rungs[0][1] / (1.6 if terms > 700 or width == 1 else 2.5):
            rungs.insert(0, (degree, terms))
    return rungs
