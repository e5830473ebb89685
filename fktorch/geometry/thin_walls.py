"""Walls with the domain on both sides, which a step must not pass through."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import bisect, nearest

_POINTS, _MOST_ROUNDS = 16, 16


class ThinWalls(NamedTuple):
    """The least thickness, and `points` [M, d] within about `spacing` of every thin wall."""

    thinnest: float
    points: Tensor
    spacing: float


def find_thin_walls(domain: Domain, samples: Tensor, limit: float) -> ThinWalls:
    """Those up to `limit` thick, among samples [N, d] of the boundary."""
    if domain.convex or not len(samples):
        return ThinWalls(math.inf, samples[:0], 0.0)
    thickness = wall_thickness(domain, *domain.project(samples), limit)
    thin = samples[thickness.isfinite()]
    if not len(thin):
        return ThinWalls(math.inf, thin, 0.0)
    gaps = nearest(samples[:256], samples[256:])[0].max(), nearest(thin, thin[:256])[0].max()
    return ThinWalls(float(thickness.min()), thin[:256], float(2 * gaps[0] + gaps[1]))


def wall_thickness(domain: Domain, point: Tensor, outward: Tensor, limit: Tensor | float) -> Tensor:
    """[N] how far beyond wall points [N, d] the domain begins again, at a wall that faces them.

    It is infinite where that is over `limit`.
    """
    low = torch.full_like(point[:, 0], max(1e-10, 4 * domain.rounding))
    high = torch.full_like(low, torch.inf)
    rows = (domain.distance(point + low[:, None] * outward) > 0).nonzero()[:, 0]
    limits = torch.as_tensor(limit).to(low).expand_as(low)
    while len(rows):
        further = (3 * low[rows]).minimum(limits[rows])
        inside = domain.distance(point[rows] + further[:, None] * outward[rows]) < 0
        high[rows[inside]], low[rows[~inside]] = further[inside], further[~inside]
        rows = rows[~inside & (further < limits[rows])]
    rows = high.isfinite().nonzero()[:, 0]
    if not len(rows):
        return high
    point, outward, far = point[rows], outward[rows], high[rows, None]
    far = bisect(lambda s: domain.distance(point + s * outward) < 0, far, low[rows, None] - far, 10)
    facing = (domain.project(point + far * outward).normal * outward).sum(1) < -0.7
    high[rows] = far[:, 0].where(facing, torch.inf)
    return high


def first_contact(domain: Domain, start: Tensor, end: Tensor, thinnest: float) -> Tensor:
    """[N] the share of each chord at which it first meets a wall, or 1 if it does not.

    The balls around points along it that are known to lie inside must cover it. Where they do not,
    it is looked at more closely, until no wall that is `thinnest` or thicker could hide. The share
    then lies short of that wall's middle. A chord that grazes a wall for too long ends there.
    """
    way, rows = end - start, torch.arange(len(start), device=start.device)
    slack = 0.3 * thinnest / way.norm(dim=1, keepdim=True).clamp_min(1e-300)
    low, width = torch.zeros_like(slack), torch.ones_like(slack)
    steps = torch.linspace(0, 1, _POINTS + 1, dtype=start.dtype, device=start.device)
    for _ in range(_MOST_ROUNDS):
        shares, gap = low[rows] + width[rows] * steps, width[rows] / _POINTS
        points = start[rows, None] + shares[..., None] * way[rows, None]
        depth = (
            -domain.distance(points.flatten(0, 1)).view_as(shares) * slack[rows] / (0.3 * thinnest)
        )
        doubtful = (depth[:, 1:] <= 0) | (
            depth[:, 1:] + depth[:, :-1].clamp_min(0) + slack[rows] < gap
        )
        found, first = doubtful.max(1, keepdim=True)
        met = found & (gap <= slack[rows])
        low[rows] = shares.gather(1, torch.where(found, first + met, _POINTS))
        width[rows] = torch.where(found, gap, (8 * width[rows]).minimum(1 - low[rows]))
        rows = rows[(~met & (low[rows] < 1 - 1e-9))[:, 0]]
        if not len(rows):
            break
    return torch.where(low < 1 - 1e-9, low, 1)[:, 0]
