"""Short reprs of domains and problems. They are for people: nothing may save or compare them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

#: A list is cut off after so many items or characters, and a formula after so many characters.
_ITEMS, _WIDTH, _TEXT = 6, 120, 60


def call_repr(name: str, /, *arguments: Any, **keywords: Any) -> str:
    """Such as `Ball(center=[0, 0], radius=1)`. Many `arguments` are cut off, but no keyword is."""
    shown = [_listed(map(_part, arguments))] if arguments else []
    shown += [f"{key}={brief(value)}" for key, value in keywords.items()]
    return f"{name}({', '.join(shown)})"


def shape_repr(shape: Any, **keywords: Any) -> str:
    """The call that makes a domain. Above 3-D it has `dim`, and one number for an even vector."""
    if shape.dim > 3:
        keywords = {key: _collapsed(value) for key, value in keywords.items()} | {"dim": shape.dim}
    return call_repr(type(shape).__name__, **keywords)


def brief(value: Any) -> str:
    """An argument as it might be typed, with … for what is left out of a long one."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value + 0:.9g}"  # not −0
    if isinstance(value, str):
        return repr(value if len(value) <= _TEXT else value[:_TEXT] + "…")
    if isinstance(value, Mapping):
        return "{" + _listed(f"{brief(key)}: {brief(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{_listed(map(brief, value))}]"
    if callable(value):  # Its own repr holds an address, or all the layers of a network.
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value)


def _part(value: Any) -> str:
    """Without its contents if they are long, so that depth cannot add up."""
    shown = brief(value)
    return shown if len(shown) <= 2 * _WIDTH else f"{type(value).__name__}(…)"


def _collapsed(value: Any) -> Any:
    return value[0] if isinstance(value, Tensor) and (value == value[0]).all() else value


def _listed(items: Iterable[str]) -> str:
    shown: list[str] = []
    for item in items:
        if len(shown) == _ITEMS or sum(map(len, shown)) > _WIDTH:
            return ", ".join([*shown, "…"])
        shown.append(item)
    return ", ".join(shown)
