"""What an SVG document draws: each shape with its place, its style and what cuts it."""

import itertools
import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from fktorch.errors import InputError
from fktorch.io.geometry.svg import placing
from fktorch.io.geometry.svg.document import INHERITED, Document, Style, check_size, where
from fktorch.io.geometry.svg.placing import Rectangle, length, quantity
from fktorch.io.geometry.svg.shapes import SHAPES, Stroke, rough_points, strokes

#: What a viewer shows, but has no outline in the file.
PICTURES = ("text", "image")
_DRAWN = {"svg", "g", "a", "switch", "use", *SHAPES, *PICTURES}


class Place(NamedTuple):
    """What an element takes from those around it."""

    matrix: np.ndarray  # [3, 3] to the drawing's coordinates
    view: Rectangle | None  # the nearest viewport, to which percentages refer
    style: Style
    path: tuple[Element, ...] = ()  # from the root down to the element
    shown: bool = True


class Cut(NamedTuple):
    """A clip or a mask: only what lies on its `items` shows."""

    is_mask: bool
    items: list["Item"]


class Item(NamedTuple):
    element: Element
    place: Place
    cuts: tuple[Cut, ...] = ()

    @property
    def shown(self) -> bool:
        return self.place.shown and self.place.style.get("visibility", "visible") == "visible"

    def strokes(self) -> list[Stroke]:
        try:
            return strokes(self.element, self.place.view)
        except InputError as error:
            raise InputError(f"{where(self.element)}: {error}") from None


class Scene:
    """`items` are in the order of painting. `page` is the part that a viewer shows, if stated."""

    def __init__(self, document: Document) -> None:
        self._document, self._visits, root = document, itertools.count(1), document.root
        self.page = placing.view_box(root) or _size(root)
        self.items = self._visit(root, Place(np.eye(3), self.page, {}))

    def _visit(self, element: Element, outer: Place) -> list[Item]:
        check_size(next(self._visits), len(outer.path))
        own = self._document.styles[element]
        used = element.tag == "symbol" and bool(outer.path) and outer.path[-1].tag == "use"
        if not (used or element.tag in _DRAWN) or _is_backdrop(element, outer):
            return []
        # Such an element has no index as a feature either. Other unseen ones keep theirs.
        inline = self._document.inline[element]
        if own.get("display") == inline.get("display") == "none":
            return []
        try:
            place = self._place(element, outer)
            inner, cuts = self._viewport(element, place)
            children = self._children(element)
        except InputError as error:
            raise InputError(f"{where(element)}: {error}") from None
        chosen = next(filter(_is_chosen, children), None) if element.tag == "switch" else None
        items = [Item(element, place)]
        for child in children:
            passed_over = element.tag == "switch" and child is not chosen
            items += self._visit(child, inner._replace(shown=inner.shown and not passed_over))
        if inline.get("visibility") == "hidden" and not any(item.shown for item in items):
            return []
        return self._cut(element, place, items, cuts)

    def _place(self, element: Element, outer: Place, transformed: bool = True) -> Place:
        own = self._document.styles[element]
        stated = {key: value for key, value in own.items() if value not in ("inherit", "")}
        style = outer.style | {key: stated[key] for key in INHERITED if key in stated}
        seen = own.get("display", "").lower() != "none" and not is_zero(own.get("opacity"))
        path = (*outer.path, element)
        place = Place(outer.matrix, outer.view, style, path, outer.shown and seen)
        text = own.get("transform", element.get("transform", ""))
        if not text or not transformed:
            return place
        box, corner = outer.view, (0.0, 0.0)
        if own.get("transform-box") == "fill-box":
            inside = [item for c in self._children(element) for item in self._visit(c, place)]
            box = _bounds([Item(element, place), *inside], place.matrix)
            corner = box[:2]
        x, y = np.add(corner, placing.origin(own.get("transform-origin", "0 0"), box))
        matrix = placing.shift(x, y) @ placing.transform(text, box) @ placing.shift(-x, -y)
        return place._replace(matrix=outer.matrix @ matrix)

    def _viewport(self, element: Element, place: Place) -> tuple[Place, list[Cut]]:
        """The place of its children, and the rectangle that a nested viewport cuts them to."""
        view, matrix = place.view, place.matrix
        if element.tag not in ("use", "svg", "symbol") or len(place.path) == 1:
            return place, []
        x, y = length(element, "x", view), length(element, "y", view)
        box = placing.view_box(element)
        if element.tag == "use" or (whole := view or box) is None:
            return place._replace(matrix=matrix @ placing.shift(x, y)), []
        width, height = whole[2:]
        for sized in (element, *(e for e in place.path[-2:-1] if e.tag == "use")):
            width, height = (
                length(sized, "width", view, width),
                length(sized, "height", view, height),
            )
        port = x, y, width, height
        inward = placing.fitted(element, box, port) if box else placing.shift(x, y)
        inner = place._replace(matrix=matrix @ inward, view=box or (0, 0, width, height))
        if self._document.styles[element].get("overflow") in ("visible", "auto"):
            return inner, []
        frame = Element(
            "rect", dict(zip(("x", "y", "width", "height"), map(str, port), strict=True))
        )
        return inner, [Cut(False, [Item(frame, Place(matrix, view, {}))])]

    def _children(self, element: Element) -> list[Element]:
        if element.tag != "use":
            return [] if element.tag in (*SHAPES, *PICTURES) else list(element)
        link = next((v for k, v in element.items() if k.rpartition(":")[2] == "href"), "").strip()
        if link not in self._document.by_id:
            if link.startswith("#"):
                return []  # as a viewer does
            raise InputError(f"{link[:60]!r} is not in this file; paste the shape in")
        return [self._document.by_id[link]]

    def _cut(
        self, element: Element, place: Place, items: list[Item], cuts: list[Cut]
    ) -> list[Item]:
        """The `items`, with `cuts` and the element's own clip and mask."""
        if element.tag == "use":
            place = self._viewport(element, place)[0]
        for key, tag, units in (
            ("clip-path", "clipPath", "clipPathUnits"),
            ("mask", "mask", "maskContentUnits"),
        ):
            if (text := self._document.styles[element].get(key, "none")) in ("none", ""):
                continue
            if not (link := re.fullmatch(r"""url\(\s*["']?(#[^"')\s]*)["']?\s*\)""", text)):
                raise InputError(
                    f"{where(element)}: its {key} is no element of this file; remove it, or apply "
                    "it to the paths in an editor"
                )
            shape = self._document.by_id.get(link[1])
            if shape is None or shape.tag != tag:
                continue  # as a viewer does
            outer = Place(place.matrix, place.view, {}, place.path)
            if shape.get(units) == "objectBoundingBox":
                x, y, width, height = _bounds(items, place.matrix)
                unit = place.matrix @ placing.shift(x, y) @ np.diag([width, height, 1])
                outer = outer._replace(matrix=unit, view=(0, 0, 1, 1))
            within = self._place(shape, outer, transformed=tag == "clipPath")
            own = [item for child in shape for item in self._visit(child, within)]
            kind = self._document.styles[shape].get("mask-type")
            own = self._cut(shape, within._replace(matrix=place.matrix), own, [])
            cuts = [*cuts, Cut(tag == "mask" and kind != "alpha", own)]
        return [item._replace(cuts=(*item.cuts, *cuts)) for item in items] if cuts else items


def is_zero(opacity: str | None) -> bool:
    try:
        return opacity is not None and quantity(opacity, 1) <= 0
    except InputError:
        return False


def _is_backdrop(element: Element, outer: Place) -> bool:
    """Whether it is a rectangle that follows the viewport's size, outside clips and masks."""
    if element.tag != "rect" or element.get("width") != "100%":
        return False
    if any(around.tag in ("clipPath", "mask") for around in outer.path):
        return False
    return outer.view is None or length(element, "height", outer.view) > 0.99 * outer.view[3]


def _is_chosen(element: Element) -> bool:
    """Whether a `switch` may take this child. Illustrator puts its own data first."""
    english = re.search(r"\ben\b", element.get("systemLanguage", "en"))
    return element.tag in _DRAWN and "requiredExtensions" not in element.attrib and bool(english)


def _size(root: Element) -> Rectangle | None:
    try:
        width, height = length(root, "width", None), length(root, "height", None)
    except InputError:  # Percentages leave the size to the viewer.
        return None
    return (0, 0, width, height) if min(width, height) > 0 else None


def _bounds(items: list[Item], matrix: np.ndarray) -> Rectangle:
    """The box around the items' shapes, in the coordinates that `matrix` places."""
    back = np.linalg.pinv(matrix)
    shapes = [item for item in items if item.element.tag in SHAPES]
    points = [
        rough_points(s, back @ item.place.matrix, 32) for item in shapes for s in item.strokes()
    ]
    every = np.concatenate(points or [np.zeros((1, 2))])
    (x, y), (width, height) = every.min(0), np.ptp(every, axis=0)
    return x, y, width, height
