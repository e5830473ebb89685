"""Unions, intersections and differences of domains."""

from typing import Any

from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.csg.planar import trimmed_outline
from fktorch.geometry.csg.solid import Solid
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import COMBINATIONS, Domain, Projection
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.region import Region

MAX_PARTS = 1_000


class _Combined(Combination):
    """Checks the parts, and hands every query to the shape that they make."""

    def __init__(self, *parts: Domain) -> None:
        if not 1 <= len(parts) <= MAX_PARTS:
            raise InputError(f"the {self.kind} needs 1 to {MAX_PARTS} domains, not {len(parts)}")
        for number, part in enumerate(parts, 1):
            if not isinstance(part, Domain):
                raise InputError(
                    f"part {number} of the {self.kind} must be a domain, not {type(part).__name__}"
                )
            if part.dim != parts[0].dim:
                raise InputError(
                    f"the parts of the {self.kind} must have the same dimension, but part 1 has "
                    f"{parts[0].dim} and part {number} has {part.dim}"
                )
        # a | b | c is one union, however long the chain.
        first = parts[0]
        if isinstance(first, _Combined) and first.kind == self.kind:
            parts = (*first.parts, *parts[1:])
        self.parts = parts
        self.low, self.high = self.loose_bounds()
        outline = trimmed_outline(self)
        self._shape = shape = Solid(self) if outline is None else Region(outline, self.describe())
        self.low, self.high, self.thickness = shape.low, shape.high, shape.thickness
        self.exact_distance, self.rounding = shape.exact_distance, shape.rounding
        self.grain = max(part.grain for part in parts)

    def distance(self, x: Tensor) -> Tensor:
        return self._shape.distance(x)

    def walls(self, x: Tensor) -> Tensor:
        return self._shape.walls(x)

    def project(self, x: Tensor) -> Projection:
        return self._shape.project(x)

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self._shape.sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self._shape.sample_boundary(count, generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._shape.sample_pieces(count, generator)

    def outline(self) -> Outline | None:
        return self._shape.outline()

    def log_area(self) -> float | None:
        return self._shape.log_area()

    def rescaled(self, center: Tensor, scale: float) -> Domain:
        # Combining rescaled parts anew could open seams that were closed to rounding.
        return self._shape.rescaled(center, scale)

    def describe(self) -> dict[str, Any]:
        return {self.kind: {"parts": [part.describe() for part in self.parts]}}


class Union(_Combined):
    """The points in any of `parts`, also written `a | b`. No wall is left where parts touch."""

    kind = "union"


class Intersection(_Combined):
    """The points in all of `parts`, also written `a & b`."""

    kind = "intersection"


class Difference(_Combined):
    """The points in the first of `parts` and in none of the others, also written `a - b`."""

    kind = "difference"


COMBINATIONS.update(union=Union, intersection=Intersection, difference=Difference)
