"""The triangles of a closed surface."""

import torch
from torch import Tensor

from fktorch.geometry.facets.base import INSET, OVERLAP, Facets, View
from fktorch.geometry.facets.pairs import Pairs
from fktorch.geometry.vectors import length


class Triangles(Facets):
    """`corners` [M, 3, 3], anticlockwise as seen from outside."""

    few = 64

    def __init__(self, corners: Tensor) -> None:
        # With its longest side as the base, a triangle fills half of its bounding rectangle.
        self.size, first = length(corners.roll(-1, 1) - corners).max(1)
        order = (first[:, None] + torch.arange(3, device="cpu")) % 3
        corners = corners.gather(1, order[..., None].expand(-1, -1, 3))
        start, end, tip = corners.unbind(1)
        base = (end - start) / self.size[:, None]
        self._corners, self._normal = corners, _unit(torch.linalg.cross(base, tip - start))
        up = torch.linalg.cross(self._normal, base)
        shift, top = ((tip - start) * base).sum(1), ((tip - start) * up).sum(1)
        axes = torch.stack([base, up, self._normal])
        #: [3, 4, M] the planes that give a point's place along the base, above it, and outwards.
        self._axes = torch.cat([axes, -(axes * start).sum(2, keepdim=True)], 2).mT.contiguous()
        left = _unit(torch.stack([-top, shift], 1))
        right = _unit(torch.stack([top, self.size - shift], 1))
        self._sides = torch.stack([self.size, top, *left.T, *right.T])

    def view(self, pairs: Pairs, x: Tensor) -> View:
        u, v, out = _local(pairs.of_facets(self._axes.to(x)), pairs.of_points(x), True)
        base, top, *slopes = pairs.of_facets(self._sides.to(x))
        beside = (u - base).maximum(-u).clamp_min_(0).square_()
        beside += (v - top).maximum(-v).clamp_min_(0).square_()
        beside = beside.maximum(_past_slopes(u, v, base, slopes).clamp_min_(0).square_())
        return View(beside.addcmul_(out, out).sqrt_(), out.neg_())

    def cast(self, pairs: Pairs, x: Tensor, way: Tensor) -> Tensor:
        axes = pairs.of_facets(self._axes.to(x))
        u, v, out = _local(axes, pairs.of_points(x), True)
        du, dv, rise = _local(axes, pairs.of_points(way), False)
        base, _, *slopes = pairs.of_facets(self._sides.to(x))
        far = out.div_(rise).neg_()
        u, v = u.addcmul_(far, du), v.addcmul_(far, dv)
        within = _past_slopes(u, v, base, slopes).maximum(v.neg_()) <= OVERLAP
        return far.where(within & (rise > 0) & (far >= 0), torch.inf)

    def normal(self, facet: Tensor, point: Tensor) -> Tensor:
        return self._normal.to(point)[facet]

    def foot(self, facet: Tensor, x: Tensor) -> Tensor:
        corners, normal = self._corners.to(x)[facet], self.normal(facet, x)
        sides, offsets = corners.roll(-1, 1) - corners, x[:, None] - corners
        share = ((offsets * sides).sum(2) / sides.square().sum(2)).clamp(0, 1)
        rim = corners + share[..., None] * sides
        rim = rim[torch.arange(len(x), device=x.device), length(rim - x[:, None]).argmin(1)]
        over = ((torch.linalg.cross(sides, offsets) * normal[:, None]).sum(2) >= 0).all(1)
        below = x - normal * (offsets[:, 0] * normal).sum(1, keepdim=True)
        return below.where(over[:, None], rim).lerp(corners.mean(1), INSET)

    def point(self, facet: Tensor, place: Tensor) -> Tensor:
        corners = self._corners.to(place)[facet]
        start, end, tip = corners.unbind(1)
        point = start.lerp(end, place[:, :1]).lerp(tip, place[:, 1:])
        return point.lerp(corners.mean(1), INSET)


def _unit(vectors: Tensor) -> Tensor:
    return vectors / length(vectors).clamp_min(1e-300)[:, None]


def _local(axes: Tensor, vector: Tensor, is_point: bool) -> list[Tensor]:
    """The three coordinates of `vector` [3, ...] in the frames `axes` [3, 4, ...]."""
    x, y, z = vector
    parts = [(a * x).addcmul_(b, y).addcmul_(c, z) for a, b, c, _ in axes]
    return [p.add_(axis[3]) for p, axis in zip(parts, axes, strict=True)] if is_point else parts


def _past_slopes(u: Tensor, v: Tensor, base: Tensor, slopes: list[Tensor]) -> Tensor:
    """How far (u, v) lies beyond the lines of the two shorter sides."""
    left = (slopes[0] * u).addcmul_(slopes[1], v)
    return left.maximum((u - base).mul_(slopes[2]).addcmul_(slopes[3], v))
