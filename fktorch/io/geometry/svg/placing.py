"""Lengths, transforms and viewports, as matrices [3, 3] into the parent's coordinates."""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from fktorch.errors import InputError

#: x, y, width and height.
Rectangle = tuple[float, float, float, float]

NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_UNITS = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "in": 96, "mm": 96 / 25.4, "cm": 96 / 2.54}
_ANGLES = {"deg": 1, "rad": 180 / math.pi, "grad": 0.9, "turn": 360}
_CALL = r"(\w{1,11})\s*\(([^()]*)\)"
_ORIGINS = {"left": "0%", "top": "0%", "center": "50%", "right": "100%", "bottom": "100%"}


def numbers(text: str) -> list[float]:
    values = [float(number) for number in re.findall(NUMBER, text)]
    if re.sub(NUMBER, "", text).strip(", \t\r\n") or not all(map(math.isfinite, values)):
        raise InputError(f"cannot read the numbers in {text[:60]!r}; correct them")
    return values


def quantity(text: str, whole: float | None = None, name: str = "the length") -> float:
    """In user units or degrees. A percentage is of `whole`."""
    units = _UNITS | _ANGLES | ({} if whole is None else {"%": whole / 100})
    match = re.fullmatch(f"({NUMBER})([a-z%]*)", text.strip().lower())
    if not match or match[2] not in units or not math.isfinite(float(match[1])):
        raise InputError(f"cannot read {name} {text[:40]!r}; give a plain number")
    return float(match[1]) * units[match[2]]


def length(values: dict[str, str], key: str, view: Rectangle | None, default: float = 0.0) -> float:
    """One of an element's `values` in user units, within the viewport `view`."""
    text = values.get(key, "auto")
    if text == "auto":
        return default
    across, down = "x" in key or key == "width", "y" in key or key == "height"
    whole = view and (view[2] if across else view[3] if down else diagonal(view))
    return quantity(text, whole, f"{key} =")


def diagonal(view: Rectangle) -> float:
    return math.hypot(*view[2:]) / math.sqrt(2)


def shift(x: float, y: float) -> np.ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]])


def transform(text: str, box: Rectangle | None) -> np.ndarray:
    """For an attribute or the CSS property. svgpathtools would skip what it cannot read."""
    unreadable = InputError(f"cannot read the transform {text[:60]!r}; correct it")
    if re.sub(_CALL, "", text).strip(", \t\r\n") not in ("", "none"):
        raise unreadable
    result = np.eye(3)
    for name, arguments in re.findall(_CALL, text):
        name, wholes = name.lower(), [1.0, 1.0] if "scale" in name else [*(box or ())[2:]]
        wholes = [*wholes[name.endswith("y") :], *[None] * 6]
        words = re.findall(f"{NUMBER}[a-zA-Z%]*", arguments)
        if re.sub(f"{NUMBER}[a-zA-Z%]*", "", arguments).strip(", \t\r\n"):
            raise unreadable
        match name, [quantity(word, whole) for word, whole in zip(words, wholes, strict=False)]:
            case "matrix", [a, b, c, d, e, f] if len(words) == 6:
                rows = [[a, c, e], [b, d, f]]
            case ("translate", [x, y]) | ("translate3d", [x, y, _]):
                rows = [[1, 0, x], [0, 1, y]]
            case "translate" | "translatex" | "translatey" | "translatez", [step]:
                rows = [[1, 0, step * (name[-1] in "ex")], [0, 1, step * (name[-1] == "y")]]
            case "scale", [x, y]:
                rows = [[x, 0, 0], [0, y, 0]]
            case "scale" | "scalex" | "scaley", [factor]:
                rows = [[factor ** (name != "scaley"), 0, 0], [0, factor ** (name != "scalex"), 0]]
            case "rotate" | "rotatez", [angle, *rest] if len(rest) in (0, 2):
                x, y = rest or (0, 0)
                cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
                rows = [[cos, -sin, x - cos * x + sin * y], [sin, cos, y - sin * x - cos * y]]
            case "skew" | "skewx" | "skewy", [_, *rest] as angles if len(rest) <= (name == "skew"):
                x, y = [0.0, *angles] if name == "skewy" else [*angles, 0.0][:2]
                rows = [[1, math.tan(math.radians(x)), 0], [math.tan(math.radians(y)), 1, 0]]
            case _:
                raise unreadable
        result = result @ np.array([*rows, [0, 0, 1]])
    return result


def origin(text: str, box: Rectangle | None) -> tuple[float, float]:
    """The point that a `transform-origin` names, from the corner of `box`."""
    x, y = [*text.lower().split(), "center", "center"][:2]
    if x in ("top", "bottom") or y in ("left", "right"):
        x, y = y, x
    across, down = box[2:] if box else (None, None)
    return quantity(_ORIGINS.get(x, x), across), quantity(_ORIGINS.get(y, y), down)


def view_box(element: Element) -> Rectangle | None:
    match numbers(element.get("viewBox") or element.get("viewbox", "")):
        case [x, y, width, height] if min(width, height) > 0:
            return x, y, width, height
    return None


def fitted(element: Element, box: Rectangle, port: Rectangle) -> np.ndarray:
    """From the element's viewBox `box` into `port`, as its `preserveAspectRatio` says."""
    rule = element.get("preserveAspectRatio", "").strip() or "xMidYMid"
    scales = np.array(port[2:]) / box[2:]
    if "none" not in rule:
        scales[:] = scales.max() if "slice" in rule else scales.min()
    shares = [0.0 if f"{a}Min" in rule else 1.0 if f"{a}Max" in rule else 0.5 for a in "xY"]
    offset = np.array(port[:2]) - scales * box[:2] + shares * (port[2:] - scales * box[2:])
    return shift(*offset) @ np.diag([*scales, 1])
