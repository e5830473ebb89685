"""Boundary conditions, part by part."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Field

_KEYS = ("where", "value", "flux", "robin")


class Condition(NamedTuple):
    """At N boundary points: u = data where `absorbing`, and ∂u/∂n + robin·u = data elsewhere."""

    absorbing: Tensor
    data: Tensor
    robin: Tensor


class Part:
    """`{where, value}` or `{where, flux, robin}`."""

    def __init__(self, name: str, given: Any, dim: int, variables: Collection[str]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} must have the keys where and value, or where, flux and robin")
        for key in given:
            if key not in _KEYS:
                raise InputError(f"{name} has the unknown key {key!r}; use {', '.join(_KEYS)}")
        self.name = name
        self.fields = {
            key: Field(
                name if list(given) == ["value"] else f"{name}: {key}", given[key], dim, variables
            )
            for key in _KEYS
            if given.get(key) is not None
        }
        self.absorbing = "value" in self.fields
        if self.absorbing == ("flux" in self.fields or "robin" in self.fields):
            raise InputError(f"{name} needs either `value`, or `flux` and `robin`, but not both")


class Boundary:
    """The parts of the boundary; at each point the first whose `where` holds applies."""

    def __init__(self, given: Any, dim: int, variables: Collection[str]) -> None:
        if isinstance(given, list | tuple):
            named = [(f"boundary part {n}", part) for n, part in enumerate(given, 1)]
        elif given is None:
            named = []
        else:
            named = [("boundary", given if isinstance(given, Mapping) else {"value": given})]
        self.parts = [Part(name, part, dim, variables) for name, part in named]
        self.reflects = any(not part.absorbing for part in self.parts)
        #: Set where a wall may be left to no part because walkers cannot reach it.
        self.lenient = False

    def which(self, x: Tensor, t: Tensor | None) -> Tensor:
        """[N] index of the part that applies at each boundary point, or -1."""
        index = torch.full((len(x),), -1, device=x.device)
        for number, part in enumerate(self.parts):
            rows = (index < 0).nonzero()[:, 0]
            if "where" in part.fields and len(rows):
                rows = rows[part.fields["where"](x[rows], t=_take(t, rows)) != 0]
            index[rows] = number
        return index

    def __call__(self, x: Tensor, t: Tensor | None) -> Condition:
        """The condition at boundary points `x` [N, d]. Each part is read only where it applies."""
        zero = x.new_zeros(len(x))
        if len(self.parts) == 1 and list(self.parts[0].fields) == ["value"] and len(x):
            return Condition(zero == 0, self.parts[0].fields["value"](x, t=t), zero)
        index = self.which(x, t)
        if not self.lenient and (index < 0).any():
            raise self.uncovered(x[index < 0][0])
        condition = Condition(zero != 0, zero, zero.clone())
        for number, part in enumerate(self.parts):
            rows = (index == number).nonzero()[:, 0]
            condition.absorbing[rows] = part.absorbing
            for key, field in part.fields.items():
                if key != "where" and len(rows) and not field.is_zero:
                    target = condition.robin if key == "robin" else condition.data
                    target[rows] = field(x[rows], t=_take(t, rows))
        if (condition.robin < 0).any():
            where = format_point(x[condition.robin.argmin()])
            raise InputError(f"robin is negative at {where}; with n outward it must be at least 0")
        return condition

    def uncovered(self, x: Tensor) -> InputError:
        """The error for a boundary point [d] that no part covers."""
        if not self.parts:
            return InputError("`boundary` is missing; give the value of u there, such as 0")
        return InputError(
            f"the boundary at {format_point(x)} is left to no part; "
            "end the list with a part that has no `where`"
        )

    def fields(self) -> Iterator[Field]:
        for part in self.parts:
            yield from part.fields.values()

    def describe(self) -> list[dict[str, Any]]:
        return [{key: f.describe() for key, f in part.fields.items()} for part in self.parts]


def _take(t: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if t is None else t[rows]
