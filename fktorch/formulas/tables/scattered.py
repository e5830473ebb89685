"""A table at scattered points, interpolated on their Delaunay triangulation."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.formulas.tables.table import Table, Taken
from fktorch.randomness import make_generator, uniform

#: Inputs whose ranges differ by more than this factor are taken to have different units.
_UNLIKE = 20.0
#: Its range reaches past the points by so many usual spacings, as no sample lies on an edge.
#: That is at most this share of their width.
_MARGIN, _WIDEST = 2.0, 0.2
#: Points are moved by this share of that spacing, since a grid's would give flat simplices.
_JITTER = 1e-9
_CHUNK = 2**15


class Scattered(Table):
    """Of `degree` 0 it has the nearest point's value, and of 1 it is linear in each simplex.

    Of degree 3 each corner adds half its slope, which makes it exact for quadratics.
    Points around its range, whose values are extrapolated, extend it beyond the convex hull.
    """

    def __init__(
        self, name: str, points: Tensor, values: Tensor, degree: int, columns: Sequence[str] = ()
    ) -> None:
        low, high = points.aminmax(dim=0)
        self._spacing = len(points) ** (-1 / points.shape[1])
        widths = high - low
        margin = min(_MARGIN * self._spacing, _WIDEST) * widths
        super().__init__(name, low - margin, high + margin, columns)
        self.points, self.values, self.degree = points, values, degree
        unlike = widths.max() > _UNLIKE * widths.min()
        self._origin, self._unit = low, widths if unlike else widths.max().expand_as(widths)

    def jumps(self, taken: Taken) -> bool:
        return bool(taken) or not self.degree

    def describe(self) -> dict[str, Any]:
        parts = {"points": self.points, "values": self.values}
        return parts | {"degree": self.degree, "columns": self.columns}

    def _values(self, points: Tensor, taken: Taken) -> Tensor:
        x, unit = self._scaled(points), self._unit.to(points)
        if not self.degree or len(taken) > min(self.degree, 2):
            nearest = self._tree.query(x.detach().cpu().numpy())[1]
            return self.values[nearest].to(x) * (not taken)
        corners = self._corners(x.detach().cpu())
        nodes, values, slopes = (each[corners].to(x) for each in self._nodes)
        # [N, n + 1, n] the gradients of the barycentric coordinates.
        rates = torch.linalg.inv_ex(nodes[:, 1:] - nodes[:, :1]).inverse.mT.nan_to_num(0, 0, 0)
        rates = torch.cat([-rates.sum(1, keepdim=True), rates], 1)
        shares = (rates @ (x - nodes[:, 0])[..., None])[..., 0]
        shares = torch.cat([shares[:, :1] + 1, shares[:, 1:]], 1)
        heights = values + (slopes * (x[:, None] - nodes)).sum(2) / 2
        if not taken:
            return (shares * heights).sum(1)
        i, j = taken[0], taken[-1]
        if len(taken) == 1:
            return (rates[..., i] * heights + shares * slopes[..., i] / 2).sum(1) / unit[i]
        bends = rates[..., i] * slopes[..., j] + rates[..., j] * slopes[..., i]
        return bends.sum(1) / (2 * unit[i] * unit[j])

    def _bounds(self, low: Tensor, high: Tensor, taken: Taken) -> tuple[Tensor, Tensor]:
        """As its values at the corners and at the nearest points suggest. They are not sure."""
        ends = itertools.product(*zip(low.T, high.T, strict=True))
        tried = [torch.stack(corner, 1) for corner in ends]
        middle = self._scaled((low + high) / 2).numpy()
        near = self.points[self._tree.query(middle, min(8, len(self.points)))[1]]
        tried += list(near.clamp(low[:, None], high[:, None]).unbind(1))
        return tuple(self._values(torch.cat(tried), taken).view(len(tried), -1).aminmax(dim=0))  # type: ignore[return-value]

    def _scaled(self, points: Tensor) -> Tensor:
        return (points - self._origin.to(points)) / self._unit.to(points)

    def _corners(self, x: Tensor) -> Tensor:
        """[N, n + 1] those of the simplices that hold these points."""
        # Each search walks from the last one's end, so neighbours are put together.
        side = max(1, round(len(x) ** (1 / x.shape[1]) / 2))
        strips = (x[:, :-1] * side).floor() @ side ** torch.arange(x.shape[1] - 1).to(x)
        order = (8 * strips + x[:, -1] * (1 - 2 * (strips % 2))).argsort()
        found = torch.empty_like(order)
        found[order] = torch.from_numpy(self._mesh.find_simplex(x[order].numpy(), tol=1e-9)).long()
        return torch.from_numpy(self._mesh.simplices)[found].long()

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._scaled(self.points).numpy(), balanced_tree=False)

    @cached_property
    def _mesh(self) -> Any:
        from scipy.spatial import Delaunay

        return Delaunay(self._nodes[0].numpy())

    @cached_property
    def _nodes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The scaled points [M, n] with those around them, their values [M] and slopes [M, n]."""
        own, around = self._scaled(self.points), self._around()
        values, slopes = self._fitted(around)
        # A straight line is followed, but a positive table must stay so.
        least, most = self.values.aminmax()
        values = values.clamp_min(least / 2) if least >= 0 else values
        values = values.clamp_max(most / 2) if most <= 0 else values
        inner = self._fitted(own)[1] if self.degree > 1 else torch.zeros_like(own)
        nodes = torch.cat([own, around])
        nodes += _JITTER * self._spacing * uniform(make_generator(0, "jitter"), *nodes.shape)
        slopes = torch.cat([inner, slopes * (self.degree > 1)])
        return nodes, torch.cat([self.values, values]), slopes

    def _around(self) -> Tensor:
        """Scaled points on a surface that bulges out from the box of its range."""
        dim, side = len(self.low), max(3, math.ceil(0.5 / self._spacing))
        steps = torch.linspace(-1, 1, side, dtype=torch.float64, device="cpu")
        grid = torch.cartesian_prod(*[steps] * dim)
        grid = grid[grid.abs().amax(1) == 1]
        grid *= 1 + self._spacing * (0.01 + 0.05 * (1 - grid.square().mean(1, keepdim=True)))
        return self._scaled(self.low.lerp(self.high, (grid + 1) / 2))

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values [N] and slopes [N, n] of polynomials through the points nearest to each."""
        dim, found = x.shape[1], []
        pairs = list(itertools.combinations_with_replacement(range(dim), 2)) * (self.degree > 1)
        count = min(len(self.points), 4 * (1 + dim) + 2 * len(pairs))
        for part in x.split(_CHUNK):
            near = torch.from_numpy(np.asarray(self._tree.query(part.numpy(), count)[1]))
            gaps = self._scaled(self.points[near]) - part[:, None]
            reach = gaps.norm(dim=2).amax(1)[:, None]
            gaps = gaps / reach[..., None]
            terms = [
                gaps[..., 0] ** 0,
                *gaps.unbind(2),
                *(gaps[..., i] * gaps[..., j] for i, j in pairs),
            ]
            table, first = torch.stack(terms, 2), self.values[near[:, :1]]
            # The ridge leaves level whatever the points do not show, as when they lie on a line.
            gram = table.mT @ table + 1e-10 * table.new_ones(len(terms)).diag()
            fit = torch.linalg.solve(gram, table.mT @ (self.values[near] - first)[..., None])[
                ..., 0
            ]
            found.append(torch.cat([fit[:, :1] + first, fit[:, 1 : 1 + dim] / reach], 1))
        whole = torch.cat(found)
        return whole[:, 0], whole[:, 1:]
