"""Domains given by a function that is negative inside."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.descriptions import fingerprint
from fktorch.errors import InputError
from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.reprs import shape_repr
from fktorch.geometry.sdf.level_set import LevelSet
from fktorch.geometry.sdf.survey import MAX_DIM, Survey
from fktorch.geometry.vectors import as_bounds, length, nearest
from fktorch.randomness import integers, make_generator, normal, uniform

_SLIDES = 8


class Sdf(Domain):
    """The points where `formula` is negative, which must all lie between `low` and `high`.

    `formula` is text, or a function from float64 points [N, d] to [N] or [N, 1]. It need not be a
    distance, but must be continuous and pass through 0 with a slope. It is studied by sampling, so
    a feature too small for about 100,000 points to meet must be no steeper than the rest.
    """

    exact_distance = False
    rounding = 1e-10

    def __init__(
        self, formula: str | Callable[[Tensor], Any], low: Any, high: Any, *, dim: int | None = None
    ) -> None:
        low, high = as_bounds(low, high, dim)
        if len(low) > MAX_DIM:
            raise InputError(f"an sdf may have up to {MAX_DIM} dimensions, not {len(low)}")
        self.formula, self._level = formula, LevelSet(formula, low, high)
        self._survey = Survey(self._level)
        self.low, self.high = self._survey.low, self._survey.high
        self._diameter = float(length(self.high - self.low))

    def distance(self, x: Tensor) -> Tensor:
        within, gap = self._within(x)
        bound = self._survey.bound(self._level(within))
        # The bound at points that lie `gap` outside the box, from that at the closest in the box.
        return torch.where(gap > 0, torch.hypot(gap, bound.clamp_min(0)), bound).to(x.dtype)

    def walls(self, x: Tensor) -> Tensor:
        within, gap = self._within(x)
        value, gradient = self._level.gradient(within)
        slope = length(gradient).clamp_min_(1e-150)
        estimate = (value.abs() / slope).clamp_max_(self._diameter)
        # The estimate also vanishes at a pole of the function, where the bound does not.
        estimate = estimate.maximum(self._survey.bound(value).abs_()).copysign_(value)
        onward = estimate + ((x - within) * gradient).sum(1) / slope
        return torch.where(gap > 0, onward.maximum(gap), estimate).to(x.dtype)[:, None]

    def project(self, x: Tensor) -> Projection:
        target = x.detach().double()
        point, gradient, found = self._level.newton(self._level.clamp(target))
        # From afar Newton's method may fail, or end on a distant part of the boundary.
        away = torch.where(found, length(point - target), torch.inf)
        far = (away > 8 * self._survey.surface.step).nonzero()[:, 0]
        if len(far):
            known = self._survey.surface.points[:1024].to(target)
            gap, index = nearest(target[far], known)
            closer = gap < away[far]
            point[far[closer]], gradient[far[closer]], _ = self._level.newton(known[index[closer]])
        unit = gradient / length(gradient).clamp_min_(1e-150)[:, None]
        self._slide(target, point, unit)
        return Projection(point.to(x.dtype), unit.to(x.dtype))

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self._survey.sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        points, _, step = self._survey.surface
        known = points.to(generator.device)[integers(generator, len(points), count)]
        moved = self._level.clamp(known + step * normal(generator, count, self.dim))
        point, _, found = self._level.newton(moved)
        return torch.where(found[:, None], point, known)

    def log_area(self) -> float:
        return self._survey.surface.log_area

    def describe(self) -> dict[str, Any]:
        low, high = self._level.low, self._level.high
        arguments: dict[str, Any] = {"formula": self.formula}
        if not isinstance(self.formula, str):
            x = low + (high - low) * uniform(make_generator(0, "callables"), 2048, self.dim)
            arguments = {"formula": None, "callable": fingerprint(self._level(x))}
        return {"sdf": arguments | {"low": low.tolist(), "high": high.tolist()}}

    def __repr__(self) -> str:
        return shape_repr(self, formula=self.formula, low=self._level.low, high=self._level.high)

    def _within(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The closest points where the function is defined, and how far away they are."""
        x = x.detach().double()
        within = self._level.clamp(x)
        return within, length(x - within)

    def _slide(self, target: Tensor, point: Tensor, unit: Tensor) -> None:
        """Move boundary points, in place, until their normals point at their targets."""
        rows = torch.arange(len(target), device=target.device)
        rate = torch.ones_like(target[:, :1])
        for _ in range(_SLIDES):
            offset = target[rows] - point[rows]
            along = offset - (offset * unit[rows]).sum(1, keepdim=True) * unit[rows]
            askew = length(along) > 1e-3 * length(offset) + self._level.tolerance
            rows, away = rows[askew], length(offset)[askew]
            if not len(rows):
                return
            start = self._level.clamp(point[rows] + rate[rows] * along[askew])
            moved, gradient, found = self._level.newton(start)
            better = found & (length(target[rows] - moved) < away)
            point[rows[better]] = moved[better]
            unit[rows[better]] = (gradient / length(gradient)[:, None])[better]
            rate[rows[~better]] /= 3
