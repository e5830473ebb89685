"""Refuse a problem that is ill-posed or badly stated, before any time is spent on it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from fktorch.errors import InputError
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
    for field in filter(
        None,
        [
            problem.forcing,
            problem.diffusion.field,
            problem.drift,
            problem.absorption,
            problem.initial,
        ],
    ):
        field.remember(x, **known)

    anchored = _check_boundary(scaled, float(volatility.deviation.max()) ** 2)
    if not scaled.timed and not anchored and not (absorption > 0).any():
        raise InputError(
            "the problem is ill-posed: with only flux conditions, no absorption and no time, u is "
            "fixed only up to a constant, if at all. Give a `value` or `robin` on some part"
        )


def _check_boundary(scaled: "ScaledProblem", variance: float) -> bool:
    """Whether any part of the boundary fixes the level of u."""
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
        rows = (index == number).nonzero()[:16, 0]
        for field in part.fields.values():
            field.remember(x[rows], t=None if t is None else t[rows])
    if (index < 0).any():
        bare = state[index < 0][:1024]
        reached = _normal_variance(scaled, bare) > 1e-9 * variance
        if reached.any():
            raise boundary.uncovered(scaled.user(bare[reached])[0][0])
        boundary.lenient = True
    condition = problem.boundary(x, t)
    return bool(condition.absorbing.any() or condition.robin.any())


def _normal_variance(scaled: "ScaledProblem", state: Tensor) -> Tensor:
    normal = scaled.domain.project(state[:, : scaled.dim]).normal
    return scaled.problem.diffusion(*scaled.user(state)).along(normal)
