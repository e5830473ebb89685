"""The problem whose modes `eigen` finds: the stated operator and walls, with no data."""

from collections.abc import Mapping
from typing import Any

from fktorch.errors import InputError, warn
from fktorch.geometry.box import Box
from fktorch.geometry.csg.domain import Difference, Intersection
from fktorch.geometry.periodic import box_and_holes
from fktorch.problems.normalize import WALL_DATA
from fktorch.problems.problem import Problem, remade

#: The arguments, of `Problem` or of `from_sde`, that play no part.
_IDLE = (
    "forcing",
    "source",
    "point_sources",
    "time",
    "normalize",
    "exact",
    "infinity",
    "region",
    "guess",
)
_IDLE_IN_SDE = ("running", "payoff", "horizon")


def check_eigenproblem(problem: Problem) -> None:
    """Refuse an operator that is not linear or not one, and tell of the data that are left out."""
    medium, parts = problem.medium, problem.boundary.parts
    if problem.system is not None:
        raise InputError("eigen needs one real equation of the second order, and not a system")
    if problem.inference:
        raise InputError("eigen cannot find unknowns from `data`; give them as parameters")
    if problem.decisions:
        raise InputError(f"eigen cannot do a problem with {problem.decisions.named}")
    if problem.ranges:
        name = next(iter(problem.ranges))
        raise InputError(f"eigen needs one value for {name}: --set {name}=..., or problem.at()")
    if not problem.linear or problem.conducts_nonlinearly:
        raise InputError(
            "eigen needs a linear problem, with no obstacle and no term in u or grad; "
            "state c·u as `absorption`, and b·∇u as `drift`"
        )
    factors = [problem.diffusion.field, problem.drift, problem.absorption]
    factors += [f for part in parts for key, f in part.fields.items() if key not in WALL_DATA]
    moving = [f.name for f in factors + medium.fields_of("capacity") if "t" in f.reads]
    if moving:
        raise InputError(f"eigen needs terms that are constant in time, but {moving[0]} uses t")
    for field in (part.fields[key] for part in parts for key in WALL_DATA if key in part.fields):
        if not field.is_zero:
            raise InputError(
                f"eigen needs walls whose data are 0, but {field.name} is not the number 0"
            )
    unused = {
        "forcing": not medium.forcing.is_zero,
        "source": not all(field.is_zero for field in medium.fields_of("source")),
        "point_sources": bool(problem.point_sources),
    }
    names = [name for name, given in unused.items() if given]
    if names:
        warn(f"eigen leaves out {' and '.join(names)}, on which no mode depends")


def eigenproblem(problem: Problem, window: Box | None) -> Problem:
    """An unbounded domain is cut off at the `window`."""

    def change(given: dict[str, Any]) -> dict[str, Any]:
        given = {key: value for key, value in given.items() if key not in _IDLE + _IDLE_IN_SDE}
        materials = _listed(given.get("materials"))
        if materials:
            given["materials"] = [dict(material, source=None) for material in materials]
        return given if window is None else given | _cut_off(problem, given, window)

    return remade(problem, change, short=True)


def solved_by_mode(problem: Problem, eigenvalue: float) -> dict[str, Any]:
    """The description of the problem that a mode solves, whose absorption is c − λ·capacity."""
    described = problem.describe()
    entries = [*(described["materials"] or ()), described]
    for entry, material in zip(entries, problem.medium.materials, strict=True):
        own, capacity = (material.fields[key].describe() for key in ("absorption", "capacity"))
        if isinstance(own, dict) or isinstance(capacity, dict):
            entry["absorption"] = {"callable": None}
        else:
            entry["absorption"] = f"({own}) - ({eigenvalue!r}) * ({capacity})"
    return described


def _cut_off(problem: Problem, given: dict[str, Any], window: Box) -> dict[str, Any]:
    domain, faces = problem.domain, []
    low, high = window.low.maximum(domain.low), window.high.minimum(domain.high)
    for ends, own, sign in ((low, domain.low, "<="), (high, domain.high, ">=")):
        faces += [f"x{n + 1} {sign} {float(ends[n])!r}" for n in range(len(own)) if own[n].isinf()]
    cut: Any = Box(low, high)
    if problem.periodic or isinstance(domain, Box):
        holes = box_and_holes(domain)[1]
        cut = Difference(cut, *holes) if holes else cut
    else:
        cut = Intersection(cut, domain)
    parts = _listed(given.get("boundary"))
    parts = [part if isinstance(part, Mapping) else {"value": part} for part in parts]
    # Modes that only a drift holds in do not fade, and a value would bend them sharply.
    kind = "flux" if problem.absorption.is_zero and not problem.drift.is_zero else "value"
    return {"domain": cut, "boundary": [{"where": " or ".join(faces), kind: 0}, *parts]}


def _listed(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]
