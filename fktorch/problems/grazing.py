"""Faces that nothing diffuses across, and that a drift leaves in some places and enters in others.

Where it grazes such a face, as a particle does that arrives with no speed, u changes with the cube
root of the depth, and its residual has no finite mean square.
"""

import functools

from torch.nn.functional import one_hot

from fktorch.geometry.box import Box
from fktorch.problems.scaled import ScaledProblem


@functools.lru_cache(8)
def grazed_faces(scaled: ScaledProblem) -> list[list[float]]:
    """The axis and the scaled place of each that absorbs, in a steady problem above 3-D."""
    domain, statement, found = scaled.domain, scaled.statement, []
    if scaled.dim <= 3 or scaled.timed or scaled.frame.ranges or not statement.linear:
        return []
    if not isinstance(domain, Box) or statement.drift.constant is not None:
        return []
    for ends in (domain.low, domain.high):
        for axis in ends.isfinite().nonzero()[:, 0]:
            state = scaled.probes[:128].clone()
            state[:, axis] = ends[axis]
            normal = one_hot(axis, scaled.dim).to(state).expand_as(state)
            speed = scaled.velocity(state)[:, axis]
            grazed = scaled.is_idle(state, normal).all() and speed.min() < 0 < speed.max()
            if grazed and scaled.walls.condition(state).absorbing.any():
                found.append([int(axis), float(ends[axis])])
    return found
