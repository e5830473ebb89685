"""What the parser builds for a formula that may hold unknowns, derivatives and matrices."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from fktorch.errors import InputError, counted
from fktorch.formulas import names, terms
from fktorch.formulas.parser import Parser
from fktorch.formulas.symbolic import arrays, numbers, operators
from fktorch.formulas.symbolic.arrays import Array, elementwise, filled, scalar
from fktorch.formulas.symbolic.nodes import (
    FUNCTIONS,
    NORMAL,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    looked_up,
    variable,
)
from fktorch.formulas.symbolic.numbers import Number
from fktorch.formulas.tables.table import Table, check_not_table

_OF_ARRAYS: dict[str, Callable[..., Array]] = {
    name: getattr(arrays, name)
    for name in ("dot", "outer", "cross", "transpose", "trace", "det", "inverse")
}
_ARGUMENTS = dict.fromkeys(["dot", "outer", "cross", "atan2"], 2) | {"where": 3}
_REDUCTIONS = ("sum", "mean", "prod", "norm", "min", "max")
#: The functions that a plain `Formula` does not have.
MORE_FUNCTIONS = (*operators.NAMES, *list(_OF_ARRAYS)[1:], "real", "imag", "conj")
MORE_NAMES = (*MORE_FUNCTIONS, "normal", "eye")
_FUNCTIONS = (*FUNCTIONS, "dot", "where", *_REDUCTIONS, *MORE_FUNCTIONS)


class Language:
    """An `Algebra` of `Array`s.

    Args:
        meanings: Those of the unknowns, the definitions and the parameters, which come first.
        missing: For a name that has no meaning here, the reason.
    """

    matrices = True

    def __init__(
        self,
        space: operators.Operators,
        meanings: Mapping[str, Array],
        missing: Mapping[str, str] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        self.tables = tables or {}
        self.space, self.meanings, self.missing = space, meanings, missing or {}

    def parse(self, text: str) -> Array:
        return Parser(text, self).whole()

    def number(self, value: float | complex) -> Array:
        return scalar(Number(constant(float(value.real)), constant(float(value.imag))))

    def lookup(self, name: str) -> Array:
        dim = self.space.dim
        if name in self.meanings:
            return self.meanings[name]
        if name in self.missing:
            raise InputError(self.missing[name])
        check_not_table(name, self.tables)
        if name in ("X", "normal"):
            return arrays.vector(
                [variable(name if name == "X" else NORMAL, axis) for axis in range(dim)]
            )
        if name == "eye":
            return arrays.identity(dim)
        if name == "t" and self.space.timed:
            return scalar(variable("t"))
        if name in MORE_FUNCTIONS:
            raise InputError(f"{name} is a function; write {name}(...)")
        if name in ("i", "j"):
            raise InputError(f"unknown name {name!r}; the imaginary unit is written 1j")
        found = names.lookup(name, dim, dict.fromkeys(self.meanings), {})
        if found.value is not None:
            return self.number(found.value)
        return scalar(variable("X", names.axis_of(name)))

    def function(self, name: str) -> str:
        if name in self.tables:
            return name
        if name.lower() not in _FUNCTIONS and name in self.meanings:
            raise InputError(f"{name} is not a function; write {name}, or {name}*(...) to multiply")
        return names.function_name(name, _FUNCTIONS, self.tables)

    def call(self, name: str, parts: Sequence[Array]) -> Array:
        if name in self.tables:
            return _tabulated(self.tables[name], parts)
        if name in _REDUCTIONS:
            return _reduced(name, parts)
        if len(parts) != (count := _ARGUMENTS.get(name, 1)):
            raise InputError(f"{name} takes {counted(count, 'argument')}, not {len(parts)}")
        if name in operators.NAMES:
            return self.space.apply(name, parts[0])
        if name in _OF_ARRAYS:
            return _OF_ARRAYS[name](*parts)
        if name == "where":
            return elementwise(_chosen, *parts)
        return elementwise(partial(_real if count == 2 else numbers.function, name), *parts)

    def compare(self, parts: Sequence[Array], signs: Sequence[str]) -> Array:
        links = zip(signs, pairwise(parts), strict=True)
        found = [elementwise(partial(_real, sign), *pair) for sign, pair in links]
        return found[0] if len(found) == 1 else self.join("and", found)

    def join(self, word: str, parts: Sequence[Array]) -> Array:
        def joined(*tests: Number) -> Number:
            truths = (_truth(test.real) for test in tests)
            return Number(reduce(partial(apply, "min" if word == "and" else "max"), truths))

        return elementwise(joined, *parts)

    def negate(self, part: Array) -> Array:
        return elementwise(lambda test: Number(ONE - _truth(test.real)), part)

    def negative(self, part: Array) -> Array:
        return elementwise(operator.neg, part)

    def arithmetic(self, parts: Sequence[Array], signs: Sequence[str]) -> Array:
        def added(*entries: Number) -> Number:
            pairs = zip(["+", *signs], entries, strict=True)
            return arrays.summed(entry if sign == "+" else -entry for sign, entry in pairs)

        def multiplied(found: Number, *entries: Number) -> Number:
            for sign, entry in zip(signs, entries, strict=True):
                found = terms.ARITHMETIC[sign](found, entry)
            return found

        if signs[0] in "+-":
            arrays.check_addable(parts)
        return elementwise(added if signs[0] in "+-" else multiplied, *parts)

    def vector(self, parts: Sequence[Array]) -> Array:
        shapes = [part.shape if part.entries.size > 1 else () for part in parts]
        if len(set(shapes)) > 1:
            raise InputError("the entries of [...] must be all scalars, or all rows of one length")
        rows = [part.entries.reshape(shapes[0]) for part in parts]
        return filled([len(parts), *shapes[0]], lambda n, *at: rows[n][at], *parts)

    def select(self, part: Array, *indices: int | slice) -> Array:
        if len(indices) > len(part.shape):
            raise InputError(f"{part.kind} takes {counted(len(part.shape), 'index')}; X[0] is x")
        for index, size in zip(indices, part.shape, strict=False):
            terms.select(terms.variable("X", size), index)  # which refuses a bad one
        return part._replace(entries=part.entries[(*indices, ...)])

    def constant(self, part: Array) -> Any:
        return None if part.shape or part.is_complex else part.nodes[0].value


def _real(op: str, *entries: Number) -> Number:
    return Number(apply(op, *(entry.real for entry in entries)))


def _tabulated(table: Table, parts: Sequence[Array]) -> Array:
    def entry(*numbers: Number) -> Number:
        given = [number.real for number in numbers]
        inputs = [given[n] for n in table.arranged(list(map(_coordinate, given)))]
        if all(each.value is not None for each in inputs):
            table.check_within([each.value for each in inputs])
        return Number(looked_up(table, inputs))

    if len(parts) == 1 and parts[0].shape == (len(table.low),):
        return scalar(entry(*parts[0].numbers), *parts)
    return elementwise(entry, *parts)


def _coordinate(given: Node) -> str:
    name, axis = given.data if given.op == "variable" else ("", 0)
    return f"x{axis + 1}" if name == "X" else name


def _truth(test: Node) -> Node:
    plain = test.op in ("<", "<=", ">", ">=", "==", "!=")
    return test if plain else apply("!=", test, ZERO)


def _chosen(test: Number, then: Number, otherwise: Number) -> Number:
    pairs = (then.re, otherwise.re), (then.im, otherwise.im)
    return Number(*(apply("where", test.real, *pair) for pair in pairs))


def _reduced(name: str, parts: Sequence[Array]) -> Array:
    def extreme(*entries: Number) -> Number:
        return reduce(partial(_real, name), entries)

    if name in ("min", "max") and len(parts) > 1:
        return elementwise(extreme, *parts)
    if len(parts) > 1 or not parts[0].shape:
        several = ", or several values" if name in ("min", "max") else ""
        raise InputError(f"{name} takes one vector, as in {name}(X) or {name}([a, b]){several}")
    entries = parts[0].numbers
    if name == "norm":
        found = Number(apply(name, *([n for n in parts[0].nodes if n is not ZERO] or [ZERO])))
    elif name in ("sum", "mean"):
        found = arrays.summed(entries) / Number(constant(len(entries) if name == "mean" else 1))
    else:
        found = reduce(operator.mul, entries) if name == "prod" else extreme(*entries)
    return scalar(found, *parts)
