"""A domain as the place where several smooth functions are all positive."""

import functools
import math
from collections.abc import Callable

import torch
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
        return sheets_of(first, low, high) + [functools.partial(_outside, o) for o in others]
    if isinstance(domain, Box):
        ends = [(domain.low, high, 1.0), (domain.high, low, -1.0)]
        return [
            functools.partial(_face, axis, float(own[axis]), float(far[axis]), sign)
            for own, far, sign in ends
            for axis in own.isfinite().nonzero()[:, 0].tolist()
        ]
    if isinstance(domain, Shell):
        inner, outer = (Ball(domain.center, radius) for radius in (domain.inner, domain.outer))
        return [functools.partial(_outside, inner), functools.partial(_inside, outer)]
    return [functools.partial(_inside, domain)]


def _face(axis: int, place: float, opposite: float, sign: float, x: Tensor) -> Tensor:
    """A quarter of a wave: flat at the opposite face, and with that one's, the lowest mode."""
    wave = math.pi / 2 / abs(opposite - place)
    return (sign * wave * (x[:, axis] - place)).sin() / wave


def _outside(domain: Domain, x: Tensor) -> Tensor:
    return -_inside(domain, x)


def _inside(domain: Domain, x: Tensor) -> Tensor:
    """Shapes are joined by R-functions (Rvachev, 1963), which have kinks only on their edges."""
    if isinstance(domain, Ball):
        return (domain.outer**2 - (x - domain.center.to(x)).square().sum(1)) / (2 * domain.outer)
    if isinstance(domain, Combination) and domain.kind == "union":
        parts = [_inside(part, x) for part in domain.parts]
        return functools.reduce(lambda a, b: a + b + a.hypot(b), parts)
    if isinstance(domain, Box):
        depths = torch.cat([x - domain.low.to(x), domain.high.to(x) - x], 1)
        parts = list(depths[:, torch.cat([domain.low, domain.high]).isfinite().to(x.device)].T)
    elif isinstance(domain, Shell):
        parts = [sheet(x) for sheet in sheets_of(domain, domain.low, domain.high)]
    elif isinstance(domain, Combination):
        sign = -1 if domain.kind == "difference" else 1
        parts = [_inside(part, x) * (sign if n else 1) for n, part in enumerate(domain.parts)]
    else:
        return -domain.distance(x)
    return functools.reduce(lambda a, b: a + b - a.hypot(b), parts)
