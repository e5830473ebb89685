"""A table on a grid, as a tensor product of B-splines (de Boor, 1978)."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fktorch.formulas.tables.table import Table, Taken

DEGREES = {"nearest": 0, "linear": 1, "cubic": 3}


class Spline(Table):
    """Args:
    knots: For each input, rising, with one more for each degree beyond each end of its range.
    coefficients: With an axis for each input.
    """

    def __init__(
        self,
        name: str,
        knots: Sequence[Tensor],
        coefficients: Tensor,
        columns: Sequence[str] = (),
        smooth: bool = False,
    ) -> None:
        self.knots, self.coefficients, self.smooth = list(knots), coefficients, smooth
        sizes = zip(knots, coefficients.shape, strict=True)
        self.degrees = [len(own) - count - 1 for own, count in sizes]
        ends = [own[[n, -1 - n]] for own, n in zip(knots, self.degrees, strict=True)]
        low, high = (torch.stack(side) for side in zip(*ends, strict=True))
        super().__init__(name, low, high, columns)

    @classmethod
    def through(
        cls, name: str, axes: Sequence[Tensor], values: Tensor, degree: int, columns: Sequence[str]
    ) -> "Spline":
        """That which takes these values at the nodes of the rising `axes`."""
        knots = []
        for number, nodes in enumerate(axes):
            if min(degree, len(nodes) - 1) > 1:
                from scipy.interpolate import make_interp_spline

                order = min(degree, len(nodes) - 1)
                made = make_interp_spline(nodes.numpy(), values.numpy(), order, axis=number)
                knots.append(torch.from_numpy(made.t))
                values = torch.from_numpy(made.c).movedim(0, number)
            else:
                inner = nodes if degree else nodes[1:].lerp(nodes[:-1], 0.5)
                knots.append(torch.cat([nodes[:1], inner, nodes[-1:]]))
        return cls(name, knots, values.contiguous(), columns)

    def basis(self, points: Tensor, taken: Taken = ()) -> tuple[Tensor, Tensor]:
        """[N, K] the flat places of the coefficients that reach each point, and their weights."""
        places, weights = points.new_zeros(len(points), 1).long(), torch.ones_like(points[:, :1])
        for axis, count in enumerate(self.coefficients.shape):
            first, own = self._along(axis, points[:, axis], taken.count(axis))
            index = first[:, None] + torch.arange(own.shape[1], device=own.device)
            places = (places[:, :, None] * count + index[:, None]).flatten(1)
            weights = (weights[:, :, None] * own[:, None]).flatten(1)
        return places, weights

    def jumps(self, taken: Taken) -> bool:
        return any(taken.count(axis) >= degree for axis, degree in enumerate(self.degrees))

    def kinks(self, axis: int) -> tuple[Tensor, Tensor]:
        knots, degree = self.knots[axis], self.degrees[axis]
        values = self.coefficients.movedim(axis, 0).reshape(self.coefficients.shape[axis], -1)
        if degree > 1 or len(values) < degree + 2:
            return super().kinks(axis)
        change = values.diff(dim=0)
        if degree:  # How far a knot's value lies off the chord between its neighbours'.
            widths = knots[1:-1].diff()[:, None]
            change = (change / widths).diff(dim=0) / (1 / widths[1:] + 1 / widths[:-1])
        shares = change.abs().amax(1) / (values.max() - values.min())
        return knots[degree + 1 : -degree - 1], shares.nan_to_num(0)

    def describe(self) -> dict[str, Any]:
        parts = {"knots": self.knots, "coefficients": self.coefficients}
        return parts | {"columns": self.columns, "smooth": self.smooth}

    def _values(self, points: Tensor, taken: Taken) -> Tensor:
        places, weights = self.basis(points, taken)
        return (self.coefficients.to(points).flatten()[places] * weights).sum(1)

    def _along(self, axis: int, x: Tensor, order: int) -> tuple[Tensor, Tensor]:
        """[N] the first function that is not 0 at each x, and [N, degree + 1] those from it on."""
        knots, degree = self.knots[axis].to(x), self.degrees[axis]
        span = self._span(axis, x)
        near = [knots[span + shift] for shift in range(1 - degree, degree + 1)]
        found = [torch.ones_like(x) * (order <= degree)]
        for level in range(1, degree + 1):
            passed, raised = torch.zeros_like(x), []
            for number, value in enumerate(found):
                left, right = near[degree - level + number], near[degree + number]
                share = value / (right - left)
                sloped = level > degree - order
                raised.append(passed + share * (-level if sloped else right - x))
                passed = share * (level if sloped else x - left)
            found = [*raised, passed]
        return span - degree, torch.stack(found, 1)

    def _span(self, axis: int, x: Tensor) -> Tensor:
        after = torch.searchsorted(self.knots[axis].to(x), x.detach().contiguous(), right=True)
        return (after - 1).clamp(self.degrees[axis], self.coefficients.shape[axis] - 1)

    def _bounds(self, low: Tensor, high: Tensor, taken: Taken) -> tuple[Tensor, Tensor]:
        """It lies between its coefficients, and near its middle value if its slopes are small."""
        if taken:
            slope = self._slopes[taken[0]]
            return slope._bounds(low, high, taken[1:]) if slope else (0 * low[:, 0],) * 2
        least, most = self._hull(low, high)
        if not all(self.degrees):
            return least, most
        middle, reach = self._values((low + high) / 2, ()), torch.zeros_like(least)
        for slope, half in zip(self._slopes, (high - low).T / 2, strict=True):
            assert slope is not None
            reach += half * torch.stack(slope._hull(low, high)).abs().amax(0)
        return least.maximum(middle - reach), most.minimum(middle + reach)

    def _hull(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Of the coefficients that count in each box, and of a few more."""
        axes = range(len(self.knots))
        first = torch.stack([self._span(n, low[:, n]) - self.degrees[n] for n in axes], 1)
        last = torch.stack([self._span(n, high[:, n]) for n in axes], 1)
        levels = (last - first).amax(1).clamp_min(1).log2().ceil().long()
        found = low.new_empty(2, len(low))
        for level in levels.unique().tolist():
            rows, blocks = levels == level, self._pyramid[level]
            pairs = zip(first[rows].T >> level, last[rows].T >> level, strict=True)
            corners = [blocks[(slice(None), *corner)] for corner in itertools.product(*pairs)]
            found[:, rows] = torch.stack(corners).amax(0).to(found)
        return -found[0], found[1]

    @cached_property
    def _pyramid(self) -> list[Tensor]:
        """The greatest of −c and of c, over blocks of 1, 2, 4, … coefficients a side."""
        found = [torch.stack([-self.coefficients, self.coefficients])]
        for _ in range(math.ceil(math.log2(max(self.coefficients.shape)))):
            blocks = found[-1]
            for axis, count in enumerate(blocks.shape[1:], 1):
                even = torch.arange(0, count, 2, device="cpu")
                pair = (
                    blocks.index_select(axis, i) for i in (even, (even + 1).clamp_max(count - 1))
                )
                blocks = torch.maximum(*pair)
            found.append(blocks)
        return found

    @cached_property
    def _slopes(self) -> list["Spline | None"]:
        found: list[Spline | None] = []
        for axis, (knots, degree) in enumerate(zip(self.knots, self.degrees, strict=True)):
            if not degree:
                found.append(None)
                continue
            rates = degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
            steps = (self.coefficients.diff(dim=axis).movedim(axis, -1) * rates).movedim(-1, axis)
            own = [*self.knots[:axis], knots[1:-1], *self.knots[axis + 1 :]]
            found.append(Spline(self.name, own, steps))
        return found
