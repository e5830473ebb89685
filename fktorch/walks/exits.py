"""Exit rules: did a step cross a wall?"""

import torch
from torch import Generator, Tensor

from fktorch.randomness import uniform

EXITS = ("naive", "bubble-wrap", "max-sampling")
#: |ζ(½)| / √(2π): the mean overshoot of a Gaussian walk over a wall, in steps.
BUBBLE = 0.5825971579390107
#: Beyond this closeness the chance to cross is below what a float32 random number resolves.
_FAR = 9.0


def find_crossings(
    rule: str, bubble: float, before: Tensor, after: Tensor, variance: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The walker [M] and the wall [M] of every crossing, in order of walker.

    `before` and `after` [N, F] are signed distances to the walls, and `variance`, which
    broadcasts against them, is the step's variance along each wall's normal.
    """
    if rule == "max-sampling":
        # Most walkers are too far away to cross, and need no exponential or random number.
        closeness = (before * after).div_(variance)
        closest = closeness[:, 0] if before.shape[1] == 1 else closeness.amin(1)
        near = (closest < _FAR).nonzero()[:, 0]
        row, wall = _sample_crossings(stay_chance(closeness.index_select(0, near)), generator)
        return near[row], wall
    limit = -bubble * variance.sqrt() if rule == "bubble-wrap" else 0.0
    row, wall = (after >= limit).nonzero().unbind(1)
    return row, wall


def stay_chance(closeness: Tensor) -> Tensor:
    """The chance that a Brownian bridge never touches a wall, given before × after / variance."""
    # An exp that underflows is over ten times slower.
    return (closeness * -2).clamp_(-80, 0).exp_().neg_().add_(1)


def _sample_crossings(stay: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Cross each wall independently, with one random number a walker unless it crosses any."""
    count, walls = stay.shape
    drawn = uniform(generator, count, dtype=stay.dtype)
    row = (drawn >= (stay[:, 0] if walls == 1 else stay.prod(1))).nonzero()[:, 0]
    if walls == 1:
        return row, torch.zeros_like(row)
    stay = stay[row]
    # Draw the first wall crossed, given that there is one; those after it are unconditioned.
    so_far = stay.double().cumprod(1)
    level = torch.lerp(so_far[:, -1], so_far.new_ones(()), uniform(generator, len(row)))
    first = (so_far > level[:, None]).sum(1, keepdim=True)
    column = torch.arange(walls, device=stay.device)
    later = (column > first) & (uniform(generator, *stay.shape, dtype=stay.dtype) >= stay)
    which, wall = (later | (column == first)).nonzero().unbind(1)
    return row[which], wall
