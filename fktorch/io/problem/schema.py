"""The keys of a problem file and the form of their values. `Problem` checks what they mean."""

import difflib
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BaseModel, PlainValidator, TypeAdapter, ValidationError, model_validator

from fktorch.io.problem import values
from fktorch.io.problem.values import Fault

FORMAT = 1

Number = Annotated[float, PlainValidator(values.number)]
Vector = Annotated[Any, PlainValidator(values.vector)]
Points = Annotated[Any, PlainValidator(values.points)]
Scalar = Annotated[Any, PlainValidator(values.formula)]
Field = Annotated[Any, PlainValidator(values.formulas)]
Constants = Annotated[Any, PlainValidator(values.constants)]
Named = Annotated[Any, PlainValidator(values.named)]
Dimension = Annotated[int | None, PlainValidator(values.dimension)]

# Words that are right in other tools, and too far from our key for a match by spelling.
_INSTEAD = {
    **dict.fromkeys(["f", "rhs"], "forcing"),
    **dict.fromkeys(["k", "kappa", "thermal_conductivity", "permittivity"], "conductivity"),
    **dict.fromkeys(["h", "htc", "film"], "convection"),
    **dict.fromkeys(["position", "point", "location", "center"], "at"),
    **dict.fromkeys(["g", "bc", "bcs", "boundary_conditions"], "boundary"),
    **dict.fromkeys(["dimension", "dimensions", "d"], "dim"),
    **dict.fromkeys(["circle", "disk", "disc", "sphere"], "ball"),
    **dict.fromkeys(["rectangle", "square", "cube", "interval"], "box"),
    **dict.fromkeys(["min", "lower"], "low"),
    **dict.fromkeys(["max", "upper"], "high"),
    **dict.fromkeys(["params", "constants", "variables"], "parameters"),
    **dict.fromkeys(["exercise", "early_exercise", "american"], "obstacle"),
    **dict.fromkeys(["wrap", "cyclic", "pbc"], "periodic"),
    **dict.fromkeys(["v", "energy"], "potential"),
    **dict.fromkeys(["average", "avg"], "mean"),
    **dict.fromkeys(["total", "mass", "sum"], "integral"),
    **dict.fromkeys(["initial_guess", "start"], "guess"),
    **dict.fromkeys(["axisymmetric", "symmetry", "coords"], "coordinates"),
    **dict.fromkeys(["pde", "pdes", "system"], "equations"),
    **dict.fromkeys(["control", "controls", "sup"], "maximize"),
    **dict.fromkeys(["faces", "surface", "surfaces"], "face"),
    **dict.fromkeys(["readings", "measurements", "observations"], "data"),
    **dict.fromkeys(["path", "csv"], "file"),
    "intensity": "rate",
    "temperature": "value",
    "power": "strength",
    "annulus": "shell",
    "dirichlet": "value",
    "neumann": "flux",
    "geometry": "domain",
    "points": "vertices",
    "r": "radius",
    "solution": "exact",
}
_BRITISH = {f"{stem}ise": f"{stem}ize" for stem in ("normal", "maxim", "minim")}
# JSON writers turn NaN into null, which must not pass for a default of 0 or 1.
_NO_NULL = (
    "forcing",
    "diffusion",
    "absorption",
    "flux",
    "robin",
    "convection",
    "ambient",
    "conductivity",
    "capacity",
    "source",
    "infinity",
    "obstacle",
    "potential",
)
_CAUSES = {
    "missing": "this key is required; add it",
    "list_type": "expected a list of domains or other entries, each starting with '- '",
}


class _Keys(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        known = list(cls.model_fields)
        data = cls._longhand(data)
        if not isinstance(data, dict):
            raise Fault(f"expected `key: value` entries, with keys among {', '.join(known)}")
        for key in data:
            if key != key.strip():
                raise Fault("this key is repeated in another letter case; keep one", key)
            if key not in known:
                close = [_INSTEAD.get(key), *difflib.get_close_matches(key[:40], known, 1, 0.7)]
                guess = next((word for word in close if word in known), None)
                remedy = f"the keys here are {', '.join(known)}"
                if guess:
                    remedy = f"did you mean {guess}?"
                elif key in ProblemFile.model_fields:
                    remedy = "it belongs at the top level, so check its indentation"
                raise Fault(f"unknown key; {remedy}", key)
        return {key: value for key, value in data.items() if value is not None or key in _NO_NULL}

    @classmethod
    def _longhand(cls, data: Any) -> Any:
        """Write out the short forms that this mapping allows."""
        return data

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, with their values."""
        return {key: value for key, value in self if value is not None}


class _Round(_Keys):
    center: Vector

    @classmethod
    def _longhand(cls, data: Any) -> Any:
        if isinstance(data, dict) and "center" not in data:
            return {"center" if key == "centre" else key: value for key, value in data.items()}
        return data


class _Ball(_Round):
    radius: Number


class _Shell(_Round):
    inner: Number
    outer: Number


class _Box(_Keys):
    low: Vector
    high: Vector


class _Sdf(_Box):
    formula: Annotated[str, PlainValidator(values.text)]


class _Space(_Keys):
    dim: Dimension = None


class _Polygon(_Keys):
    vertices: Points
    holes: Annotated[Any, PlainValidator(values.rings)] = None


class _File(_Keys):
    path: Annotated[str, PlainValidator(values.path)]
    feature: Annotated[Any, PlainValidator(values.feature)] = None
    rule: Annotated[str | None, PlainValidator(values.word)] = None

    @classmethod
    def _longhand(cls, data: Any) -> Any:
        return {"path": data} if isinstance(data, str) else data


class Shape(_Keys):
    """A domain: exactly one of these keys."""

    ball: _Ball | None = None
    shell: _Shell | None = None
    box: _Box | None = None
    space: _Space | None = None
    polygon: _Polygon | None = None
    file: _File | None = None
    sdf: _Sdf | None = None
    union: "list[Shape] | None" = None
    intersection: "list[Shape] | None" = None
    difference: "list[Shape] | None" = None

    @classmethod
    def _longhand(cls, data: Any) -> Any:
        if isinstance(data, str) and data.lower() == "space":
            return {"space": {}}
        if isinstance(data, dict) and "space" in data and not data["space"]:
            return data | {"space": {}}
        return data

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        kinds = list(self.given())
        if not kinds:
            raise Fault(f"give one of {', '.join(type(self).model_fields)}")
        if len(kinds) > 1:
            raise Fault(f"give one kind, not {' and '.join(kinds)}; list several under `union`")
        return self


class _Region(Shape):
    point: Vector = None


class _Part(_Keys):
    where: Scalar = None
    face: Constants = None
    near: Constants = None
    value: Named = None
    flux: Named = None
    robin: Named = None
    convection: Named = None
    ambient: Named = None
    condition: Named = None
    name: Annotated[Any, PlainValidator(values.text)] = None


class _Material(_Keys):
    domain: Shape
    conductivity: Field = None
    capacity: Scalar = None
    source: Scalar = None
    absorption: Scalar = None


class _PointSource(_Keys):
    at: Constants
    strength: Scalar


class _Time(_Keys):
    horizon: Constants
    initial: Named


class _Normalize(_Keys):
    mean: Constants = None
    integral: Constants = None
    at: Constants = None
    value: Constants = None


class _Control(_Keys):
    size: Dimension = None
    low: Constants = None
    high: Constants = None
    among: Constants = None


class _Dates(_Keys):
    at: Constants = None
    every: Constants = None
    u: Scalar = None
    move: Field = None


class _Jump(_Keys):
    rate: Scalar
    to: Field
    draw: Annotated[Any, PlainValidator(partial(values.by_name, values.word))] = None


class _Table(_Keys):
    file: Annotated[str | None, PlainValidator(values.path)] = None
    rows: Annotated[Any, PlainValidator(partial(values.each, values.vector))] = None
    columns: Annotated[Any, PlainValidator(values.names)] = None
    interpolation: Annotated[str | None, PlainValidator(values.word)] = None


_PARTS = TypeAdapter(list[_Part])


def _entry(kind: type[_Keys], value: Any) -> dict[str, Any]:
    try:
        return kind.model_validate(value).given()
    except ValidationError as errors:
        raise _first(errors) from None


def _entries(kind: type[_Keys], value: Any) -> Any:
    """One, or a list of them."""
    if not isinstance(value, list):
        return _entry(kind, value)
    return values.each(partial(_entry, kind), value)


def _control(value: Any) -> Any:
    return _entry(_Control, value) if isinstance(value, dict) else values.constants(value)


def _table(value: Any) -> dict[str, Any]:
    key = "rows" if isinstance(value, list) else "file"
    return _entry(_Table, value if isinstance(value, dict) else {key: value})


def _boundary(value: Any) -> Any:
    if isinstance(value, dict):
        return [_Part.model_validate(value).given()]
    if isinstance(value, list):
        return [part.given() for part in _PARTS.validate_python(value)]
    return values.formula(value)


def _normalize(value: Any) -> Any:
    if isinstance(value, dict) and any(isinstance(entry, dict) for entry in value.values()):
        return values.by_name(partial(_entry, _Normalize), value)
    return _entry(_Normalize, value)


class ProblemFile(_Keys):
    format: Any = None
    domain: Shape
    dim: Dimension = None
    forcing: Scalar = None
    boundary: Annotated[Any, PlainValidator(_boundary)] = None
    exact: Named = None
    diffusion: Field = None
    correlation: Constants = None
    drift: Field = None
    absorption: Scalar = None
    time: _Time | None = None
    region: _Region | None = None
    singular_points: Points = None
    conductivity: Field = None
    capacity: Scalar = None
    source: Scalar = None
    materials: list[_Material] | None = None
    point_sources: list[_PointSource] | None = None
    infinity: Constants = None
    parameters: Annotated[Any, PlainValidator(values.parameters)] = None
    obstacle: Scalar = None
    periodic: Annotated[Any, PlainValidator(values.names)] = None
    potential: Scalar = None
    normalize: Annotated[Any, PlainValidator(_normalize)] = None
    guess: Named = None
    coordinates: Annotated[str | None, PlainValidator(values.word)] = None
    equations: Named = None
    unknowns: Annotated[Any, PlainValidator(partial(values.by_name, values.word))] = None
    definitions: Annotated[Any, PlainValidator(partial(values.by_name, values.formulas))] = None
    maximize: Annotated[Any, PlainValidator(partial(values.by_name, _control))] = None
    minimize: Annotated[Any, PlainValidator(partial(values.by_name, _control))] = None
    dates: Annotated[Any, PlainValidator(partial(_entries, _Dates))] = None
    jumps: Annotated[Any, PlainValidator(partial(_entries, _Jump))] = None
    tables: Annotated[Any, PlainValidator(partial(values.by_name, _table))] = None
    data: Annotated[str | None, PlainValidator(values.path)] = None

    @classmethod
    def _longhand(cls, data: Any) -> Any:
        # First of all, since a newer file's keys would only be called unknown.
        if isinstance(data, dict) and (given := data.get("format", str(FORMAT))) != str(FORMAT):
            raise Fault(
                f"this fktorch reads problem files of format {FORMAT}, not {str(given)[:20]!r}; "
                "for a newer one, upgrade fktorch",
                "format",
            )
        if isinstance(data, dict):
            data = {_BRITISH.get(key, key): value for key, value in data.items()}
            single = [k for k in ("materials", "point_sources") if isinstance(data.get(k), dict)]
            return data | {key: [data[key]] for key in single}
        return data


def check(data: Any) -> ProblemFile:
    """`data` with its values read. Raises a `Fault` for the first thing wrong with it."""
    try:
        return ProblemFile.model_validate(data)
    except ValidationError as errors:
        raise _first(errors) from None


def _first(errors: ValidationError) -> Fault:
    first = errors.errors(include_url=False, include_input=False)[0]
    cause = first.get("ctx", {}).get("error") or _CAUSES.get(first["type"], first["msg"])
    return Fault(str(cause), *first["loc"], *getattr(cause, "place", ()))
