"""Named numbers in a problem's formulas. One with a range is a coordinate of the solution."""

import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from fktorch.errors import InputError, plain
from fktorch.formulas.names import is_reserved
from fktorch.formulas.tables.table import Table

MAX_PARAMETERS, MAX_RANGES = 256, 16
#: Each one's value, or its range.
Parameters = dict[str, float | tuple[float, float]]
Ranges = dict[str, tuple[float, float]]
#: What a table of points or results already calls its columns, with the units that they may carry.
_COLUMN = re.compile(
    r"(x_?\d+|[xyzt]|time)(_?coord(inate)?)?(_([nmck]?m|in|ft|m?s|min|h))?|u|stderr|d2?u_d.*",
    re.IGNORECASE,
)


class Parameter(NamedTuple):
    """As a field sees it: a `value`, or a `column` of the states, counted from their end."""

    name: str
    value: Any
    column: int


class Free(NamedTuple):
    """A control or a random draw, whose values [N] or [N, size] a field is given by name."""

    name: str
    size: int | None


#: What a field may read beside the position: t, u or grad, parameters, controls, draws and tables.
Variables = Collection[str | Parameter | Free | Table]


def read_parameters(given: Any) -> Parameters:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError("parameters must map each name to a number or to a range [low, high]")
    if len(given) > MAX_PARAMETERS:
        raise InputError(f"parameters has {len(given):,} names; the limit is {MAX_PARAMETERS}")
    for name in given:
        _check_name("parameters", name)
    read = {name: _value_or_range(name, value) for name, value in given.items()}
    # One with a range heads a column, and a table's header is read in any letter case.
    seen: dict[str, str] = {}
    for name in ranges_of(read):
        if _COLUMN.fullmatch(name):
            raise InputError(
                f"parameters: {name} has a range and so a column, but in some letter case it is "
                "already the name of another column; choose another"
            )
        twin = seen.setdefault(name.lower(), name)
        if twin != name:
            raise InputError(
                f"parameters: {name} and {twin} have ranges, and differ only in case; rename one"
            )
    if len(ranges_of(read)) > MAX_RANGES:
        raise InputError(f"parameters has more ranges than the limit of {MAX_RANGES}")
    return read


def check_free_name(label: str, name: Any, taken: Collection[str]) -> None:
    _check_name(label, name)
    if name in taken or name == "check":
        raise InputError(f"{label}: {name} is already taken; choose another name")


def _check_name(label: str, name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z_0-9]{0,39}", name):
        raise InputError(
            f"{label}: {name!r:.50} is no name; use up to 40 of the letters a to z, digits and _, "
            "with a letter first"
        )
    if is_reserved(name):
        raise InputError(f"{label}: {name} already has a meaning in formulas; choose another name")


def ranges_of(parameters: Mapping[str, Any]) -> Ranges:
    given = parameters.items()
    return {name: (v[0], v[1]) for name, v in given if isinstance(v, list | tuple)}


def is_wide(ends: tuple[float, float]) -> bool:
    """Whether u is likely to be smoother in the logarithm of a parameter with this range."""
    return 0 < 4 * ends[0] < ends[1]


def as_variables(
    parameters: Mapping[str, Any], timed: bool = False, tables: Mapping[str, Table] | None = None
) -> list[str | Parameter | Table]:
    ranged = list(ranges_of(parameters))
    variables: list[str | Parameter | Table] = ["t"] if timed else []
    variables += (tables or {}).values()
    variables += [Parameter(name, None, n - len(ranged)) for n, name in enumerate(ranged)]
    return variables + [Parameter(n, v, 0) for n, v in parameters.items() if n not in ranged]


def check_names(names: Collection[str], known: Collection[str]) -> None:
    """Refuse any of `names` that is not among a problem's parameters."""
    for name in (name for name in names if name not in known):
        twin = next((other for other in known if other.lower() == name.lower()), None)
        listed = f"the parameters are {', '.join(known)}" if known else "the problem has none"
        remedy = f"did you mean {twin}?" if twin else listed
        raise InputError(f"there is no parameter {name!r:.50}; {remedy}")


def check_value(name: str, value: Any) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"parameters: {name} must be a finite number, not {value!r:.60}")
    return float(value)


def within(values: Any, ends: tuple[float, float]) -> Any:
    """Whether a number, or each of a tensor's, is in a range, to the rounding of float32."""
    slack = 2e-7 * max(map(abs, ends))
    return (values >= ends[0] - slack) & (values <= ends[1] + slack)


def middles(ranges: Ranges) -> dict[str, float]:
    return {name: (low + high) / 2 for name, (low, high) in ranges.items()}


def chosen_values(parameters: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, float]:
    """The checked values for a solution's ranged parameters. A fixed one may be given its own."""
    check_names(given, parameters)
    values, ranges = {n: check_value(n, v) for n, v in given.items()}, ranges_of(parameters)
    for name, value in values.items():
        if name not in ranges and not within(value, (parameters[name],) * 2):
            raise InputError(
                f"this was solved for {name} = {parameters[name]:g} alone; for {value:g}, train "
                f"again with that value or with a range, as in --set {name}=[LOW,HIGH]"
            )
    return {name: values[name] for name in ranges if name in values}


def out_of_range(ranges: Ranges, values: Mapping[str, float]) -> str | None:
    """The first of the values that is outside its range, in words."""
    for name, value in values.items():
        if not within(value, ends := ranges[name]):
            return f"{name} = {value:g} is outside its range, {ends[0]:g} to {ends[1]:g}"
    return None


def spelled(values: Mapping[str, float]) -> str:
    """Such as "sigma = 0.2, r = 0.05"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def _value_or_range(name: str, given: Any) -> float | tuple[float, float]:
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple):
        return check_value(name, given)
    if len(given) != 2:
        raise InputError(f"parameters: {name} has {len(given)} entries; a range is [low, high]")
    low, high = (check_value(name, end) for end in given)
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise InputError(
            f"parameters: {name} must have its low end below its high one, not "
            f"[{low:g}, {high:g}]; to fix it, give one number"
        )
    return low, high
