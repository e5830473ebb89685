"""A node as the text of a plain `Formula`, in which the one unknown is u."""

from fktorch.errors import InputError
from fktorch.formulas.conditions import COMPARISONS
from fktorch.formulas.symbolic.nodes import NORMAL, ONE, Node, terms, walk
from fktorch.formulas.tables.table import spelled_call
from fktorch.formulas.tokens import MAX_LENGTH

#: How tightly each kind of text binds.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


class Unspellable(InputError):
    """A plain formula has no words for it."""


def spelled(given: Node) -> float | str:
    """`given` is `expanded`. A constant stays a number."""
    if given.value is not None:
        return given.value
    done: dict[Node, tuple[str, int]] = {}
    for each in walk([given]):
        done[each] = _text(each, done)
        if len(done[each][0]) > MAX_LENGTH:
            raise Unspellable(f"written out, it is over the limit of {MAX_LENGTH:,} characters")
    return done[given][0]


def _text(each: Node, done: dict[Node, tuple[str, int]]) -> tuple[str, int]:
    def part(arg: Node, least: int) -> str:
        text, binding = done[arg]
        return text if binding >= least else f"({text})"

    op, args = each.op, each.args
    if op == "constant":
        return repr(each.data), _SUM if each.data < 0 else _ATOM
    if not args:
        return _name(each), _ATOM
    if op == "sum":
        text = ""
        for factor, term in terms(each):
            words = [repr(abs(factor))] if abs(factor) != 1 or term is ONE else []
            if term is not ONE:
                words.append(part(term, _PRODUCT))
            text += (" - " if factor < 0 else " + ") + "*".join(words)
        return text[3:] if text[1] == "+" else f"-{text[3:]}", _SUM
    if op in ("*", "/"):
        return f"{part(args[0], _PRODUCT)}{op}{part(args[1], _POWER)}", _PRODUCT
    if op == "**":
        return f"{part(args[0], _ATOM)}^{part(args[1], _ATOM)}", _POWER
    if op in COMPARISONS:
        return f"{part(args[0], _SUM)} {op} {part(args[1], _SUM)}", _COMPARISON
    if op == "call":
        raise Unspellable("a formula cannot use a definition that is a callable here")
    listed = ", ".join(done[arg][0] for arg in args)
    op = spelled_call(*each.data) if op == "table" else op
    return f"norm([{listed}])" if op == "norm" else f"{op}({listed})", _ATOM


def _name(leaf: Node) -> str:
    if leaf.op == "variable":
        name, index = leaf.data
        if name == NORMAL:
            raise Unspellable("normal is available only in a `condition`")
        return f"x{index + 1}" if name == "X" else name
    component, axes, time = leaf.data
    if component or time or len(axes) > 1:
        raise Unspellable("only u and its gradient may stand here; write the whole `equations`")
    return f"grad[{axes[0]}]" if axes else "u"
