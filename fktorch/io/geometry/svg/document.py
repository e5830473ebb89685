"""Parse an SVG file, and work out which declarations of style hold for each element."""

import itertools
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from fktorch.errors import InputError
from fktorch.geometry.extra import require
from fktorch.io.geometry.svg.style import FONT_SIZES, GEOMETRY, PROPERTIES, Declared, Style

MAX_ELEMENTS, MAX_DEPTH = 100_000, 100
_MAX_ENTITY = 1000
#: The terms of a media query that are settled for a screen of any size, in a light theme.
_MEDIA = dict.fromkeys(("", "all", "screen", "(prefers-color-scheme:light)"), True)
_MEDIA |= dict.fromkeys(("print", "(prefers-color-scheme:dark)"), False)


class Document:
    """Its elements have no namespace prefixes, and their line is the attribute "#".

    Attributes:
        declared: For each element what its attributes, the style sheets and its `style` declare.
        inline: The same without the style sheets, in lower case.
        has_entities: Whether it defines any, as Illustrator's files do.
        notes: What the user should know of styles that were skipped.
    """

    def __init__(self, text: str) -> None:
        self.has_entities = False
        self.root = self._parse(text)
        elements = list(self.root.iter())
        # Of several with one id, a link means the first.
        self.by_id = {f"#{e.get('id')}": e for e in reversed(elements) if "id" in e.attrib}
        self.declared: dict[Element, Declared] = {}
        self.inline: dict[Element, Declared] = {}
        self._parents = {child: parent for parent in elements for child in parent}
        self._styles: dict[Element, Style] = {}
        sheets = [pair for sheet in self.root.iter("style") if sheet.text for pair in _sheet(sheet)]
        skipped = [why for rule, why in sheets if why and _matters(rule)]
        self.notes = [
            f"its styles under {why[:60]!r} are skipped; to apply them, make them plain rules"
            for why in skipped[:1]
        ]
        for element, rules in _matches(self.root, [rule for rule, why in sheets if not why]):
            given = {key: text.strip() for key, text in element.items() if key in PROPERTIES}
            own = _declarations(element.attrib["style"]) if "style" in element.attrib else []
            ranked = sorted([*rules, *own], key=lambda declaration: declaration[0])
            sized_by_css = element.tag in ("rect", "circle", "ellipse")
            self.declared[element] = given | {
                name: value for _, name, value in ranked if sized_by_css or name not in GEOMETRY
            }
            # The attribute, unlike the property, is no sign of a drawing that is placed by CSS.
            given.pop("transform", None)
            given |= {name: value for _, name, value in own}
            self.inline[element] = {name: value.lower() for name, value in given.items()}

    def style_around(self, element: Element) -> Style:
        """That of its parent in the file, whatever links to it."""
        parent = self._parents.get(element)
        if parent is None:
            return Style()
        if parent not in self._styles:
            self._styles[parent] = self.style_around(parent).child(self.declared[parent])
        return self._styles[parent]

    def _parse(self, text: str) -> Element:
        builder, parser = TreeBuilder(), expat.ParserCreate()
        starts, depth = itertools.count(1), 0

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            check_size(next(starts), depth := depth + 1)
            builder.start(_plain(tag), attributes | {"#": str(parser.CurrentLineNumber)})

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            builder.end(_plain(tag))

        def entity(name: str, is_parameter: int, value: str | None, *_: object) -> None:
            self.has_entities = True
            if (
                is_parameter
                or value is None
                or "&" in value
                or "<" in value
                or len(value) > _MAX_ENTITY
            ):
                raise InputError(
                    f"line {parser.CurrentLineNumber}: entities such as {name[:40]!r}, which is no "
                    "short text, are not expanded; save the drawing as plain SVG"
                )

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, entity
        try:
            parser.Parse(text.lstrip(), True)
        except expat.ExpatError as error:
            raise InputError(f"this is not valid XML ({error}); save it as plain SVG") from None
        return builder.close()


def check_size(count: int, depth: int) -> None:
    if count > MAX_ELEMENTS or depth > MAX_DEPTH + 1:
        raise InputError(
            f"the drawing is over the limit of {MAX_ELEMENTS:,} elements or {MAX_DEPTH} levels, "
            "counting each <use>; simplify it"
        )


def where(element: Element) -> str:
    return f"line {element.get('#')}, <{element.tag}>"


def _plain(tag: str) -> str:
    """Without the prefixes that editors and XML libraries give to SVG's own elements."""
    return tag.removeprefix("svg:").removeprefix("ns0:")


def _matches(
    root: Element, rules: list[Any]
) -> Iterator[tuple[Element, list[tuple[bool, str, str]]]]:
    """Each element with the style sheets' declarations for it, the weakest first."""
    if not rules:
        yield from ((element, []) for element in root.iter())
        return
    selectors = require("cssselect2")
    matcher = selectors.Matcher()
    for rule in rules:
        try:
            compiled = selectors.compile_selector_list(rule.prelude)
        except Exception:  # cssselect2 fails in many ways on a bad selector, which a viewer skips.
            continue
        for selector in compiled:
            matcher.add_selector(selector, _declarations(rule.content))
    for wrapper in selectors.ElementWrapper.from_xml_root(root).iter_subtree():
        found = [payload for *_, pseudo, payload in matcher.match(wrapper) if not pseudo]
        yield wrapper.etree_element, [declaration for each in found for declaration in each]


def _sheet(sheet: Element) -> Iterator[tuple[Any, str]]:
    nodes = require("tinycss2").parse_stylesheet(sheet.text)
    return _rules(nodes, f"@media {sheet.get('media', '')}", "")


def _rules(nodes: list[Any], condition: str, why: str) -> Iterator[tuple[Any, str]]:
    """Those that may hold under `condition`, each with any at-rule that leaves it in doubt."""
    css = require("tinycss2")
    holds: set[bool | None] = {None}
    if condition.startswith("@media"):
        holds = set(map(_holds, condition.removeprefix("@media").lower().split(",")))
    if holds == {False}:
        return
    why = why if True in holds else condition
    for node in nodes:
        if node.type == "qualified-rule":
            yield node, why
        elif node.type == "at-rule" and node.content:
            inner = f"@{node.lower_at_keyword} {css.serialize(node.prelude).strip()}"
            yield from _rules(css.parse_rule_list(node.content), inner, why)


def _holds(query: str) -> bool | None:
    """Whether a media query does, or None if that depends on the viewer."""
    query = "".join(query.split()).removeprefix("only")
    terms = {_MEDIA.get(term) for term in re.split(r"and(?=\()", query.removeprefix("not"))}
    if None in terms and False not in terms:
        return None
    return all(terms) != query.startswith("not")


def _matters(rule: Any) -> bool:
    names = (name for _, name, _ in _declarations(rule.content))
    return any(name in PROPERTIES or name.startswith("--") for name in names)


def _declarations(content: Any) -> list[tuple[bool, str, str]]:
    """Whether each is `!important`, its property and its value."""
    css = require("tinycss2")
    found = []
    for item in css.parse_declaration_list(content, skip_comments=True):
        if item.type != "declaration":
            continue
        name = item.name if item.name.startswith("--") else item.lower_name
        value = item.value
        if name == "font":
            name, value = "font-size", [token for token in value if _is_font_size(token)][:1]
        found.append((item.important, name, css.serialize(value).strip()))
    return found


def _is_font_size(token: Any) -> bool:
    if token.type == "ident":
        return token.lower_value in FONT_SIZES
    return token.type in ("dimension", "percentage")
