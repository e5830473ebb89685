"""Problems whose u is fixed only up to a constant or a factor, or is 0."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from fktorch.errors import InputError, plain, warn
from fktorch.geometry.vectors import as_vector
from fktorch.problems.extent import margin
from fktorch.problems.fields import fixed
from fktorch.problems.parameters import Variables
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.statement import Statement

#: The keys of a boundary part that do not multiply u.
WALL_DATA = ("value", "flux", "ambient")


def read_normalize(given: Any, variables: Variables, dim: int) -> dict[str, Any]:
    """The `normalize` and the `anchor` of a `Statement`."""
    if given is None:
        return {"normalize": None}
    keys = set(given) if isinstance(given, Mapping) else None
    if keys not in ({"mean"}, {"integral"}, {"at", "value"}):
        raise InputError(
            "normalize must have one key, as in {mean: 0} or {integral: 1}, or be "
            "{at: [0, 0], value: 0}"
        )
    kind = max(given)
    value = plain(fixed(f"normalize: {kind}", given[kind], variables))
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"normalize: {kind} must be a finite number, not {value!r:.40}")
    if kind != "value":
        return {"normalize": (kind, float(value))}
    at = as_vector("normalize: at", fixed("normalize: at", given["at"], variables), dim)
    return {"normalize": ("mean", 0.0), "anchor": (at, float(value))}


def is_homogeneous(statement: Statement) -> bool:
    """Whether it is linear and all its data are stated as 0, so that u = 0 solves it."""
    data = [statement.forcing, statement.initial, *(q for _, q in statement.point_sources)]
    data += [part.fields.get(key) for part in statement.boundary.parts for key in WALL_DATA]
    if statement.obstacle is not None or statement.infinity or statement.conducts_nonlinearly:
        return False
    if statement.system is not None or statement.decisions:
        return False
    return all(field is None or field.is_zero for field in data)


def keeps_constants(scaled: ScaledProblem) -> bool:
    """Whether nothing ends a walk or changes its weight, so that any constant may be added to u."""
    statement = scaled.statement
    if scaled.timed or statement.infinity is not None or scaled.discount(scaled.probes).any():
        return False
    if statement.medium.absorbs_by_material:
        return False
    if any(part.absorbing or part.radiates for part in statement.boundary.parts):
        return False
    return not (
        len(scaled.walls.probes) and scaled.walls.condition(scaled.walls.probes).robin.any()
    )


def check_normalize(scaled: ScaledProblem) -> None:
    """Refuse it for a problem that leaves no constant or factor free."""
    statement = scaled.statement
    if statement.normalize is None:
        return
    kind, value = statement.normalize
    if scaled.timed:
        raise InputError("normalize cannot go with time: the initial value fixes u; remove one")
    if not statement.linear or statement.conducts_nonlinearly:
        raise InputError("normalize needs a linear problem, with no obstacle and no term in u")
    density = kind == "integral" and scaled.amplifies and is_homogeneous(statement)
    if not (statement.domain.bounded or (density and scaled.dim <= 3)):
        raise InputError(f"normalize needs a bounded domain to take the {kind} over; use a box")
    if statement.anchor is not None:
        gap = statement.domain.distance(statement.anchor[0][None])
        if gap > margin(statement.domain, scaled.frame):
            raise InputError("normalize: at lies outside the domain")
        if scaled.amplifies and not is_homogeneous(statement):
            raise InputError("normalize: at cannot go with sources in a density; give its integral")
        value = statement.anchor[1]
    if keeps_constants(scaled):
        return
    if not scaled.amplifies:
        raise InputError(
            "normalize is for a u that is fixed only up to a constant or a factor, but a `value`, "
            "`robin`, `convection` or absorption already fixes this one; remove it"
        )
    if is_homogeneous(statement) and not value:
        raise InputError(f"normalize: only u = 0 has the {kind} 0 here; give another, such as 1")


def check_has_solution(scaled: ScaledProblem) -> None:
    """Speak of a problem that may be stated, for `eigen`, but has no one solution other than 0."""
    statement = scaled.statement
    if statement.normalize or not is_homogeneous(statement):
        return
    remedy = (
        "Add `normalize`, as in {integral: 1}, for a density or another u that is fixed only up "
        "to a constant or a factor, or use `eigen` for the modes"
    )
    if keeps_constants(scaled) and statement.domain.bounded:
        raise InputError(f"the problem is ill-posed: every constant solves it. {remedy}")
    warn(f"all the problem's data are 0, so its solution is 0. {remedy}")


def unbalanced(imbalance: float, volume: float) -> InputError:
    """The error for sources that give this much more than is taken away."""
    return InputError(
        f"the sources do not balance, so there is no steady solution: the imbalance, of source and "
        f"flux over forcing, is {imbalance:.4g}. Adding {imbalance / volume:.4g} to the forcing "
        "everywhere would balance them"
    )


def not_free(rate: float) -> InputError:
    """The error for an equation that is off by this multiple of u."""
    return InputError(
        f"normalize: the equation has no such solution; it is off by about {rate:.3g}·u. For a "
        "density, the absorption and `robin` must match the drift. `eigen` gives the lowest "
        "eigenvalue, which must be 0"
    )
