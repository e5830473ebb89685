"""Derivatives of nodes: along an axis, in time, and in the jets that they read."""

import math
from collections.abc import Callable, Mapping, Sequence

from fktorch.errors import InputError
from fktorch.formulas.conditions import COMPARISONS
from fktorch.formulas.symbolic.nodes import (
    MAX_NODES,
    NORMAL,
    ONE,
    TOO_LARGE,
    ZERO,
    Jet,
    Node,
    apply,
    combination,
    jet,
    looked_up,
    node,
    rebuilt,
    terms,
    total,
    variable,
    walk,
)

#: The axis that stands for time.
TIME = -1
SMOOTH_IT = (
    "is a delta function; smooth it, as with tanh, or write what does not jump with min, max or abs"
)
#: The slope of each function, from its argument and its value.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sin": lambda a, _: apply("cos", a),
    "cos": lambda a, _: -apply("sin", a),
    "tan": lambda _, f: f**2 + 1,
    "sinh": lambda a, _: apply("cosh", a),
    "cosh": lambda a, _: apply("sinh", a),
    "tanh": lambda _, f: ONE - f**2,
    "asin": lambda a, _: (ONE - a**2) ** -0.5,
    "acos": lambda a, _: -((ONE - a**2) ** -0.5),
    "atan": lambda a, _: ONE / (a**2 + 1),
    "exp": lambda _, f: f,
    "log": lambda a, _: ONE / a,
    "sqrt": lambda _, f: ONE / f * 0.5,
    "abs": lambda a, _: apply("sign", a),
    "erf": lambda a, _: apply("exp", -(a**2)) * (2 / math.sqrt(math.pi)),
}


def along(given: Node, axis: int) -> Node:
    """Its derivative. In space, that of a flux is kept whole, as a node "derivative".

    A flux says what is continuous where a coefficient jumps, which the product rule would lose.
    Of a mixed derivative it keeps the order, so that the flux of div(stress) is the traction.
    """
    if axis == TIME:
        if any(_is_switch(each) and (each.jets or "t" in each.reads) for each in walk([given])):
            raise InputError(f"dt of a switch in time or in an unknown {SMOOTH_IT}")
        return differentiated(expanded([given])[0], axis)

    def one(term: Node) -> Node:
        plain = set(term.data.axes) <= {axis} if term.op == "jet" else not (term.jets or term.jumps)
        return differentiated(term, axis) if plain else node("derivative", [term], axis)

    return combination((factor, one(term)) for factor, term in terms(given))


def expanded(given: Sequence[Node]) -> list[Node]:
    """With every derivative worked out, as it is between any jumps."""
    done: dict[Node, Node] = {}
    for each in walk(given):
        args = [done[arg] for arg in each.args]
        whole = each.op == "derivative"
        done[each] = differentiated(args[0], each.data) if whole else rebuilt(each, args)
    return [done[each] for each in given]


def substituted(given: Node, values: Mapping[Node, Node]) -> Node:
    done: dict[Node, Node] = {}
    for each in walk([given]):
        done[each] = values.get(each) or rebuilt(each, [done[arg] for arg in each.args])
    return done[given]


def differentiated(given: Node, axis: int) -> Node:
    """The total derivative of an `expanded` node."""
    own = variable("t") if axis == TIME else variable("X", axis)

    def leaf(each: Node) -> Node:
        if each.op == "jet":
            component, axes, time = each.data
            return jet(component, (*axes, *([axis] if axis != TIME else [])), time + (axis == TIME))
        if each.op == "variable" and each.data[0] == NORMAL and axis != TIME:
            raise InputError("normal has no derivative; write dot(grad(...), normal)")
        return ONE if each is own else ZERO

    done: dict[Node, Node] = {}
    for each in walk([given]):
        done[each] = _chained(each, [done[a] for a in each.args]) if each.args else leaf(each)
    return done[given]


def slopes(given: Node) -> dict[Jet, Node]:
    """The derivatives of an `expanded` node in its jets, but for those that are 0."""
    done: dict[Node, dict[Jet, Node]] = {}
    order = walk([given], lambda each: each.jets)
    if sum(len(each.jets) for each in order) > MAX_NODES:
        raise InputError(TOO_LARGE)
    for each in order:
        if each.op == "jet" or not each.jets:
            done[each] = {each.data: ONE} if each.jets else {}
        elif each.op == "sum":  # by its terms, since a Laplacian has as many of them as of jets
            parts: dict[Jet, list[tuple[float, Node]]] = {}
            for factor, arg in terms(each):
                for key, slope in done[arg].items():
                    parts.setdefault(key, []).append((factor, slope))
            done[each] = {key: combination(own) for key, own in parts.items()}
        else:
            tables = [done[arg] for arg in each.args]
            done[each] = {
                key: _chained(each, [table.get(key, ZERO) for table in tables])
                for key in sorted(each.jets)
            }
    return {key: slope for key, slope in sorted(done[given].items()) if slope is not ZERO}


def is_linear(given: Node) -> bool:
    """Whether an `expanded` node is affine in its jets. A switch on them has no slope to show."""
    return not (switches(given) or any(slope.jets for slope in slopes(given).values()))


def switches(given: Node) -> bool:
    """Whether it may jump as an unknown changes."""
    return any(each.jets and _is_switch(each) for each in walk([given]))


def _is_switch(each: Node) -> bool:
    stepped = each.op == "table" and each.data[0].jumps(())
    return each.op in COMPARISONS or each.op == "sign" or stepped


def _chained(f: Node, changes: list[Node]) -> Node:
    """The change of `f`, from those of its arguments."""
    op, (a, *rest), (da, *more) = f.op, f.args, changes
    if _is_switch(f) or all(change is ZERO for change in changes):
        return ZERO
    if op == "sum":
        return combination(zip(f.data, changes, strict=True))
    if op == "call":
        function, output, taken = f.data
        own = (node(op, f.args, (function, output, (*taken, n))) for n in range(len(changes)))
        return total(map(Node.__mul__, own, changes))
    if op == "table":
        table, taken = f.data
        own = (looked_up(table, f.args, (*taken, n)) for n in range(len(changes)))
        return total(map(Node.__mul__, own, changes))
    if op == "norm":
        return apply("where", f, total(map(Node.__mul__, f.args, changes)) / f, ZERO)
    if op in _SLOPES:
        return _SLOPES[op](a, f) * da
    if op == "where":
        return apply(op, a, *more)
    b, db = rest[0], more[0]
    if op in ("min", "max"):
        return apply("where", apply("<=" if op == "min" else ">=", a, b), da, db)
    if op == "**":
        base = ZERO if da is ZERO else b * a ** (b - 1) * da
        return base if db is ZERO else base + f * apply("log", a) * db
    if op == "atan2":
        return (b * da - a * db) / (a**2 + b**2)
    return da * b + a * db if op == "*" else (da - f * db) / b
