"""What an SVG document draws: each shape with its place, its style and what cuts it."""

import itertools
import re
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from fktorch.errors import InputError
from fktorch.io.geometry.svg import placing
from fktorch.io.geometry.svg.document import Document, check_size, where
from fktorch.io.geometry.svg.placing import Rectangle, length, quantity
from fktorch.io.geometry.svg.shapes import SHAPES, Stroke, bounds, strokes
from fktorch.io.geometry.svg.style import Style

#: What a viewer shows, but has no outline in the file.
PICTURES = ("text", "image")
_DRAWN = {"svg", "g", "a", "switch", "use", *SHAPES, *PICTURES}
_BOX = ("x", "y", "width", "height")
#: A shape that covers this share of the page is meant to fill it; the rest is rounding.
WHOLE_PAGE = 0.99
_MASK_REGION = {"x": "-10%", "y": "-10%", "width": "120%", "height": "120%"}


class Place(NamedTuple):
    """What an element takes from those around it."""

    matrix: np.ndarray  # [3, 3] to the drawing's coordinates
    view: Rectangle | None  # the nearest viewport, to which percentages refer
    style: Style
    path: tuple[Element, ...] = ()  # from the root down to the element
    shown: bool = True


class Cut(NamedTuple):
    """A clip or a mask: only what lies on its `items` shows."""

    kind: Literal["clip", "luminance", "alpha"]
    items: list["Item"]


class Item(NamedTuple):
    element: Element
    place: Place
    cuts: tuple[Cut, ...] = ()
    is_backdrop: bool = False

    @property
    def shown(self) -> bool:
        return self.place.shown and self.place.style.get("visibility", "visible") == "visible"

    @property
    def has_size(self) -> bool:
        """A backdrop has none if the file leaves the size of the page to the viewer."""
        return not self.is_backdrop or self.place.view is not None

    def strokes(self) -> list[Stroke]:
        try:
            return strokes(self.element, self.place.style.values, self.place.view)
        except InputError as error:
            raise InputError(f"{where(self.element)}: {error}") from None


class Scene:
    """`items` are in the order of painting. `page` is the part that a viewer shows, if stated."""

    def __init__(self, document: Document) -> None:
        self._document, self._visits, root = document, itertools.count(1), document.root
        self.page = placing.view_box(root) or _size(Style().child(document.declared[root]))
        self.items = self._visit(root, Place(np.eye(3), self.page, Style()))

    def _visit(self, element: Element, outer: Place) -> list[Item]:
        check_size(next(self._visits), len(outer.path))
        own = self._document.declared[element]
        used = element.tag == "symbol" and bool(outer.path) and outer.path[-1].tag == "use"
        if not (used or element.tag in _DRAWN):
            return []
        # Such an element has no index as a feature either. Other unseen ones keep theirs.
        inline = self._document.inline[element]
        if own.get("display", "").lower() == inline.get("display") == "none":
            return []
        try:
            place = self._place(element, outer)
            items = [Item(element, place, is_backdrop=_is_backdrop(place))]
            inner, cuts = _viewport(place, outer.style)
            children = self._children(element)
        except InputError as error:
            raise InputError(f"{where(element)}: {error}") from None
        chosen = next(filter(_is_chosen, children), None) if element.tag == "switch" else None
        for child in children:
            passed_over = element.tag == "switch" and child is not chosen
            items += self._visit(child, inner._replace(shown=inner.shown and not passed_over))
        if inline.get("visibility") == "hidden" and not any(item.shown for item in items):
            return []
        # A `use` is cut after its shift, and a viewport before it.
        return self._cut(inner if element.tag == "use" else place, items, cuts)

    def _place(self, element: Element, outer: Place, transformed: bool = True) -> Place:
        style = outer.style.child(self._document.declared[element])
        seen = style.get("display") != "none" and not is_zero(style.get("opacity"))
        path = (*outer.path, element)
        place = Place(outer.matrix, outer.view, style, path, outer.shown and seen)
        text = style.get("transform")
        if not text or not transformed:
            return place
        box, corner = outer.view, (0.0, 0.0)
        if style.get("transform-box") == "fill-box":
            inside = [item for c in self._children(element) for item in self._visit(c, place)]
            box = _bounds([Item(element, place), *inside], place.matrix)
            corner = box[:2]
        x, y = np.add(corner, placing.origin(style.get("transform-origin", "0 0"), box))
        matrix = placing.shift(x, y) @ placing.transform(text, box) @ placing.shift(-x, -y)
        return place._replace(matrix=outer.matrix @ matrix)

    def _children(self, element: Element) -> list[Element]:
        if element.tag != "use":
            return [] if element.tag in (*SHAPES, *PICTURES) else list(element)
        link = next((v for k, v in element.items() if k.rpartition(":")[2] == "href"), "").strip()
        if link not in self._document.by_id:
            if link.startswith("#"):
                return []  # as a viewer does
            raise InputError(f"{link[:60]!r} is not in this file; paste the shape in")
        return [self._document.by_id[link]]

    def _cut(self, place: Place, items: list[Item], cuts: list[Cut]) -> list[Item]:
        """The `items`, with `cuts` and the clip and mask of the element at `place`."""
        for key, tag in (("clip-path", "clipPath"), ("mask", "mask")):
            text = place.style.get(key, "none")
            if text.lower() == "none":
                continue
            link = re.fullmatch(r"""(?i:url)\(\s*["']?(#[^"')\s]*)["']?\s*\)""", text)
            if not link:
                raise InputError(
                    f"{where(place.path[-1])}: its {key} is no element of this file; remove it, "
                    "or apply it to the paths in an editor"
                )
            shape = self._document.by_id.get(link[1])
            if shape is not None and shape.tag == tag:  # A viewer ignores any other link.
                cuts = [*cuts, *self._cuts_by(shape, place, items)]
        return [item._replace(cuts=(*item.cuts, *cuts)) for item in items] if cuts else items

    def _cuts_by(self, shape: Element, place: Place, items: list[Item]) -> list[Cut]:
        """What a `clipPath` or a `mask` does to the `items` of the element at `place`."""
        is_clip = shape.tag == "clipPath"
        user = Place(place.matrix, place.view, self._document.style_around(shape), place.path)
        units = shape.get("clipPathUnits" if is_clip else "maskContentUnits")
        outer = _in_shares(user, items) if units == "objectBoundingBox" else user
        within = self._place(shape, outer, transformed=is_clip)
        own = [item for child in shape for item in self._visit(child, within)]
        own = self._cut(within._replace(matrix=place.matrix), own, [])
        if is_clip:
            return [Cut("clip", own)]
        mask = Cut("alpha" if within.style.get("mask-type") == "alpha" else "luminance", own)
        outer = user if shape.get("maskUnits") == "userSpaceOnUse" else _in_shares(user, items)
        try:
            return [mask, *_mask_region(within.style, outer)]
        except InputError as error:
            raise InputError(f"{where(shape)}: {error}") from None


def _viewport(place: Place, around: Style) -> tuple[Place, list[Cut]]:
    """The place of an element's children, and the rectangle that a nested viewport cuts them to."""
    element, view, matrix, own = place.path[-1], place.view, place.matrix, place.style.values
    if element.tag not in ("use", "svg", "symbol") or len(place.path) == 1:
        return place, []
    x, y = length(own, "x", view), length(own, "y", view)
    box = placing.view_box(element)
    whole = view or box
    if element.tag == "use" or whole is None:
        return place._replace(matrix=matrix @ placing.shift(x, y)), []
    width, height = length(own, "width", view, whole[2]), length(own, "height", view, whole[3])
    if place.path[-2].tag == "use":
        width = length(around.values, "width", view, width)
        height = length(around.values, "height", view, height)
    port = x, y, width, height
    inward = placing.fitted(element, box, port) if box else placing.shift(x, y)
    inner = place._replace(matrix=matrix @ inward, view=box or (0, 0, width, height))
    if place.style.get("overflow") in ("visible", "auto"):
        return inner, []
    return inner, [_frame(port, matrix)]


def _mask_region(style: Style, place: Place) -> list[Cut]:
    """Nothing shows outside it. Without a viewport, percentages leave it to the viewer."""
    values = _MASK_REGION | {key: style.get(key) for key in _BOX if style.get(key)}
    if place.view is None and any("%" in text for text in values.values()):
        return []
    x, y, width, height = (length(values, key, place.view) for key in _BOX)
    return [_frame((x, y, max(width, 0), max(height, 0)), place.matrix)]


def _frame(box: Rectangle, matrix: np.ndarray) -> Cut:
    style = Style(dict(zip(_BOX, map(str, box), strict=True)))
    return Cut("clip", [Item(Element("rect"), Place(matrix, None, style))])


def _in_shares(place: Place, items: list[Item]) -> Place:
    """In the coordinates that make the box around the `items` the unit square."""
    x, y, width, height = _bounds(items, place.matrix)
    matrix = place.matrix @ placing.shift(x, y) @ np.diag([width, height, 1])
    return place._replace(matrix=matrix, view=(0, 0, 1, 1))


def is_zero(opacity: str) -> bool:
    try:
        return bool(opacity) and quantity(opacity, 1) <= 0
    except InputError:
        return False


def _is_backdrop(place: Place) -> bool:
    """Whether it is a rectangle that follows the viewport's size, outside clips and masks."""
    if place.path[-1].tag != "rect" or place.style.get("width") != "100%":
        return False
    if any(around.tag in ("clipPath", "mask") for around in place.path):
        return False
    view = place.view
    return view is None or length(place.style.values, "height", view) > WHOLE_PAGE * view[3]


def _is_chosen(element: Element) -> bool:
    """Whether a `switch` may take this child. Illustrator puts its own data first."""
    english = re.search(r"\ben\b", element.get("systemLanguage", "en"))
    return element.tag in _DRAWN and "requiredExtensions" not in element.attrib and bool(english)


def _size(root: Style) -> Rectangle | None:
    try:
        width, height = length(root.values, "width", None), length(root.values, "height", None)
    except InputError:  # Percentages leave the size to the viewer.
        return None
    return (0, 0, width, height) if min(width, height) > 0 else None


def _bounds(items: list[Item], matrix: np.ndarray) -> Rectangle:
    """The box around the items' shapes, in the coordinates that `matrix` places."""
    back = np.linalg.pinv(matrix)
    shapes = [item for item in items if item.element.tag in SHAPES and item.has_size]
    return bounds([(each, back @ item.place.matrix) for item in shapes for each in item.strokes()])
