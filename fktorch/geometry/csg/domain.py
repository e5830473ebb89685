"""Unions, intersections and differences of domains."""

from collections.abc import Callable
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeVar, cast

from fktorch.errors import InputError
from fktorch.geometry.csg.planar import trimmed_outline
from fktorch.geometry.csg.solid import Solid
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import COMBINATIONS, Domain
from fktorch.geometry.planar.region import Region
from fktorch.geometry.reprs import call_repr

MAX_PARTS = 1_000
Query = TypeVar("Query", bound=Callable[..., Any])


def _of_shape(query: Query) -> Query:
    """The method `query`, as the combination's shape answers it."""
    return cast(Query, cached_property(attrgetter(f"_shape.{query.__name__}")))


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
        self.sag = max(part.sag for part in parts)

    distance = _of_shape(Domain.distance)
    walls = _of_shape(Domain.walls)
    project = _of_shape(Domain.project)
    sample = _of_shape(Domain.sample)
    sample_boundary = _of_shape(Domain.sample_boundary)
    sample_pieces = _of_shape(Domain.sample_pieces)
    outline = _of_shape(Domain.outline)
    log_area = _of_shape(Domain.log_area)
    # Combining rescaled parts anew could open seams that were closed to rounding.
    rescaled = _of_shape(Domain.rescaled)

    def describe(self) -> dict[str, Any]:
        return {self.kind: {"parts": [part.describe() for part in self.parts]}}

    def __repr__(self) -> str:
        return call_repr(type(self).__name__, *self.parts)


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
