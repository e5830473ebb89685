"""What is to be found from `data`, and the ordinary problem that any values of it leave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.descriptions import Described
from fktorch.errors import InputError
from fktorch.formulas.symbolic.language import MORE_NAMES
from fktorch.formulas.tables.profile import Profile
from fktorch.problems.fields import Field, fixed
from fktorch.problems.inverse.readings import Readings, read_data
from fktorch.problems.parameters import (
    Variables,
    as_variables,
    check_free_name,
    ranges_of,
    read_parameters,
)
from fktorch.problems.system.unknowns import SOUGHT, columns_of, read_unknowns

MAX_CONSTANTS, MAX_FIELDS, MAX_FIELD_DIMENSIONS = 32, 4, 3
#: The coefficients of a field in the problem as it is stated, which only has to be sound.
_FIRST_SIZE = 64
#: The keys of a part of the boundary that only say where it is.
_PLACING = ("where", "face", "near")

#: A number for each constant, and a `Profile` for each field.
Estimates = Mapping[str, float | Profile]


class Sought(NamedTuple):
    name: str
    kind: str
    #: A number, or for a field a `Field`; None if there is none.
    guess: Any
    exact: Any
    #: The parts of the boundary that give a field's value, with just that as their `value`.
    walls: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Inference:
    """The constants come first among the `sought`. A field is found from `low` [d] to `high`."""

    sought: list[Sought]
    readings: Readings
    #: The components that have an equation.
    columns: list[str]
    low: Tensor
    high: Tensor

    def guessed(self, sought: Sought, size: int = _FIRST_SIZE, positive: bool = False) -> Any:
        """Its guess or, with none, 1."""
        if sought.kind == "constant":
            return 1.0 if sought.guess is None else sought.guess

        def values(x: Tensor) -> Tensor:
            found = x[:, 0] ** 0 if sought.guess is None else sought.guess(x, check=False)
            found = found.log() if positive else found
            sound = found.isfinite()  # It need have no value outside the domain.
            return found.where(sound, found[sound].median() if sound.any() else 0)

        return Profile.blank(sought.name, self.low, self.high, size, positive).fitted(values)

    def arguments(self, given: Mapping[str, Any], estimates: Estimates) -> dict[str, Any]:
        """Those of a problem with no data, in which constants are parameters and fields tables."""
        fields = {name: each for name, each in estimates.items() if isinstance(each, Profile)}
        constants = {name: each for name, each in estimates.items() if name not in fields}
        changed = {
            key: _without(given.get(key), estimates) for key in ("unknowns", "guess", "exact")
        }
        changed["parameters"] = {**(given.get("parameters") or {}), **constants} or None
        changed["tables"] = {**(given.get("tables") or {})}
        changed["tables"] |= {each.spline.name: each.spline for each in fields.values()}
        if fields:
            changed["definitions"] = {name: each.formula for name, each in fields.items()}
            changed["definitions"] |= given.get("definitions") or {}
        boundary = given.get("boundary")
        if _gives_values(boundary, fields):
            parts = (p | {"value": _without(p.get("value"), fields)} for p in _parts(boundary))
            parts = ({k: v for k, v in part.items() if v is not None} for part in parts)
            changed["boundary"] = [
                part for part in parts if part.keys() - {*_PLACING, "name"}
            ] or None
        return {**given, **changed, "data": None}

    def describe(self) -> dict[str, Any]:
        def plain(given: Any) -> Any:
            if isinstance(given, Mapping):
                return {key: plain(entry) for key, entry in given.items()}
            if isinstance(given, Field | Described):
                return given.describe()
            return {"callable": None} if callable(given) else given

        readings = self.readings._replace(
            values=self.readings.values.nan_to_num(torch.inf),  # which compares as equal
            stderr=self.readings.stderr.nan_to_num(torch.inf),
        )
        sought = [[s.name, s.kind, plain(s.guess), list(map(plain, s.walls))] for s in self.sought]
        return {"sought": sought, "readings": list(readings)}


def read_inference(given: Mapping[str, Any], time: Any) -> Inference | None:
    """`given` holds the arguments of a `Problem`, with its tables read. `time` is its horizon."""
    kinds = given.get("unknowns") if isinstance(given.get("unknowns"), Mapping) else {}
    assert kinds is not None
    names = [name for kind in SOUGHT for name in kinds if kinds[name] == kind]
    if not names and given.get("data") is None:
        return None
    if not names:
        raise InputError("data: nothing is to be found; add one, as in `unknowns: {k: constant}`")
    if given.get("data") is None:
        raise InputError(f"unknowns: {names[0]} is found from readings; add `data: FILE`")
    domain, parameters = given["domain"], read_parameters(given.get("parameters"))
    ranged = list(ranges_of(parameters))
    if ranged:
        raise InputError(
            f"parameters: {ranged[0]} has a range, which cannot go with data; give it one value, "
            "or make it a constant under `unknowns`"
        )
    fields = [name for name in names if kinds[name] == "field"]
    _check_counts(len(names) - len(fields), len(fields), domain.dim)
    equations = given["equations"] if isinstance(given.get("equations"), Mapping) else {}
    others = _without(kinds, names) or {}
    taken = [*parameters, *(given.get("tables") or ()), *(given.get("definitions") or ())]
    for name in names:
        if name in equations:
            raise InputError(f"equations: {name} is a {kinds[name]}, and so has no equation")
        check_free_name("unknowns", name, [*taken, *MORE_NAMES])
    columns = columns_of(read_unknowns(others, equations or others or ["u"], domain.dim))
    variables = as_variables(parameters, False, given.get("tables"))
    horizon = fixed("time: horizon", time, variables)
    readings = read_data(given["data"], domain, horizon, columns, fields)
    if not set(readings.columns) & set(columns):
        raise InputError(f"data: there are no readings of {' or '.join(columns)}; add a column")
    low, high = readings.points[:, : domain.dim].aminmax(dim=0)
    margin = (high - low).where(high > low, low.abs().clamp_min(1)) / 4
    low = domain.low.where(domain.low.isfinite(), low - margin)
    high = domain.high.where(domain.high.isfinite(), high + margin)
    sought = [_sought(name, kinds[name], given, variables) for name in names]
    return Inference(sought, readings, columns, low, high)


def _sought(name: str, kind: str, given: Mapping[str, Any], variables: Variables) -> Sought:
    def entry(key: str) -> Any:
        own, label = given.get(key), f"{key}: {name}"
        own = own.get(name) if isinstance(own, Mapping) else None
        if own is None:
            return None
        if kind == "field" and key == "exact":  # It may use definitions, which are read later.
            return own
        if kind == "field":
            return Field(label, own, given["domain"].dim, variables)
        return fixed(label, str(own.item() if hasattr(own, "item") else own), variables)

    walls = []
    for part in _parts(given.get("boundary")):
        for key in (key for key in part if isinstance(part[key], Mapping) and name in part[key]):
            if key != "value" or kind != "field":
                raise InputError(f"boundary: {key}: {name}: only a field's `value` may be given")
            walls.append({k: part[k] for k in _PLACING if k in part} | {key: part[key][name]})
    return Sought(name, kind, entry("guess"), entry("exact"), walls)


def _check_counts(constants: int, fields: int, dim: int) -> None:
    if constants > MAX_CONSTANTS or fields > MAX_FIELDS:
        raise InputError(
            f"unknowns: the limits are {MAX_CONSTANTS} constants and {MAX_FIELDS} fields"
        )
    if fields and dim > MAX_FIELD_DIMENSIONS:
        raise InputError(
            f"unknowns: a field is found in up to {MAX_FIELD_DIMENSIONS} dimensions; "
            "write it as a formula with unknown constants"
        )


def _parts(boundary: Any) -> list[dict[str, Any]]:
    listed = boundary if isinstance(boundary, list | tuple) else [boundary]
    return [dict(part) for part in listed if isinstance(part, Mapping)]


def _gives_values(boundary: Any, names: Any) -> bool:
    values = (part.get("value") for part in _parts(boundary))
    return any(isinstance(each, Mapping) and not each.keys().isdisjoint(names) for each in values)


def _without(given: Any, names: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    return {name: entry for name, entry in given.items() if name not in names} or None
