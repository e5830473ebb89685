"""Turn SVG paths and basic shapes into polylines."""

import math
import re
import warnings
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.extra import require
from fktorch.io.geometry.parts import check_edge_count

SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
#: How far a flattened curve may lie from the true one, relative to the size of the drawing.
TOLERANCE = 1e-5

_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_UNITS = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "in": 96, "mm": 96 / 25.4, "cm": 96 / 2.54}
_CALL = r"(\w{1,9})\s*\(([^()]*)\)"

_Stroke = list[Any]  # svgpathtools segments, each starting where the last one ends


def length(element: Element, key: str, default: float = 0.0) -> float:
    """An attribute in user units."""
    text = element.get(key, "auto").strip()
    if text == "auto":
        return default
    match = re.fullmatch(f"({_NUMBER})([a-z]*)", text)
    if not match or match[2] not in _UNITS or not math.isfinite(float(match[1])):
        raise InputError(f"cannot read {key}={text[:40]!r}; give a plain number")
    return float(match[1]) * _UNITS[match[2]]


def transform(text: str) -> np.ndarray:
    """[3, 3] for a `transform` attribute. svgpathtools would skip what it cannot read."""
    unreadable = InputError(f"cannot read the transform {text[:60]!r}; correct it")
    if re.sub(_CALL, "", text).strip(", \t\n") not in ("", "none"):
        raise unreadable
    result = np.eye(3)
    for name, arguments in re.findall(_CALL, text):
        match name, _numbers(arguments):
            case "matrix", [a, b, c, d, e, f]:
                rows = [[a, c, e], [b, d, f]]
            case "translate", [x, *rest] if len(rest) < 2:
                rows = [[1, 0, x], [0, 1, sum(rest)]]
            case "scale", [x, *rest] if len(rest) < 2:
                rows = [[x, 0, 0], [0, rest[0] if rest else x, 0]]
            case "rotate", [angle, *rest] if len(rest) in (0, 2):
                x, y = rest or (0, 0)
                cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
                rows = [[cos, -sin, x - cos * x + sin * y], [sin, cos, y - sin * x - cos * y]]
            case "skewX", [angle]:
                rows = [[1, math.tan(math.radians(angle)), 0], [0, 1, 0]]
            case "skewY", [angle]:
                rows = [[1, 0, 0], [math.tan(math.radians(angle)), 1, 0]]
            case _:
                raise unreadable
        result = result @ np.array([*rows, [0, 0, 1]])
    return result


def _numbers(text: str) -> list[float]:
    values = [float(number) for number in re.findall(_NUMBER, text)]
    if re.sub(_NUMBER, "", text).strip(", \t\n") or not all(map(math.isfinite, values)):
        raise InputError(f"cannot read the numbers in {text[:60]!r}; correct them")
    return values


def strokes(element: Element) -> list[_Stroke]:
    """The unbroken runs of one of the `SHAPES`."""
    data = _path_data(element)
    check_edge_count(len(_numbers(re.sub("[MLHVCSQTAZmlhvcsqtaz]", " ", data))) / 7)
    parse = require("svgpathtools").parse_path
    try:
        with warnings.catch_warnings(action="ignore"):  # An arc of radius 0 is a line, rightly.
            path = parse(data)
    except (ValueError, TypeError, IndexError, AssertionError, ArithmeticError):
        raise InputError(f"cannot read the path {data[:60]!r}; correct it") from None
    runs: list[_Stroke] = []
    for segment in path:
        if not runs or runs[-1][-1].end != segment.start:
            runs.append([])
        runs[-1].append(segment)
    return runs


def _path_data(element: Element) -> str:
    if element.tag == "path":
        return element.get("d", "")
    if element.tag in ("polygon", "polyline"):
        points = " ".join(map(str, _numbers(element.get("points", ""))))
        return points and f"M {points} {'Z' * (element.tag == 'polygon')}"
    if element.tag == "line":
        return "M " + " ".join(str(length(element, key)) for key in ("x1", "y1", "x2", "y2"))
    rx = length(element, "r" if element.tag == "circle" else "rx", length(element, "ry"))
    ry = length(element, "ry", rx)
    if element.tag == "rect":
        x, y, width, height = (length(element, key) for key in ("x", "y", "width", "height"))
    else:  # An ellipse is a rectangle that is all corners.
        x, y = length(element, "cx") - rx, length(element, "cy") - ry
        width, height = 2 * rx, 2 * ry
    if min(width, height, rx, ry) < 0:
        raise InputError("a size is negative; correct it")
    if not width or not height:
        return ""
    rx, ry = min(rx, width / 2), min(ry, height / 2)
    if not rx or not ry:
        return f"M {x} {y} H {x + width} V {y + height} H {x} Z"
    arc, across, down = f"a {rx} {ry} 0 0 1", width - 2 * rx, height - 2 * ry
    return (
        f"M {x + rx} {y} h {across} {arc} {rx} {ry} v {down} {arc} {-rx} {ry} "
        f"h {-across} {arc} {-rx} {-ry} v {-down} {arc} {rx} {-ry} Z"
    )


def flatten(placed: list[tuple[_Stroke, np.ndarray]]) -> list[np.ndarray]:
    """A polyline [n, 2] for each stroke under its matrix [3, 3], within `TOLERANCE` of it."""
    rough = np.concatenate([_polyline(stroke, [4] * len(stroke), m) for stroke, m in placed])
    tolerance = TOLERANCE * np.ptp(rough, axis=0).max()
    if not 0 < tolerance < math.inf:
        raise InputError("the drawing has no finite size; check its transforms")
    lines, total = [], 0.0
    for stroke, matrix in placed:
        # A chord over a step h in the parameter strays by at most h² max|second derivative| / 8.
        bend = np.linalg.norm(matrix[:2, :2], 2) * np.array([_bend(part) for part in stroke])
        counts = np.ceil(np.sqrt(bend / (8 * tolerance))).clip(1)
        total += counts.sum()
        check_edge_count(total)
        line = _polyline(stroke, counts.astype(int).tolist(), matrix)
        # Rounded coordinates overshoot the start, and the line that closes the path runs back.
        if len(line) > 3 and np.ptp(line[[0, -2, -1]], axis=0).max() < tolerance / 2:
            line = np.delete(line, -2, axis=0)
        lines.append(line)
    return lines


def _bend(segment: Any) -> float:
    """A bound on the second derivative along a segment."""
    if hasattr(segment, "radius"):
        radius = max(segment.radius.real, segment.radius.imag)
        return float(radius * math.radians(segment.delta) ** 2)
    points = segment.bpoints()
    degree = len(points) - 1
    return 0.0 if degree == 1 else degree * (degree - 1) * float(np.abs(np.diff(points, 2)).max())


def _polyline(stroke: _Stroke, counts: list[int], matrix: np.ndarray) -> np.ndarray:
    points = [stroke[0].start]
    for segment, count in zip(stroke, counts, strict=True):
        if count > 1:
            points += segment.point(np.arange(1, count) / count).tolist()
        points.append(segment.end)
    line = np.array(points, dtype=complex).view(float).reshape(-1, 2)
    return line @ matrix[:2, :2].T + matrix[:2, 2]
