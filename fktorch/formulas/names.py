"""What the names in a formula mean: variables, constants and functions."""

import difflib
import functools
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, counted
from fktorch.formulas import conditions
from fktorch.formulas.terms import Term, constant, derive, elementwise, select, variable

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")
_ELEMENTWISE = (*_TRIGONOMETRIC, "exp", "log", "sqrt", "abs", "erf")
_REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sum": lambda v: v.sum(1),
    "mean": lambda v: v.mean(1),
    "prod": lambda v: v.prod(1),
    "norm": lambda v: torch.linalg.vector_norm(v, dim=1),
    "min": lambda v: v.amin(1),
    "max": lambda v: v.amax(1),
}
_ARGUMENTS = dict.fromkeys([*_ELEMENTWISE, "sign"], 1) | {"atan2": 2, "dot": 2, "where": 3}
_FUNCTIONS = (*_ARGUMENTS, *_REDUCTIONS)
_UNAVAILABLE = {
    "t": "t is not available here; it needs a problem with `time`, and a key that may vary in time",
    "u": "u is available only in the forcing, a source, a conductivity, a flux or a convection",
    "grad": "grad is available only in the forcing",
}
# Names from other languages and from textbooks.
_INSTEAD = {
    "ln": "log",
    "log10": "log(a) / log(10)",
    "log2": "log(a) / log(2)",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "pow": "a**b",
    "power": "a**b",
    "hypot": "norm([a, b])",
    "if": "where(condition, a, b)",
    "heaviside": "(a > 0)",
    "maximum": "max",
    "minimum": "min",
    "r": "norm(X)",
    "theta": "atan2(y, x)",
    "true": "1",
    "false": "0",
}


def is_reserved(name: str) -> bool:
    """Whether the language has a meaning of its own for `name`, in any letter case.

    One capital letter but X is free, for a temperature T, a speed U or a modulus E.
    """
    own = re.fullmatch(r"[xyztue]|x[0-9]+|pi|grad|and|or|not|nan|inf|infinity", name.lower())
    return (bool(own) and name not in tuple("ETUYZ")) or name.lower() in _FUNCTIONS


def lookup(name: str, dim: int, variables: Mapping[str, Any], sizes: Mapping[str, int]) -> Term:
    """The variable or constant called `name`. Those of `variables` that have a value are fixed."""
    value = variables.get(name)
    if value is not None:
        return constant(value)
    if name == "X" or name in variables:
        return variable(name, dim if name in ("X", "grad") else sizes.get(name))
    if name == "e" or name.lower() == "pi":
        return constant(math.e if name == "e" else math.pi)
    if re.fullmatch(r"[xyz]|x[0-9]{1,9}", name):
        if not 0 <= (axis := axis_of(name)) < dim:
            known = ", ".join("xyz"[:dim]) if dim <= 3 and not name[1:] else f"x1 to x{dim}"
            raise InputError(f"there is no {name} in {dim}-D; the coordinates are {known}")
        return select(variable("X", dim), axis)
    if name in _UNAVAILABLE:
        raise InputError(_UNAVAILABLE[name])
    if name.lower() in _FUNCTIONS:
        raise InputError(f"{name} is a function; write {name}(...)")
    twin = next((other for other in variables if other.lower() == name.lower()), None)
    if twin:
        raise InputError(f"unknown name {name[:40]!r}; did you mean {twin}?")
    numbered = [f"x{axis + 1}" for axis in range(min(dim, 100))]
    known_names = [*"xyz"[:dim], *numbered, "pi", "e", *variables]
    listed = ", ".join([*"xyz"[:dim], f"x1 to x{dim}", "X", *sorted(variables), "pi and e"])
    if len(name) > 1 and set(name) <= set("xyzt"):
        raise InputError(f"unknown name {name!r}; did you mean {'*'.join(name[:8])}?")
    raise _unknown("name", name, known_names, f"the names here are {listed}")


def axis_of(name: str) -> int:
    """The number, from 0, of x, y, z or x1, x2, and so on."""
    return int(name[1:]) - 1 if name[1:] else "xyz".index(name)


def function_name(
    name: str, functions: Sequence[str] = _FUNCTIONS, tables: Collection[str] = ()
) -> str:
    """The function that `name` spells in any letter case."""
    if name.lower() in functions:
        return name.lower()
    if re.fullmatch(r"[xyzXtue]|x[0-9]+|pi|grad", name):
        raise InputError(f"{name} is not a function; to multiply, write {name}*(...)")
    twin = next((table for table in tables if table.lower() == name.lower()), None)
    if twin:
        raise InputError(f"unknown function {name[:40]!r}; did you mean the table {twin}?")
    known = [*(table for table in tables if table[0] != "_"), *functions]
    raise _unknown("function", name, known, f"the functions are {' '.join(known)}")


def call(name: str, parts: Sequence[Term], tolerances: list[float]) -> Term:
    """Apply the function `name` to `parts`."""
    if name in _REDUCTIONS:
        return _reduce(name, parts)
    if len(parts) != (count := _ARGUMENTS[name]):
        raise InputError(f"{name} takes {counted(count, 'argument')}, not {len(parts)}")
    if name == "where":
        return conditions.where(*parts)
    if name == "sign":
        return conditions.sign(parts[0], tolerances)
    if name == "dot":
        if any(part.size is None for part in parts):
            raise InputError("dot takes two vectors, such as dot(X, [1, 2])")
        return _reduce("sum", [elementwise(torch.mul, *parts)])
    return elementwise(getattr(torch, name), *parts)


def _reduce(name: str, parts: Sequence[Term]) -> Term:
    if name in ("min", "max") and len(parts) > 1:
        pick = torch.minimum if name == "min" else torch.maximum
        return elementwise(lambda *values: functools.reduce(pick, values), *parts)
    if len(parts) > 1 or parts[0].size is None:
        several = ", or several values" if name in ("min", "max") else ""
        raise InputError(f"{name} takes one vector, as in {name}(X) or {name}([a, b]){several}")
    reduction, inner = _REDUCTIONS[name], parts[0].run
    return derive(lambda scope: reduction(inner(scope)), None, parts)


def _unknown(kind: str, name: str, known: Sequence[str], fallback: str) -> InputError:
    close = difflib.get_close_matches(name.lower()[:40], known, 1, 0.65)
    guess = _INSTEAD.get(name.lower()) or (close[0] if close else None)
    remedy = f"did you mean {guess}?" if guess else fallback
    return InputError(f"unknown {kind} {name[:40]!r}; {remedy}")
