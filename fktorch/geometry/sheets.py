"""A domain as the place where several smooth functions are all positive."""

import math
from collections.abc import Callable
from functools import partial, reduce

from torch import Tensor

from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain

#: From positions [N, d] to [N]. Near its own wall, it is about the depth within the domain.
Sheet = Callable[[Tensor], Tensor]


def sheets_of(domain: Domain, low: Tensor, high: Tensor) -> list[Sheet]:
    """One for each face, sphere or hole. `low` and `high` [d] bound the whole."""
    if isinstance(domain, Combination) and domain.kind != "union":
        first, *others = domain.parts
        if domain.kind == "intersection":
            return [sheet for part in domain.parts for sheet in sheets_of(part, low, high)]
        return sheets_of(first, low, high) + [partial(_outside, _whole(o)) for o in others]
    if isinstance(domain, Box):
        opposite = {1.0: high.tolist(), -1.0: low.tolist()}
        return [partial(_wave, n, at, sign, opposite[sign][n]) for n, at, sign in _faces(domain)]
    if isinstance(domain, Shell):
        inner, outer = (Ball(domain.center, radius) for radius in (domain.inner, domain.outer))
        return [partial(_outside, _whole(inner)), _whole(outer)]
    return [_whole(domain)]


def _whole(domain: Domain) -> Sheet:
    """One for all of a domain."""
    if isinstance(domain, Ball):
        return partial(_ball, domain.center, domain.outer)
    if isinstance(domain, Box):
        return partial(_joined, -1, [partial(_plane, *face) for face in _faces(domain)])
    if isinstance(domain, Shell):
        return partial(_joined, -1, sheets_of(domain, domain.low, domain.high))
    if not isinstance(domain, Combination):
        return partial(_outside, domain.distance)
    first, *others = map(_whole, domain.parts)
    if domain.kind == "difference":
        others = [partial(_outside, other) for other in others]
    return partial(_joined, 1 if domain.kind == "union" else -1, [first, *others])


def _faces(box: Box) -> list[tuple[int, float, float]]:
    """The axis, the place and the inward sign of each."""
    ends = (box.low.tolist(), 1.0), (box.high.tolist(), -1.0)
    return [(n, at, sign) for end, sign in ends for n, at in enumerate(end) if math.isfinite(at)]


def _plane(axis: int, place: float, sign: float, x: Tensor) -> Tensor:
    return sign * (x[:, axis] - place)


def _wave(axis: int, place: float, sign: float, opposite: float, x: Tensor) -> Tensor:
    """A quarter of one: flat at the opposite face, and with that one's, the lowest mode."""
    wave = math.pi / 2 / abs(opposite - place)
    return (sign * wave * (x[:, axis] - place)).sin() / wave


def _ball(center: Tensor, radius: float, x: Tensor) -> Tensor:
    return (radius**2 - (x - center.to(x)).square().sum(1)) / (2 * radius)


def _outside(sheet: Sheet, x: Tensor) -> Tensor:
    return -sheet(x)


def _joined(sign: int, sheets: list[Sheet], x: Tensor) -> Tensor:
    """Their union (1) or intersection (−1), by an R-function (Rvachev, 1963).

    That has kinks only on the edges.
    """
    return reduce(lambda a, b: a + b + sign * a.hypot(b), (sheet(x) for sheet in sheets))
