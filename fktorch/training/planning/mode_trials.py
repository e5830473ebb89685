"""Which fit finds a problem's modes, and how much of an unbounded domain they need."""

import time
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.eigenproblem import eigenproblem
from fktorch.problems.problem import Problem
from fktorch.problems.reversal import Reversal
from fktorch.randomness import make_generator
from fktorch.training.data import WalkerData
from fktorch.training.fitting.modes import Eigenpair, ModeSearch
from fktorch.training.fitting.network_modes import NetworkModes
from fktorch.training.module import TDModule
from fktorch.training.planning.energy_trials import first_polytopes, refine_in_time
from fktorch.training.planning.trials import Trials
from fktorch.training.running.fit import fit
from fktorch.training.updates.gauss_newton import rows_for
from fktorch.walks.cubature import Cubature
from fktorch.walks.increments import Increments

#: A window is wide enough once its rim, of this share of its width, holds this share of a mode.
_RIM, _FAINT = 0.1, 1e-6
_MOST_WINDOWS = 14


def find_modes(
    problem: Problem, count: int, seconds: float, seed: int, verbose: bool
) -> list[Eigenpair]:
    """Up to `count` of them, each of mean square 1, in about so many `seconds`."""
    started, seconds = time.perf_counter(), max(seconds, 1e-3)
    if problem.dim > MOST_DIMENSIONS:
        network = NetworkModes(problem, seed)
        train(
            network,
            max(1.0, (0.85 if count == 1 else 0.65) * seconds - (time.perf_counter() - started)),
        )
        for pair in (pairs := network.pairs(count)):
            network.scale(pair.model, 2, 1.0)
        return pairs
    trials = Trials(problem, None, seconds, seed, verbose)
    search = _search(problem, first_polytopes(trials), count, seed)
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


def find_window(problem: Problem, count: int, seed: int) -> tuple[Box, float]:
    """A box beyond which coarse modes have faded, and how far it may raise their eigenvalues."""
    domain, (low, high) = problem.domain, _first_window(problem)
    for _ in range(_MOST_WINDOWS):
        cut = eigenproblem(problem, Box(low, high))
        state, weight = _mass(cut, count, seed)
        x, (low, high) = cut.scaled.frame.to_user(state), (cut.domain.low, cut.domain.high)
        open_low, open_high, width = domain.low.isinf(), domain.high.isinf(), high - low
        rims = [weight @ rim.double() for rim in (x < low + _RIM * width, x > high - _RIM * width)]
        rims = [rims[0] * open_low, rims[1] * open_high]
        if torch.cat(rims).max() > _FAINT:
            growth = [(rim > _FAINT) * (0.3 + 1.2 * (rim > 1e-3)) * width for rim in rims]
            low, high = low - growth[0], high + growth[1]
            continue
        order = x.argsort(0)
        shares = weight[order].cumsum(0)
        first, last = (
            x.gather(0, order).gather(0, (shares < s).sum(0)[None])[0] for s in (1e-3, 0.999)
        )
        # A window that is far too wide has resolved nothing.
        wide = (width > 8 * (last - first)) & (open_low | open_high)
        if wide.any():
            span = (last - first).maximum(width / 100)
            low = (first - span).maximum(low).where(wide & open_low, low)
            high = (last + span).minimum(high).where(wide & open_high, high)
            continue
        spreading = float(cut.medium.conductivity(x[:256], None).max())
        room, lost = 0.15 * width, _FAINT * spreading / float(_RIM * width.min()) ** 2
        return Box(low - room * open_low, high + room * open_high), lost
    raise InputError(
        f"nothing holds {'a mode' if count == 1 else f'all of {count} modes'} in on this unbounded "
        "domain; bound it, ask for fewer, or give an absorption or a potential that grows"
    )


def _first_window(problem: Problem) -> tuple[Tensor, Tensor]:
    """Around the region, if there is one, and every finite bound."""
    domain, region = problem.domain, problem.region
    if isinstance(region, Domain):
        low, high = region.low, region.high
    else:
        middle = torch.zeros_like(domain.low) if region is None else region[0]
        middle = middle.clamp(domain.low, domain.high)
        low, high = middle - 3, middle + 3
    return domain.low.where(domain.low.isfinite(), low), domain.high.where(
        domain.high.isfinite(), high
    )


@torch.no_grad()
def _mass(problem: Problem, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """States [N, d], and their weights [N] in the mean of ρû² over coarse modes."""
    if problem.dim > MOST_DIMENSIONS:
        network = NetworkModes(problem, seed)
        train(network, None, 10)
        return network.mass()
    search = _search(problem, 80, count, seed)
    for _ in range(3):
        if search.fit().absolute < 3e-3 or not search.refine(2 * len(search.cells)):
            break
    state = problem.scaled.domain.sample(2**14, make_generator(seed, "window"))
    density = Reversal(problem.scaled).log_density(state)
    if not problem.absorption.is_zero:  # Where ρ is huge, ripples would pass for the mode.
        density = density.clamp_max(density[search.found[0].model(state).abs().argmax()])
    squares = [(2 * pair.model(state).abs().log() + density).softmax(0) for pair in search.found]
    return state, torch.stack(squares).mean(0)


def _search(problem: Problem, most: int, count: int, seed: int) -> ModeSearch:
    if reason := Increments().refusal(problem.scaled):
        raise InputError(f"eigen fits by energy, and {reason}")
    return ModeSearch(problem, most, count, seed)
