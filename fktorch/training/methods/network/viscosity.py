"""Vanishing viscosity: a fit starts with more diffusion than the problem has, and loses it slowly.

Where a term in ∇u outweighs the diffusion, many functions with kinks have almost no residual. The
solution is the one that is the limit of smoother ones (Crandall and Lions, 1983).
"""

import math

import torch

from fktorch.equations.feynman_kac import linearised_rate
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import local_lengths, value_scale
from fktorch.randomness import directions, make_generator

#: The steps at the first viscosity, and those in which it then halves.
_HELD, _HALVING = 4, 3
_MOST = 1e3


def first_viscosity(scaled: ScaledProblem) -> float:
    """The factor on the diffusion at which it matches that term; 1 if there is no need."""
    statement = scaled.statement
    if scaled.timed or statement.obstacle is not None or "grad" not in statement.forcing.reads:
        return 1.0
    state, lengths, (level, spread) = (
        scaled.probes[:256],
        local_lengths(scaled),
        value_scale(scaled),
    )
    slope = spread / lengths * directions(make_generator(0, "viscosity"), len(state), scaled.dim)
    pull = linearised_rate(scaled, state, torch.full_like(state[:, 0], level), slope)[1]
    spreading = (scaled.volatility(state).deviation / lengths).square().expand(-1, scaled.dim)
    peclet = float((pull / lengths).norm(dim=1).nanmedian() / spreading.sum(1).mean() * 2)
    return min(peclet, _MOST) if peclet > 2 else 1.0


def thinning_steps(first: float) -> int:
    return _HELD + math.ceil(_HALVING * math.log2(first))


def viscosity_at(first: float, step: int) -> float:
    return max(1.0, first * 0.5 ** (max(0, step - _HELD) / _HALVING))
