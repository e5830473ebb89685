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
from fktorch.io.geometry.svg.placing import Rectangle, length, numbers

SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
#: How far a flattened curve may lie from the true one, relative to the size of the drawing.
TOLERANCE = 1e-5

Stroke = list[Any]  # svgpathtools segments, each starting where the last one ends


def strokes(element: Element, values: dict[str, str], view: Rectangle | None) -> list[Stroke]:
    """The unbroken runs of one of the `SHAPES`, whose lengths are among `values`."""
    data = _path_data(element, values, view)
    count = len(numbers(re.sub("[MLHVCSQTAZmlhvcsqtaz]", " ", data)))
    # A segment takes up to seven numbers, and a straight one two.
    check_edge_count(count / (7 if re.search("[CSQAcsqa]", data) else 2) - data.lower().count("m"))
    parse = require("svgpathtools").parse_path
    try:
        with warnings.catch_warnings(action="ignore"):  # An arc of radius 0 is a line, rightly.
            path = parse(data)
    except (ValueError, TypeError, IndexError, AssertionError, ArithmeticError):
        raise InputError(f"cannot read the path {data[:60]!r}; correct it") from None
    runs: list[Stroke] = []
    for segment in path:
        if not runs or runs[-1][-1].end != segment.start:
            runs.append([])
        runs[-1].append(segment)
    return runs


def _path_data(element: Element, values: dict[str, str], view: Rectangle | None) -> str:
    if element.tag == "path":
        return element.get("d", "")
    if element.tag in ("polygon", "polyline"):
        points = " ".join(map(str, numbers(element.get("points", ""))))
        ending = "Z" if element.tag == "polygon" else ""
        return points and f"M {points} {ending}"
    if element.tag == "line":
        return "M " + " ".join(str(length(values, key, view)) for key in ("x1", "y1", "x2", "y2"))
    rx = length(values, "r" if element.tag == "circle" else "rx", view, length(values, "ry", view))
    ry = length(values, "ry", view, rx)
    if element.tag == "rect":
        x, y, width, height = (length(values, key, view) for key in ("x", "y", "width", "height"))
    else:  # An ellipse is a rectangle that is all corners.
        x, y = length(values, "cx", view) - rx, length(values, "cy", view) - ry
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


def rough_points(stroke: Stroke, matrix: np.ndarray) -> np.ndarray:
    return _polyline(stroke, [4] * len(stroke), matrix)


def extent(placed: list[tuple[Stroke, np.ndarray]]) -> float:
    """The longer side of the box around the strokes, each under its matrix [3, 3]."""
    size = np.ptp(np.concatenate([rough_points(*each) for each in placed]), axis=0).max()
    if not 0 < TOLERANCE * size < math.inf:
        raise InputError("the drawing has no finite size; check its transforms")
    return float(size)


def bounds(placed: list[tuple[Stroke, np.ndarray]]) -> Rectangle:
    """The box around the strokes, each under its matrix [3, 3], to within `TOLERANCE`."""
    points = np.concatenate([rough_points(*each) for each in placed] or [np.zeros((1, 2))])
    tolerance = TOLERANCE * np.ptp(points, axis=0).max()
    if 0 < tolerance < math.inf:
        points = np.concatenate(flatten(placed, tolerance))
    (x, y), (width, height) = points.min(0), np.ptp(points, axis=0)
    return x, y, width, height


def flatten(placed: list[tuple[Stroke, np.ndarray]], tolerance: float) -> list[np.ndarray]:
    """A polyline [n, 2] for each stroke under its matrix [3, 3], within `tolerance` of it."""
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


def _polyline(stroke: Stroke, counts: list[int], matrix: np.ndarray) -> np.ndarray:
    points = [stroke[0].start]
    for segment, count in zip(stroke, counts, strict=True):
        if count > 1:
            points += segment.point(np.arange(1, count) / count).tolist()
        points.append(segment.end)
    line = np.array(points, dtype=complex).view(float).reshape(-1, 2)
    return line @ matrix[:2, :2].T + matrix[:2, 2]
