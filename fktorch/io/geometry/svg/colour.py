"""How light a CSS colour is."""

import functools
from typing import Any

from fktorch.geometry.extra import require

#: For paint that has no one colour, such as a gradient.
_INK = 0.5


@functools.lru_cache(256)
def lightness_of(paint: str) -> float | None:
    """From 0 to 1, in a light theme, or None if it is transparent."""
    # A colour of a printer's profile may follow the one for the screen.
    tokens = require("tinycss2").parse_component_value_list(paint, skip_comments=True)
    try:
        colour = require("tinycss2.color5").parse_color(tokens[0])
    except (IndexError, ValueError, TypeError, AttributeError):  # Its answer to some bad colours.
        return _INK
    if colour is None or isinstance(colour, str):
        return _INK
    return _lightness(colour) if colour.alpha > 0 else None


def _lightness(colour: Any) -> float:
    if colour.space in ("hsl", "hwb"):
        colour = colour.to("srgb")
    channels = [channel or 0.0 for channel in colour.coordinates]
    match colour.space, channels:
        case "lab" | "lch", [light, _, _]:
            return light / 100
        case ("oklab" | "oklch", [light, _, _]) | ("xyz" | "xyz-d50" | "xyz-d65", [_, light, _]):
            return light
        case _, [red, green, blue]:
            return 0.21 * red + 0.72 * green + 0.07 * blue
    return _INK
