"""Boxes, which may be open-ended, and the whole space."""

import math
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.curves import link, segments
from fktorch.geometry.reprs import shape_repr
from fktorch.geometry.vectors import as_bounds, length
from fktorch.randomness import choose, uniform
from fktorch.shapes import rows_where


class Box(Domain):
    """The points between the corners `low` and `high`, whose entries may be infinite.

    With `dim`, either corner may be one number.
    """

    convex = True

    def __init__(self, low: Any, high: Any, *, dim: int | None = None) -> None:
        self.low, self.high = as_bounds(low, high, dim, infinite=True)
        self.thickness = float((self.high - self.low).min()) / 2
        self._centred = torch.equal(self.low, -self.high)

    def walls(self, x: Tensor) -> Tensor:
        """[N, d]: along each axis, the signed distance to the nearer of its two faces."""
        if self._centred:
            return x.abs().sub_(self.high.to(x))
        return torch.maximum(self.low.to(x) - x, x - self.high.to(x))

    def distance(self, x: Tensor) -> Tensor:
        walls = self.walls(x)
        distance = walls.amax(1)
        outside = rows_where(distance > 0)
        distance[outside] = distance[outside].clamp_max(0) + length(walls[outside].clamp_min(0))
        return distance

    def project(self, x: Tensor) -> Projection:
        return self.project_wall(x, self.walls(x).argmax(1))

    def project_wall(self, x: Tensor, wall: Tensor) -> Projection:
        low, high, axis = self.low.to(x), self.high.to(x), wall[:, None]
        along = x.gather(1, axis)
        upper = along - high[axis] > low[axis] - along
        point = x.clamp(low, high).scatter_(1, axis, torch.where(upper, high[axis], low[axis]))
        return Projection(point, torch.zeros_like(x).scatter_(1, axis, 2 * upper.to(x) - 1))

    def sample(self, count: int, generator: Generator) -> Tensor:
        drawn = uniform(generator, count, self.dim)
        return drawn.mul_(self.size().to(drawn)).add_(self.low.to(drawn))

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        # A face's area is the volume over the side that it lacks.
        return self._sample_faces(1 / self.size(), count, generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._sample_faces(torch.ones_like(self.low), count, generator)

    def _sample_faces(self, weights: Tensor, count: int, generator: Generator) -> Tensor:
        axis = choose(generator, weights, count)
        return self.project_wall(self.sample(count, generator), axis).point

    def outline(self) -> Outline | None:
        if self.dim != 2 or not self.bounded:
            return None
        (left, bottom), (right, top) = self.low.tolist(), self.high.tolist()
        corners = np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top])
        return link(segments(corners, np.roll(corners, -1)))

    def log_area(self) -> float:
        return float(self.size().log().sum() + (2 / self.size()).sum().log())

    def rescaled(self, center: Tensor, scale: float) -> "Box":
        return Box((self.low - center) / scale, (self.high - center) / scale)

    def describe(self) -> dict[str, Any]:
        return {"box": {"low": self.low.tolist(), "high": self.high.tolist()}}

    def __repr__(self) -> str:
        return shape_repr(self, low=self.low, high=self.high)


class Space(Box):
    """All of `dim`-dimensional space."""

    def __init__(self, dim: int) -> None:
        super().__init__(-math.inf, math.inf, dim=dim)

    def describe(self) -> dict[str, Any]:
        return {"space": {"dim": self.dim}}

    def __repr__(self) -> str:
        return shape_repr(self, dim=self.dim)
