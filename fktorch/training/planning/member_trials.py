"""Which families are solved member by member, and how the time is shared among those."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

from fktorch.errors import AccuracyWarning, InputError
from fktorch.models.members import Members
from fktorch.models.model import Accuracy
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.problem import Problem
from fktorch.training.fitting.members import MemberSearch, expected_members
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.walks.cubature import Cubature
from fktorch.walks.increments import Increments

#: Plans and trains a problem with no ranges.
Solver = Callable[[Request], Solution]
#: A member's error estimate and its Trainer take about this many seconds beyond its limit.
_OVERHEAD = 0.5
#: An error below this is not worth a second search.
_ENOUGH = 1e-5


def needs_members(request: Request) -> bool:
    """Whether it is a family with a term that no fit over all of it can take."""
    problem, rough = request.problem, request.problem.scaled.rough_terms
    rough += ["normalize"] * bool(problem.normalize)
    if not problem.ranges or not (rough or request.asked["update"] == "energy"):
        return False
    if chosen := request.chosen:
        raise InputError(
            f"a family with {(*rough, 'the energy update')[0]} is solved member by member, each "
            f"with its own choices; leave out {chosen[0]}, or give each parameter one value"
        )
    return True


def suits_members(request: Request) -> bool:
    """Whether each member has fits that beat a network: those of a bounded domain up to 3-D."""
    problem = request.problem
    free = not (request.chosen or request.asked["update"] or request.limits["steps"])
    small = problem.domain.bounded and problem.dim <= 3 and problem.obstacle is None
    return free and small and 0 < len(problem.ranges) <= 6


def by_members(request: Request, trials: Trials, solver: Solver) -> tuple[Recipe, float]:
    """Solve members until the goal is met or the time is up. Returns about the error too."""
    started, count = time.perf_counter(), expected_members(request.problem)
    model, accuracy = _search(request, trials, solver, count)
    # Where the members' own errors ended the search, fewer and better ones fill the time.
    now, goal = time.perf_counter(), max(trials.tol or 0, _ENOUGH)
    spare = trials.timed and trials.started + trials.seconds - now > 1.5 * (now - started)
    if spare and accuracy.most > goal:
        found = (model, accuracy), _search(request, trials, solver, len(model.values) + 3)
        model, accuracy = min(found, key=lambda pair: (bool(pair[1].doubt), pair[1].most))
    return _recipe(model), math.inf if accuracy.doubt else accuracy.error


def _search(
    request: Request, trials: Trials, solver: Solver, count: float
) -> tuple[Members, Accuracy]:
    """With the time that is left, in shares for about `count` members."""
    problem, deadline, laps = request.problem, trials.started + trials.seconds, list[float]()
    each = max(
        0.5, (deadline - time.perf_counter()) / max(count, 2 * len(problem.ranges) + 2) - _OVERHEAD
    )

    def solve(member: Problem) -> Solution:
        started = time.perf_counter()
        limits: Any = request.limits | {"seconds": each if trials.timed else None}
        limits["tol"] = trials.tol and trials.tol / 3
        with warnings.catch_warnings():  # The family's estimate tells of its members' faults.
            warnings.simplefilter("ignore", AccuracyWarning)
            asked: Any = {name: request.asked[name] for name in ("model", "degree", "update")}
            solution = solver(Request(member, stepper=None, seed=trials.seed, **asked, **limits))
        laps.append(time.perf_counter() - started)
        return solution

    def is_spent() -> bool:
        """One lap is kept for an audit. Too few members are of no use, so those may run late."""
        late = time.perf_counter() + 2 * sum(laps) / len(laps) > deadline
        enough = len(search) > 2 * len(problem.ranges)
        return enough and (late if trials.timed else len(search) >= 2 * count)

    search = MemberSearch(problem, solve)
    while True:
        accuracy = search.estimate()
        met = accuracy.most <= (trials.tol or 0) and not accuracy.doubt
        if not (met or is_spent()) and (degrees := search.next()):
            search.add(degrees)
            model = search.model()
            trials.note(_recipe(model), "error", search.estimate().error, Value(model))
        elif not search.audit() or is_spent():
            return search.model(accuracy := search.estimate()), accuracy


def _recipe(model: Members) -> Recipe:
    stepper = Increments() if model.frame.dim <= MOST_DIMENSIONS else Cubature()
    return Recipe(model, stepper, 1, 1, steps=1, update="members")
