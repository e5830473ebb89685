"""How a problem with `normalize` is fitted, and whether its sources balance."""

import time

from fktorch.errors import InputError
from fktorch.estimators.levelled import check_sampled_balance
from fktorch.problems.normalize import keeps_constants
from fktorch.problems.problem import Problem
from fktorch.training.fitting.polytopes import PolytopeSearch
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.energy_trials import by_energy
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.walks.increments import Increments


def for_normalize(request: Request, trials: Trials) -> Recipe | None:
    """None where only a constant is free, since then any fit will do."""
    problem = request.problem
    if keeps_constants(problem.scaled):
        _check_balance(problem, trials.started + 0.2 * trials.seconds)
        return None
    if chosen := request.chosen + ["update"] * (request.asked["update"] not in (None, "energy")):
        raise InputError(
            f"a u that is fixed only up to a factor has a fit of its own; leave out {chosen[0]}"
        )
    return by_energy(request, trials)[0]


def _check_balance(problem: Problem, deadline: float) -> None:
    """A coarse fit refuses a surplus, once a finer one agrees with it."""
    if Increments().refusal(problem.scaled):
        return check_sampled_balance(problem.scaled)
    search = PolytopeSearch(problem, 40)
    for turn in range(5):
        search.fit()
        if not search.unbalanced or (turn and time.perf_counter() > deadline):
            break
        if not search.refine(2 * len(search.cells)):
            break
    return None
