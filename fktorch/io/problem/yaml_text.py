"""Mends what editors and word processors do to YAML and JSON. Line numbers never change."""

import json
import re

from fktorch.formulas.parser import MAX_NESTING

_SPACES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000\u0085\u2028\u2029\f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)
# Only a pair around a whole value: the apostrophe in a name such as Côte d’Ivoire stays.
_CURLY_DOUBLE = re.compile(r"(?<![^\s\[{,:])[“„”]([^“„”\"\n]*)[”“](?=[ \t]*(?:[,:\]}#\n]|$))")
_CURLY_SINGLE = re.compile(r"(?<![^\s\[{,:])[‘‚]([^‘‚'\n]*)[’‘](?=[ \t]*(?:[,:\]}#\n]|$))")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_BULLET = re.compile(r"^([ \t]*)[–—•](?=[ \t])", re.MULTILINE)
_TIGHT_COLON = re.compile(r"((?:^[ \t-]*|[{,] *)[A-Za-z_]{3,}:)(?=[^\s/\\])", re.MULTILINE)
_JSON_COMMENT = re.compile(
    r'"(?:[^"\\\n]|\\.)*+"?|#.*|(?<![^\s,\[\]{}])(//.*|/\*[\s\S]*?(?:\*/|\Z))'
)
# JSON writes a rare character as two escapes, which YAML does not join.
_SURROGATES = re.compile(r"(?<!\\)(?:\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2})+")
_BRACKET = re.compile(r"(?P<open>\(|(?<=[\w)\]])\[)|[\[\])]|(?P<stop>[\n{}\"]|: )")

# Unicode sets these code points aside for a program's internal use.
_STAND_INS = "\ufdd0\ufdd1\ufdd2\ufdd3"
_HIDE, _SHOW = str.maketrans(",[]:", _STAND_INS), str.maketrans(_STAND_INS, ",[]:")


def mend(text: str) -> str:
    """`text` as YAML that says what its writer meant. Pass its scalars through `restore`."""
    text = _FENCE.sub("", text.translate(_SPACES))
    text = _CURLY_DOUBLE.sub(r'"\1"', text)
    text = _CURLY_SINGLE.sub(r"'\1'", text)
    if text.lstrip().startswith(("{", "//", "/*")):
        text = _JSON_COMMENT.sub(lambda m: "\n" * m[1].count("\n") if m[1] else m[0], text)
        text = _SURROGATES.sub(lambda m: json.loads(f'"{m[0]}"'), text)
    text = _BULLET.sub(r"\1-", text)
    return _hide_formulas(_TIGHT_COLON.sub(r"\1 ", text))


def restore(scalar: str) -> str:
    return scalar if scalar.isascii() else scalar.translate(_SHOW)


def _hide_formulas(text: str) -> str:
    """Hide the punctuation in max(x, y) and X[0::2], at which YAML would split [...] and {...}."""
    opened: list[re.Match[str]] = []
    spans: list[tuple[int, int]] = []
    for match in _BRACKET.finditer(text):
        if match["stop"] or len(opened) > 2 * MAX_NESTING:
            opened.clear()
        elif match["open"] or (match[0] == "[" and opened):
            opened.append(match)
        elif opened and opened[-1][0] + match[0] in ("()", "[]"):
            start = opened.pop().start()
            while spans and spans[-1][0] > start:
                spans.pop()
            spans.append((start, match.end()))
        else:
            opened.clear()
    pieces, done = [], 0
    for start, end in spans:
        pieces += [text[done:start], text[start:end].translate(_HIDE)]
        done = end
    return "".join(pieces) + text[done:]
