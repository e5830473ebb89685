"""Balls and spherical shells."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, check_positive
from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.curves import circles, link
from fktorch.geometry.reprs import shape_repr
from fktorch.geometry.vectors import as_vector, length
from fktorch.randomness import directions, uniform


class _Round(Domain):
    """The points whose distance from a centre lies between two radii."""

    def __init__(self, center: Any, inner: float, outer: float, dim: int | None) -> None:
        self.center = as_vector("center", center, dim)
        self.inner, self.outer = inner, outer
        self.low, self.high = self.center - outer, self.center + outer
        self.convex = not inner
        self._at_origin = not self.center.any()

    def sample(self, count: int, generator: Generator) -> Tensor:
        hollow = (self.inner / self.outer) ** self.dim
        volume = hollow + (1 - hollow) * uniform(generator, count)
        return self._place(self.outer * volume ** (1 / self.dim), generator)

    def outline(self) -> Outline | None:
        radii = [self.outer, -self.inner] if self.inner else [self.outer]
        return link(circles(self.center, radii)) if self.dim == 2 else None

    def log_area(self) -> float:
        outer = math.log(self.dim / self.outer) + log_ball_volume(self.dim, self.outer)
        return outer + math.log1p((self.inner / self.outer) ** (self.dim - 1) if self.inner else 0)

    def _radius(self, x: Tensor) -> Tensor:
        return length(x if self._at_origin else x - self.center.to(x))

    def _outward(self, x: Tensor) -> Tensor:
        offset = x - self.center.to(x)
        # From the centre every direction is as close as any other.
        radius = length(offset)
        offset[:, 0] += radius == 0
        return offset.div_((radius + (radius == 0))[:, None])

    def _place(self, radius: Tensor, generator: Generator) -> Tensor:
        unit = directions(generator, len(radius), self.dim)
        return torch.addcmul(self.center.to(unit), radius[:, None], unit)


class Ball(_Round):
    """The points within `radius` of `center`. With `dim`, `center` may be one number."""

    def __init__(self, center: Any, radius: float, *, dim: int | None = None) -> None:
        self.radius = self.thickness = check_positive("radius", radius)
        super().__init__(center, 0.0, self.radius, dim)

    def distance(self, x: Tensor) -> Tensor:
        return self._radius(x) - self.radius

    def project(self, x: Tensor) -> Projection:
        normal = self._outward(x)
        return Projection(self.center.to(x).add(normal, alpha=self.radius), normal)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        radius = self.center.new_full((count,), self.radius, device=generator.device)
        return self._place(radius, generator)

    def rescaled(self, center: Tensor, scale: float) -> "Ball":
        return Ball((self.center - center) / scale, self.radius / scale)

    def describe(self) -> dict[str, Any]:
        return {"ball": {"center": self.center.tolist(), "radius": self.radius}}

    def __repr__(self) -> str:
        return shape_repr(self, center=self.center, radius=self.radius)


class Shell(_Round):
    """The points further than `inner` from `center` and closer than `outer`."""

    def __init__(self, center: Any, inner: float, outer: float, *, dim: int | None = None) -> None:
        radii = check_positive("inner", inner), check_positive("outer", outer)
        super().__init__(center, *radii, dim)
        if inner >= outer:
            raise InputError(f"the domain is empty: inner ({inner}) must be below outer ({outer})")
        self.thickness = (self.outer - self.inner) / 2

    def distance(self, x: Tensor) -> Tensor:
        radius = self._radius(x)
        return torch.maximum(self.inner - radius, radius - self.outer)

    def walls(self, x: Tensor) -> Tensor:
        radius = self._radius(x)
        return torch.stack([self.inner - radius, radius - self.outer]).T

    def project(self, x: Tensor) -> Projection:
        return self.project_wall(x, (2 * self._radius(x) > self.inner + self.outer).long())

    def project_wall(self, x: Tensor, wall: Tensor) -> Projection:
        unit = self._outward(x)
        radius = x.new_tensor([self.inner, self.outer])[wall]
        point = self.center.to(x) + radius[:, None] * unit
        return Projection(point, (2 * wall - 1)[:, None] * unit)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        ratio = (self.inner / self.outer) ** (self.dim - 1)
        return self._sample_spheres(count, ratio / (1 + ratio), generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._sample_spheres(count, 0.5, generator)

    def _sample_spheres(self, count: int, inner_share: float, generator: Generator) -> Tensor:
        drawn = uniform(generator, count)
        radius = drawn.new_tensor([self.inner, self.outer])[(drawn >= inner_share).long()]
        return self._place(radius, generator)

    def rescaled(self, center: Tensor, scale: float) -> "Shell":
        return Shell((self.center - center) / scale, self.inner / scale, self.outer / scale)

    def describe(self) -> dict[str, Any]:
        return {"shell": {"center": self.center.tolist(), "inner": self.inner, "outer": self.outer}}

    def __repr__(self) -> str:
        return shape_repr(self, center=self.center, inner=self.inner, outer=self.outer)


def log_ball_volume(dim: int, radius: float) -> float:
    """The logarithm of a ball's volume, which itself underflows in high dimensions."""
    return dim * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dim / 2 + 1)
