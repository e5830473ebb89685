"""Any domain, seen in other coordinates."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain, Projection


class Rescaled(Domain):
    """`domain` in the coordinates (x - center) / scale. Queries go back to its own, in float64."""

    def __init__(self, domain: Domain, center: Tensor, scale: float) -> None:
        self._domain, self._center, self._scale = domain, center, float(scale)
        self.low, self.high = self._here(domain.low), self._here(domain.high)
        self.exact_distance, self.rounding = domain.exact_distance, domain.rounding
        self.thickness = domain.thickness / scale

    def distance(self, x: Tensor) -> Tensor:
        return (self._domain.distance(self._there(x)) / self._scale).to(x.dtype)

    def walls(self, x: Tensor) -> Tensor:
        return (self._domain.walls(self._there(x)) / self._scale).to(x.dtype)

    def project(self, x: Tensor) -> Projection:
        point, normal = self._domain.project(self._there(x))
        return Projection(self._here(point).to(x.dtype), normal.to(x.dtype))

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample(count, generator))

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample_boundary(count, generator))

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample_pieces(count, generator))

    def log_area(self) -> float | None:
        area = self._domain.log_area()
        return None if area is None else area - (self.dim - 1) * math.log(self._scale)

    def rescaled(self, center: Tensor, scale: float) -> Domain:
        return Rescaled(self._domain, self._center + self._scale * center, self._scale * scale)

    def describe(self) -> dict[str, Any]:
        return describe_rescaled(self._domain, self._center, self._scale)

    def _here(self, x: Tensor) -> Tensor:
        return (x - self._center.to(x)) / self._scale

    def _there(self, x: Tensor) -> Tensor:
        return torch.add(self._center.to(x.device), x.double(), alpha=self._scale)


def describe_rescaled(domain: Domain, center: Tensor, scale: float) -> dict[str, Any]:
    """The description of `domain.rescaled(center, scale)`, by way of that of `domain`."""
    arguments = {"domain": domain.describe(), "center": center.tolist(), "scale": float(scale)}
    return {"rescaled": arguments}
