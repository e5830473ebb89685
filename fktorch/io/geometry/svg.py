"""SVG files. Coordinates are the drawing's user units, in which y points down the page."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.planar.polygon import Polygon
from fktorch.io.geometry.parts import join_lines, pick_feature
from fktorch.io.geometry.svg_shapes import SHAPES, TOLERANCE, flatten, length, strokes, transform
from fktorch.io.text import decode

MAX_ELEMENTS = 100_000
MAX_DEPTH = 100
_GROUPS = {"svg", "g", "a", "switch"}


class _Drawn(NamedTuple):
    element: Element
    matrix: np.ndarray  # [3, 3] to the drawing's coordinates
    path: tuple[Element, ...]  # from the root down to the element


def read_svg(data: bytes, feature: str | int | None) -> Polygon:
    root = _parse(decode(data, "the file"))
    drawn = list(_Walk(root).visit(root, np.eye(3), ()))
    if not any(item.element.tag in SHAPES for item in drawn):
        raise InputError("the drawing has no visible paths or shapes; convert its objects to paths")
    if feature is not None:
        # Shapes come first, so that an index counts them alone.
        named = [d.element for d in drawn if d.element.tag in SHAPES]
        named += [
            d.element for d in drawn if d.element.tag not in SHAPES and any(_names(d.element))
        ]
        named = list(dict.fromkeys(named))
        chosen = named[pick_feature(feature, [_names(element) for element in named])]
        drawn = [item for item in drawn if chosen in item.path]
    lines = []
    for element, matrix, path in drawn:
        if element.tag in SHAPES:
            _check_supported(path)
            try:
                lines += [(stroke, matrix) for stroke in strokes(element)]
            except InputError as error:
                raise InputError(f"{_where(element)}: {error}") from None
    if not lines:
        raise InputError("the shapes enclose nothing; draw a closed outline")
    return Polygon.from_loops(join_lines(flatten(lines), TOLERANCE))


def _parse(text: str) -> Element:
    """The elements, without namespace prefixes, with `style` and the line among the attributes."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        _check_size(count, 0)
        for entry in attributes.get("style", "").split(";"):
            key, _, value = (part.strip() for part in entry.partition(":"))
            if key in ("display", "visibility", "clip-path", "mask"):
                attributes[key] = value
            elif key == "transform":
                attributes["CSS transform"] = value
        builder.start(tag.removeprefix("svg:"), attributes | {"#": str(parser.CurrentLineNumber)})

    def refuse_entity(name: str, *_: object) -> None:
        raise InputError(
            f"line {parser.CurrentLineNumber}: entities such as {name[:40]!r} are not expanded; "
            "save the drawing as plain SVG"
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.removeprefix("svg:"))
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text.lstrip(" \t"), True)
    except expat.ExpatError as error:
        raise InputError(f"this is not valid XML ({error}); save it as plain SVG") from None
    return builder.close()


class _Walk:
    """Visits what is drawn, following each `use` within the file."""

    def __init__(self, root: Element) -> None:
        self._by_id = {f"#{item.get('id')}": item for item in root.iter() if "id" in item.attrib}
        self._count = 0

    def visit(
        self, element: Element, matrix: np.ndarray, path: tuple[Element, ...]
    ) -> Iterator[_Drawn]:
        self._count += 1
        _check_size(self._count, len(path))
        hidden = element.get("display") == "none" or element.get("visibility") == "hidden"
        background = element.tag == "rect" and element.get("width") == "100%"
        used_symbol = element.tag == "symbol" and bool(path) and path[-1].tag == "use"
        if hidden or background or not (used_symbol or element.tag in {*_GROUPS, *SHAPES, "use"}):
            return
        children = list(element)
        try:
            matrix = matrix @ transform(element.get("transform", ""))
            if element.tag == "use":
                matrix = matrix @ transform(
                    f"translate({length(element, 'x')} {length(element, 'y')})"
                )
                link = element.get("href") or element.get("xlink:href", "")
                if link not in self._by_id:
                    raise InputError(f"{link[:60]!r} is not in this file; paste the shape in")
                children = [self._by_id[link]]
        except InputError as error:
            raise InputError(f"{_where(element)}: {error}") from None
        path = (*path, element)
        yield _Drawn(element, matrix, path)
        for child in children:
            yield from self.visit(child, matrix, path)


def _check_size(count: int, depth: int) -> None:
    if count > MAX_ELEMENTS or depth > MAX_DEPTH:
        raise InputError(
            f"the drawing is over the limit of {MAX_ELEMENTS:,} elements or {MAX_DEPTH} levels, "
            "counting each <use>; simplify it"
        )


def _check_supported(path: tuple[Element, ...]) -> None:
    """Refuse what would move or cut a shape in ways that are not followed here."""
    for depth, element in enumerate(path):
        keys = ["clip-path", "mask", "CSS transform", "transform-origin"]
        if depth and element.tag in ("svg", "symbol"):
            keys += ["viewBox", "x", "y"]
        for key in keys:
            if not re.fullmatch(r"none|0|", element.get(key, "")):
                raise InputError(
                    f"{_where(element)}: its {key} is not supported; remove it, or apply it "
                    "to the paths in an editor"
                )


def _names(element: Element) -> list[str]:
    return [element.attrib[key] for key in ("id", "inkscape:label") if key in element.attrib] or [
        ""
    ]


def _where(element: Element) -> str:
    return f"line {element.get('#')}, <{element.tag}>"
