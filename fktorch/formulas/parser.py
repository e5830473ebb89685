"""A precedence-climbing parser that builds terms as it reads.

Python's own parser is not used: it binds ^ loosely, and nests a flat sum as deep as it is long.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch

from fktorch.errors import InputError
from fktorch.formulas import conditions, names, terms
from fktorch.formulas.terms import Term
from fktorch.formulas.tokens import Token, refusal, tokenize

MAX_NESTING = 32

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN = range(7)
_LEVELS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_LEVELS |= dict.fromkeys(conditions.COMPARISONS, _COMPARISON)

T = TypeVar("T")


def parse(text: str, dim: int, variables: Mapping[str, float | None]) -> tuple[Term, list[float]]:
    """The term that `text` states, and a zero for each comparison that can take a tolerance."""
    parser = _Parser(text, dim, variables)
    term = parser.expression(_OR)
    parser.expect("")
    return term, parser.tolerances


class _Parser:
    def __init__(self, text: str, dim: int, variables: Mapping[str, float | None]) -> None:
        self.text, self.dim, self.variables = text, dim, variables
        self.tokens = tokenize(text)
        self.position = self.depth = 0
        self.tolerances: list[float] = []

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.position += found
        return found

    def refuse(self, token: Token, cause: str) -> InputError:
        return refusal(self.text, token.start, cause)

    def build(self, token: Token, make: Callable[..., T], *arguments: Any) -> T:
        """Call `make`, and point its errors at `token`."""
        try:
            return make(*arguments)
        except InputError as error:
            raise self.refuse(token, str(error)) from None

    def expect(self, closer: str) -> None:
        token = self.next
        if self.accept(closer):
            return
        if token.text == ",":
            cause = "unexpected comma; write decimals with a point (1.5), and a vector as [a, b]"
        elif token.text.lower() == "if":
            cause = "write a choice as where(condition, a, b)"
        elif token.kind in ("number", "name") or token.text == "(":
            cause = f"an operator is missing before {token.text[:40]!r}; write products as 2*x"
        elif closer:
            cause = f"{closer!r} is missing"
        else:
            cause = f"unexpected {token.text!r}"
        raise self.refuse(token, cause)

    def expression(self, least: int) -> Term:
        """Read operators that bind at least as tightly as the level `least`."""
        term = self.prefixed(least)
        while (level := _LEVELS.get(self.next.text, -1)) >= least:
            token, parts, signs = self.next, [term], []
            while _LEVELS.get(self.next.text) == level:
                signs.append(self.take().text)
                parts.append(self.expression(level + 1))
            if level == _COMPARISON:
                term = self.build(token, conditions.compare, parts, signs, self.tolerances)
            elif level in (_OR, _AND):
                term = self.build(token, conditions.join, token.text, parts)
            else:
                term = self.build(token, terms.arithmetic, parts, signs)
        return term

    def nested(self, least: int) -> Term:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.refuse(self.next, f"nested deeper than the limit of {MAX_NESTING} levels")
        term = self.expression(least)
        self.depth -= 1
        return term

    def prefixed(self, least: int) -> Term:
        if least <= _NOT and self.accept("not"):
            return conditions.negate(self.nested(_NOT))
        if self.accept("-"):
            return terms.elementwise(torch.neg, self.nested(_SIGN))
        if self.accept("+"):
            return self.nested(_SIGN)
        term, indices = self.atom(), 0
        while self.next.text == "[":
            if (indices := indices + 1) > 2:
                raise self.refuse(self.next, "the limit is 2 indices in a row")
            term = self.build(self.take(), terms.select, term, self.index())
        if self.next.text == "**":
            return self.build(self.take(), terms.arithmetic, [term, self.nested(_SIGN)], ["**"])
        return term

    def atom(self) -> Term:
        token = self.take()
        if token.kind == "number":
            return self.build(token, terms.constant, float(token.text))
        if token.kind == "name":
            if not self.accept("("):
                return self.build(token, names.lookup, token.text, self.dim, self.variables)
            name = self.build(token, names.function_name, token.text)
            return self.build(token, names.call, name, self.items(")"), self.tolerances)
        if token.text == "[":
            return self.build(token, terms.vector, self.items("]"))
        if token.text == "(":
            term = self.nested(_OR)
            self.expect(")")
            return term
        place = "at the end" if token.kind == "end" else f"before {token.text!r}"
        raise self.refuse(token, f"a number, a name or '(' is missing {place}")

    def items(self, closer: str) -> list[Term]:
        parts = [self.nested(_OR)]
        spaced, tight = False, None
        while self.next.text == ",":
            before, comma = self.tokens[self.position - 1], self.take()
            if self.next.start > comma.start + 1:
                spaced = True
            elif before.text.isdigit() and self.next.text[:1].isdigit():
                tight = comma
            parts.append(self.nested(_OR))
        # max(x, 0,5) is well formed, but its spacing says that one half was meant.
        if spaced and tight:
            cause = "this looks like a decimal comma; write a point, or a space after the comma"
            raise self.refuse(tight, cause)
        self.expect(closer)
        return parts

    def index(self) -> int | slice:
        ends = [self.whole()]
        while len(ends) < 3 and self.accept(":"):
            ends.append(self.whole())
        if ends == [None] or self.next.text == ",":
            raise self.refuse(self.next, "write one index or slice, such as X[0] or X[0::2]")
        self.expect("]")
        return ends[0] if len(ends) == 1 and ends[0] is not None else slice(*ends)

    def whole(self) -> int | None:
        token = self.next
        if token.text in (":", "]", ","):
            return None
        value = self.nested(_OR).value
        if not isinstance(value, float) or not value.is_integer() or abs(value) > 1e9:
            raise self.refuse(token, "an index must be a constant whole number in the vector")
        return int(value)
