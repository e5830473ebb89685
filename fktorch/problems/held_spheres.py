"""Whether a problem's walls are spheres about its centre, on each of which u is one constant."""

import functools

import torch

from fktorch.geometry.ball import Ball, Shell
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import directions, make_generator

#: The points of each sphere at which its part of the boundary is read.
_SAMPLES = 8192


@functools.lru_cache(8)
def held_spheres(scaled: ScaledProblem) -> list[list[float]]:
    """The radius of each wall and u on it, from the innermost; or nothing, for other problems."""
    domain, parts = scaled.domain, scaled.statement.boundary.parts
    if scaled.timed or not isinstance(domain, Ball | Shell) or domain.center.norm() > 1e-12:
        return []
    given = [part.fields["value"].constant if part.absorbing else None for part in parts]
    values = {float(value) for value in given if value is not None}
    if any(value is None for value in given):
        return []
    # Samples may miss a small part, so each wall may have only one.
    radii = [radius for radius in (domain.inner, domain.outer) if radius]
    if len(parts) > len(radii) or any(spot.datum.on_wall for spot in scaled.survey.places):
        return []
    found, generator = [], make_generator(0, "walls")
    state = scaled.probes[torch.arange(_SAMPLES) % len(scaled.probes)]
    for radius in radii:
        place = radius * directions(generator, _SAMPLES, scaled.dim)
        data = scaled.walls.condition(scaled.frame.moved(state, place)).data
        if (data != data[0]).any():
            return []
        found.append([radius, float(data[0])])
    return found if len({value for _, value in found}) == len(values) else []
