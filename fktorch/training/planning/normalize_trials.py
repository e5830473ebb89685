"""How a problem with `normalize` is fitted, and whether its sources balance."""

import time

from fktorch.errors import InputError
from fktorch.estimators.levelled import check_sampled_balance
from fktorch.measures.level import volume
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.normalize import is_homogeneous, keeps_constants, not_free
from fktorch.problems.problem import Problem
from fktorch.problems.scales import mixing_rate
from fktorch.training.fitting.network_modes import NetworkModes
from fktorch.training.fitting.polytopes import PolytopeSearch
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.energy_trials import by_energy
from fktorch.training.planning.mode_trials import train
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.walks.cubature import Cubature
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
    if problem.dim <= MOST_DIMENSIONS:
        return by_energy(request, trials)[0]
    return _by_mode(request, trials)


def _by_mode(request: Request, trials: Trials) -> Recipe:
    """The principal mode, whose eigenvalue must be 0."""
    problem, steps = request.problem, request.limits["steps"]
    if not is_homogeneous(problem):
        raise InputError(
            "above three dimensions, a u that is fixed only up to a factor can have no sources"
        )
    network = NetworkModes(problem, trials.seed)
    left = 0.8 * trials.seconds - (time.perf_counter() - trials.started)
    train(network, max(1.0, left) if trials.timed else None, steps)
    ((value, error, model),) = network.pairs(1)
    if abs(value) > 3 * error + 2e-4 * mixing_rate(problem.scaled) / problem.scaled.dt_unit:
        raise not_free(value.real)
    assert problem.normalize is not None
    (kind, wanted), (size, doubt) = problem.normalize, volume(problem.scaled)
    network.scale(model, 1, wanted / (size if kind == "integral" else 1))
    model.accuracy = model.accuracy._replace(most=model.accuracy.most + doubt / size)
    return Recipe(model, Cubature(), 8, 8, steps=1, update="gauss-newton")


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
