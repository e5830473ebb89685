"""Boundary conditions, part by part."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Field


class Condition(NamedTuple):
    """At N boundary points: u = data where `absorbing`, and ∂u/∂n + robin·u = data elsewhere."""

    absorbing: Tensor
    data: Tensor
    robin: Tensor


@dataclass(frozen=True)
class Part:
    """A kind of condition, which holds wherever the field `where` does."""

    name: str
    fields: dict[str, Field]
    #: Its keys, each with the coefficient of `Condition` that it gives.
    keys: ClassVar[dict[str, str]]
    #: Whether a walk ends on it. Otherwise the walker is reflected.
    absorbing: ClassVar[bool]

    @property
    def anchors(self) -> bool:
        """Whether it can fix the level of u."""
        return self.absorbing or "robin" in self.fields

    def coefficients(self, x: Tensor, t: Tensor | None) -> dict[str, Tensor]:
        """Those [N] of `Condition` that are not 0, at its own points `x` [N, d]."""
        given = ((name, self.fields.get(key)) for key, name in self.keys.items())
        return {name: field(x, t=t) for name, field in given if field and not field.is_zero}


class Dirichlet(Part):
    """u = value."""

    keys, absorbing = {"value": "data"}, True


class Robin(Part):
    """∂u/∂n + robin·u = flux, which is a Neumann condition if `robin` is left out."""

    keys, absorbing = {"flux": "data", "robin": "robin"}, False


_KINDS = (Dirichlet, Robin)
_KEYS = ("where", *(key for kind in _KINDS for key in kind.keys))


def _read_part(name: str, given: Any, dim: int, variables: Collection[str]) -> Part:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must have the keys where and value, or where, flux and robin")
    for key in given:
        if key not in _KEYS:
            raise InputError(f"{name} has the unknown key {key!r}; use {', '.join(_KEYS)}")
    bare, keys = list(given) == ["value"], [key for key in _KEYS if given.get(key) is not None]
    fields = {k: Field(name if bare else f"{name}: {k}", given[k], dim, variables) for k in keys}
    kinds = [kind for kind in _KINDS if fields.keys() & kind.keys]
    if len(kinds) != 1:
        raise InputError(f"{name} needs either `value`, or `flux` and `robin`, but not both")
    return kinds[0](name, fields)


class Boundary:
    """The parts of the boundary; at each point the first whose `where` holds applies."""

    def __init__(self, given: Any, dim: int, variables: Collection[str]) -> None:
        if isinstance(given, list | tuple):
            named = [(f"boundary part {n}", part) for n, part in enumerate(given, 1)]
        elif given is None:
            named = []
        else:
            named = [("boundary", given if isinstance(given, Mapping) else {"value": given})]
        self.parts = [_read_part(name, part, dim, variables) for name, part in named]
        self.reflects = any(not part.absorbing for part in self.parts)

    def which(self, x: Tensor, t: Tensor | None) -> Tensor:
        """[N] index of the part that applies at each boundary point, or -1."""
        index = torch.full((len(x),), -1, device=x.device)
        for number, part in enumerate(self.parts):
            rows = (index < 0).nonzero()[:, 0]
            if "where" in part.fields and len(rows):
                rows = rows[part.fields["where"](x[rows], t=_take(t, rows)) != 0]
            index[rows] = number
        return index

    def __call__(self, x: Tensor, t: Tensor | None, lenient: bool = False) -> Condition:
        """The condition at boundary points `x` [N, d]. Each part is read only where it applies.

        A point that is left to no part is an error, or with `lenient` reflects.
        """
        zero = x.new_zeros(len(x))
        if len(self.parts) == 1 and list(self.parts[0].fields) == ["value"] and len(x):
            return Condition(zero == 0, self.parts[0].fields["value"](x, t=t), zero)
        index = self.which(x, t)
        if not lenient and (index < 0).any():
            raise self.uncovered(x[index < 0][0])
        condition = Condition(zero != 0, zero, zero.clone())
        for number, part in enumerate(self.parts):
            if len(rows := (index == number).nonzero()[:, 0]):
                condition.absorbing[rows] = part.absorbing
                for name, values in part.coefficients(x[rows], _take(t, rows)).items():
                    getattr(condition, name)[rows] = values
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
        return (field for part in self.parts for field in part.fields.values())

    def map(self, change: Callable[[Field], Field]) -> "Boundary":
        twin = copy.copy(self)
        twin.parts = [
            replace(p, fields={key: change(f) for key, f in p.fields.items()}) for p in self.parts
        ]
        return twin

    def describe(self) -> list[dict[str, Any]]:
        return [{key: f.describe() for key, f in part.fields.items()} for part in self.parts]


def _take(t: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if t is None else t[rows]
