"""Hit rules: when and where did a step cross? One rule gives both, for f and g to share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain
from fktorch.problems.diffusion import Volatility
from fktorch.randomness import normal, uniform
from fktorch.walks.exits import stay_chance

HITS = ("naive", "midpoint", "corrected", "root-finding", "exact")
_TINY = 1e-300
_MAX_REFINEMENTS = 200


class Crossing(NamedTuple):
    """M steps that each crossed one wall, in float64."""

    start: Tensor  # [M, d]
    end: Tensor  # [M, d]
    before: Tensor  # [M]  signed distances to the wall
    after: Tensor  # [M]
    variance: Tensor  # [M]  of the whole step, along the wall's normal
    wall: Tensor  # [M]
    volatility: Volatility  # of the whole step
    #: [M, d] the wall's outward normal, where the wall nearest to `end` may be another one.
    outward: Tensor | None = None

    def take(self, rows: Tensor) -> "Crossing":
        start, end, before, after, variance, wall = (values[rows] for values in self[:6])
        outward = None if self.outward is None else self.outward[rows]
        return Crossing(
            start, end, before, after, variance, wall, self.volatility.take(rows), outward
        )


class Hit(NamedTuple):
    """The share [M] of the step that had passed, and the place [M, d], not yet projected."""

    fraction: Tensor
    place: Tensor


def fixed_hit(crossing: Crossing, fraction: float) -> Hit:
    """The same share of every step: 1 for the naive rule, ½ for the midpoint."""
    place = torch.lerp(crossing.start, crossing.end, fraction)
    return Hit(torch.full_like(crossing.before, fraction), place)


def corrected_hit(crossing: Crossing) -> Hit:
    """Interpolate linearly between the two distances."""
    return _interpolate(crossing.start, crossing.end, crossing.before, crossing.after)


def exact_hit(crossing: Crossing, domain: Domain, generator: Generator) -> Hit:
    """Sample the bridge's first passage, which is exact on a flat wall."""
    fraction = first_passage(crossing.before, crossing.after, crossing.variance, generator)
    return hit_at(fraction, crossing, domain, generator)


def hit_at(fraction: Tensor, crossing: Crossing, domain: Domain, generator: Generator) -> Hit:
    """Sample where each bridge is, given that it meets its wall after this share [M] of it."""
    place = bridge_point(
        crossing.start, crossing.end, fraction, 1.0, crossing.volatility, generator
    )
    if not crossing.volatility.isotropic:
        # Being on the wall also tells of the motion along it, where the two are correlated.
        point, outward = domain.project_wall(place, crossing.wall)
        gap = ((place - point) * outward).sum(1, keepdim=True)
        place = place - gap * crossing.volatility.conormal(outward)
    return Hit(fraction, place)


def first_passage(before: Tensor, after: Tensor, variance: Tensor, generator: Generator) -> Tensor:
    """[M] the share of each bridge that has passed when it first meets a plane, given that it does.

    With distances a and b, fraction / (1 − fraction) is inverse Gaussian with mean a/b and shape
    a²/variance. This is Michael, Schucany and Haas's sampler, rearranged to have no cancellation
    and no division by a or b.
    """
    a, b = before.abs(), after.abs()
    product = a * b
    k = normal(generator, len(a)).square_().mul_(variance / 2)
    s = (product + k + (k * (k + 2 * product)).sqrt()).clamp_min_(_TINY)
    early = uniform(generator, len(a)) * (s + product) <= s
    return torch.where(early, a * a / (a * a + s), s / (s + b * b))


def root_finding_hit(
    crossing: Crossing,
    domain: Domain,
    generator: Generator,
    theta: float,
    epsilon: float,
    observe: Callable[[Tensor, Tensor, Tensor], None] | None,
) -> Hit:
    """Brownian root-finding: split the bridge at `theta` until a sample is within `epsilon`.

    It applies only while the bracket ends outside; otherwise the corrected estimate stands.
    """
    fraction, place = corrected_hit(crossing)
    rows = (crossing.after > 0).nonzero()[:, 0]
    low, high, inside, outside = (field[rows] for field in crossing[:4])
    begin, span = torch.zeros_like(inside), torch.ones_like(inside)
    for _ in range(_MAX_REFINEMENTS):
        if not len(rows):
            break
        split = torch.full_like(span, theta)
        point = bridge_point(low, high, split, span, crossing.volatility.take(rows), generator)
        if observe is not None:
            observe(low, high, point)
        signed = domain.walls(point).gather(1, crossing.wall[rows, None])[:, 0]
        stay = stay_chance(inside * signed / (crossing.variance[rows] * span * theta))
        earlier = uniform(generator, len(rows)) >= stay
        when = begin + theta * span
        low = torch.where(earlier[:, None], low, point)
        high = torch.where(earlier[:, None], point, high)
        inside = torch.where(earlier, inside, signed)
        outside = torch.where(earlier, signed, outside)
        begin = torch.where(earlier, begin, when)
        span = span * torch.where(earlier, split, 1 - split)

        share, estimate = _interpolate(low, high, inside, outside)
        dipped = outside <= 0  # the path left and came back, so there is no bracket any more
        found = (signed.abs() <= epsilon) & ~dipped
        fraction[rows] = torch.where(found, when, begin + share * span)
        place[rows] = torch.where(found[:, None], point, estimate)
        going = ~(found | dipped)
        rows, low, high, inside, outside, begin, span = (
            field[going] for field in (rows, low, high, inside, outside, begin, span)
        )
    return Hit(fraction, place)


def _interpolate(start: Tensor, end: Tensor, before: Tensor, after: Tensor) -> Hit:
    fraction = before.abs() / (before.abs() + after.abs()).clamp_min(_TINY)
    return Hit(fraction, torch.lerp(start, end, fraction[:, None]))


def bridge_point(
    start: Tensor,
    end: Tensor,
    fraction: Tensor,
    span: Tensor | float,
    volatility: Volatility,
    generator: Generator,
) -> Tensor:
    """A point of the Brownian bridge between two points that are `span` of a step apart."""
    spread = (fraction * (1 - fraction) * span).sqrt_()[:, None]
    noise = volatility.apply(normal(generator, *start.shape))
    return torch.lerp(start, end, fraction[:, None]).addcmul_(spread, noise)
