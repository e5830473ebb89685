"""Turns the text of a problem file's values into numbers, vectors and formulas."""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

import torch

from fktorch.errors import InputError
from fktorch.formulas import Formula
from fktorch.geometry.vectors import MAX_DIM
from fktorch.io.problem.yaml_data import Quoted

_UNSIGNED = r"(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}")
_INFINITY = re.compile(r"([-+]?)(?:\.?inf|infinity|∞)", re.IGNORECASE)
# Text that is not one number, though some of it would pass for arithmetic.
_MISTAKES = {
    r"[-+]?[0-9.]++,[0-9.,]++(?:[eE][-+]?[0-9]+)?": (
        "has a comma; write a decimal point (1.5), no thousands separator, and a list as [1, 5]"
    ),
    r"[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}(?:[Tt ][0-9]+:.*)?|[0-9]{1,2}([-/])[0-9]{1,2}\1[0-9]{4}": (
        "looks like a date; write a number, or put spaces around the signs of a formula"
    ),
    r"[0-9]+(?::[0-9.]+)+": "looks like a time of day; write one number",
    rf"[-+]?{_UNSIGNED}(?:(?: *; *| +)[-+]?{_UNSIGNED})+": (
        "is several numbers; write a list as [1, -2], and one number with no spaces"
    ),
    r"(?i)true|false|yes|no|on|off|\.?nan": "is not a number",
}


class Fault(InputError):
    """A bad value at `place`: the keys and indices that lead to it."""

    def __init__(self, cause: str, *place: str | int) -> None:
        super().__init__(cause)
        self.place = place


def text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise Fault(f"expected one value, not a {'list' if isinstance(value, list) else 'mapping'}")
    if value is None or not value.strip():
        raise Fault("the value is missing; give one, or remove the key")
    return str(value).strip()


def formula(value: Any) -> float | str:
    """A number as a float, and anything else as the text of a formula."""
    written = text(value)
    plain = written.replace("−", "-").replace("–", "-")
    if _NUMBER.fullmatch(plain):
        if math.isinf(float(plain)):
            raise Fault(f"{written[:40]} is too large for a floating-point number")
        return float(plain)
    match = _INFINITY.fullmatch(plain)
    if match:
        return float(match[1] + "inf")
    for pattern, cause in _MISTAKES.items():
        if re.fullmatch(pattern, plain):
            raise Fault(f"{written[:40]!r} {cause}")
    return written


def formulas(value: Any) -> Any:
    """A formula, or lists of them."""
    return each(formulas, value) if isinstance(value, list) else formula(value)


def number(value: Any) -> float:
    result = _constant(formula(value))
    if isinstance(result, list):
        raise Fault("expected one number, not a list")
    return result


def vector(value: Any) -> float | list[float]:
    """A list of numbers, or one number that stands for all of them."""
    if isinstance(value, list):
        if not 1 <= len(value) <= MAX_DIM:
            raise Fault(f"{len(value):,} coordinates; the limits are 1 and {MAX_DIM:,}")
        return each(number, value)
    written = formula(value)
    if isinstance(written, str) and (match := re.fullmatch(r"\(([^(),]*,[^()]*)\)", written)):
        written = f"[{match[1]}]"
    return _constant(written)


def constants(value: Any) -> Any:
    """A number or lists of them. What is no constant by itself stays text, to name parameters."""
    if isinstance(value, list):
        return each(constants, value)
    written = formula(value)
    with contextlib.suppress(Fault):
        return vector(value)
    return written


def parameters(value: Any) -> dict[str, Any]:
    """Each name as it was written, with its value or its range."""
    if not isinstance(value, dict):
        raise Fault("expected `name: value` or `name: [low, high]` entries")
    return by_name(vector, value)


def named(value: Any) -> Any:
    """Formulas, or those of each name."""
    return by_name(formulas, value) if isinstance(value, dict) else formulas(value)


def by_name(read: Callable[[Any], Any], value: Any) -> dict[str, Any]:
    """Each name as it was written, with what `read` makes of its value."""
    if not isinstance(value, dict):
        raise Fault("expected `name: value` entries")
    found: dict[Any, Any] = {}
    for key, given in value.items():
        try:
            found[getattr(value, "spelled", {}).get(key, key)] = read(given)
        except Fault as error:
            raise Fault(str(error), key, *error.place) from None
    return found


def names(value: Any) -> str | list[str]:
    return each(text, value) if isinstance(value, list) else text(value)


def points(value: Any) -> list[list[float]]:
    return each(_point, value)


def rings(value: Any) -> list[list[list[float]]]:
    return each(points, value)


def dimension(value: Any) -> int:
    result = number(value)
    if not result.is_integer() or not 1 <= result <= MAX_DIM:
        raise Fault(f"must be a whole number from 1 to the limit of {MAX_DIM:,}, not {result:g}")
    return int(result)


def path(value: Any) -> str:
    written = text(value)
    if re.search(r"[\x00-\x1f]", written):
        raise Fault("a backslash in double quotes starts an escape; write the path with /")
    return written.replace("\\", "/")


def feature(value: Any) -> int | str:
    """An index, or a name; digits in quotes are a name."""
    written = text(value)
    is_index = not isinstance(value, Quoted) and re.fullmatch(r"0|-?[1-9][0-9]{0,17}", written)
    return int(written) if is_index else written


def word(value: Any) -> str:
    return text(value).strip().lower()


def _point(value: Any) -> list[float]:
    result = vector(value)
    if not isinstance(result, list) or len(result) != 2:
        raise Fault("expected a point [x, y]; a list of points is [[0, 0], [1, 0], ...]")
    return result


def _constant(written: float | str) -> float | list[float]:
    if isinstance(written, float):
        return written
    # The parser's own advice would offer coordinates, which a constant cannot use.
    with contextlib.suppress(InputError):
        parsed = Formula(written, 1)
        if not parsed.names:
            return parsed(torch.zeros(1, 1, dtype=torch.float64, device="cpu"))[0].tolist()
    raise Fault(f"must be a constant, such as 1.5 or pi/2, not {written[:40]!r}")


def each(read: Callable[[Any], Any], values: Any) -> list[Any]:
    if not isinstance(values, list):
        raise Fault("expected a list, such as [[0, 0], [1, 0]]")
    results = []
    for index, value in enumerate(values):
        try:
            results.append(read(value))
        except InputError as error:
            raise Fault(str(error), index, *getattr(error, "place", ())) from None
    return results
