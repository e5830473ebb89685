"""The part of a solution that pictures and exports show, and the grids that cut through it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from fktorch.descriptions import holds_code
from fktorch.estimators.contact import contact_share
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.models.model import declared
from fktorch.models.solution import Solution
from fktorch.problems.extent import margin, sample_region
from fktorch.problems.medium import applied
from fktorch.problems.parameters import middles
from fktorch.randomness import make_generator

#: Around a point region, this share of the walkers' reach is shown: about a standard deviation.
_NEAR = 0.25
_CHUNK_NUMBERS = 2**19


@dataclass(frozen=True)
class Grid:
    """Nodes at `ticks` along `axes`, with every other coordinate as in the point `base` [D]."""

    axes: tuple[int, ...]
    ticks: tuple[Tensor, ...]
    base: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ticks))

    def map(self, function: Callable[[Tensor], Tensor], where: Tensor | None = None) -> Tensor:
        """[*shape, ...] values of a function of points [N, D] at the nodes `where`; else NaN."""
        where = self.base.new_ones(self.shape, dtype=torch.bool) if where is None else where
        nodes, result = where.nonzero(), None
        for part in nodes.split(min(8192, _CHUNK_NUMBERS // len(self.base))):
            points = self.base.repeat(len(part), 1)
            for column, axis in enumerate(self.axes):
                points[:, axis] = self.ticks[column][part[:, column]]
            # With no nodes at all, one value still tells the shape.
            values = function(points if len(part) else self.base[None])
            if result is None:
                result = values.new_full((*self.shape, *values.shape[1:]), torch.nan)
            result[tuple(part.T)] = values[: len(part)]
        assert result is not None
        return result


class View:
    """The domain or, where that is unbounded, its part in the region.

    Attributes:
        low, high: [D] the bounds of what is shown, in the user's coordinates.
        values: The parameters of the member that is shown, which is a family's middle one.
        time: That which is shown; by default the last that was `reached`.
        point: [d] the region, if that is a point.
    """

    def __init__(self, solution: Solution, time: float | None = None) -> None:
        solution = solution.on_cpu()
        self.solution, self.domain, frame = solution, solution.domain, solution.frame
        self.dim, self.horizon = frame.dim, frame.horizon
        self.reached: Any = solution.reached
        self.time: float | None = self.reached if time is None else time
        self.margin = margin(self.domain, frame)
        self.point = self.region = None
        self.values, self._answer = middles(frame.ranges), solution.answer
        low, high, region = frame.low, frame.high, solution.region
        if isinstance(region, list):
            self.point = point = low.new_tensor(region)
            reach = _NEAR * (high - low) / 2
            low, high = torch.maximum(point - reach, low), torch.minimum(point + reach, high)
        elif region is not None and not self.domain.bounded:
            self.region = region
            low, high = torch.maximum(self.region.low, low), torch.minimum(self.region.high, high)
        self.low, self.high = self.at(low, 0), self.at(high, self.reached)
        self._device = next(solution.parameters(), low).device

    @cached_property
    def materials(self) -> list[Domain]:
        """The domains of those that were no Python code."""
        shapes = (entry["domain"] for entry in self.solution.problem.get("materials") or ())
        return [build_domain(shape) for shape in shapes if not holds_code(shape)]

    def name(self, axis: int) -> str:
        """What a coordinate is called."""
        return "xyz"[axis] if axis < self.dim <= 3 else self.solution.frame.columns[axis]

    def distance(self, points: Tensor) -> Tensor:
        """[N] at most 0 at the points [N, D] that are shown, and positive at the others."""
        distance = self.domain.distance(points[:, : self.dim])
        if self.region is not None:
            distance = torch.maximum(distance, self.region.distance(points[:, : self.dim]))
        return distance - self.margin

    def value(self, points: Tensor) -> Tensor:
        """[N] u at points [N, D], with none of the solution's checks and warnings."""
        with torch.no_grad():
            return self._answer(self._states(points)).to(points.device)

    def policy(self, points: Tensor) -> Tensor:
        """[N, m] the controls, likewise."""
        with torch.no_grad():
            return self.solution.chosen(self._states(points)).to(points.device)

    def gradient(self, points: Tensor) -> Tensor:
        """[N, d] the gradient in space, likewise."""
        slope = self._answer.with_slope(self._states(points))[1]
        return slope[:, : self.dim].to(points.device) / self.solution.frame.scale

    def heat_flux(self, points: Tensor) -> Tensor | None:
        """[N, d] −k∇u, with k = 1 if none is stated; None if the problem's callables are lost."""
        described = self.solution.problem
        entries = [described, *(described.get("materials") or ())]
        if all(entry.get("conductivity") is None for entry in entries):
            return -self.gradient(points)
        problem, whole = self.solution.stated()
        if not whole:
            return None
        k = problem.scaled.statement.medium.conductivity(
            *self.solution.frame.split(points), self.value(points)
        )
        return -applied(k, self.gradient(points))

    def contact(self, grid: Grid, where: Tensor) -> Tensor | None:
        """Above ½ at the nodes where u touches the obstacle; None if none is known."""
        if self.solution.problem.get("obstacle") is None or not self.solution.stated()[1]:
            return None
        scaled, value = self.solution.stated()[0].scaled, self.solution.value
        share = partial(contact_share, scaled, value)

        def shares(points: Tensor) -> Tensor:
            parts = self._states(points).split(4096 // self.dim)
            return torch.cat([share(part) for part in parts]).to(points.device)

        return grid.map(shares, where)

    def grid(self, axes: Sequence[int], counts: Sequence[int], base: Tensor) -> Grid:
        """A grid over the whole view along `axes`, through `base` [D]."""
        ticks = (
            torch.linspace(self.low[axis], self.high[axis], n, dtype=base.dtype, device=base.device)
            for axis, n in zip(axes, counts, strict=True)
        )
        return Grid(tuple(axes), tuple(ticks), base)

    def base(self, axes: Sequence[int]) -> Tensor:
        """[D] a point at its time, through which a slice along `axes` shows much of the domain.

        That is the middle of the bounds, unless it misses most of what a slice through a deep
        point finds, as between two bodies or beside a bent plate.
        """
        middle = (self.low + self.high)[: self.dim] / 2 if self.point is None else self.point
        middle = self.at(middle, self.time)
        if self.point is not None or set(axes) >= set(range(self.dim)):
            return middle
        focus = declared(self.solution.model).focus()
        if focus is not None:
            middle = self.solution.frame.to_user(focus).cpu()
        counts = [32 if len(axes) < 3 else 10] * len(axes)

        def cover(base: Tensor) -> float:
            # Nodes on the boundary do not count: a slice must not run along a wall.
            distance = self.grid(axes, counts, base).map(self.distance)
            return float((distance < -2 * self.margin).double().mean())

        central = cover(middle)
        if central > 0.4:
            return middle
        covers = [cover(point) for point in self._deep]
        if central > 0.4 * max(covers):
            return middle
        return next(p for p, c in zip(self._deep, covers, strict=True) if c >= 0.8 * max(covers))

    def place(self, grid: Grid) -> str:
        """Where a slice lies in space; empty if the grid spans all of it."""
        others = [axis for axis in range(self.dim) if axis not in grid.axes]
        size = (self.high - self.low).tolist()
        shown = [_rounded(float(grid.base[axis]), size[axis]) for axis in others]
        if len(others) > 2 and len(set(shown)) == 1:
            return f"other coordinates = {shown[0]}"
        named = [f"{self.name(axis)} = {text}" for axis, text in zip(others, shown, strict=True)]
        return ", ".join(named[:3] + (["…"] if len(named) > 3 else []))

    def rounded(self, x: Tensor) -> list[str]:
        """A position's coordinates [d], each to about a thousandth of what is shown."""
        return list(map(_rounded, x.tolist(), (10 * (self.high - self.low)).tolist()))

    @cached_property
    def _deep(self) -> Tensor:
        """[8, D] sampled points at its time, the deepest first."""
        x = sample_region(self.region or self.domain, self.domain, 256, make_generator(0, "view"))
        deepest = x[self.distance(x).argsort(stable=True)[:8]]
        return self.at(deepest, self.time)

    def at(self, x: Tensor, time: float | None) -> Tensor:
        """[..., D] points from positions [..., d]."""
        others = ([time] if self.horizon is not None else []) + list(self.values.values())
        return torch.cat([x, x.new_tensor(others).expand(*x.shape[:-1], -1)], -1)

    def _states(self, points: Tensor) -> Tensor:
        return self.solution.frame.to_state(points.to(self._device))


def _rounded(value: float, size: float) -> str:
    """`value` to about a ten-thousandth of `size`, however far from 0 it lies."""
    digits = 4 - int(f"{size:e}".partition("e")[2])
    return f"{round(value, digits) + 0:.15g}"
