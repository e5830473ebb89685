"""Sources that are concentrated at points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import as_vector
from fktorch.problems.fields import Field, fixed
from fktorch.problems.parameters import Variables

MAX_SOURCES = 256


class PointSource(NamedTuple):
    """It adds strength × δ(x − at) to `source`. The strength may vary in time."""

    at: Tensor  # [d] in the user's coordinates
    strength: Field

    def describe(self) -> dict[str, Any]:
        return {"at": self.at.tolist(), "strength": self.strength.describe()}


def read_point_sources(given: Any, dim: int, variables: Variables) -> list[PointSource]:
    entries = [] if given is None else [given] if isinstance(given, Mapping) else given
    if not isinstance(entries, list | tuple):
        raise InputError("point_sources must be a list of mappings with the keys at and strength")
    if len(entries) > MAX_SOURCES:
        raise InputError(
            f"point_sources has {len(entries):,} entries, and the limit is {MAX_SOURCES}; "
            "spread them into a `source`"
        )
    sources = []
    for number, entry in enumerate(entries):
        name = f"point_sources[{number}]"
        if not isinstance(entry, Mapping) or set(entry) != {"at", "strength"}:
            raise InputError(f"{name} must have the two keys at and strength")
        strength = Field(f"{name}: strength", entry["strength"], dim, variables)
        at = fixed(f"{name}: at", entry["at"], variables)
        sources.append(PointSource(as_vector(f"{name}: at", at, dim), strength))
    return sources
