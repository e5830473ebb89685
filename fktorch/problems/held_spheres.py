"""Whether a problem's walls are spheres about its centre, on each of which u is one constant."""

import functools

import torch

from fktorch.geometry.ball import Ball, Shell
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import directions, make_generator

#: The most points of a sphere at which the boundary is read, and the most numbers in them.
_SAMPLES, _NUMBERS = 8192, 2**21


@functools.lru_cache(8)
def held_spheres(scaled: ScaledProblem) -> list[list[float]]:
    """The radius of each wall and u on it, from the innermost; or nothing, for other problems."""
    domain, parts = scaled.domain, scaled.statement.boundary.parts
    if scaled.timed or not isinstance(domain, Ball | Shell) or domain.center.norm() > 1e-12:
        return []
    if scaled.walls.reflects or any(part.fields["value"].constant is None for part in parts):
        return []
    values = {part.fields["value"].describe() for part in parts}
    # Samples may miss a small part, so there may be no more parts than walls.
    radii = [radius for radius in (domain.inner, domain.outer) if radius]
    if len(parts) > len(radii) or any(spot.datum.on_wall for spot in scaled.survey.places):
        return []
    found, generator = [], make_generator(0, "walls")
    count = min(_SAMPLES, _NUMBERS // scaled.dim)
    state = scaled.probes[torch.arange(count) % len(scaled.probes)]
    axes = torch.eye(min(scaled.dim, count // 4), scaled.dim).to(state)  # Caps lie about them.
    for radius in radii:
        ways = torch.cat([axes, -axes, directions(generator, count, scaled.dim)])
        place = radius * ways[:count]
        data = scaled.walls.condition(scaled.frame.moved(state, place)).data
        if (data != data[0]).any():
            return []
        found.append([radius, float(data[0])])
    return found if len({value for _, value in found}) == len(values) else []
