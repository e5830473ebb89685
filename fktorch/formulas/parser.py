"""A precedence-climbing parser that builds terms as it reads.

Python's own parser is not used: it binds ^ loosely, and nests a flat sum as deep as it is long.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from fktorch.errors import InputError
from fktorch.formulas.algebra import Algebra
from fktorch.formulas.conditions import COMPARISONS
from fktorch.formulas.tokens import Token, refusal, tokenize

MAX_NESTING = 32

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN = range(7)
_LEVELS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_LEVELS |= dict.fromkeys(COMPARISONS, _COMPARISON)

T = TypeVar("T")
R = TypeVar("R")


class Parser(Generic[T]):
    def __init__(self, text: str, algebra: Algebra[T]) -> None:
        self.text, self.algebra, self.tokens = text, algebra, tokenize(text)
        self.position = self.depth = 0

    def whole(self) -> T:
        term = self.expression(_OR)
        self.expect("")
        return term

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

    def build(self, token: Token, make: Callable[..., R], *arguments: Any) -> R:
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

    def expression(self, least: int) -> T:
        """Read operators that bind at least as tightly as the level `least`."""
        term = self.prefixed(least)
        while (level := _LEVELS.get(self.next.text, -1)) >= least:
            token, parts, signs = self.next, [term], []
            while _LEVELS.get(self.next.text) == level:
                signs.append(self.take().text)
                parts.append(self.expression(level + 1))
            if level == _COMPARISON:
                term = self.build(token, self.algebra.compare, parts, signs)
            elif level in (_OR, _AND):
                term = self.build(token, self.algebra.join, token.text, parts)
            else:
                term = self.build(token, self.algebra.arithmetic, parts, signs)
        return term

    def nested(self, least: int) -> T:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.refuse(self.next, f"nested deeper than the limit of {MAX_NESTING} levels")
        term = self.expression(least)
        self.depth -= 1
        return term

    def prefixed(self, least: int) -> T:
        token, algebra = self.next, self.algebra
        if least <= _NOT and self.accept("not"):
            return self.build(token, algebra.negate, self.nested(_NOT))
        if self.accept("-"):
            return algebra.negative(self.nested(_SIGN))
        if self.accept("+"):
            return self.nested(_SIGN)
        term, indices = self.atom(), 0
        while self.next.text == "[":
            indices = indices + 1
            if indices > 2:
                raise self.refuse(self.next, "the limit is 2 indices in a row")
            term = self.build(self.take(), algebra.select, term, *self.indices())
        if self.next.text == "**":
            return self.build(self.take(), algebra.arithmetic, [term, self.nested(_SIGN)], ["**"])
        return term

    def atom(self) -> T:
        token, algebra = self.take(), self.algebra
        if token.kind == "number":
            value = complex(token.text) if token.text[-1] == "j" else float(token.text)
            return self.build(token, algebra.number, value)
        if token.kind == "name":
            if not self.accept("("):
                return self.build(token, algebra.lookup, token.text)
            name = self.build(token, algebra.function, token.text)
            return self.build(token, algebra.call, name, self.items(")"))
        if token.text == "[":
            return self.build(token, algebra.vector, self.items("]"))
        if token.text == "(":
            term = self.nested(_OR)
            self.expect(")")
            return term
        place = "at the end" if token.kind == "end" else f"before {token.text!r}"
        raise self.refuse(token, f"a number, a name or '(' is missing {place}")

    def items(self, closer: str) -> list[T]:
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

    def indices(self) -> list[int | slice]:
        found = [self.index()]
        if self.algebra.matrices and self.accept(","):
            found.append(self.index())
        self.expect("]")
        return found

    def index(self) -> int | slice:
        ends = [self.integer()]
        while len(ends) < 3 and self.accept(":"):
            ends.append(self.integer())
        if ends == [None] or (self.next.text == "," and not self.algebra.matrices):
            raise self.refuse(self.next, "write one index or slice, such as X[0] or X[0::2]")
        return ends[0] if len(ends) == 1 and ends[0] is not None else slice(*ends)

    def integer(self) -> int | None:
        token = self.next
        if token.text in (":", "]", ","):
            return None
        value = self.algebra.constant(self.nested(_OR))
        if not isinstance(value, float) or not value.is_integer() or abs(value) > 1e9:
            raise self.refuse(token, "an index must be a constant whole number in the vector")
        return int(value)
