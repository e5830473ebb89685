"""Comparisons, logic, `sign` and `where`: the parts of a formula that jump."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from fktorch.formulas.terms import Run, Scope, Term, aligned, common_size, derive

COMPARISONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# Each comparison of left − right with zero, when anything within the tolerance counts as zero.
_TOLERANT: dict[str, Callable[[Tensor, float], Tensor]] = {
    "<": lambda gap, tolerance: gap < -tolerance,
    "<=": lambda gap, tolerance: gap <= tolerance,
    ">": lambda gap, tolerance: gap > tolerance,
    ">=": lambda gap, tolerance: gap >= -tolerance,
    "==": lambda gap, tolerance: gap.abs() <= tolerance,
    "!=": lambda gap, tolerance: ~(gap.abs() <= tolerance),
}


def compare(parts: Sequence[Term], signs: Sequence[str], tolerances: list[float]) -> Term:
    """A chain such as a < b <= c. Links that can be calibrated get an entry in `tolerances`."""
    size = common_size(parts)
    runs = [aligned(part, size) for part in parts]
    slots = [_reserve(a.names | b.names, tolerances) for a, b in itertools.pairwise(parts)]

    def test(scope: Scope) -> Tensor:
        sides = itertools.pairwise([run(scope) for run in runs])
        links = zip(signs, sides, slots, strict=True)
        holds = [_link(sign, *pair, slot, scope) for sign, pair, slot in links]
        return reduce(operator.and_, holds)

    return _condition(test, size, parts)


def sign(term: Term, tolerances: list[float]) -> Term:
    slot = _reserve(term.names, tolerances)

    def run(scope: Scope) -> Tensor:
        value = term.run(scope)
        away = _link("!=", value, value.new_zeros(()), slot, scope)
        # torch.sign would turn NaN into 0, and hide it.
        return torch.where(value.isnan(), value, value.sign() * away)

    return derive(run, term.size, [term])


def join(word: str, parts: Sequence[Term]) -> Term:
    """`and` or `or` of `parts`."""
    size = common_size(parts)
    tests = [_truth(part, size) for part in parts]
    combine = operator.and_ if word == "and" else operator.or_
    return _condition(lambda scope: reduce(combine, [test(scope) for test in tests]), size, parts)


def negate(term: Term) -> Term:
    test = _truth(term, term.size)
    return _condition(lambda scope: ~test(scope), term.size, [term])


def where(condition: Term, then: Term, otherwise: Term) -> Term:
    parts = [condition, then, otherwise]
    size = common_size(parts)
    test, first, second = _truth(condition, size), aligned(then, size), aligned(otherwise, size)

    def run(scope: Scope) -> Tensor:
        holds = test(scope)
        if not any(value.requires_grad for value in scope.values.values()):
            return torch.where(holds, first(scope), second(scope))
        rows = holds.unsqueeze(-1).flatten(1)
        if_true, if_false = _shield(scope, rows.any(1)), _shield(scope, ~rows.all(1))
        return torch.where(holds, first(if_true), second(if_false))

    return derive(run, size, parts)


def _shield(scope: Scope, used: Tensor) -> Scope:
    """Pass gradients only to the points that use a branch: elsewhere they may be 0 × NaN."""
    values = {
        name: torch.where(used if value.ndim == 1 else used[:, None], value, value.detach())
        for name, value in scope.values.items()
    }
    return scope._replace(values=values)


def _reserve(names: frozenset[str], tolerances: list[float]) -> int | None:
    # The size of the solution is not known ahead, so tests on it stay exact.
    if not names or names & {"u", "grad"}:
        return None
    tolerances.append(0.0)
    return len(tolerances) - 1


def _link(sign: str, left: Tensor, right: Tensor, slot: int | None, scope: Scope) -> Tensor:
    if slot is not None:
        if scope.gaps is not None:
            scope.gaps[slot] = left - right
        if scope.equalities is not None and sign == "==":
            scope.equalities.add(slot)
        if scope.tolerances[slot]:
            return _TOLERANT[sign](left - right, scope.tolerances[slot])
    return COMPARISONS[sign](left, right)


def _truth(term: Term, size: int | None) -> Run:
    return aligned(term, size, term.test or (lambda scope: term.run(scope) != 0))


def _condition(test: Run, size: int | None, parts: Sequence[Term]) -> Term:
    term = derive(lambda scope: test(scope).to(scope.values["X"].dtype), size, parts)
    return term._replace(test=test) if term.names else term
