"""States from a Gibbs measure exp(−β·energy), for every β from 0 to 1.

It is sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006): states that start out uniform are
cooled step by step, so that each well keeps its share, and the warmer ones lie on the barriers.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import choose, integers, make_generator, normal, uniform

#: From float64 states [N, d] on the CPU to [N].
Energy = Callable[[Tensor], Tensor]
_MOST_RUNGS = 60


class Rung(NamedTuple):
    """N states at one inverse temperature."""

    beta: float
    state: Tensor  # [N, d]
    energy: Tensor  # [N]
    #: The logarithm of the mean of exp(−β·energy) over the domain.
    log_mean: float


def cooled(
    scaled: ScaledProblem,
    energy: Energy,
    count: int,
    generator: Generator,
    enough: Callable[[Rung], bool] | None = None,
    coldest: float = 1.0,
) -> list[Rung]:
    """Rungs of `count` states in a bounded domain, from β = 0 to `coldest`, or until `enough`."""
    state = scaled.domain.sample(count, generator)
    rungs = [Rung(0.0, state, energy(state), 0.0)]
    while (last := rungs[-1]).beta < coldest and not (enough and enough(last)):
        if len(rungs) == _MOST_RUNGS and enough:
            break
        step = coldest - last.beta
        step = step if len(rungs) == _MOST_RUNGS else _step(last.energy, step)
        weights = -step * last.energy
        rows = choose(generator, weights.softmax(0), count)
        log_mean = last.log_mean + float(weights.logsumexp(0)) - math.log(count)
        beta = coldest if step == coldest - last.beta else last.beta + step
        rung = Rung(beta, last.state[rows], last.energy[rows], log_mean)
        rungs.append(moved(scaled, energy, rung, min(40, 6 + 3 * scaled.dim // 2), generator))
    return rungs


def moved(
    scaled: ScaledProblem, energy: Energy, rung: Rung, steps: int, generator: Generator
) -> Rung:
    """After so many Metropolis steps. Each is along the gap between two other states, which suits
    any shape and leaps between wells (ter Braak, 2006).
    """
    state, energies, count = rung.state, rung.energy, len(rung.state)
    for _ in range(steps):
        gap = state[integers(generator, count, count)] - state[integers(generator, count, count)]
        size = 2.4 / (2 * scaled.dim) ** 0.5 * 20 ** -uniform(generator, count, 1).square()
        size[::10] = 1
        noise = 0.05 * gap.norm(dim=1, keepdim=True) / scaled.dim**0.5
        trial = state + size * (gap + noise * normal(generator, count, scaled.dim))
        trial = scaled.frame.wrapped(trial)
        inside = scaled.domain.distance(trial) < 0
        found = energy(trial.where(inside[:, None], state))
        taken = inside & (uniform(generator, count).log() < rung.beta * (energies - found))
        state, energies = trial.where(taken[:, None], state), found.where(taken, energies)
    return rung._replace(state=state, energy=energies)


def weighted(rungs: list[Rung]) -> tuple[Tensor, Tensor]:
    """All their states [M, d], and weights [M] of sum 1 for the coldest rung's measure.

    They are those of the balance heuristic (Veach and Guibas, 1995), so that the warm states
    measure what the cold ones never reach.
    """
    state = torch.cat([rung.state for rung in rungs])
    energy = torch.cat([rung.energy for rung in rungs])
    drawn = torch.stack([-rung.beta * energy - rung.log_mean for rung in rungs]).logsumexp(0)
    return state, (-rungs[-1].beta * energy - drawn).softmax(0)


def potential_of(scaled: ScaledProblem) -> Energy | None:
    """The problem's potential, if it has one Gibbs measure."""
    potential = scaled.statement.medium.potential
    if potential is None or potential.reads - {"X"} or not potential.reads:
        return None
    if not scaled.domain.bounded or scaled.frame.ranges:
        return None
    frame = scaled.frame
    return lambda x: potential(frame.center + frame.scale * x)


@functools.lru_cache(4)
def following_potential(scaled: ScaledProblem) -> Tensor | None:
    """[M, d] positions, as many for each temperature; None if there is no potential to follow."""
    energy = potential_of(scaled)
    if energy is None:
        return None
    rungs = cooled(scaled, energy, 2048, make_generator(0, "potential"))
    # The many warm rungs of a steep potential lie where no walker gets.
    return torch.cat([rung.state for rung in rungs[1:] if rung.beta > 0.08])


def _step(energy: Tensor, most: float) -> float:
    """The rise in β, of at `most` this much, that leaves half of the states effective."""

    def is_gentle(step: float) -> bool:
        return bool((-step * energy).softmax(0).square().sum() * len(energy) < 2)

    spread = float(energy.quantile(0.5) - energy.min())
    step = min(most, 4 / (spread or float(energy.std()) or 1e-300))
    for _ in range(200):
        if is_gentle(step):
            break
        step *= 0.85
    return step
