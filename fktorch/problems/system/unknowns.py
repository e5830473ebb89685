"""The unknowns of a problem, as real components in the order of its equations."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from fktorch.errors import InputError, check_choice
from fktorch.formulas.names import is_reserved
from fktorch.formulas.symbolic import arrays
from fktorch.formulas.symbolic.arrays import Array
from fktorch.formulas.symbolic.nodes import Node, jet
from fktorch.formulas.symbolic.numbers import Number

KINDS = ("scalar", "vector", "complex")
#: Those that have no equation, and are found from `data`.
SOUGHT = ("constant", "field")
MAX_COMPONENTS = 64


class Unknown(NamedTuple):
    name: str
    kind: str
    #: The numbers of its real components.
    components: range

    @property
    def columns(self) -> list[str]:
        if self.kind == "vector":
            return [f"{self.name}_{n + 1}" for n in range(len(self.components))]
        return [self.name] if self.kind == "scalar" else [f"{self.name}_real", f"{self.name}_imag"]

    @property
    def place(self) -> slice:
        return slice(self.components.start, self.components.stop)

    @property
    def array(self) -> Array:
        jets = [jet(component) for component in self.components]
        return arrays.vector(jets) if self.kind == "vector" else arrays.scalar(Number(*jets))

    def parts(self, label: str, given: Array) -> list[Node]:
        """One for each component, from something of its own shape, or from 0."""
        size, numbers = len(self.components) if self.kind == "vector" else 1, given.numbers
        if not given.shape and given.is_zero:
            numbers *= size
        if len(numbers) != size or (len(given.shape) == 2 and size > 1):
            raise self.mismatch(label, given.shape)
        return self.split(label, numbers)

    def mismatch(self, label: str, shape: tuple[int, ...]) -> InputError:
        remedy = f"; if it is a vector, add `unknowns: {{{self.name}: vector}}`"
        return InputError(
            f"{label}: the shapes do not match: this is {arrays.described(shape)}, and "
            f"{self.name} is {self.array.kind}"
            + remedy
            * (self.kind == "scalar" and len(shape) == 1)
        )

    def split(self, label: str, numbers: Sequence[Number]) -> list[Node]:
        """Their real parts and, if it is complex, their imaginary ones."""
        if self.kind == "complex":
            return [part for number in numbers for part in (number.re, number.im)]
        if any(number.im.value != 0 for number in numbers):
            raise InputError(
                f"{label}: this is complex, and {self.name} is real; "
                f"add `unknowns: {{{self.name}: complex}}`, or take real(...)"
            )
        return [number.re for number in numbers]


def read_unknowns(kinds: Any, names: Collection[str], dim: int) -> list[Unknown]:
    """`names` are those that have an equation."""
    kinds = {} if kinds is None else kinds
    if not isinstance(kinds, Mapping):
        raise InputError("unknowns must map names to scalar, vector or complex, as in {v: vector}")
    for name in kinds:
        check_choice(f"unknowns: {name!s:.40}", kinds[name], KINDS + SOUGHT)
        if name not in names:
            raise InputError(
                f"unknowns: {name!s:.40}: nothing defines it; give it an entry under `equations`"
            )
    found, first = list[Unknown](), 0
    for name in names:
        kind = kinds.get(name, "scalar")
        size = {"scalar": 1, "vector": dim, "complex": 2}.get(kind, 1)
        found.append(Unknown(name, kind, range(first, first := first + size)))
    if first > MAX_COMPONENTS:
        raise InputError(f"equations: {first} components are over the limit of {MAX_COMPONENTS}")
    columns = columns_of(found)
    twice = next((name for name in columns if columns.count(name) > 1), None)
    if twice:
        raise InputError(f"equations: {twice} is also a component of another unknown; rename one")
    return found


def columns_of(unknowns: Sequence[Unknown]) -> list[str]:
    return [column for unknown in unknowns for column in unknown.columns]


def check_name(key: str, name: Any, taken: Collection[str]) -> None:
    """Letter case counts here, so that T may be a temperature."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z_0-9]{0,39}", name):
        raise InputError(
            f"{key}: {name!r:.50} is no name; use up to 40 of the letters a to z, digits and _, "
            "with a letter first"
        )
    if name in taken:
        raise InputError(
            f"{key}: {name} is already an unknown, a parameter, a table or a definition"
        )
    if name in ("normal", "eye", *"xyztX") or (len(name) > 1 and is_reserved(name)):
        raise InputError(f"{key}: {name} already has a meaning in formulas; choose another name")


def by_name(label: str, given: Any, unknowns: Sequence[Unknown]) -> dict[Unknown, Any]:
    """`{NAME: …}` by the unknowns themselves. Anything else is meant for all of them."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(unknowns, given)
    known = {unknown.name: unknown for unknown in unknowns}
    for name in given:
        if name not in known:
            raise InputError(
                f"{label}: {name!s:.40}: there is no equation for this unknown; "
                f"the unknowns are {', '.join(known)}"
            )
    return {known[name]: entry for name, entry in given.items()}
