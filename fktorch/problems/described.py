"""A problem again, from the description that a checkpoint holds."""

import inspect
import warnings
from typing import Any

from fktorch.descriptions import holds_code
from fktorch.formulas.tables.rows import rebuilt_tables
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.problems.problem import Problem

#: The arguments that are rebuilt or left out. A description holds the rest as `Problem` takes them.
_OTHERS = ("domain", "region", "materials", "exact", "singular_points", "name", "tables", "data")
_ARGUMENTS = [key for key in inspect.signature(Problem).parameters if key not in _OTHERS]


def from_description(
    described: dict[str, Any], domain: Domain, region: Any
) -> tuple[Problem, bool]:
    """The problem, and whether it is whole.

    If it had callables, all that is left is a stand-in with its shapes and the parts' names.
    """
    given = {key: described[key] for key in _ARGUMENTS if described.get(key) is not None}
    materials = described.get("materials") or []
    whole = not holds_code([given, materials])
    given["materials"] = [
        m | {"domain": build_domain(m["domain"])} for m in materials if not holds_code(m["domain"])
    ]
    if not whole:
        walls = given.get("boundary", [])
        if "equations" in given:  # whose parts are found by their own `where`
            walls = walls if isinstance(walls, list) else [walls]
            walls = [{"where": None}] if walls else []
        parts = [{key: p.get(key) for key in ("where", "name")} | {"value": 0} for p in walls]
        given = {
            "boundary": 0 if holds_code(parts) else parts,
            "materials": [{"domain": material["domain"]} for material in given["materials"]],
            "time": described["time"] and described["time"] | {"initial": 0},
            "infinity": described.get("infinity"),
            "parameters": described.get("parameters"),
            "periodic": described.get("periodic"),
            "coordinates": described.get("coordinates"),
            "absorption": float(described.get("infinity") is None),
        }
    given["tables"] = rebuilt_tables(described.get("tables"))
    if any(entry.get("conductivity") is not None for entry in (given, *given["materials"])):
        del given["diffusion"]
    given["materials"] = given["materials"] or None
    with warnings.catch_warnings(action="ignore"):  # They were given when it was first stated.
        region = {"point": region} if isinstance(region, list) else region
        return Problem(domain, region=region, **given), whole
