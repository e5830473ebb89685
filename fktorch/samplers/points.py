"""The record of rows that are no steps: states at which an equation is to hold."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.geometry.vectors import nearest
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import local_lengths

#: A flux's misfit counts as the change in u over this share of a length.
FLUX_DEPTH = 0.2


class Points(NamedTuple):
    """B float64 states, in the walkers' coordinates."""

    state: Tensor  # [B, D]
    weight: Tensor  # [B]     the factor on each one's residuals
    lengths: Tensor  # [B, D]  over which the model may change there
    normal: Tensor | None = None  # [B, D]  out of the boundary, or across a facet
    #: [B, D] on a facet, the same place as its other side sees it. A jet is then that of the jump.
    twin: Tensor | None = None
    #: [B, 1], or [B, 2] with twins: the element whose polynomial each side reads.
    cells: Tensor | None = None

    def take(self, rows: Tensor | slice) -> "Points":
        return Points._make(None if field is None else field[rows] for field in self)

    def to(self, device: torch.device) -> "Points":
        return Points._make(None if field is None else field.to(device) for field in self)

    def weighted(self, factor: Tensor | float | None) -> "Points":
        return self if factor is None else self._replace(weight=self.weight * factor)


def interior_points(scaled: ScaledProblem, state: Tensor) -> Points:
    """These states [B, D], for a model that changes over the lengths of the domain."""
    lengths = pad(local_lengths(scaled), (0, state.shape[1] - scaled.dim), value=1.0)
    state = state.double()
    return Points(state, torch.ones_like(state[:, 0]), lengths.to(state).expand_as(state))


def boundary_points(scaled: ScaledProblem, state: Tensor, lengths: Tensor | None = None) -> Points:
    """These states [B, D] of the boundary or of time 0. Normals are given if a flux needs them."""
    points = interior_points(scaled, state)
    if not scaled.walls.reflects:
        return points if lengths is None else points._replace(lengths=lengths)
    x = scaled.frame.position(state)
    outward = scaled.domain.project(x).normal
    if lengths is None:
        depth = shortened(scaled, x, outward, usual_depth(scaled, x)).clamp_min(1e-10)
        lengths = (depth / FLUX_DEPTH)[:, None].expand_as(state)
    return points._replace(lengths=lengths, normal=pad(outward, (0, state.shape[1] - scaled.dim)))


def usual_depth(scaled: ScaledProblem, x: Tensor) -> Tensor:
    """[B] how far inside a flux at the boundary positions [B, d] is felt."""
    return (nearest(x, scaled.singular_points)[0] / 2).clamp_max(FLUX_DEPTH * scaled.thickness)


def shortened(scaled: ScaledProblem, x: Tensor, outward: Tensor, depth: Tensor) -> Tensor:
    """The depths [B], halved until they do not reach the other side of a thin part."""
    for _ in range(12):
        cramped = scaled.domain.distance(x - depth[:, None] * outward) > -depth / 3
        if not cramped.any():
            break
        depth = torch.where(cramped, depth / 2, depth)
    return depth
