"""What the walls do to the Euler steps that touch them: absorb, or push back."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Condition
from fktorch.problems.diffusion import Volatility
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.walks.exits import stay_chance
from fktorch.walks.hits import Crossing, Hit, first_passage, hit_at


class Absorption(NamedTuple):
    """For A walkers that reached a wall with a value."""

    rows: Tensor  # [A]
    fraction: Tensor  # [A]  of the step
    place: Tensor  # [A, d]
    value: Tensor  # [A]
    #: [A] with fixed shapes every walker has a row, and this is 1 for those that go on.
    spared: Tensor | float = 0.0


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


def meet_walls(
    scaled: ScaledProblem, row: Tensor, crossing: Crossing, hit: Hit, generator: Generator
) -> tuple[Absorption, Reflection | None]:
    """Settle M crossings by the walkers `row` [M]. Each hit's place is a whole state [M, D].

    The earliest wall with a value takes a walker; those that meet none are reflected.
    """
    condition = _condition(scaled, hit.place, crossing.wall)
    ending = condition.absorbing.nonzero()[:, 0]
    first = ending[_earliest(row[ending], hit.fraction[ending])]
    place = hit.place[:, : scaled.dim]
    absorbed = Absorption(
        row[first], hit.fraction[first], place.index_select(0, first), condition.data[first]
    )
    if len(ending) == len(row):
        return absorbed, None
    going = (~torch.isin(row, absorbed.rows)).nonzero()[:, 0]
    if not len(going):
        return absorbed, None
    crossing = crossing.take(going)
    condition = Condition._make(v[going] for v in condition)
    return absorbed, _reflect(scaled, row[going], crossing, hit.place[going], condition, generator)


def absorb_at_once(
    scaled: ScaledProblem, state: Tensor, span: Tensor, steps: Crossing, generator: Generator
) -> Absorption:
    """Max-sampling and the exact hit with fixed shapes, where every wall has a value.

    The `steps` from states [N, D] have a column [N, F] of distances and variances for each wall.
    """
    before, after, variance = steps.before, steps.after, steps.variance
    crossed = uniform(generator, *before.shape) >= stay_chance(before * after / variance)
    passed = first_passage(before.flatten(), after.flatten(), variance.flatten(), generator)
    # A walker that crosses none is given its nearest wall, where the data have a value.
    fraction, wall = passed.view_as(before).where(crossed, 2 - before).min(1)
    fraction, hit = fraction.clamp_max(1), crossed.any(1)
    place = hit_at(fraction, steps._replace(wall=wall), scaled.domain, generator).place
    place = scaled.domain.project_wall(place, wall).point
    data = scaled.walls.condition(scaled.frame.moved(state.double(), place, fraction * span)).data
    rows = torch.arange(len(state), device=state.device)
    return Absorption(
        rows, fraction, place.where(hit[:, None], steps.end), data.where(hit, 0), ~hit
    )


def _condition(scaled: ScaledProblem, place: Tensor, wall: Tensor) -> Condition:
    """The condition at states [M, D] on the given walls [M]."""
    domain = scaled.domain
    if scaled.walls.reflects and isinstance(domain, Box):
        # A place beyond a second face was moved onto the edge, where `where` would fit both.
        x, inset = place[:, : scaled.dim], 1e-6 * scaled.frame.reach[: scaled.dim]
        inside = x.clamp((domain.low + inset).to(x), (domain.high - inset).to(x))
        inside.scatter_(1, wall[:, None], x.gather(1, wall[:, None]))
        place = scaled.frame.moved(place, inside)
    return scaled.walls.condition(place)


def _earliest(row: Tensor, fraction: Tensor) -> Tensor:
    """Indices of the first crossing of each walker, given crossings [M] in order of walker."""
    walkers, group = row.unique_consecutive(return_inverse=True)
    index = torch.arange(len(row), device=row.device)
    if len(walkers) == len(row):
        return index
    first = fraction.new_ones(len(walkers)).scatter_reduce_(0, group, fraction, "amin")
    winner = torch.where(fraction == first[group], index, 0)
    return torch.zeros_like(walkers).scatter_reduce_(0, group, winner, "amax")


def _reflect(
    scaled: ScaledProblem,
    row: Tensor,
    crossing: Crossing,
    place: Tensor,
    condition: Condition,
    generator: Generator,
) -> Reflection:
    """Push walkers back by their local time: how far the bridge's maximum lies past the wall."""
    domain, before, after = scaled.domain, crossing.before.clamp_max(0), crossing.after
    # Given a crossing, the maximum's exponential variable starts from where the wall is reached.
    exponential = -torch.log1p(-uniform(generator, len(row)))
    root = ((after.abs() - before).square() + 2 * crossing.variance * exponential).sqrt()
    local = ((before + after + root) / 2).clamp_min(0)
    outward = crossing.outward
    if outward is None:
        outward = domain.project_wall(crossing.end, crossing.wall).normal
    push = local[:, None] * outward
    if scaled.statement.medium.conducts and not crossing.volatility.isotropic:
        # The flux is n·k∇u, so the push is along kn. Taken anywhere but at the place of the
        # condition, that direction would cost half an order.
        if crossing.outward is None:
            outward = domain.project_wall(place[:, : scaled.dim], crossing.wall).normal
        push = local[:, None] * scaled.volatility(place).conormal(outward)
    elif not crossing.volatility.isotropic:
        # Pressing on the wall then also carries a walker along it. Reading the condition where
        # the contact began, and not half-way, would cost half an order.
        x = place[:, : scaled.dim]
        along = (crossing.volatility.conormal(outward) - outward) * local[:, None] / 2
        point, normal = domain.project_wall(x + along, crossing.wall)
        x.copy_(point.where((normal * outward).sum(1, keepdim=True) > -0.5, x))
        later = _condition(scaled, place, crossing.wall)
        condition = Condition._make(
            torch.where(later.absorbing, *pair) for pair in zip(condition, later, strict=True)
        )

    rows, group = row.unique_consecutive(return_inverse=True)
    end = push.new_empty(len(rows), push.shape[1]).index_copy_(0, group, crossing.end)
    end.index_add_(0, group, push, alpha=-1)
    # At a corner, or across a thin part, the push can leave a walker beyond another wall.
    astray = (domain.distance(end) > 0).nonzero()[:, 0]
    if len(astray):
        end[astray] = domain.project(end[astray]).point
    leak = local.new_zeros(len(rows)).index_add_(0, group, condition.robin * local)
    leak = leak.where(leak.abs() > 1e-30, 1e-30)
    flux = local.new_zeros(len(rows)).index_add_(0, group, condition.data * local)
    return Reflection(rows, end, (-leak).exp(), flux * -torch.expm1(-leak) / leak)
