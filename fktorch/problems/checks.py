"""Refuse a problem that is ill-posed or badly stated, before any time is spent on it."""

import math
import warnings
from typing import TYPE_CHECKING

import torch

from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.problems.extent import rounding
from fktorch.randomness import make_generator

if TYPE_CHECKING:
    from fktorch.problems.scaled import ScaledProblem


def check_problem(scaled: "ScaledProblem") -> None:
    """Evaluate every term where it applies, and calibrate the comparisons in formulas."""
    problem = scaled.problem
    # More points than d, so that a callable's [d] cannot pass for [N].
    x, t = scaled.user(scaled.probes[: 258 if scaled.dim == 257 else 257])
    tolerance = rounding(problem.domain, scaled.frame)
    for field in [*problem.fields(), *filter(None, [problem.exact])]:
        field.calibrate(tolerance, x, t)
    known = {"t": t, "u": x.new_ones(len(x)), "grad": torch.ones_like(x)}
    problem.forcing(x, check=not problem.nonlinear, **known)
    for field in filter(None, [problem.drift, problem.initial, problem.exact]):
        field(x, t=t)
    volatility = problem.diffusion(x, t)
    if not volatility.deviation.any() and problem.drift.is_zero:
        raise InputError("diffusion is 0 everywhere and there is no drift, so nothing moves")
    absorption = problem.absorption(x, t=t)

    speed = float(problem.drift(x, t=t).abs().max())
    anchored = _check_boundary(scaled, float(volatility.deviation.max()) ** 2, speed)
    if not scaled.timed and not anchored and not (absorption > 0).any():
        raise InputError(
            "the problem is ill-posed: with only flux conditions, no absorption and no time, u is "
            "fixed only up to a constant, if at all. Give a `value` or `robin` on some part"
        )
    if not scaled.timed and (absorption < 0).any():
        _warn("absorption is negative", "it is weak enough")
    # Between two faces of a box a walk ends soon, however far the box extends along them.
    confined = problem.domain.bounded or (
        isinstance(problem.domain, Box) and problem.domain.thickness < math.inf
    )
    if not (scaled.timed or confined or absorption.any() or problem.forcing.is_zero):
        _warn("the domain is unbounded and nothing absorbs", "the forcing fades fast enough")


def _warn(cause: str, condition: str) -> None:
    warnings.warn(
        f"{cause}, so walks have a finite mean and variance only if {condition}. That is not "
        "checked; otherwise values and standard errors mean nothing",
        AccuracyWarning,
        stacklevel=2,
    )


def _check_boundary(scaled: "ScaledProblem", variance: float, speed: float) -> bool:
    """Whether any part of the boundary fixes the level of u.

    `variance` and `speed` are the sizes of the diffusion and the drift inside.
    """
    problem, boundary = scaled.problem, scaled.problem.boundary
    many = len(boundary.parts) > 1
    state = scaled.sample_walls(
        max(512, 2 ** (17 if many else 12) // scaled.dim) + 3, make_generator(0, "walls")
    )
    if not len(state):
        if boundary.parts:
            raise InputError(
                "the domain has no boundary, so `boundary` would be ignored; remove it"
            )
        return False
    x, t = scaled.user(state)
    index = boundary.which(x, t)
    for number, part in enumerate(boundary.parts):
        if not (index == number).any():
            raise InputError(
                f"{part.name} applies nowhere: at none of {len(x)} boundary points does its "
                "`where` hold before an earlier part's does"
            )
    if (index < 0).any():
        # A wall needs no condition if neither diffusion nor drift carries walkers through it.
        bare = state[index < 0][:1024]
        normal, (at, when) = scaled.domain.project(bare[:, : scaled.dim]).normal, scaled.user(bare)
        reached = problem.diffusion(at, when).along(normal) > 1e-9 * variance
        reached |= (problem.drift(at, t=when) * normal).sum(1) > 1e-9 * speed
        if reached.any():
            raise boundary.uncovered(at[reached][0])
        boundary.lenient = True
    condition = problem.boundary(x, t)
    return bool(condition.absorbing.any() or condition.robin.any())
