"""Refuse a problem that is ill-posed or badly stated, before any time is spent on it."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.problems.far_search import far_walls, has_far_walls
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.singularities import named_points


def checked(scaled: ScaledProblem) -> ScaledProblem:
    """Return `scaled`, once every term has been evaluated where it applies."""
    problem = scaled.equation
    # More points than d, so that a callable's [d] cannot pass for [N].
    x, t = scaled.support.user(scaled.probes[: 258 if scaled.dim == 257 else 257])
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
    _check_diffusion(scaled)
    if _escapes(scaled):
        raise InputError(
            "the problem is ill-posed: walkers escape to infinity, where u has no value; "
            "bound the domain far away, with a value there"
        )
    # Between two faces of a box a walk ends soon, however far the box extends along them.
    confined = problem.domain.bounded or (
        isinstance(problem.domain, Box) and problem.domain.thickness < math.inf
    )
    if not (scaled.timed or confined or absorption.any() or problem.forcing.is_zero):
        warnings.warn(
            "the domain is unbounded and nothing absorbs, so walks have a finite mean and variance "
            "only if the forcing fades fast enough. That is not checked; otherwise values and "
            "standard errors mean nothing",
            AccuracyWarning,
            stacklevel=2,
        )
    named_points(scaled.walls)  # refuses any that are off the boundary
    return scaled


def _check_diffusion(scaled: ScaledProblem) -> None:
    # One that comes from an SDE's volatility is meant as it stands.
    own = scaled.equation.diffusion.field.leaves()
    if any(scaled.survey.jumps(datum) for datum in scaled.survey.varying if datum.field in own):
        warnings.warn(
            "diffusion jumps, but it is the A of A:∇²u, which keeps ∇u continuous across the jump. "
            "If you mean a `conductivity` k, as in ∇·(k∇u), this is another equation: smooth the "
            "jump over a thin layer, and give diffusion k and drift ∇k",
            AccuracyWarning,
            stacklevel=2,
        )


def _check_boundary(scaled: ScaledProblem, variance: float, speed: float) -> bool:
    """Whether any part of the boundary fixes the level of u.

    `variance` and `speed` are the sizes of the diffusion and the drift inside.
    """
    problem, boundary = scaled.equation, scaled.equation.boundary
    state, index = scaled.walls.probes, scaled.walls.parts
    if not len(state):
        if boundary.parts:
            raise InputError(
                "the domain has no boundary, so `boundary` would be ignored; remove it"
            )
        return False
    anchored = _find_parts(scaled, state, set(range(len(boundary.parts))) - set(index.tolist()))
    if (index < 0).any():
        # A wall needs no condition if neither diffusion nor drift carries walkers through it.
        bare = state[index < 0][:1024]
        outward = scaled.domain.project(bare[:, : scaled.dim]).normal
        at, when = scaled.walls.user(bare)
        reached = problem.diffusion(at, when).along(outward) > 1e-9 * variance
        reached |= (problem.drift(at, t=when) * outward).sum(1) > 1e-9 * speed
        if reached.any():
            raise boundary.uncovered(at[reached][0])
    condition = scaled.walls.condition(state)
    return anchored or bool(condition.absorbing.any() or condition.robin.any())


def _find_parts(scaled: ScaledProblem, state: Tensor, missing: set[int]) -> bool:
    """Look further for the parts that apply at none of `state`; whether one fixes u's level."""
    domain, boundary = scaled.equation.domain, scaled.equation.boundary
    parts, tried = [boundary.parts[number] for number in missing], len(state)
    for found in _unusual_walls(scaled, state) if missing else ():
        missing = missing - set(boundary.which(*scaled.walls.user(found)).tolist())
        tried += len(found)
        if not missing:
            break
    for number in sorted(missing):
        message = (
            f"{boundary.parts[number].name} applies nowhere: at none of {tried} boundary points "
            "does its `where` hold before an earlier part's does"
        )
        if domain.bounded or isinstance(domain, Box):
            raise InputError(message)
        # No search covers all of an unbounded combination.
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return any(part.anchors for part in parts)


def _unusual_walls(scaled: ScaledProblem, state: Tensor) -> Iterator[Tensor]:
    yield from far_walls(scaled, state)
    yield from (spot.center[None] for spot in scaled.survey.spots if spot.datum.on_wall)


def _escapes(scaled: ScaledProblem) -> bool:
    """Whether steady walks can go on for ever, as they can around an obstacle from 3-D on."""
    problem, volatility = scaled.equation, scaled.equation.diffusion.constant
    if scaled.dim < 3 or scaled.timed or problem.domain.bounded or problem.nonlinear:
        return False
    free = problem.drift.is_zero and problem.absorption.is_zero
    spreads = volatility is not None and bool(volatility.deviation.all())
    return free and spreads and not has_far_walls(scaled)
