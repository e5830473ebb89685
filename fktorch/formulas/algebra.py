"""What the parser asks of whatever it builds, and the answer for plain formulas."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import torch

from fktorch.errors import InputError
from fktorch.formulas import conditions, names, terms
from fktorch.formulas.tables.table import Table, called, check_not_table
from fktorch.formulas.terms import Term

T = TypeVar("T")


class Algebra(Protocol[T]):
    """Each method may raise an `InputError`, to which the parser adds the place."""

    #: Whether an index may be a pair.
    matrices: bool

    def number(self, value: float | complex) -> T: ...

    def lookup(self, name: str) -> T: ...

    def function(self, name: str) -> str:
        """The function that this spells."""

    def call(self, name: str, parts: Sequence[T]) -> T: ...

    def compare(self, parts: Sequence[T], signs: Sequence[str]) -> T: ...

    def join(self, word: str, parts: Sequence[T]) -> T:
        """`and` or `or`."""

    def negate(self, part: T) -> T: ...

    def negative(self, part: T) -> T: ...

    def arithmetic(self, parts: Sequence[T], signs: Sequence[str]) -> T:
        """From left to right. The signs all bind alike."""

    def vector(self, parts: Sequence[T]) -> T: ...

    def select(self, part: T, *indices: int | slice) -> T: ...

    def constant(self, part: T) -> Any:
        """Its value, if it is a constant."""


class Terms:
    """The `Algebra` of `Term`s.

    Attributes:
        tolerances: A zero for each comparison that can take one.
        calls: Each table that is called, with its inputs.
    """

    matrices = False

    def __init__(
        self,
        dim: int,
        variables: Mapping[str, Any],
        sizes: Mapping[str, int],
        tables: Mapping[str, Table],
    ) -> None:
        self.sizes, self.tables, self.calls = sizes, tables, list[tuple[Table, list[Term]]]()
        self.dim, self.variables, self.tolerances = dim, variables, list[float]()

    def number(self, value: float | complex) -> Term:
        if isinstance(value, complex):
            raise InputError("this must be real; complex numbers are for `equations`")
        return terms.constant(value)

    def lookup(self, name: str) -> Term:
        check_not_table(name, self.tables)
        return names.lookup(name, self.dim, self.variables, self.sizes)

    def function(self, name: str) -> str:
        return name if called(name, self.tables) else names.function_name(name, tables=self.tables)

    def call(self, name: str, parts: Sequence[Term]) -> Term:
        found = called(name, self.tables)
        if found is None:
            return names.call(name, parts, self.tolerances)
        table, taken = found
        if len(parts) == 1 and parts[0].size == len(table.low):
            parts = [terms.select(parts[0], axis) for axis in range(len(table.low))]
        inputs = [parts[n] for n in table.arranged([part.coordinate for part in parts])]
        self.calls.append((table, inputs))
        if not any(part.names for part in inputs):
            table.check_within([part.value for part in inputs])
        return terms.elementwise(partial(table, taken=taken), *inputs)

    def compare(self, parts: Sequence[Term], signs: Sequence[str]) -> Term:
        return conditions.compare(parts, signs, self.tolerances)

    def join(self, word: str, parts: Sequence[Term]) -> Term:
        return conditions.join(word, parts)

    def negate(self, part: Term) -> Term:
        return conditions.negate(part)

    def negative(self, part: Term) -> Term:
        return terms.elementwise(torch.neg, part)

    def arithmetic(self, parts: Sequence[Term], signs: Sequence[str]) -> Term:
        return terms.arithmetic(parts, signs)

    def vector(self, parts: Sequence[Term]) -> Term:
        return terms.vector(parts)

    def select(self, part: Term, *indices: int | slice) -> Term:
        return terms.select(part, *indices)

    def constant(self, part: Term) -> Any:
        return part.value
