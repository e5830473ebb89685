"""SVG files. Coordinates are the drawing's user units, in which y points down the page."""

import itertools
import re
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
    drawn = _drawn(root)
    if not any(item.element.tag in SHAPES for item in drawn):
        raise InputError("the drawing has no visible paths or shapes; convert its objects to paths")
    if feature is not None:
        # Shapes come first, so that an index counts them alone.
        elements = dict.fromkeys(item.element for item in drawn)
        named = [element for element in elements if element.tag in SHAPES]
        named += [group for group in elements if group.tag not in SHAPES and any(_names(group))]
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
    starts = itertools.count(1)

    def start(tag: str, attributes: dict[str, str]) -> None:
        _check_size(next(starts), 0)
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


def _drawn(root: Element) -> list[_Drawn]:
    """What is drawn, following each `use` within the file."""
    by_id = {f"#{item.get('id')}": item for item in root.iter() if "id" in item.attrib}
    drawn, visits = [], itertools.count(1)

    def visit(element: Element, matrix: np.ndarray, path: tuple[Element, ...]) -> None:
        _check_size(next(visits), len(path))
        hidden = element.get("display") == "none" or element.get("visibility") == "hidden"
        background = element.tag == "rect" and element.get("width") == "100%"
        used_symbol = element.tag == "symbol" and bool(path) and path[-1].tag == "use"
        if hidden or background or not (used_symbol or element.tag in {*_GROUPS, *SHAPES, "use"}):
            return
        children = list(element)
        try:
            matrix = matrix @ transform(element.get("transform", ""))
            if element.tag == "use":
                x, y = length(element, "x"), length(element, "y")
                matrix = matrix @ transform(f"translate({x} {y})")
                link = element.get("href") or element.get("xlink:href", "")
                if link not in by_id:
                    raise InputError(f"{link[:60]!r} is not in this file; paste the shape in")
                children = [by_id[link]]
        except InputError as error:
            raise InputError(f"{_where(element)}: {error}") from None
        path = (*path, element)
        drawn.append(_Drawn(element, matrix, path))
        for child in children:
            visit(child, matrix, path)

    visit(root, np.eye(3), ())
    return drawn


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
    names = [element.attrib[key] for key in ("id", "inkscape:label") if key in element.attrib]
    return names or [""]


def _where(element: Element) -> str:
    return f"line {element.get('#')}, <{element.tag}>"
