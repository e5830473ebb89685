"""Problems outside a body, with a value of u at infinity."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import bodies_of
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import finite_bounds
from fktorch.problems.coordinates import Radial
from fktorch.problems.fields import Field
from fktorch.problems.medium import Medium
from fktorch.problems.point_sources import PointSource
from fktorch.problems.statement import Statement


def read_infinity(
    given: Any, domain: Domain, medium: Medium, radial: Radial | None
) -> float | None:
    """The value far away, if the problem can have one."""
    if given is None:
        return None
    value = Field("infinity", given, domain.dim).constant
    if value is None:
        raise InputError("infinity must be one number: the value of u far away")
    absorbs = not medium.materials[-1].fields["absorption"].is_zero
    causes = {
        "the domain is bounded; for the outside of a body, use `difference: [space, …]`": (
            domain.bounded
        ),
        "below 3 dimensions every walk comes back to the body": (
            domain.dim + (radial.power if radial else 0) < 3 and medium.drift.is_zero
        ),
        "with `time`, the value far away follows from the initial one": medium.timed,
        "with a drift, it is known only up to 3 dimensions": (
            domain.dim > 3 and not medium.drift.is_zero
        ),
        "with absorption, u fades to 0 far away": absorbs and bool(value),
    }
    cause = next((cause for cause, holds in causes.items() if holds), None)
    if cause:
        raise InputError(f"infinity cannot be given here: {cause}")
    return float(value)


def default_region(domain: Domain, medium: Medium, sources: list[PointSource], parts: int) -> Box:
    """The body's surroundings, if there is a body. The boundary has so many `parts`."""
    low, high = _bounds(domain, medium, sources)
    if low.equal(high) and (parts > 1 or not sources):
        raise InputError(
            "region is needed, as no shape shows the problem's size; give a box around what matters"
        )
    return surroundings(domain, medium, sources)


def surroundings(domain: Domain, medium: Medium, sources: list[PointSource]) -> Box:
    """The box around every wall, material and source, grown by half of its longest side."""
    low, high = _bounds(domain, medium, sources)
    room = float((high - low).max()) / 2 or 1.0
    return Box(low - room, high + room)


def core(statement: Statement) -> Box:
    """The `surroundings` or, if no shape has a size, the bounds of the region."""
    given = statement.domain, statement.medium, statement.point_sources
    if isinstance(statement.region, Domain) and torch.equal(*_bounds(*given)):
        return Box(statement.region.low, statement.region.high)
    return surroundings(*given)


def _bounds(domain: Domain, medium: Medium, sources: list[PointSource]) -> tuple[Tensor, Tensor]:
    shapes = [domain, *(m.domain for m in medium.materials if m.domain is not None)]
    ends = [end for shape in shapes for body in bodies_of(shape) for end in (body.low, body.high)]
    return finite_bounds(torch.stack([*ends, *(source.at for source in sources)]))
