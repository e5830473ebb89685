"""Boundary conditions, part by part."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Field
from fktorch.problems.parameters import Variables
from fktorch.problems.part_bounds import PartBounds
from fktorch.shapes import reads_all_rows


class Condition(NamedTuple):
    """At N boundary points: u = data where `absorbing`, and k·∂u/∂n + robin·u = data elsewhere."""

    absorbing: Tensor
    data: Tensor
    robin: Tensor


@dataclass(frozen=True)
class Part:
    """A kind of condition, which holds wherever the field `where` does."""

    #: What messages call it.
    label: str
    fields: dict[str, Field]
    #: What its user calls it.
    name: str | None

    keys: ClassVar[tuple[str, ...]]
    #: Whether a walk ends on it. Otherwise the walker is reflected.
    absorbing: ClassVar[bool]

    @property
    def anchors(self) -> bool:
        """Whether it can fix the level of u."""
        return self.absorbing or self.radiates or bool(self.fields.keys() & {"robin", "convection"})

    @property
    def insulates(self) -> bool:
        return all(
            key == "where" or (key == "flux" and f.is_zero) for key, f in self.fields.items()
        )

    @property
    def radiates(self) -> bool:
        """Whether its flux depends on u."""
        return any("u" in field.reads for field in self.fields.values())

    def coefficients(self, x: Tensor, t: Tensor | None, u: Tensor) -> dict[str, Tensor]:
        """Those [N] of `Condition` that are not 0, at its own points `x` [N, d]."""
        raise NotImplementedError


class Dirichlet(Part):
    """u = value."""

    keys, absorbing = ("value",), True

    def coefficients(self, x: Tensor, t: Tensor | None, u: Tensor) -> dict[str, Tensor]:
        return {"data": self.fields["value"](x, t=t)}


class Robin(Part):
    """k·∂u/∂n + robin·u = flux + convection·(ambient − u). Whatever is left out is 0."""

    keys, absorbing = ("flux", "robin", "convection", "ambient"), False

    def coefficients(self, x: Tensor, t: Tensor | None, u: Tensor) -> dict[str, Tensor]:
        fields = ((key, self.fields.get(key)) for key in self.keys)
        known = {k: f(x, check="u" not in f.reads, t=t, u=u) for k, f in fields if f is not None}
        if "convection" in known and known["convection"].min() < 0:
            where = format_point(x[known["convection"].argmin()])
            raise InputError(f"convection is negative at {where}; it must be at least 0")
        flux, robin, convection, ambient = (known.get(key, x.new_zeros(())) for key in self.keys)
        return {"data": flux + convection * ambient, "robin": robin + convection}


_KINDS = (Dirichlet, Robin)
_KEYS = ("where", *(key for kind in _KINDS for key in kind.keys))


def _read_part(label: str, given: Any, dim: int, variables: Variables) -> Part:
    if not isinstance(given, Mapping):
        raise InputError(f"{label} must have the keys where and value, or where, flux and robin")
    if given.get("condition") is not None:
        raise InputError(f"{label}: condition needs `equations`; or give `flux` and `robin`")
    for key in given:
        if key not in (*_KEYS, "name"):
            raise InputError(f"{label} has the unknown key {key!r}; use name, {', '.join(_KEYS)}")
    bare, fields = list(given) == ["value"], {}
    for key in (key for key in _KEYS if given.get(key) is not None):
        names = (*variables, "u") if key in ("flux", "convection") else variables
        fields[key] = Field(label if bare else f"{label}: {key}", given[key], dim, names)
    kinds = [kind for kind in _KINDS if fields.keys() & kind.keys]
    if len(kinds) != 1:
        raise InputError(
            f"{label} needs either `value`, or `flux` and `robin` or `convection`, but not both"
        )
    if ("convection" in fields) != ("ambient" in fields):
        raise InputError(f"{label}: convection and ambient go together; give both or neither")
    name = given.get("name")
    if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"{label}: name must be one line of text, not {name!r:.40}")
    return kinds[0](label, fields, name and name.strip())


class Boundary:
    """The parts of the boundary; at each point the first whose `where` holds applies.

    Args:
        exempt: Says which wall points [N, d] need no condition, as those on an axis do not. Only
            a part that lets nothing through can apply there.
    """

    def __init__(
        self,
        given: Any,
        dim: int,
        variables: Variables,
        exempt: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.exempt = exempt
        if isinstance(given, list | tuple):
            named = [(f"boundary part {n}", part) for n, part in enumerate(given, 1)]
        elif given is None:
            named = []
        else:
            named = [("boundary", given if isinstance(given, Mapping) else {"value": given})]
        self.parts = [_read_part(name, part, dim, variables) for name, part in named]
        self.reflects = any(not part.absorbing for part in self.parts)
        #: A typical u, at which walkers take a flux that depends on it.
        self.level = 0.0
        #: Where there are many parts, what spares `which` reading them all.
        self.bounds: PartBounds | None = None
        first: dict[str | None, Part] = {}
        for part in (part for part in self.parts if part.name):
            other = first.setdefault(part.name, part)
            if other is not part:
                raise InputError(
                    f"{part.label}: name {part.name!r} is already that of {other.label}; "
                    "give each part its own, or join the two with `or` in one `where`"
                )

    def is_exempt(self, x: Tensor) -> Tensor:
        return self.exempt(x) if self.exempt else torch.zeros_like(x[:, 0], dtype=torch.bool)

    def which(self, x: Tensor, t: Tensor | None) -> Tensor:
        """[N] index of the part that applies at each boundary point, or -1."""
        index, liable = torch.full((len(x),), -1, device=x.device), ~self.is_exempt(x)
        near = None if self.bounds is None else self.bounds.candidates(x)
        for number in (
            range(len(self.parts)) if near is None else near.any(1).nonzero()[:, 0].tolist()
        ):
            part, free = (
                self.parts[number],
                index < 0 if near is None else (index < 0) & near[number],
            )
            rows = (free & (part.insulates or liable)).nonzero()[:, 0]
            if "where" in part.fields and len(rows):
                rows = rows[part.fields["where"](x[rows], t=_take(t, rows)) != 0]
            index[rows] = number
        return index

    def __call__(self, x: Tensor, t: Tensor | None, lenient: bool = False) -> Condition:
        """The condition at boundary points `x` [N, d]. Each part is read only where it applies.

        A point that is left to no part is an error, or with `lenient` reflects.
        """
        zero = x.new_zeros(len(x))
        plain = len(self.parts) == 1 and list(self.parts[0].fields) == ["value"]
        if plain and len(x) and not self.exempt:
            return Condition(zero == 0, self.parts[0].fields["value"](x, t=t), zero)
        if reads_all_rows():
            return self._everywhere(x, t)
        index = self.which(x, t)
        if not lenient and (bare := (index < 0) & ~self.is_exempt(x)).any():
            raise self.uncovered(x[bare][0])
        return self.of_parts(index, x, t, zero + self.level)

    def _everywhere(self, x: Tensor, t: Tensor | None) -> Condition:
        """The same with fixed shapes: every part is read at every point, and the first one kept."""
        zero = x.new_zeros(len(x))
        found, liable = Condition(zero != 0, zero, zero), ~self.is_exempt(x)
        for part in reversed(self.parts):
            holds = liable | part.insulates
            if "where" in part.fields:
                holds = holds & (part.fields["where"](x, t=t) != 0)
            own = part.coefficients(x, t, zero + self.level)
            given = (zero == 0) & part.absorbing, own["data"], own.get("robin", zero)
            found = Condition(*(a.where(holds, b) for a, b in zip(given, found, strict=True)))
        return found

    def of_parts(self, index: Tensor, x: Tensor, t: Tensor | None, u: Tensor) -> Condition:
        """The same, where the parts [N] are known, and at these values [N] of u."""
        zero = x.new_zeros(len(x))
        condition = Condition(zero != 0, zero, zero.clone())
        many = self.bounds is not None
        for number in index[index >= 0].unique().tolist() if many else range(len(self.parts)):
            part = self.parts[number]
            rows = (index == number).nonzero()[:, 0]
            if len(rows):
                condition.absorbing[rows] = part.absorbing
                for name, values in part.coefficients(x[rows], _take(t, rows), u[rows]).items():
                    getattr(condition, name)[rows] = values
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
        twin.bounds = None
        twin.parts = [
            replace(p, fields={key: change(f) for key, f in p.fields.items()}) for p in self.parts
        ]
        return twin

    def describe(self) -> list[dict[str, Any]]:
        return [
            {key: field.describe() for key, field in part.fields.items()}
            | ({"name": part.name} if part.name else {})
            for part in self.parts
        ]


def _take(t: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if t is None else t[rows]
