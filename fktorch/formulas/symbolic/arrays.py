"""Scalars, vectors and matrices of expressions, and their linear algebra."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import ONE, ZERO, Node, total
from fktorch.formulas.symbolic.numbers import Number

MAX_ENTRIES, _MOST_DETERMINANT = 20_000, 8


class Array(NamedTuple):
    """`entries` holds `Number`s. `orders` say how deeply derivatives nest, in space and in time."""

    entries: Any
    orders: tuple[int, int] = (0, 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def numbers(self) -> list[Number]:
        return list(self.entries.flat)

    @property
    def nodes(self) -> list[Node]:
        """The real and the imaginary part of each entry."""
        return [part for number in self.numbers for part in (number.re, number.im)]

    @property
    def is_complex(self) -> bool:
        return any(number.im is not ZERO for number in self.numbers)

    @property
    def is_zero(self) -> bool:
        return all(each is ZERO for each in self.nodes)

    @property
    def reads_unknowns(self) -> bool:
        return any(each.jets for each in self.nodes)

    @property
    def kind(self) -> str:
        return described(self.shape)


def described(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} × {shape[1]} matrix"
    return f"a vector of {shape[0]}" if shape else "a scalar"


def filled(shape: Sequence[int], entry: Callable[..., Number], *sources: Array) -> Array:
    """The array with `entry(*index)` at each index, made from these `sources`."""
    if len(shape) > 2:
        raise InputError("this would have three indices; take one row of the matrix, as in a[0]")
    if np.prod(shape) > MAX_ENTRIES:
        raise InputError(f"this would have more entries than the limit of {MAX_ENTRIES:,}")
    entries = np.empty(shape, object)
    for index in np.ndindex(*shape):
        entries[index] = entry(*index)
    space, time = (max((each.orders[n] for each in sources), default=0) for n in (0, 1))
    return Array(entries, (space, time))


def scalar(value: Node | Number, *sources: Array) -> Array:
    return filled((), lambda: value if isinstance(value, Number) else Number(value), *sources)


def vector(nodes: Sequence[Node]) -> Array:
    return filled([len(nodes)], lambda n: Number(nodes[n]))


def identity(size: int) -> Array:
    return filled([size, size], lambda i, j: Number(ONE if i == j else ZERO))


def summed(numbers: Iterable[Number]) -> Number:
    numbers = list(numbers)
    return Number(total(each.re for each in numbers), total(each.im for each in numbers))


def elementwise(function: Callable[..., Number], *parts: Array) -> Array:
    """A scalar goes with every entry, and so does any array of one entry."""
    large = [part for part in parts if part.entries.size > 1]
    other = next((part for part in large if part.shape != large[0].shape), None)
    if other:
        raise InputError(f"the shapes do not match: {large[0].kind} and {other.kind}")
    shape = large[0].shape if large else max((part.shape for part in parts), key=len)

    def entry(*index: int) -> Number:
        return function(*(p.entries[index] if p.entries.size > 1 else p.numbers[0] for p in parts))

    return filled(shape, entry, *parts)


def check_addable(parts: Sequence[Array]) -> None:
    """X + 1 is plain, but a scalar beside a vector of unknowns or a matrix is a slip."""
    large = next((part for part in parts if part.entries.size > 1), None)
    small = [part for part in parts if part.entries.size == 1 and not part.is_zero]
    if large and small and (len(large.shape) == 2 or any(p.reads_unknowns for p in parts)):
        remedy = "multiply it by eye" if len(large.shape) == 2 else "write a vector, as in [0, -1]"
        raise InputError(
            f"the shapes do not match: a scalar cannot be added to {large.kind}; {remedy}"
        )


def dot(a: Array, b: Array) -> Array:
    if not (a.shape and b.shape):
        raise InputError("dot takes vectors or matrices, such as dot(X, [1, 2]); scalars take *")
    if a.shape[-1] != b.shape[0]:
        raise InputError(f"the shapes do not match: dot of {a.kind} and {b.kind}")
    rows = len(a.shape) - 1

    def entry(*index: int) -> Number:
        return summed(a.entries[index[:rows]] * b.entries[(slice(None), *index[rows:])])

    return filled(a.shape[:-1] + b.shape[1:], entry, a, b)


def outer(a: Array, b: Array) -> Array:
    if len(a.shape) != 1 or len(b.shape) != 1:
        raise InputError(f"outer takes two vectors, not {a.kind} and {b.kind}")
    return filled(a.shape + b.shape, lambda i, j: a.entries[i] * b.entries[j], a, b)


def cross(a: Array, b: Array) -> Array:
    if a.shape != b.shape or a.shape not in ((2,), (3,)):
        raise InputError(f"cross takes two vectors of 2 or of 3, not {a.kind} and {b.kind}")
    return axial(outer(a, b))


def axial(a: Array) -> Array:
    """εᵢⱼₖ aⱼₖ, which in the plane is one number."""

    def entry(i: int = 2) -> Number:
        return a.entries[(i + 1) % 3, (i + 2) % 3] - a.entries[(i + 2) % 3, (i + 1) % 3]

    return filled([3] if a.shape[0] == 3 else [], entry, a)


def transpose(a: Array) -> Array:
    if len(a.shape) != 2:
        raise InputError(f"transpose takes a matrix, not {a.kind}")
    return a._replace(entries=a.entries.T)


def trace(a: Array) -> Array:
    return scalar(summed(a.entries[n, n] for n in range(_side("trace", a))), a)


def det(a: Array) -> Array:
    size = _side("det", a)
    if size > _MOST_DETERMINANT:
        raise InputError(f"det takes up to {_MOST_DETERMINANT} rows")

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Number:
        parts = (
            a.entries[size - len(columns), column] * minor(columns[:n] + columns[n + 1 :])
            for n, column in enumerate(columns)
        )
        return summed(-p if n % 2 else p for n, p in enumerate(parts)) if columns else Number(ONE)

    return scalar(minor(tuple(range(size))), a)


def inverse(a: Array) -> Array:
    """By Cramer's rule."""
    size, whole = _side("inverse", a), det(a).entries[()]

    def entry(row: int, column: int) -> Number:
        rest = np.delete(np.delete(a.entries, column, 0), row, 1)
        minor = det(a._replace(entries=rest)).entries[()] if size > 1 else Number(ONE)
        return (-minor if (row + column) % 2 else minor) / whole

    return filled([size, size], entry, a)


def _side(name: str, a: Array) -> int:
    if len(a.shape) != 2 or a.shape[0] != a.shape[1]:
        raise InputError(f"{name} takes a square matrix, not {a.kind}")
    return a.shape[0]
