"""The area that the shapes of a drawing cover with paint."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.extra import require
from fktorch.io.geometry.areas import Area, filled, union
from fktorch.io.geometry.svg.colour import lightness_of
from fktorch.io.geometry.svg.document import where
from fktorch.io.geometry.svg.placing import diagonal, quantity
from fktorch.io.geometry.svg.scene import Cut, Item, is_zero
from fktorch.io.geometry.svg.shapes import SHAPES, flatten

#: Paint that is lighter than this is the paper's white.
_WHITE = 0.98
#: A mask hides what it leaves fainter than this; a mid grey or a gradient still shows.
_FAINT = 0.25
#: Beside a much wider stroke the page is lost in rounding, and in the end Shapely overflows.
_MAX_WIDTH = 1e12
_CAPS = {"round": "round", "square": "square"}
_JOINS = {"round": "round", "bevel": "bevel"}


class Layer(NamedTuple):
    area: Area
    lightness: float  # from 0 to 1


class Painter:
    """Curves stray by at most `tolerance`. With a `thinnest` width above 0, a stroke counts only
    if it is that wide and its shape has no fill.
    """

    def __init__(self, tolerance: float, thinnest: float) -> None:
        self._tolerance, self._thinnest = tolerance, thinnest
        self._cuts: dict[int, Area] = {}

    def painted(self, items: list[Item]) -> Area:
        """White takes away what lies beneath it, unless the drawing has no other colour."""
        layers = self._layers(items, self._thinnest)
        inked = any(layer.lightness < _WHITE for layer in layers)
        return _stacked(layers, [layer.lightness < _WHITE or not inked for layer in layers])

    def window(self, item: Item) -> Area | None:
        """What its clips and masks leave of the plane, if it has any."""
        for cut in item.cuts:
            if id(cut) not in self._cuts:
                self._cuts[id(cut)] = self._window(cut)
        areas = [self._cuts[id(cut)] for cut in item.cuts]
        return functools.reduce(lambda a, b: a ^ b, areas) if areas else None

    def _window(self, cut: Cut) -> Area:
        if cut.kind != "clip":
            layers = self._layers(cut.items, 0.0)
            shows = [cut.kind == "alpha" or layer.lightness > _FAINT for layer in layers]
            return _stacked(layers, shows)
        shapes = [item for item in cut.items if item.element.tag in SHAPES and item.shown]
        return union(self._within(item, self._fill(item, "clip-rule")) for item in shapes)

    def _layers(self, items: list[Item], thinnest: float) -> list[Layer]:
        layers = []
        for item in (item for item in items if item.element.tag in SHAPES):
            light = lightness(item, "fill")
            if light is not None:
                layers.append(Layer(self._within(item, self._fill(item, "fill-rule")), light))
            light = lightness(item, "stroke")
            if light is None:
                continue
            if not thinnest or is_bold(item, thinnest):
                layers.append(Layer(self._within(item, self._stroke(item)), light))
        return [layer for layer in layers if not layer.area.is_empty()]

    def _within(self, item: Item, area: Area) -> Area:
        window = self.window(item)
        return area if window is None else area ^ window

    def _lines(self, item: Item) -> list[np.ndarray]:
        return flatten([(stroke, item.place.matrix) for stroke in item.strokes()], self._tolerance)

    def _fill(self, item: Item, rule: str) -> Area:
        return filled(self._lines(item), item.place.style.get(rule, "") == "evenodd")

    def _stroke(self, item: Item) -> Area:
        shapely, style, (own, shift) = require("shapely"), item.place.style, _parts(item)
        if not abs(np.linalg.det(own)) > 0:
            return filled([])
        width = _width(item)[0]
        if abs(width) > _MAX_WIDTH:
            raise InputError(f"{where(item.element)}: its stroke-width is too large; correct it")
        options = {
            "cap_style": _CAPS.get(style.get("stroke-linecap", ""), "flat"),
            "join_style": _JOINS.get(style.get("stroke-linejoin", ""), "mitre"),
            "mitre_limit": max(1.0, quantity(style.get("stroke-miterlimit", "4"))),
        }
        lines = (np.linalg.solve(own, (line - shift).T).T for line in self._lines(item))
        bands = (shapely.LineString(x).buffer(width / 2, 64, **options) for x in lines)
        rings = (shapely.get_rings(shapely.get_parts(band)) for band in bands)
        return union(filled(np.array(r.coords) @ own.T + shift for r in each) for each in rings)


def lightness(item: Item, key: str) -> float | None:
    """That of its "fill" or "stroke", from 0 to 1, or None if a viewer shows none."""
    style = item.place.style
    paint = style.get(key, "black" if key == "fill" else "none")
    paint = paint.replace("currentcolor", style.get("color", "black"))
    if not item.shown or paint == "none" or is_zero(style.get(f"{key}-opacity")):
        return None
    if key == "stroke" and is_zero(style.get("stroke-width")):
        return None
    return lightness_of(paint)


def is_inked(item: Item) -> bool:
    """Whether its fill or its stroke is darker than the paper."""
    lights = (lightness(item, key) for key in ("fill", "stroke"))
    return any(light is not None and light < _WHITE for light in lights)


def is_bold(item: Item, thinnest: float) -> bool:
    """Whether it is a stroke with no fill, of at least this width in the drawing's units."""
    stroked = lightness(item, "stroke") is not None
    return stroked and not is_filled(item) and _width(item)[1] >= thinnest


def is_filled(item: Item, white: bool = False) -> bool:
    light = lightness(item, "fill")
    return light is not None and item.element.tag != "line" and (light >= _WHITE or not white)


def _parts(item: Item) -> tuple[np.ndarray, np.ndarray]:
    """The matrix [2, 2] and the shift [2] from the coordinates of its stroke's width."""
    fixed = item.place.style.get("vector-effect") == "non-scaling-stroke"
    return np.eye(2) if fixed else item.place.matrix[:2, :2], item.place.matrix[:2, 2]


def _width(item: Item) -> tuple[float, float]:
    """That of its stroke in its own units; and in the drawing's, or 0 if none was chosen."""
    style, view = item.place.style, item.place.view
    width = quantity(style.get("stroke-width", "1"), view and diagonal(view), "the stroke-width")
    if not style.get("stroke-width"):
        return width, 0.0
    return width, width * abs(np.linalg.det(_parts(item)[0])) ** 0.5


def _stacked(layers: list[Layer], adds: list[bool]) -> Area:
    """Each layer in turn is added to the area, or taken from it."""
    area = union([])
    for add, run in itertools.groupby(zip(adds, layers, strict=True), lambda pair: pair[0]):
        together = union(layer.area for _, layer in run)
        area = area + together if add else area - together
    return area
