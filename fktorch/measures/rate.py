"""A committor's reaction rate, ∫ ∇u·A∇u e^−V ÷ ∫ capacity·e^−V (E and Vanden-Eijnden, 2006).

The second integral takes in the two states, where they are holes in the domain.
"""

import torch
from torch import Tensor

from fktorch.errors import warn
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.csg.domain import Difference
from fktorch.geometry.csg.tree import outer_and_holes
from fktorch.geometry.domain import Domain
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.vectors import format_point
from fktorch.measures.integrals import Integral, integrate
from fktorch.measures.nodes import Cover, Polytopal
from fktorch.measures.readings import Reader, Reading
from fktorch.problems.body import MOST_DIMENSIONS, body_of
from fktorch.problems.medium import applied
from fktorch.problems.periodic import jumps_at_faces
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.gibbs import Energy, cooled, potential_of, weighted
from fktorch.samplers.splitting import first_cuts

_REPLICAS = 8


def is_committor(scaled: ScaledProblem) -> bool:
    """Whether u is the chance that a reversible walk in a potential meets 1 before 0."""
    statement, medium, energy = scaled.statement, scaled.statement.medium, potential_of(scaled)
    others = statement.forcing, statement.absorption, medium.stated_drift
    if energy is None or scaled.timed or not all(field.is_zero for field in others):
        return False
    if statement.obstacle or statement.point_sources or not len(scaled.walls.probes):
        return False
    held, data, robin = scaled.walls.condition(scaled.walls.probes)
    if data[held].unique().tolist() != [0, 1] or data[~held].any() or robin.any():
        return False
    tilted = jumps_at_faces(energy, scaled.frame, scaled.domain, scaled.probes[:256])
    return not tilted and (medium.conducts or statement.diffusion.constant is not None)


def reaction_rate(
    scaled: ScaledProblem, cover: Cover, reader: Reader, floor: float
) -> tuple[float, float]:
    """The passages from 0 to 1 in a unit of time, and the error of that."""
    medium = scaled.statement.medium
    potential = medium.potential
    assert potential is not None
    whole = Problem(_with_states(scaled), boundary=0).scaled

    def energy(state: Tensor) -> Tensor:
        # Within a state it need not be finite.
        x = whole.frame.to_user(state)
        values = potential(x, check=False)
        values = values - medium.value("capacity", x).log()
        return values.nan_to_num(1e30, 1e30, 1e30)

    def flux(at: Reading) -> Tensor:
        return (applied(medium.conductivity(at.x, None), at.grad) * at.grad).sum(1)

    if scaled.dim <= MOST_DIMENSIONS:
        least = float(energy(whole.domain.sample(8192, make_generator(0, "rate"))).min())
        rate = Integral(lambda at, _: flux(at) * (least - potential(at.x)).exp(), sloped=True)
        value, error = integrate({"rate": rate}, cover, reader, floor)[0]["rate"]
        total, doubt = _partition_function(whole, lambda state: energy(state) - least)
        return value / total, (error + value * doubt / total) / total
    found = []
    for replica in range(_REPLICAS):
        state, weight = weighted(cooled(whole, energy, 4096, make_generator(replica, "rate")))
        x = whole.frame.to_user(state)
        inside = scaled.statement.domain.distance(x) < 0
        own, weight = reader(x[inside], True), weight / medium.value("capacity", x)
        changes = sum((flux(other) - flux(own)).abs() for other in reader.others(own, True, False))
        found.append(torch.stack([flux(own), changes]) @ weight[inside])  # type: ignore[list-item]
    rates, errors = torch.stack(found).T
    return float(rates.mean()), float(errors.mean() + 3 * rates.std() / _REPLICAS**0.5)


def _with_states(scaled: ScaledProblem) -> Domain:
    """The domain, with those of its holes filled whose walls hold u."""
    state = scaled.walls.probes
    x = scaled.walls.user(state[scaled.walls.condition(state).absorbing])[0]

    def is_state(hole: Domain) -> bool:
        return bool(hole.distance(x).abs().min() < 1e-6 * scaled.frame.scale)

    def filled(domain: Domain) -> Domain:
        first, holes = outer_and_holes(domain)
        if isinstance(first, Shell):
            holes = [Ball(first.center, first.inner), *holes]
            first = Ball(first.center, first.outer)
        elif isinstance(first, Polygon) and int((~(outline := first.outline()).hole).sum()) == 1:
            loops = sorted(
                zip(outline.hole.tolist(), outline.polylines(), strict=True),
                key=lambda pair: pair[0],
            )
            first, *inner = (Polygon(loop) for _, loop in loops)
            holes = [*inner, *holes]
        kept = [hole for hole in holes if not is_state(hole)]
        return Difference(first, *kept) if kept else first

    whole = filled(scaled.statement.domain)
    # A hole that meets a wall or a periodic face has a few of its points on that.
    beyond = whole.distance(x) > -1e-6 * scaled.frame.scale
    if beyond.double().mean() > 0.01:
        warn(
            f"rate leaves out the time spent beyond the wall at {format_point(x[beyond][0])}, and "
            "so may be too high; cut both states out of a larger domain, by a `difference`"
        )
    return whole


def _partition_function(scaled: ScaledProblem, energy: Energy) -> tuple[float, float]:
    """∫ e^−energy and its error, on polytopes that are cut until two rules agree."""
    cover: Polytopal | None = Polytopal(first_cuts(Dissection.whole(body_of(scaled)), 64, 300))
    while cover is not None:
        sums = [
            n.group.bincount(n.weight * (-energy(scaled.frame.to_state(n.x))).exp(), cover.groups)
            for n in cover.inside
        ]
        total, gaps = float(sums[0].sum()), (sums[0] - sums[1]).abs()
        cover = cover.finer(gaps) if gaps.sum() > 1e-7 * total else None
    return total, float(gaps.sum())
