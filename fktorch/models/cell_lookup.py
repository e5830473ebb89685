"""Find the polytope that holds a position."""

import itertools

import torch
from torch import Tensor

from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.partition import Partition
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import directions


def slabs_of(cells: Dissection) -> tuple[Tensor, float]:
    """[P, K, d + 2] directions, each with the least and greatest height of the polytope.

    Also the slack: how far a point of the domain may lie outside all the polytopes.
    """
    ways, body = directions(cells).unbind(1), cells.body
    slabs = [torch.cat([way, torch.stack(cells.extent(way), 1)], 1) for way in ways]
    return torch.stack(slabs, 1), 2 * body.step + 8 * body.tolerance + 4e-7


def cell_at(partition: Partition, slabs: Tensor, slack: float, x: Tensor, solid: Tensor) -> Tensor:
    """[N]. Where a cut is flush with a wall, the cell beyond may have a distant polytope."""
    if torch.compiler.is_compiling():
        return _nearest(partition, slabs, slack, x, solid)
    cell = partition(x, solid)
    rows = (_gap(slabs[cell], x) > 1e-12).nonzero()[:, 0]
    if len(rows):
        cell[rows] = _nearest(partition, slabs, slack, x[rows], solid[rows])
    return cell


def _nearest(partition: Partition, slabs: Tensor, slack: float, x: Tensor, solid: Tensor) -> Tensor:
    """[N] of the cells at each position and just beside it, the first that comes nearest."""
    signs = itertools.product(*[(size, -size) for size in (1, 1.3, 1.7)[: x.shape[1]]])
    shifts = slack * x.new_tensor([[0.0] * x.shape[1], *signs])
    places, count = x[:, None].expand(-1, shifts.shape[0], -1), shifts.shape[0]
    cells = partition((places + shifts).flatten(0, 1), solid.repeat_interleave(count))
    gaps = _gap(slabs[cells], places.flatten(0, 1)).view(-1, count)
    best = (gaps + 1e-12 * torch.arange(count, device=x.device)).argmin(1, keepdim=True)
    return cells.view(-1, count).gather(1, best)[:, 0]


def _gap(slabs: Tensor, x: Tensor) -> Tensor:
    """[N] how far each position lies outside its slabs [N, K, d + 2]."""
    heights = (slabs[..., :-2] @ x[..., None])[..., 0]
    return (slabs[..., -2] - heights).maximum(heights - slabs[..., -1]).amax(1).clamp_min(0)


def within(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Positions [N, d], kept to a window. One that rounding put past a wall keeps its gradient."""
    rounding = Mesh.rounding * (high - low)  # A mesh's is the coarsest.
    return x.clamp(low - rounding, high + rounding)
