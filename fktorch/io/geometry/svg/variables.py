"""The custom properties of CSS, and `var()`."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any

from fktorch.geometry.extra import require

#: Variables that repeat each other grow exponentially, so a longer value is void, as in a viewer.
_MAX_LENGTH = 1000

Variables = ChainMap[str, str | None]
LookUp = Callable[[str], str | None]


def with_declared(outer: Variables, declared: dict[str, str]) -> Variables:
    """The variables of an element, with their references to each other resolved."""
    own: dict[str, str | None] = {}

    def look_up(name: str) -> str | None:
        if name not in declared:
            return outer.get(name)
        if name not in own:
            own[name] = None  # A cycle has no value.
            own[name] = substituted(declared[name], look_up)
        return own[name]

    for name in declared:
        if name.startswith("--"):
            look_up(name)
    return outer.new_child(own) if own else outer


def substituted(text: str, look_up: LookUp) -> str | None:
    """With each `var()` replaced, or None if one has no value."""
    if "var(" not in text.lower():
        return text
    return _joined(require("tinycss2").parse_component_value_list(text), look_up)


def _joined(tokens: list[Any], look_up: LookUp) -> str | None:
    text = ""
    for token in tokens:
        part = _expanded(token, look_up)
        if part is None or len(text) + len(part) > _MAX_LENGTH:
            return None
        text += part
    return text.strip()


def _expanded(token: Any, look_up: LookUp) -> str | None:
    if token.type != "function":
        return None if token.type == "error" else token.serialize()
    if token.lower_name != "var":
        inside = _joined(token.arguments, look_up)
        return None if inside is None else f"{token.name}({inside})"
    name = next((each.value for each in token.arguments if each.type == "ident"), "")
    value = look_up(name)
    if value is None and "," in token.arguments:
        return _joined(token.arguments[token.arguments.index(",") + 1 :], look_up)
    return value
