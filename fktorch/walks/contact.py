"""What the walls do to the Euler steps that touch them: absorb, or push back."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Condition
from fktorch.problems.diffusion import Volatility
from fktorch.randomness import uniform
from fktorch.walks.hits import Crossing


class Reflection(NamedTuple):
    """For R walkers that touched reflecting walls only."""

    rows: Tensor  # [R]
    end: Tensor  # [R, d]  back inside
    kept: Tensor  # [R]     exp(−robin × local time)
    earned: Tensor  # [R]


def wall_variance(domain: Domain, x: Tensor, volatility: Volatility, walls: int) -> Tensor:
    """The variance along each wall's normal, broadcasting against [N, F]."""
    if volatility.isotropic or isinstance(domain, Box):
        variance = volatility.deviation.square()
    else:
        column = torch.zeros(len(x), dtype=torch.long, device=x.device)
        normals = (domain.project_wall(x, column + wall).normal for wall in range(walls))
        variance = torch.stack([volatility.along(normal) for normal in normals], 1)
    # Diffusion may vanish on a wall.
    return variance.clamp_min(1e-30)


def earliest(row: Tensor, fraction: Tensor) -> Tensor:
    """Indices of the first crossing of each walker, given crossings [M] in order of walker."""
    walkers, group = row.unique_consecutive(return_inverse=True)
    index = torch.arange(len(row), device=row.device)
    if len(walkers) == len(row):
        return index
    first = fraction.new_ones(len(walkers)).scatter_reduce_(0, group, fraction, "amin")
    winner = torch.where(fraction == first[group], index, 0)
    return torch.zeros_like(walkers).scatter_reduce_(0, group, winner, "amax")


def reflect(
    domain: Domain, row: Tensor, crossing: Crossing, condition: Condition, generator: Generator
) -> Reflection:
    """Push walkers back by their local time: how far the bridge's maximum lies past the wall."""
    before, after = crossing.before.clamp_max(0), crossing.after
    # Given a crossing, the maximum's exponential variable starts from where the wall is reached.
    exponential = -torch.log1p(-uniform(generator, len(row)))
    root = ((after.abs() - before).square() + 2 * crossing.variance * exponential).sqrt()
    local = ((before + after + root) / 2).clamp_min(0)
    push = local[:, None] * domain.project_wall(crossing.end, crossing.wall).normal

    rows, group = row.unique_consecutive(return_inverse=True)
    end = push.new_empty(len(rows), push.shape[1]).index_copy_(0, group, crossing.end)
    end.index_add_(0, group, push, alpha=-1)
    # At a corner, or across a thin part, the push can leave a walker beyond another wall.
    astray = (domain.distance(end) > 0).nonzero()[:, 0]
    if len(astray):
        end[astray] = domain.project(end[astray]).point
    leak = local.new_zeros(len(rows)).index_add_(0, group, condition.robin * local).clamp_min(1e-30)
    flux = local.new_zeros(len(rows)).index_add_(0, group, condition.data * local)
    return Reflection(rows, end, (-leak).exp(), flux * -torch.expm1(-leak) / leak)
