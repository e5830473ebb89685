"""Find where a step's picture of one flat wall with one condition breaks down."""

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.vectors import nearest
from fktorch.problems.curve import find_curve
from fktorch.problems.walls import Walls
from fktorch.randomness import make_generator

_MOST = 256
#: A wall that turns by fewer radians is as good as flat, like those of a finely drawn curve.
_BLUNT = 0.1


def find_junctions(walls: Walls) -> Tensor:
    """[M, d] boundary points where absorbing meets reflecting and, in 2-D, sharp corners.

    Above 2-D the junctions are curves, and these are points along them.
    """
    dim, domain = walls.support.dim, walls.support.domain
    state = walls.sample(4096, make_generator(0, "junctions"))
    if not walls.boundary.reflects or not 2 <= dim <= 3:
        return state[:0, :dim]
    absorbing = walls.condition(state).absorbing
    one, other = state[absorbing], state[~absorbing]
    found = [state[:0, :dim]]
    if len(one) and len(other):
        gap, partner = nearest(one[:, :dim], other[:, :dim])
        rows = gap.argsort()[:_MOST]
        one, other = one[rows], other[partner[rows]]
        for _ in range(24):
            middle = (one + other) / 2
            middle[:, :dim] = domain.project(middle[:, :dim]).point
            side = walls.condition(middle).absorbing[:, None]
            one, other = torch.where(side, middle, one), torch.where(side, other, middle)
        x = one[:, :dim]
        met = (x - other[:, :dim]).norm(dim=1) < 1e-4
        if isinstance(domain, Box):
            # A box tests each face by itself, so its edges need no help.
            met &= (domain.walls(x) > -1e-4).sum(1) < 2
        found.append(x[met])
    if dim == 2 and not isinstance(domain, Box):
        found.append(_corners(walls))
    points = torch.cat(found)
    repeated = (torch.cdist(points, points) < 1e-4).tril(-1).any(1)
    return points[~repeated]


def _corners(walls: Walls) -> Tensor:
    """[M, 2] the sharpest corners of the outline."""
    domain = walls.support.domain
    curve = find_curve(domain) if domain.bounded and not walls.support.frame.periodic else None
    if curve is None:
        return walls.support.probes[:0, :2]
    turn = (curve.outline.angle - torch.pi).abs()
    rows = (curve.corner & (turn > _BLUNT)).nonzero()[:, 0]
    return curve.outline.end[rows[turn[rows].argsort(descending=True, stable=True)[:_MOST]]]
