"""Find where a step's picture of one flat wall with one condition breaks down."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.vectors import nearest
from fktorch.problems.trace import find_trace
from fktorch.randomness import make_generator

if TYPE_CHECKING:
    from fktorch.problems.scaled import ScaledProblem

_MOST = 256
#: A wall that turns by fewer radians is as good as flat, like those of a finely drawn curve.
_BLUNT = 0.1


def find_junctions(scaled: "ScaledProblem") -> Tensor:
    """[M, d] boundary points where absorbing meets reflecting and, in 2-D, sharp corners.

    Above 2-D the junctions are curves, and these are points along them.
    """
    dim, domain = scaled.dim, scaled.domain
    state = scaled.sample_walls(4096, make_generator(0, "junctions"))
    if not scaled.problem.boundary.reflects or not 2 <= dim <= 3:
        return state[:0, :dim]
    absorbing = scaled.condition(state).absorbing
    one, other = state[absorbing], state[~absorbing]
    found = [state[:0, :dim]]
    if len(one) and len(other):
        gap, partner = nearest(one[:, :dim], other[:, :dim])
        rows = gap.argsort()[:_MOST]
        one, other = one[rows], other[partner[rows]]
        for _ in range(24):
            middle = (one + other) / 2
            middle[:, :dim] = domain.project(middle[:, :dim]).point
            side = scaled.condition(middle).absorbing[:, None]
            one, other = torch.where(side, middle, one), torch.where(side, other, middle)
        x = one[:, :dim]
        met = (x - other[:, :dim]).norm(dim=1) < 1e-4
        if isinstance(domain, Box):
            # A box tests each face by itself, so its edges need no help.
            met &= (domain.walls(x) > -1e-4).sum(1) < 2
        found.append(x[met])
    if dim == 2 and not isinstance(domain, Box):
        found.append(_corners(scaled))
    points = torch.cat(found)
    repeated = (torch.cdist(points, points) < 1e-4).tril(-1).any(1)
    return points[~repeated]


def _corners(scaled: "ScaledProblem") -> Tensor:
    """[M, 2] the sharpest corners of the outline."""
    trace = find_trace(scaled.domain) if scaled.domain.bounded else None
    if trace is None:
        return scaled.probes[:0, :2]
    turn = (trace.outline.angle - torch.pi).abs()
    rows = (trace.corner & (turn > _BLUNT)).nonzero()[:, 0]
    return trace.outline.end[rows[turn[rows].argsort(descending=True, stable=True)[:_MOST]]]
