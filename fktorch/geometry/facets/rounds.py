"""Whole spheres, in any dimension from 2."""

import math

import torch
from torch import Tensor

from fktorch.geometry.facets.base import Facets, View
from fktorch.geometry.facets.pairs import Pairs
from fktorch.geometry.vectors import length


class Rounds(Facets):
    """Spheres about one `center` [d]. Of the `radii` [M], that of a cavity is negative."""

    roomy = True

    def __init__(self, center: Tensor, radii: Tensor) -> None:
        self._center, self._radii, self.size = center, radii, 2 * radii.abs()

    def view(self, pairs: Pairs, x: Tensor) -> View:
        away = (x - self._center.to(x)[:, None]).square_().sum(0).sqrt_()
        radius = pairs.of_facets(self._radii.to(x))
        return round_view((radius.abs() - away).abs_(), away, radius)

    def cast(self, pairs: Pairs, x: Tensor, way: Tensor) -> Tensor:
        offset, radius = x - self._center.to(x)[:, None], pairs.of_facets(self._radii.to(x))
        return round_exit((offset * way).sum(0), offset.square().sum(0), radius)

    def normal(self, facet: Tensor, point: Tensor) -> Tensor:
        return (point - self._center.to(point)) / self._radii.to(point)[facet, None]

    def foot(self, facet: Tensor, x: Tensor) -> Tensor:
        offset = x - self._center.to(x)
        offset[:, 0] += length(offset) == 0
        return self._placed(facet, offset)

    def point(self, facet: Tensor, place: Tensor) -> Tensor:
        if place.shape[1] > 2:  # Normal quantiles spread points evenly; far digits give one more.
            last = (9973 * place[:, :1]) % 1
            spread = torch.cat([place, last], 1)
            return self._placed(facet, torch.special.ndtri(spread.clamp(1e-9, 1 - 1e-9)))
        turn = math.tau * place[:, 0]
        unit = torch.stack([turn.cos(), turn.sin()], 1)
        if place.shape[1] == 2:
            tilt = math.pi * place[:, 1:]
            unit = torch.cat([unit * tilt.sin(), tilt.cos()], 1)
        return self._placed(facet, unit)

    def _placed(self, facet: Tensor, offset: Tensor) -> Tensor:
        radius = self._radii.to(offset)[facet].abs()
        return self._center.to(offset) + offset * (radius / length(offset))[:, None]


def round_view(gap: Tensor, away: Tensor, radius: Tensor) -> View:
    """Of a part of a sphere that is `gap` from a point, whose centre is `away` from it.

    At the distance r, n·(y − x) = (radius² − away² + r²) / (2·radius), for a radius of either sign.
    """
    height = (radius - away) * (radius + away) + gap.square() * (radius > 0)
    return View(gap, height / (2 * radius), (-0.5 / radius).clamp_min(0))


def round_exit(along: Tensor, squared: Tensor, radius: Tensor) -> Tensor:
    """How far a ray goes until it leaves a ball or, if the radius is negative, enters it; or inf.

    `along` is the ray's direction times its offset from the centre, and `squared` that offset's.
    """
    far = (along.square() - squared + radius.square()).sqrt_().mul_(radius.sign()).sub_(along)
    return far.where(far > 0, torch.inf)
