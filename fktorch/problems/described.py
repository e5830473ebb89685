"""A problem again, from the description that a checkpoint holds."""

import warnings
from typing import Any

from torch import Tensor

from fktorch.descriptions import holds_code
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.problems.problem import Problem

_TERMS = ("forcing", "drift", "absorption", "conductivity", "capacity", "source", "obstacle")
_OTHERS = (
    "diffusion",
    "correlation",
    "time",
    "point_sources",
    "infinity",
    "boundary",
    "parameters",
    "periodic",
    "potential",
    "normalize",
)


def has_callable(description: Any) -> bool:
    """Whether any part of it was Python code, which is not saved."""
    if isinstance(description, dict):
        return isinstance(description.get("callable", 0), Tensor | None) or any(
            map(has_callable, description.values())
        )
    return isinstance(description, list) and any(map(has_callable, description))


def from_description(
    described: dict[str, Any], domain: Domain, region: Any
) -> tuple[Problem, bool]:
    """The problem, and whether it is whole.

    If it had callables, all that is left is a stand-in with its shapes and the parts' names.
    """
    given = {key: described[key] for key in (*_TERMS, *_OTHERS) if described.get(key) is not None}
    materials = described.get("materials") or []
    whole = not has_callable([given, materials]) and not holds_code(materials)
    given["materials"] = [
        m | {"domain": build_domain(m["domain"])} for m in materials if not holds_code(m)
    ]
    if not whole:
        parts = [
            {key: p.get(key) for key in ("where", "name")} | {"value": 0} for p in given["boundary"]
        ]
        given = {
            "boundary": 0 if has_callable(parts) else parts,
            "materials": [{"domain": material["domain"]} for material in given["materials"]],
            "time": described["time"] and described["time"] | {"initial": 0},
            "infinity": described.get("infinity"),
            "parameters": described.get("parameters"),
            "periodic": described.get("periodic"),
            "absorption": float(described.get("infinity") is None),
        }
    if any(entry.get("conductivity") is not None for entry in (given, *given["materials"])):
        del given["diffusion"]
    with warnings.catch_warnings(action="ignore"):  # They were given when it was first stated.
        region = {"point": region} if isinstance(region, list) else region
        return Problem(domain, region=region, **given), whole
