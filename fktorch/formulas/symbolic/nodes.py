"""Real scalar expressions as a graph, in which equal expressions are one node."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.conditions import COMPARISONS
from fktorch.formulas.tables.table import Table, Taken

MAX_NODES = 100_000
#: Variables on a wall, under names that no parameter can have: n, and whether each part holds.
NORMAL, HOLDS = "wall normal", "part holds"
TOO_LARGE = f"written out, this has more operations than the limit of {MAX_NODES:,}"


class Jet(NamedTuple):
    """A derivative of one real component of the unknowns, along sorted axes of space."""

    component: int
    axes: tuple[int, ...] = ()
    time: int = 0


class Node:
    """Made by the functions of this module, and compared by identity.

    Attributes:
        jets: Those that it reads.
        reads: The names of the variables that it reads.
        jumps: Whether it may jump from one position to the next, whatever the unknowns are.
    """

    __slots__ = ("__weakref__", "args", "data", "jets", "jumps", "op", "reads")
    jets: frozenset[Jet]
    reads: frozenset[str]
    jumps: bool

    def __init__(self, op: str, args: tuple["Node", ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data
        self.jets = frozenset([data] if op == "jet" else []).union(*(arg.jets for arg in args))
        self.reads = frozenset(data[:1] if op == "variable" else ()).union(*(a.reads for a in args))
        own = op in (*COMPARISONS, "sign", "call") or (op == "/" and args[1].op == "abs")
        own |= op == "table" and data[0].jumps(data[1])
        self.jumps = (own and "X" in self.reads and not self.jets) or any(a.jumps for a in args)

    @property
    def value(self) -> float | None:
        """That of a constant."""
        return self.data if self.op == "constant" else None

    def __reduce__(self) -> tuple[Any, ...]:
        return node, (self.op, self.args, self.data)

    def __add__(self, other: "Node | float") -> "Node":
        return combination([(1.0, self), (1.0, lifted(other))])

    def __sub__(self, other: "Node | float") -> "Node":
        return combination([(1.0, self), (-1.0, lifted(other))])

    def __neg__(self) -> "Node":
        return combination([(-1.0, self)])

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("*", self, lifted(other))

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("/", self, lifted(other))

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("**", self, lifted(other))


_KNOWN: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def node(op: str, args: Sequence[Node] = (), data: Any = None) -> Node:
    """The one node with these parts, with no simplifying."""
    key = op, tuple(args), data
    found = _KNOWN.get(key)
    if found is None:
        found = _KNOWN[key] = Node(*key)
    return found


def constant(value: float) -> Node:
    if not math.isfinite(value):
        raise InputError("this part is not a finite number (overflow, 1/0 or a negative root)")
    return node("constant", data=value + 0.0)


def lifted(given: Node | float) -> Node:
    return given if isinstance(given, Node) else constant(given)


def variable(name: str, index: int = 0) -> Node:
    """An entry of X or of another vector, or t, or a parameter with a range."""
    return node("variable", data=(name, index))


def jet(component: int, axes: Iterable[int] = (), time: int = 0) -> Node:
    return node("jet", data=Jet(component, tuple(sorted(axes)), time))


ZERO, ONE = constant(0.0), constant(1.0)


def terms(given: Node) -> list[tuple[float, Node]]:
    """It as a sum of multiples of nodes, none of which is a sum or a constant other than `ONE`."""
    if given.op == "sum":
        return list(zip(given.data, given.args, strict=True))
    return [(1.0, given)] if given.value is None else ([(given.data, ONE)] if given.data else [])


def combination(parts: Iterable[tuple[float, Node]]) -> Node:
    found: dict[Node, float] = {}
    for weight, part in parts:
        for factor, term in terms(part):
            before, added = found.get(term, 0.0), weight * factor
            # What rounding leaves of two terms that cancel would pass for a derivative.
            found[term] = 0.0 if abs(before + added) < 4e-16 * abs(added) else before + added
        if len(found) > MAX_NODES // 4:
            raise InputError(TOO_LARGE)
    found = {term: constant(factor).data for term, factor in found.items() if factor}
    if found.keys() <= {ONE}:
        return constant(found.get(ONE, 0.0))
    if list(found.values()) == [1.0]:
        return next(iter(found))
    return node("sum", list(found), tuple(found.values()))


def total(parts: Iterable[Node]) -> Node:
    return combination((1.0, part) for part in parts)


def apply(op: str, *args: Node) -> Node:
    """One of `OPERATIONS`, simplified."""
    if all(arg.value is not None for arg in args):
        values = (torch.tensor(arg.data, dtype=torch.float64, device="cpu") for arg in args)
        return constant(float(OPERATIONS[op](*values)))
    if op in ("*", "/"):
        (a, left), (b, right) = map(_scaled, args)
        if not a or (not b and op == "*"):
            return ZERO
        core = left if right is ONE else right if left is ONE and op == "*" else None
        factor = a * b if op == "*" else a / b if b else math.inf
        return combination([(factor, core or node(op, (left, right)))])
    if op == "**" and (power := args[1].value) is not None:
        if power in (0, 1):
            return args[0] if power else ONE
        if args[0].op in ("abs", "norm") and power % 2 == 0:  # which is smooth where they are 0
            return total(arg**2 for arg in args[0].args) ** (power / 2)
    if op == "where" and (args[0].value is not None or args[1] is args[2]):
        return args[1] if args[0].value else args[2]
    return node(op, args)


def looked_up(table: Table, inputs: Sequence[Node], taken: Taken = ()) -> Node:
    """A table's value, or a derivative in its inputs."""
    if any(each.value is None for each in inputs):
        return node("table", inputs, (table, tuple(sorted(taken))))
    values = (torch.tensor([each.data], dtype=torch.float64, device="cpu") for each in inputs)
    return constant(float(table(*values, taken=taken)))


def _scaled(given: Node) -> tuple[float, Node]:
    parts = terms(given) or [(0.0, ONE)]
    return parts[0] if len(parts) == 1 else (1.0, given)


def rebuilt(like: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if tuple(args) == like.args:
        return like
    if like.op == "sum":
        return combination(zip(like.data, args, strict=True))
    return apply(like.op, *args) if like.op in OPERATIONS else node(like.op, args, like.data)


def walk(outputs: Iterable[Node], into: Callable[[Node], Any] | None = None) -> list[Node]:
    """Every node once, after its arguments. It goes `into` only those for which that holds."""
    seen: dict[Node, None] = {}
    waiting = [(output, False) for output in reversed(list(outputs))]
    while waiting:
        current, opened = waiting.pop()
        if opened or (current not in seen and into and not into(current)):
            seen[current] = None
        elif current not in seen:
            waiting += [(current, True), *((arg, False) for arg in reversed(current.args))]
        if len(seen) > MAX_NODES:
            raise InputError(TOO_LARGE)
    return list(seen)


def tables_in(outputs: Iterable[Node]) -> list[Table]:
    return list(dict.fromkeys(each.data[0] for each in walk(outputs) if each.op == "table"))


def _compared(sign: str, left: Tensor, right: Tensor) -> Tensor:
    """Sides that differ by rounding are equal."""
    gap = left - right
    gap = gap.where(~(gap.abs() < 1e-13 * (left.abs() + right.abs())), 0)
    return COMPARISONS[sign](gap, gap.new_zeros(())).to(gap.dtype)


FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2")
FUNCTIONS += ("exp", "log", "sqrt", "abs", "erf", "sign")  # type: ignore[assignment]
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
    "norm": lambda *parts: reduce(torch.add, (part * part for part in parts)).sqrt(),
    "where": lambda test, then, otherwise: torch.where(test != 0, then, otherwise),
    **{name: getattr(torch, name) for name in FUNCTIONS},
    **{sign: partial(_compared, sign) for sign in COMPARISONS},
}
