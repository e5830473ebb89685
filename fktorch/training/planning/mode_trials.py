"""Which fit finds a problem's modes."""

import time
from typing import Any

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.problem import Problem
from fktorch.training.data import WalkerData
from fktorch.training.fitting.modes import Eigenpair, ModeSearch
from fktorch.training.fitting.network_modes import NetworkModes
from fktorch.training.module import TDModule
from fktorch.training.planning.energy_trials import first_polytopes, refine_in_time
from fktorch.training.planning.trials import Trials
from fktorch.training.running.fit import fit
from fktorch.training.updates.gauss_newton import rows_for
from fktorch.walks.cubature import Cubature


def find_modes(
    problem: Problem, count: int, seconds: float, seed: int, verbose: bool
) -> list[Eigenpair]:
    """Up to `count` of them, each of mean square 1, in about so many `seconds`."""
    started, seconds = time.perf_counter(), max(seconds, 1e-3)
    _check_held_walls(problem)
    if problem.dim > MOST_DIMENSIONS:
        network = NetworkModes(problem, seed)
        share = 0.85 if count == 1 else 0.65  # The rest is for the errors, and the next modes.
        train(network, max(1.0, share * seconds - (time.perf_counter() - started)))
        for pair in (pairs := network.pairs(count)):
            network.scale(pair.model, 2, 1.0)
        return pairs
    trials = Trials(problem, None, seconds, seed, verbose)
    search = ModeSearch(problem, first_polytopes(trials), count, seed)
    recipe = refine_in_time(search, trials)[0]
    if not recipe.model.fitted:
        module = TDModule(problem, recipe.model, steps=1, validate=False)
        module.update.solve = search.solve  # type: ignore[attr-defined]
        fit(module, recipe.data(problem, seed), [], None, 1, "cpu")
    return search.found


def train(network: NetworkModes, seconds: float | None, steps: int | None = None) -> None:
    """Train its principal mode in place."""
    problem, model = network.problem, network.model
    inside, walls = rows_for(problem.scaled, sum(p.numel() for p in model.parameters()))
    walls = walls if problem.scaled.walls.reflects else min(walls, 6)
    options: Any = {"batch": inside, "boundary": walls, "sampler": network.sampler}
    data = WalkerData(problem, Cubature(), 3 * inside, seed=network.seed, **options)
    module = TDModule(problem, model, "gauss-newton", steps=steps, seconds=seconds, validate=False)
    fit(module, data, [], None, 1, "cpu")


def _check_held_walls(problem: Problem) -> None:
    scaled, state = problem.scaled, problem.scaled.walls.probes[:2048]
    if not len(state):
        return
    idle = scaled.is_idle(state, scaled.domain.project(state).normal)
    if (lost := idle & scaled.walls.condition(state).absorbing).any():
        where = format_point(scaled.walls.user(state[lost])[0][0])
        raise InputError(f"eigen cannot hold u at 0 at {where}, where the diffusion vanishes")
