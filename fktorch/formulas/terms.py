"""Parsed pieces of a formula, and the arithmetic that joins them.

A term evaluates to [N] or [N, size]; a constant one to [1] or [1, size], which broadcasts.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError


class Scope(NamedTuple):
    """What one evaluation reads."""

    values: dict[str, Tensor]  # X and whichever of t, u and grad the formula names
    tolerances: Sequence[float] = ()
    gaps: dict[int, Tensor] | None = None  # collects each comparison's left − right
    equalities: set[int] | None = None  # and which of them are `==`


Run = Callable[[Scope], Tensor]


class Term(NamedTuple):
    run: Run
    size: int | None = None
    names: frozenset[str] = frozenset()
    value: Any = None  # a constant's float, or list of floats
    test: Run | None = None  # a condition's value as booleans, which saves two conversions
    view: bool = False  # whether the result shares memory with an input
    coordinate: str = ""  # the name of a variable, or x1, x2, …, if it is just that


ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


def constant(value: Any) -> Term:
    size = len(value) if isinstance(value, list) else None
    if not all(map(math.isfinite, value if size else [value])):
        raise InputError("this part is not a finite number (overflow, 1/0 or a negative root)")
    return Term(lambda scope: scope.values["X"].new_tensor([value]), size, value=value)


def variable(name: str, size: int | None) -> Term:
    return Term(
        lambda scope: scope.values[name], size, frozenset([name]), view=True, coordinate=name
    )


def derive(run: Run, size: int | None, parts: Sequence[Term]) -> Term:
    """The term that `run` computes from `parts`, folded to a constant if they all are."""
    names = frozenset().union(*(part.names for part in parts))
    if names:
        return Term(run, size, names)
    scope = Scope({"X": torch.zeros(1, 1, dtype=torch.float64, device="cpu")})
    return constant(run(scope)[0].tolist())


def common_size(parts: Sequence[Term]) -> int | None:
    sizes = sorted({part.size for part in parts if part.size is not None})
    if len(sizes) > 1:
        raise InputError(f"vectors of {sizes[0]} and {sizes[1]} entries cannot be combined")
    return sizes[0] if sizes else None


def aligned(term: Term, size: int | None, run: Run | None = None) -> Run:
    """Evaluate a scalar as a column if it is to meet a vector, so that rows stay points."""
    inner = run or term.run
    if size is None or term.size is not None:
        return inner
    return lambda scope: inner(scope)[:, None]


def operand(term: Term, size: int | None) -> Callable[[Scope], Any]:
    """Like `aligned`, but a constant stays a Python number, for torch's faster scalar kernels."""
    # torch refuses a Python number that overflows the tensor's dtype.
    if isinstance(term.value, float) and abs(term.value) < 1e38:
        return lambda scope: term.value
    return aligned(term, size)


def elementwise(function: Callable[..., Tensor], *parts: Term) -> Term:
    size = common_size(parts)
    runs = [aligned(part, size) for part in parts]
    if len(runs) == 1:
        only = runs[0]
        return derive(lambda scope: function(only(scope)), size, parts)
    return derive(lambda scope: function(*[run(scope) for run in runs]), size, parts)


def arithmetic(parts: Sequence[Term], signs: Sequence[str]) -> Term:
    """Join `parts` from left to right in a loop, so that a long sum needs no deep recursion."""
    head, done = parts[0], 0
    while done < len(signs) and not head.names and not parts[done + 1].names:
        head = elementwise(ARITHMETIC[signs[done]], head, parts[done + 1])
        done += 1
    if done == len(signs):
        return head
    rest = parts[done + 1 :]
    size = common_size([head, *rest])
    first = operand(head, size)
    pairs = zip(signs[done:], rest, strict=True)
    steps = [(ARITHMETIC[sign], operand(part, size)) for sign, part in pairs]

    def run(scope: Scope) -> Tensor:
        total = first(scope)
        for combine, part in steps:
            total = combine(total, part(scope))
        return total

    return derive(run, size, parts)


def vector(parts: Sequence[Term]) -> Term:
    if any(part.size is not None for part in parts):
        raise InputError("the entries of [...] must be scalars, not vectors")

    def run(scope: Scope) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*[part.run(scope) for part in parts]), 1)

    return derive(run, len(parts), parts)


def select(term: Term, index: int | slice) -> Term:
    """One entry or a slice of a vector, counted as in Python."""
    if term.size is None:
        raise InputError("only a vector takes an index; the whole position is X, as in X[0]")
    # Python would cut an overlong slice short, and hide a mistake in the dimension.
    ends = [index.start, index.stop] if isinstance(index, slice) else [index]
    last = term.size - isinstance(index, int)
    for end in ends:
        if end is not None and not -term.size <= end <= last:
            raise InputError(
                f"index {end} is outside a vector of {term.size} entries, counted from 0"
            )
    inner, size = term.run, None
    if isinstance(index, slice):
        if index.step == 0 or not (chosen := range(term.size)[index]):
            raise InputError("the slice is empty")
        size = len(chosen)
        step = chosen.step if size > 1 else 1
        if step < 0:  # torch has no backward slices
            forward = slice(chosen[-1], chosen[0] + 1, -step)
            return derive(lambda scope: inner(scope)[:, forward].flip(1), size, [term])
        index = slice(chosen[0], chosen[-1] + 1, step)
    found = derive(lambda scope: inner(scope)[:, index], size, [term])
    plain = term.coordinate == "X" and isinstance(index, int)
    return found._replace(view=term.view, coordinate=f"x{index % term.size + 1}" if plain else "")  # type: ignore[operator]
