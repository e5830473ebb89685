"""Read the arguments of a `Problem` into the parts of its `Statement`."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_positive
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import as_vector
from fktorch.problems.boundary import Boundary
from fktorch.problems.coordinates import Radial, read_coordinates
from fktorch.problems.decisions.controls import Controls
from fktorch.problems.decisions.decisions import Decisions
from fktorch.problems.decisions.jumps import draws_of
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.exterior import default_region, read_infinity
from fktorch.problems.faces import with_faces
from fktorch.problems.fields import Field, fixed
from fktorch.problems.inverse.inference import Inference, read_inference
from fktorch.problems.level import sound_level, typical_value
from fktorch.problems.medium import Medium
from fktorch.problems.normalize import is_homogeneous, read_normalize
from fktorch.problems.parameters import Free, Parameters, as_variables, ranges_of, read_parameters
from fktorch.problems.periodic import read_periodic
from fktorch.problems.point_sources import read_point_sources
from fktorch.problems.statement import Statement
from fktorch.problems.system.stand_in import known_fields
from fktorch.problems.system.system import System
from fktorch.problems.system.vocabulary import Setting
from fktorch.problems.tables import read_tables
from fktorch.problems.written import Lowered, lowered


class _Given(dict[str, Any]):
    def __missing__(self, key: str) -> None:
        """An argument that was left out."""


def with_files_read(given: dict[str, Any]) -> tuple[dict[str, Any], Inference | None]:
    """The arguments of a `Problem` or of `from_sde`, with their `tables` and `data` in memory."""
    domain, time = given["domain"], given.get("time")
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a domain, such as fk.Ball or fk.Box, not {domain!r:.60}")
    if not hasattr(domain, "low"):
        raise InputError("the domain has no bounds; call super().__init__(low, high) in it")
    if time is not None and not (isinstance(time, Mapping) and set(time) == {"horizon", "initial"}):
        raise InputError("time must have the two keys horizon and initial")
    tables = read_tables(given.get("tables"), read_parameters(given.get("parameters")))
    given = given | {"tables": tables or None}
    inference = read_inference(given, time["horizon"] if time else given.get("horizon"))
    return given | {"data": inference and inference.readings}, inference


def at_guesses(given: dict[str, Any], inference: Inference | None) -> dict[str, Any]:
    if inference is None:
        return given
    return inference.arguments(given, {s.name: inference.guessed(s) for s in inference.sought})


def statement_parts(given: dict[str, Any]) -> dict[str, Any]:
    """`given` has no `diffusion` if that was left out."""
    (arguments, system, names), setting, horizon, radial = _lowered(given)
    parts = _short_parts(_Given(arguments), setting, horizon, radial)
    if "anchor" in parts and is_homogeneous(Statement(**parts)):
        parts["normalize"] = "integral", 1.0
    return parts | {"names": names} | ({} if system is None else _system_parts(system, parts))


def short_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Those of the short form of its one equation."""
    arguments, _, names = _lowered(given)[0]
    return arguments | names


def free_names(given: Mapping[str, Any], parameters: Parameters) -> list[Free]:
    """The controls and the draws in these arguments."""
    controls = Controls(given.get("maximize"), given.get("minimize"), parameters)
    return [*controls.free, *draws_of(given.get("jumps"))]


def _lowered(given: dict[str, Any]) -> tuple[Lowered, Setting, float | None, Radial | None]:
    domain, time, horizon, tables = given["domain"], given["time"], None, given["tables"] or {}
    parameters = read_parameters(given["parameters"])
    if time is not None:
        horizon = fixed("time: horizon", time["horizon"], as_variables(parameters, False, tables))
        horizon = check_positive("time: horizon", horizon)
        if given["guess"] is not None:
            raise InputError("guess cannot go with time: the initial value decides; remove it")
    radial = read_coordinates(given["coordinates"], domain, _extent(given["region"]))
    power, free = radial.power if radial else 0, free_names(given, parameters)
    setting = Setting(domain, time is not None, parameters, power, free, tables)
    stated = {key: value for key, value in given.items() if not _is_left_out(key, value)}
    if "boundary" in stated:
        stated["boundary"] = with_faces(stated["boundary"], domain, setting.variables)
    region = _region(given["region"], domain)
    return lowered(stated, setting, region, horizon), setting, horizon, radial


def _is_left_out(key: str, value: Any) -> bool:
    if key in ("forcing", "absorption") and type(value) in (int, float):
        return not value
    return value is None and key not in ("forcing", "diffusion")


def _extent(region: Any) -> float:
    if not isinstance(region, Domain):
        return 0.0
    return float((region.high - region.low).nan_to_num(posinf=0).max())


def _short_parts(
    given: Mapping[str, Any], setting: Setting, horizon: float | None, radial: Radial | None
) -> dict[str, Any]:
    domain, parameters, region = setting.domain, setting.parameters, given["region"]
    dim, variables = domain.dim, setting.variables
    named = as_variables(parameters, False, setting.tables)

    def optional(key: str) -> Field | None:
        return None if given[key] is None else Field(key, given[key], dim, variables)

    initial = Field("time: initial", given["time"]["initial"], dim, named) if horizon else None
    properties = {key: given[key] for key in ("conductivity", "capacity", "source")}
    controls = Controls(given["maximize"], given["minimize"], parameters)
    decisions = Decisions(controls, given, dim, horizon, variables)
    resting = [*variables, *controls.resting]
    medium = Medium(
        domain,
        Field("forcing", given.get("forcing", 0.0), dim, (*resting, "u", "grad")),
        Diffusion(given.get("diffusion", 1.0), given["correlation"], dim, resting),
        Field("drift", given.get("drift", 0.0), dim, resting, [(dim,)]),
        properties | {"absorption": given.get("absorption", 0.0)},
        given["materials"],
        resting,
        optional("potential"),
        radial,
        _extent(region),
    )
    if medium.conducts and ("diffusion" in given or given["correlation"] is not None):
        other = "diffusion" if "diffusion" in given else "correlation"
        raise InputError(f"{other} cannot go with conductivity: give k for ∇·(k∇u), or A for A:∇²u")
    on_axis = radial.on_axis if radial and radial.axis > 0 else None
    walls = Boundary(given["boundary"], dim, variables, on_axis)
    sources = read_point_sources(given["point_sources"], dim, variables)
    infinity = read_infinity(fixed("infinity", given["infinity"], named), domain, medium, radial)
    if infinity is not None and region is None:
        region = default_region(domain, medium, sources, len(walls.parts))
    follows = "u" in medium.reads("conductivity") | medium.reads("capacity")
    if follows or any(part.radiates for part in walls.parts):
        ranges = ranges_of(parameters)
        level = typical_value(domain, walls, initial, infinity, ranges)
        level = sound_level(level, domain, medium, ranges) if follows and horizon else level
        medium.level = walls.level = level
    return {
        "domain": domain,
        "boundary": walls,
        "horizon": horizon,
        "initial": initial,
        "region": _region(region, domain),
        "singular_points": _singular_points(given["singular_points"], dim),
        "name": None if given["name"] is None else str(given["name"]),
        "medium": medium,
        "point_sources": sources,
        "infinity": infinity,
        "parameters": parameters,
        "tables": dict(setting.tables),
        "periodic": read_periodic(given["periodic"], domain),
        "coordinates": radial,
        "decisions": decisions or None,
        **{key: optional(key) for key in ("exact", "obstacle", "guess")},
        **read_normalize(given["normalize"], named, dim),
        **medium.lowered(),
    }


def _system_parts(system: System, parts: dict[str, Any]) -> dict[str, Any]:
    """Its data go where the survey looks. Those of a wall join the part that stands in for it."""
    walls, number = parts["boundary"].parts, 0
    for part in system.parts:
        own = walls[-1 if part.where is None else number].fields
        number += part.where is not None
        for field in known_fields(system, part.label, chain(*part.rows.values())):
            own[f"datum {len(own)}"] = field
    inside = known_fields(system, "equations", system.stated)
    initial = known_fields(system, "time: initial", system.initial.values())
    return {"system": system, "surveyed": (inside, initial)}


def _region(given: Any, domain: Domain) -> Domain | Tensor | None:
    """A bounded domain, or one point [1, d]."""
    if given is None:
        return None
    if domain.bounded:
        raise InputError("region is for unbounded domains; remove it, as all of this one is solved")
    if isinstance(given, Mapping) and list(given) == ["point"]:
        return as_vector("region: point", given["point"], domain.dim)[None]
    if not isinstance(given, Domain) or not given.bounded or given.dim != domain.dim:
        raise InputError(f"region must be a bounded domain in {domain.dim} dimensions, or a point")
    return given


def _singular_points(given: Any, dim: int) -> Tensor:
    if given is not None and not isinstance(given, Iterable):
        given = [given]
    points = [] if given is None else [as_vector("each of singular_points", p, None) for p in given]
    if points and (dim != 2 or any(len(point) != 2 for point in points)):
        raise InputError("singular_points is a list of [x, y] points, for 2-D problems")
    return torch.stack(points) if points else torch.zeros(0, 2, dtype=torch.float64, device="cpu")
