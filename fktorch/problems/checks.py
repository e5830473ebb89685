"""Refuse a problem that is ill-posed or badly stated, before any time is spent on it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.geometry.box import Box
from fktorch.geometry.faces.finding import has_triangles
from fktorch.geometry.periodic import Periodic
from fktorch.geometry.vectors import format_point
from fktorch.problems.decision_checks import check_decisions
from fktorch.problems.faces import on_faces
from fktorch.problems.far_search import far_walls, has_far_walls
from fktorch.problems.fields import stand_ins
from fktorch.problems.normalize import check_normalize, is_homogeneous
from fktorch.problems.periodic import check_faces
from fktorch.problems.scaled import DECISIONS, TERMS, ScaledProblem
from fktorch.problems.scraps import warn_of_scraps
from fktorch.problems.singularities import named_points
from fktorch.problems.system_checks import check_system
from fktorch.randomness import make_generator, normal, uniform

#: A distance, in the sizes of a problem, at which no feature of it is left.
_FAR = 1e4


def checked(scaled: ScaledProblem) -> ScaledProblem:
    """Return `scaled`, once every term has been evaluated where it applies."""
    problem = scaled.statement
    if isinstance(scaled.domain, Periodic):
        check_faces(scaled.domain, scaled.frame)
    warn_of_scraps(scaled)
    if problem.system is not None:
        check_system(scaled)
        return scaled
    # More points than d, so that a callable's [d] cannot pass for [N].
    x, t = scaled.support.user(scaled.probes[: 258 if scaled.dim == 257 else 257])
    known = {"t": t, "u": x.new_ones(len(x)), "grad": torch.ones_like(x)}
    problem.forcing(x, check=not problem.nonlinear, **known)
    for field in filter(None, [problem.drift, problem.initial, problem.obstacle, problem.exact]):
        field(x, t=t)
    if problem.guess is not None:
        problem.guess(x, t=t)
    volatility = problem.diffusion(x, t)
    check_decisions(scaled)
    if not (volatility.deviation.any() or problem.decisions) and problem.drift.is_zero:
        raise InputError("diffusion is 0 everywhere and there is no drift, so nothing moves")
    absorption = problem.absorption(x, t=t)

    speed = float(problem.drift(x, t=t).abs().max())
    _check_materials(scaled)
    _check_point_sources(scaled)
    anchored = _check_boundary(scaled, float(volatility.deviation.max()) ** 2, speed)
    anchored |= problem.infinity is not None or any(p.radiates for p in problem.boundary.parts)
    anchored |= problem.medium.absorbs_by_material
    anchored |= "u" in problem.forcing.reads | problem.medium.reads("source")
    anchored |= problem.normalize is not None or is_homogeneous(problem)
    if not scaled.timed and not anchored and not (absorption > 0).any():
        raise InputError(
            "the problem is ill-posed: with only flux conditions or periods, no absorption and no "
            "time, u is fixed only up to a constant, if at all. Add `normalize`, as in {mean: 0}, "
            "or give a `value` or `robin` on some part"
        )
    check_normalize(scaled)
    _check_potential(scaled)
    _check_spikes(scaled)
    _check_diffusion(scaled)
    _check_obstacle(scaled)
    _check_ranges(scaled)
    if problem.infinity is None and _escapes(scaled):
        raise InputError(
            "the problem is ill-posed: walkers escape to infinity, where u has no value; "
            "give `infinity`, or bound the domain far away, with a value there"
        )
    if problem.dim > 3 or problem.point_sources or problem.has_far_field:  # Else a fit checks it.
        warn_if_endless(scaled)
    named_points(scaled.walls)  # refuses any that are off the boundary
    return scaled


def warn_if_endless(scaled: ScaledProblem) -> None:
    """If walks may earn without bound. Between two faces of a box they end soon."""
    problem, absorption = scaled.statement, scaled.discount(scaled.probes)
    confined = problem.domain.bounded or (
        isinstance(problem.domain, Box) and problem.domain.thickness < math.inf
    )
    far = problem.medium.forcing, problem.medium.materials[-1].fields["source"]
    if not (scaled.timed or confined or absorption.any() or all(f.is_zero for f in far)):
        warn(
            "the domain is unbounded and nothing absorbs, so walks have a finite mean and variance "
            "only if the forcing fades fast enough. That is not checked; otherwise values and "
            "standard errors mean nothing"
        )


def _check_materials(scaled: ScaledProblem) -> None:
    """Each must hold some of the domain, and have sound properties there."""
    problem, generator = scaled.statement, make_generator(0, "materials")
    everywhere = scaled.support.user(scaled.probes)[0]
    for number, (shape, _) in enumerate(problem.medium.materials):
        if shape is None:
            return
        low, high = shape.low.maximum(problem.domain.low), shape.high.minimum(problem.domain.high)
        low, high = (
            low.where(low.isfinite(), high.minimum(scaled.frame.high) - scaled.frame.scale),
            high.where(high.isfinite(), low.maximum(scaled.frame.low) + scaled.frame.scale),
        )
        tries = [low + (high - low) * uniform(generator, 2**15 // scaled.dim + 1, scaled.dim)]
        x = torch.cat(
            [*tries, everywhere, shape.sample(4096, generator) if shape.bounded else tries[0]]
        )
        x = x[problem.domain.distance(x).maximum(shape.distance(x)) < -problem.medium.tolerance]
        if not len(x):
            raise InputError(
                f"materials[{number}] lies wholly outside the domain; check its place and units"
            )
        x = x[problem.medium.which(x) == number][:257]
        if not len(x):
            raise InputError(
                f"materials[{number}] is wholly covered by earlier ones, which win; put it first"
            )
        _, t = scaled.support.user(scaled.support.at_any_time(x, generator))
        problem.diffusion(x, t)
        problem.absorption(x, t=t)
        problem.forcing(x, check=not problem.nonlinear, t=t, u=x[:, 0] * 0 + 1, grad=x * 0 + 1)


def _check_point_sources(scaled: ScaledProblem) -> None:
    problem = scaled.statement
    for number, (at, _) in enumerate(problem.point_sources):
        gap = float(problem.domain.distance(at[None]))
        if gap > -1e-6 * scaled.frame.scale:
            where = "outside the domain" if gap > 1e-6 * scaled.frame.scale else "on the boundary"
            raise InputError(
                f"point_sources[{number}]: at {format_point(at)} is {where}; move it inside, or "
                "give a small part of the wall a `flux`"
            )
    if problem.point_sources and problem.coordinates:
        raise InputError(
            "point_sources cannot go with coordinates; give a small material a `source` instead"
        )
    follows = problem.medium.reads("conductivity") & {"u", "grad"}
    if problem.point_sources and follows and scaled.dim > 1:
        raise InputError(
            "point_sources make u infinite, where a conductivity that depends on u has no value; "
            "give a small material a `source` instead"
        )


def _check_diffusion(scaled: ScaledProblem) -> None:
    # One that comes from an SDE's volatility is meant as it stands.
    statement = scaled.statement
    if not (statement.medium.conducts or statement.decisions) and scaled.conductivity_jumps:
        warn(
            "diffusion jumps, but it is the A of A:∇²u, which keeps ∇u continuous across the jump. "
            "If you mean k as in ∇·(k∇u), this is another equation: give `conductivity` instead, "
            "best with `materials`"
        )


def _check_potential(scaled: ScaledProblem) -> None:
    """Its gradient would miss a jump. Across a periodic face, one is a tilt, and is meant."""
    potential = scaled.statement.medium.potential
    if potential is None:
        return
    if any(map(scaled.survey.jumps, scaled.survey.data_of([potential]))):
        raise InputError(
            "potential jumps, and its gradient does not show that; smooth the step, as with tanh"
        )


def _check_spikes(scaled: ScaledProblem) -> None:
    x, t = scaled.support.user(scaled.probes)
    for leaf in (leaf for field in scaled.statement.medium.fields() for leaf in field.sources()):
        if leaf.formula is not None and leaf.formula.tolerances:
            time, ranged = leaf.unpacked(t)
            if leaf.formula.has_spike(x, {"t": time, **stand_ins(x), **ranged}):
                raise InputError(
                    f"{leaf.name} acts only where an `==` holds, at one instant or on a surface, "
                    "and so does nothing; give it a short span, as in abs(t - 0.5) < 0.001"
                )


def _check_obstacle(scaled: ScaledProblem) -> None:
    problem = scaled.statement
    if problem.obstacle is None:
        return
    rough = [term for term in scaled.rough_terms if term not in map(TERMS.get, DECISIONS)]
    if rough:
        raise InputError(f"obstacle cannot go with {rough[0]}")
    pairs, size = [], float(scaled.obstacle(scaled.probes).abs().max())
    walls = scaled.walls.probes[:2048]
    if len(walls):
        held, data, _ = problem.boundary(*scaled.walls.user(walls), lenient=True)
        pairs.append(("boundary", walls[held], data[held]))
    if problem.initial is not None:
        early = scaled.probes.clone()
        scaled.frame.time(early).zero_()
        x, t = scaled.support.user(early)
        pairs.append(("initial", early, problem.initial(x, t=t)))
    for kind, state, values in pairs:
        if len(state) and (excess := scaled.obstacle(state) - values).max() > 1e-6 * size:
            where = format_point(scaled.support.user(state)[0][excess.argmax()])
            warn(
                f"obstacle is above the {kind} value at {where}; wherever it is, it takes that "
                "value's place"
            )


def _check_ranges(scaled: ScaledProblem) -> None:
    fields = [*scaled.statement.fields(), *scaled.dynamics.decisions.fields()]
    read = frozenset().union(*(field.reads for field in fields))
    unused = [name for name in scaled.frame.ranges if name not in read]
    if unused:
        warn(f"no formula or callable names the parameter {unused[0]}, so u does not depend on it")


def _check_boundary(scaled: ScaledProblem, variance: float, speed: float) -> bool:
    """Whether any part of the boundary fixes the level of u.

    `variance` and `speed` are the sizes of the diffusion and the drift inside.
    """
    problem, boundary = scaled.statement, scaled.statement.boundary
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
        reached = reached & ~boundary.is_exempt(at)
        if reached.any():
            raise boundary.uncovered(at[reached][0])
    condition = scaled.walls.condition(state)
    return anchored or bool(condition.absorbing.any() or condition.robin.any())


def _find_parts(scaled: ScaledProblem, state: Tensor, missing: set[int]) -> bool:
    """Look further for the parts that apply at none of `state`; whether one fixes u's level."""
    domain, boundary = scaled.statement.domain, scaled.statement.boundary
    parts, tried = [boundary.parts[number] for number in missing], len(state)
    for found in _unusual_walls(scaled, state) if missing else ():
        missing = missing - set(boundary.which(*scaled.walls.user(found)).tolist())
        tried += len(found)
        if not missing:
            break
    for number in sorted(missing):
        where = boundary.parts[number].fields.get("where")
        message = f"{boundary.parts[number].label} applies nowhere: " + (
            "earlier parts take all of its faces"
            if on_faces(where)
            else f"at none of {tried} boundary points does its `where` hold before an earlier "
            "part's does"
        )
        message += ", and periodic faces are no boundary" if scaled.frame.periodic else ""
        message += ", and the axis is no boundary" if boundary.exempt else ""
        if where is not None and not on_faces(where) and has_triangles(domain):
            message += "; to pick a whole face, give `near` or a `face` from `fktorch faces`"
        if domain.bounded or isinstance(domain, Box):
            raise InputError(message)
        # No search covers all of an unbounded combination.
        warn(message)
    return any(part.anchors for part in parts)


def _unusual_walls(scaled: ScaledProblem, state: Tensor) -> Iterator[Tensor]:
    yield from far_walls(scaled, state)
    yield from (spot.center[None] for spot in scaled.survey.spots if spot.datum.on_wall)


def _absorbs_far_away(scaled: ScaledProblem) -> bool:
    """Whether walks end there, in some direction, in less time than they take to get further."""
    medium, frame = scaled.statement.medium, scaled.frame
    ways = normal(make_generator(0, "far"), 256, scaled.dim)
    state = frame.moved(scaled.probes[:1].expand(256, -1), _FAR * ways)
    x, t = scaled.support.user(state[scaled.domain.distance(_FAR * ways) < 0])
    rates = medium.materials[-1].fields["absorption"](x, check=False, t=t)
    shapes = (m for m in medium.materials[:-1] if m.domain and not m.domain.bounded)
    spreading = float(medium.conductivity(*scaled.support.user(scaled.probes[:1])).max())
    ends = not (rates * (_FAR * frame.scale) ** 2 < 1e-2 * spreading).all()
    return ends or any(not m.fields["absorption"].is_zero for m in shapes)


def _escapes(scaled: ScaledProblem) -> bool:
    """Whether steady walks can go on for ever, as they can around an obstacle from 3-D on."""
    problem, medium = scaled.statement, scaled.statement.medium
    if problem.true_dim < 3 or scaled.timed or problem.domain.bounded or problem.nonlinear:
        return False
    free = medium.drift.is_zero and not _absorbs_far_away(scaled)
    if medium.conducts:
        # No bounded material can hold back a walker that is far from it.
        far = [fields for shape, fields in medium.materials if shape is None or not shape.bounded]
        spreads = all(fields["conductivity"].constant is not None for fields in far)
    else:
        volatility = medium.diffusion.constant
        spreads = volatility is not None and bool(volatility.deviation.all())
    if problem.coordinates:  # The axis is no wall.
        return free and spreads and bool((problem.domain.high - problem.domain.low).isinf().all())
    return free and spreads and (not has_far_walls(scaled) or _are_sealed_far_away(scaled))


def _are_sealed_far_away(scaled: ScaledProblem) -> bool:
    """Whether the far walls let nothing through, and leave three directions or more open."""
    domain = scaled.domain
    far = _FAR * normal(make_generator(0, "far"), 256, scaled.dim)
    point = domain.project(far).point
    point = point[point.norm(dim=1) > _FAR / 100]
    state = scaled.frame.moved(scaled.probes[:1].expand(len(point), -1), point)
    held, _, robin = scaled.statement.boundary(*scaled.walls.user(state), lenient=True)
    roomy = (domain.distance(far) < -_FAR / 100).any()
    return bool(roomy and len(point) and not (held.any() or robin.any()))
