"""The values that hold for an element, from its own declarations and its parent's values."""

import re
from collections import ChainMap
from dataclasses import dataclass, field

from fktorch.errors import InputError
from fktorch.io.geometry.svg.placing import NUMBER, quantity
from fktorch.io.geometry.svg.variables import Variables, substituted, with_declared

_PAINTS = ("color", "fill", "stroke")
_INHERITED = (
    *_PAINTS,
    *("fill-opacity", "fill-rule", "clip-rule", "visibility", "vector-effect"),
    *("stroke-opacity", "stroke-width", "stroke-linecap", "stroke-linejoin", "stroke-miterlimit"),
)
GEOMETRY = ("x", "y", "width", "height", "cx", "cy", "r", "rx", "ry", "x1", "y1", "x2", "y2")
_LENGTHS = (*GEOMETRY, "stroke-width", "transform", "transform-origin")
#: All that bear on the area.
PROPERTIES = {
    *_INHERITED,
    *_LENGTHS,
    *("display", "opacity", "clip-path", "mask", "mask-type", "overflow"),
    *("transform-box", "font-size"),
}

_MEDIUM = 16.0
FONT_SIZES = {
    "xx-small": "9px",
    "x-small": "10px",
    "small": "13px",
    "medium": "16px",
    "large": "18px",
    "x-large": "24px",
    "xx-large": "32px",
    "xxx-large": "48px",
    "smaller": f"{1 / 1.2}em",
    "larger": "1.2em",
}
_EMS = re.compile(rf"(?<![\d.])({NUMBER})(r?em)\b")

Declared = dict[str, str]


@dataclass(frozen=True, slots=True)
class Style:
    """`values` have no variables and no lengths in `em`. `Style()` is the root's parent."""

    values: dict[str, str] = field(default_factory=dict)
    variables: Variables = field(default_factory=ChainMap)
    em: float = _MEDIUM
    rem: float | None = None

    def get(self, key: str, default: str = "") -> str:
        return self.values.get(key, default)

    def child(self, declared: Declared) -> "Style":
        variables = with_declared(self.variables, declared)
        own = {}
        for key in PROPERTIES & declared.keys():
            # A colour that is left to a web page to define is still meant as paint.
            undefined = declared[key] if key in _PAINTS else ""
            own[key] = substituted(declared[key], variables.get) or undefined
        em = self._font_size(own.pop("font-size", "").lower())
        rem = em if self.rem is None else self.rem
        values = {key: value for key, value in self.values.items() if key in _INHERITED}
        for key, value in own.items():
            word = value.lower()
            if word == "initial":
                values.pop(key, None)
            elif word == "inherit" or (key, word) == ("color", "currentcolor"):
                if key in self.values:
                    values[key] = self.values[key]
            elif word not in ("", "unset"):
                text = value if key in ("clip-path", "mask") else word  # Only ids have a case.
                values[key] = _without_ems(text, em, rem) if key in _LENGTHS else text
        return Style(values, variables, em, rem)

    def _font_size(self, text: str) -> float:
        """That of a child, which keeps this one unless it states one that can be read."""
        if text in ("", "initial"):
            return _MEDIUM if text else self.em
        text = _without_ems(FONT_SIZES.get(text, text), self.em, self.rem or _MEDIUM)
        try:
            size = quantity(text, self.em)
        except InputError:
            return self.em
        return size if size >= 0 else self.em


def _without_ems(text: str, em: float, rem: float) -> str:
    sizes = {"em": em, "rem": rem}
    return _EMS.sub(lambda match: f"{float(match[1]) * sizes[match[2]]}px", text)
