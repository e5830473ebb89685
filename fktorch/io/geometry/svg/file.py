"""The domain of an SVG file, in the drawing's user units, in which y points down the page."""

from contextlib import suppress
from itertools import dropwhile
from xml.etree.ElementTree import Element

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.planar.polygon import Polygon
from fktorch.io.geometry.areas import (
    Area,
    as_polygon,
    differ,
    filled,
    hull,
    size_of,
    union,
    without_cracks,
)
from fktorch.io.geometry.parts import Reading, join_lines, pick_feature
from fktorch.io.geometry.svg.document import Document
from fktorch.io.geometry.svg.paint import Painter, is_bold, is_filled, is_inked, lightness
from fktorch.io.geometry.svg.placing import Rectangle
from fktorch.io.geometry.svg.scene import PICTURES, WHOLE_PAGE, Item, Scene
from fktorch.io.geometry.svg.shapes import SHAPES, TOLERANCE, extent, flatten, rough_points
from fktorch.storage.text import decode

#: A stroke with no fill is meant as a shape from this share of the drawing's size, else as a line.
_BOLD = 1 / 40
#: Rounded coordinates overshoot the page by up to this share of it, which is no cause to cut them.
_OVERSHOOT = 2e-3
#: Paint on up to this share of what thin lines span is their arrowheads and digits, not the shape.
_MARKS = 0.1
_BY_OUTLINES = (
    "it was read by its outlines, where a loop inside another is a hole, but a viewer shows "
    "another area; for that one, set `rule` to painted"
)


def read_svg(data: bytes, feature: str | int | None, painted: bool) -> Reading:
    try:
        return _read(Document(decode(data, "the file")), feature, painted)
    except RecursionError:  # Elements have a limit of their own, so this is the CSS.
        raise InputError("its styles are nested too deeply; save it as plain SVG") from None


def _read(document: Document, feature: str | int | None, painted: bool) -> Reading:
    scene = Scene(document)
    if not any(item.element.tag in SHAPES and item.has_size for item in scene.items):
        raise InputError("the drawing has no visible paths or shapes; convert its objects to paths")
    items = scene.items if feature is None else _feature(scene.items, feature)
    items, notes = _without_backdrops(items, painted)
    drawing = _Drawing(items, scene.page if feature is None else None)
    domain = drawing.on_page(drawing.paint(0.0)) if painted else drawing.usual(document)
    return Reading(domain, [*document.notes, *notes, *drawing.notes])


def _without_backdrops(items: list[Item], painted: bool) -> tuple[list[Item], list[str]]:
    """A backdrop stays if it is the shape itself: cut, alone, or with only white holes in it."""
    others = [item for item in items if item.element.tag in SHAPES and not item.is_backdrop]
    holed = any(map(is_filled, others)) and not any(map(is_inked, others))
    kept, notes = [], []
    for item in items:
        meant = not item.is_backdrop or painted or not others or (holed and is_inked(item))
        if item.has_size and (meant or _is_cut(item)):
            kept.append(item)
        elif is_inked(item):
            notes = ["its <rect> of 100% is left out as a backdrop; to keep it, size it in numbers"]
    return kept, notes


def _is_cut(item: Item) -> bool:
    """Whether some of it is hidden. Editors often clip a whole drawing to its page."""
    whole = hull(rough_points(*placed) for placed in _placed([item]))
    window = Painter(TOLERANCE * size_of(whole), 0.0).window(item)
    return window is not None and differ(whole ^ window, whole)


class _Drawing:
    """The shapes that a viewer shows or, if it would show none, all of them."""

    def __init__(self, items: list[Item], page: Rectangle | None) -> None:
        self.notes: list[str] = []
        self._every = [item for item in items if item.element.tag in SHAPES]
        self._page = None if page is None else _rectangle(page)
        seen = [item for item in self._every if _is_seen(item)]
        if not seen and not any(item.shown for item in self._every):
            self._page = None
        self.shapes = seen or [item for item in self._every if item.shown] or self._every
        placed = _placed(self.shapes)
        if not placed:
            raise InputError("the shapes enclose nothing; draw a closed outline")
        self._size = extent(placed)
        if any(_is_outline(item) or not is_filled(item, white=True) for item in self.shapes):
            self.shapes = list(dropwhile(self._is_background, self.shapes))
        if any(item.element.tag in PICTURES and _is_seen(item) for item in items):
            self.notes.append(
                "its text and images are left out; convert them to paths to keep them"
            )

    def paint(self, thinnest: float) -> Area:
        """Fills, and the strokes from this share of the drawing's size."""
        return Painter(TOLERANCE * self._size, thinnest * self._size).painted(self.shapes)

    def usual(self, document: Document) -> Polygon:
        """The inside of the outlines if they are plain, and otherwise what is painted."""
        try:
            loops, domain = _outlines(self.shapes)
        except InputError as fault:
            return self._painted_instead(fault)
        inside, cut = filled(loops), None
        if any(item.cuts for item in self.shapes):
            windows = map(Painter(TOLERANCE * self._size, 0.0).window, self.shapes)
            cut = inside ^ union(inside if area is None else area for area in windows)
        if cut is not None and differ(cut, inside):
            inside, domain = cut, None
        if not all(map(_is_outline, self.shapes)) and differ(paint := self.paint(_BOLD), inside):
            if not (paint.is_empty() or self._means_outlines(document)):
                self.notes.append("it was read as a viewer paints it, and not by its outlines")
                return self.on_page(paint)
            self.notes.append(_BY_OUTLINES)
        return self.on_page(inside, domain)

    def on_page(self, area: Area, whole: Polygon | None = None) -> Polygon:
        """What lies on the page, if anything does. `whole` is the same area as a domain."""
        if area.is_empty():
            raise InputError("nothing in the drawing is painted; give its shapes a fill")
        if self._page is None or (left := area ^ self._page).is_empty():
            return whole or as_polygon(area)
        if (area - self._page.offset(_OVERSHOOT * size_of(self._page))).is_empty():
            return whole or as_polygon(area)
        self.notes.append(
            "what lies outside its viewBox is left out, as in a viewer; enlarge the page to keep it"
        )
        return as_polygon(left)

    def _painted_instead(self, fault: InputError) -> Polygon:
        paint = self.paint(_BOLD)
        # Thin lines are an outline that has gone wrong, whatever arrowheads and digits lie by them.
        thin = [
            item
            for item in self.shapes
            if _is_outline(item) and not is_bold(item, _BOLD * self._size)
        ]
        spanned = hull(rough_points(*placed) for placed in _placed(thin))
        if paint.area() <= _MARKS * spanned.area():
            inside = self._inside_once_cut()
            if inside is not None:
                self.notes.append(_BY_OUTLINES)
                return self.on_page(inside)
            raise InputError(
                f"{fault}. `feature` picks a shape or group, and `rule: painted` takes strokes"
            )
        paint = without_cracks(paint)
        note = f"it was read as a viewer paints it, since {str(fault).partition(';')[0]}"
        count = len(paint.decompose())
        if count > 1:
            note += f". That gives {count} separate parts, and `feature` picks one shape or group"
        self.notes.append(note)
        return self.on_page(paint)

    def _inside_once_cut(self) -> Area | None:
        """The inside of the outlines, if they cross only where clips and masks hide them."""
        cut = [item for item in self.shapes if item.cuts and not _is_outline(item)]
        lines = [item for item in self.shapes if not item.cuts]
        if not cut or len(cut) + len(lines) < len(self.shapes) or not _placed(lines):
            return None
        shown = Painter(TOLERANCE * self._size, _BOLD * self._size).painted(cut)
        try:
            loops = [*_outlines(lines)[0], *map(np.array, shown.to_polygons())]
            Polygon.from_loops(loops)
        except InputError:
            return None
        return filled(loops)

    def _means_outlines(self, document: Document) -> bool:
        """Whether it can have been drawn for the rule that a loop inside another is a hole.

        One of fills alone cannot, if it is cut, placed by CSS, or crossed by unseen outlines.
        """
        if any(map(_is_outline, self.shapes)):
            return True
        around = {element for item in self.shapes for element in item.place.path}
        moved = any({"transform", "transform-origin"} & {*document.inline[e]} for e in around)
        if moved or document.has_entities or any(item.cuts for item in self.shapes):
            return False
        with suppress(InputError):
            return len(self._every) == len(self.shapes) or bool(_outlines(self._every))
        return False

    def _is_background(self, item: Item) -> bool:
        if self._page is None or not is_filled(item, white=True) or _is_outline(item):
            return False
        area = Painter(TOLERANCE * self._size, 0.0).painted([item])
        return bool((area ^ self._page).area() > WHOLE_PAGE * self._page.area())


def _feature(items: list[Item], feature: str | int) -> list[Item]:
    # Shapes come first and backdrops last, so that an index counts the drawing's own shapes.
    elements = {item.element: item for item in items if item.element.tag not in PICTURES}
    named = [element for element in elements if element.tag in SHAPES]
    named += [group for group in elements if group.tag not in SHAPES and any(_names(group))]
    named.sort(key=lambda element: elements[element].is_backdrop)
    chosen = named[pick_feature(feature, [_names(element) for element in named])]
    return [item for item in items if chosen in item.place.path]


def _names(element: Element) -> list[str]:
    names = [element.attrib[key] for key in ("id", "inkscape:label") if key in element.attrib]
    return names or [""]


def _is_seen(item: Item) -> bool:
    """A line with no stroke counts, since it may be part of an outline."""
    return any(lightness(item, key) is not None for key in ("fill", "stroke"))


def _is_outline(item: Item) -> bool:
    """Whether it shows as lines at most, with no fill or the paper's white."""
    stroked = lightness(item, "stroke") is not None
    return not is_filled(item) or (stroked and is_filled(item, white=True))


def _placed(items: list[Item]) -> list[tuple[list, np.ndarray]]:
    return [(stroke, item.place.matrix) for item in items for stroke in item.strokes()]


def _outlines(items: list[Item]) -> tuple[list[np.ndarray], Polygon | None]:
    """The closed loops [n, 2] that their lines make, and the points inside an odd number."""
    placed = _placed(items)
    loops = join_lines(flatten(placed, TOLERANCE * extent(placed)), TOLERANCE)
    return loops, Polygon.from_loops(loops)


def _rectangle(box: Rectangle) -> Area:
    x, y, width, height = box
    return filled([np.array([[x, y], [x + width, y], [x + width, y + height], [x, y + height]])])
