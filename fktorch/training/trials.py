"""Find the resolution of a linear model by quick, noise-free trial fits."""

import itertools
import math
import time
from collections.abc import Callable, Iterator

from torch import nn

from fktorch.estimators.error import estimate_error
from fktorch.estimators.least_squares import NormalEquations
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.training.plan import Plan

_DEGREES = {1: (2, 8, 16, 32, 64, 128), 2: (2, 8, 14, 22, 32, 44), 3: (2, 6, 10, 14, 18)}
_MOST_TERMS = 1500


def _linear_plans(problem: Problem, plan_for: Callable[[nn.Module], Plan]) -> Iterator[Plan]:
    """Noise-free linear fits, each larger than the last."""
    degrees = _DEGREES.get(problem.dim, (2, 3))
    for degree in degrees:
        if count_terms(problem.dim, degree) <= _MOST_TERMS:
            plan = plan_for(Chebyshev(problem, degree))
            if plan.steps is not None:
                yield plan


def best_linear(
    problem: Problem,
    plan_for: Callable[[nn.Module], Plan],
    goal: float,
    seconds: float,
    seed: int,
    say: Callable[[str], None],
) -> tuple[Plan | None, float]:
    """Grow the linear model until it meets `goal`, stops gaining, or has used its share of time."""
    started, best, lowest, stalls = time.perf_counter(), None, math.inf, 0
    for plan in _linear_plans(problem, plan_for):
        lap = time.perf_counter()
        error = _try(problem, plan, seed)
        say(f"trial: {plan.lines()['model']}: error about {error:.1e}")
        stalls = stalls + 1 if error > 0.7 * lowest else 0
        if error < lowest:
            best, lowest = plan, error
        now = time.perf_counter()
        # The next trial takes about three times as long as this one, and the run itself as long again.
        if lowest <= goal / 1.5 or stalls == 2 or now - started + 6 * (now - lap) > 0.6 * seconds:
            break
    return best, lowest


def _try(problem: Problem, plan: Plan, seed: int) -> float:
    """The estimated error of the fit that the plan's run would make."""
    model = plan.model
    assert isinstance(model, Chebyshev)
    equations = NormalEquations(noise_free=True)
    for batch in itertools.islice(plan.data(problem, seed).dataset, plan.steps):
        equations.add(model, batch)
    model.coefficients.data.copy_(equations.solve(together=False))
    estimate = estimate_error(
        problem.scaled, Value(model), plan.stepper, make_generator(seed, "trial"), rounds=1
    )
    return estimate.value if math.isfinite(estimate.value) else math.inf
