"""Splits a formula into numbers, names and operators."""

import re
from typing import NamedTuple

from fktorch.errors import InputError

MAX_LENGTH = 20_000

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\u2060\ufeff]+)
    |(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+−–]?[0-9]+)?(?:j\b)?)
    |(?P<name>[A-Za-z_][A-Za-z_0-9]*|π)
    |(?P<raised>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)
    |(?P<operator>\*\*|[<>=!]=|[-+*/^<>()\[\],:−–×·⋅÷≤≥≠])""",
    re.VERBOSE,
)
# What word processors and papers put in place of the plain signs.
_PLAIN = str.maketrans(
    dict(zip("−–×·⋅÷⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--***/-0123456789", strict=True))
    | {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**", "π": "pi"}
)
_REMEDIES = {
    "=": "compare with ==, <= or >=, and give only the right-hand side of an equation",
    "&": "write and",
    "|": "write or, or abs(...) or norm(...) for a magnitude",
    "!": "write not, or != to compare",
    "~": "write not",
    "%": "write a percentage as a number, such as 0.05",
    ";": "separate arguments with commas",
    ".": "write functions with no prefix, such as sin(x), and one point in a number",
    "{": "group with ( and )",
    "√": "write sqrt(...)",
    "@": "write dot(a, b)",
} | dict.fromkeys("\"'“”‘’", "remove the quotes")


class Token(NamedTuple):
    kind: str  # number, name, operator or end
    text: str
    start: int


def refusal(text: str, start: int, cause: str) -> InputError:
    """The error for a fault at index `start` of the formula `text`."""
    first, last = max(0, start - 40), start + 40
    shown = ("…" if first > 0 else "") + text[first:last] + ("…" if last < len(text) else "")
    return InputError(f"formula {shown!r}, character {start + 1}: {cause}")


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, with plain spellings, closed by one of kind "end"."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    tokens, start = [], 0
    while start < len(text):
        match = _TOKEN.match(text, start)
        if match is None:
            remedy = _REMEDIES.get(text[start], "remove it")
            raise refusal(text, start, f"{text[start]!r} is not allowed here; {remedy}")
        kind, plain = str(match.lastgroup), match.group().translate(_PLAIN)
        if kind == "raised":
            tokens += [Token("operator", "**", start), Token("number", plain, start)]
        elif plain.lower() in ("and", "or", "not"):
            tokens.append(Token("operator", plain.lower(), start))
        elif kind != "space":
            tokens.append(Token(kind, plain, start))
        start = match.end()
    if not tokens:
        raise InputError("the formula is empty")
    return [*tokens, Token("end", "", len(text))]
