"""The faces of a box towards which the diffusion across them fades as the distance does."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.problems.walls import Walls

_PROBES, _NEAR = 3, 1e-6


class Roots(NamedTuple):
    """R axes with a square-root diffusion, as Heston's variance has."""

    axes: Tensor  # [R]
    faces: Tensor  # [2, R]  where the low and the high one lie; infinite if it is no such face
    absorbing: Tensor  # [2, R]


def find_roots(walls: Walls) -> Roots | None:
    """A face that absorbs in some places and reflects in others does not count."""
    support, diffusion = walls.support, walls.statement.diffusion
    domain, dim = support.domain, support.dim
    if diffusion.constant is not None or not isinstance(domain, Box):
        return None
    bounds = torch.stack([domain.low, domain.high])
    found, absorbing = (torch.zeros_like(bounds, dtype=torch.bool) for _ in range(2))
    for side, axis in bounds.isfinite().nonzero().tolist():
        step = _NEAR * (1 - 2 * side) * float(support.frame.reach[axis])
        state = support.probes[:_PROBES].repeat(2, 1)
        state[:_PROBES, axis], state[_PROBES:, axis] = (
            bounds[side, axis] + n * step for n in (1, 4)
        )
        deviation = diffusion(*support.user(state)).deviation.expand(len(state), dim)[:, axis]
        if ((deviation[_PROBES:] / deviation[:_PROBES] - 2).abs() < 0.01).all():
            state = support.probes[:256].clone()
            state[:, axis] = bounds[side, axis]
            held = walls.condition(state).absorbing
            found[side, axis], absorbing[side, axis] = held.all() == held.any(), held.all()
    axes = found.any(0).nonzero()[:, 0]
    if not len(axes):
        return None
    far = bounds.new_tensor([[-torch.inf], [torch.inf]])
    return Roots(axes, bounds.where(found, far)[:, axes], absorbing[:, axes])
