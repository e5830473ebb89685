"""Values at a lattice's nodes that stand for a function with kinks and jumps between them."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.estimators.lattice.grid import Grid
from fktorch.models.lattice import around
from fktorch.randomness import sobol

#: By dimension, the points that are read in a rough cell.
_POINTS = (512, 128, 32)
#: So many layers of cells are mended at most.
_LAYERS = 12


def correction(grid: Grid, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """[T] to add to a function's `values` [T], so that they keep its mass and first moments.

    Without it, the error would be of the first order at a jump, and would swing at a kink with that
    kink's place in its cell. For a smooth function this is 0, so many dates add no diffusion.
    """
    strides, dim = grid.inner.new_tensor(grid.strides), grid.dim
    corners = torch.cartesian_prod(*[strides.new_tensor([0, 1])] * dim).view(-1, dim) @ strides
    cells = grid.inner[grid.inside[grid.inner[:, None] + corners].all(1)]
    low, high = grid.x[cells], grid.x[cells + corners[-1]]

    def misfit(x: Tensor) -> Tensor:
        index, weight = around(grid.nodes, x, 4)
        return function(x) - (values[index] * weight).sum(1)

    found = torch.zeros_like(values)
    if not len(cells):
        return found
    middle = misfit(low.lerp(high, 0.47)).abs()
    size = values[cells[:, None] + corners].abs().amax(1) + values[grid.inner].abs().median()
    worst = (
        (middle / size)
        .nan_to_num(0)
        .topk(min(len(cells), round(_LAYERS * len(cells) ** (1 - 1 / dim))))
    )
    rough = worst.indices[worst.values > max(1e-10, 1e-4 * float(worst.values[0]))]
    count = _POINTS[dim - 1]
    shares = ((sobol(0, count, dim) * count).floor() + 0.5) / count
    for part in rough.split(2**16 // count) if len(rough) else ():
        x = low[part, None].lerp(high[part, None], shares).flatten(0, 1)
        index, weight = around(grid.nodes, x, 2)
        mass = misfit(x) * (high - low)[part].prod(1).repeat_interleave(count) / count
        found.index_add_(0, index.flatten(), (weight * mass[:, None]).flatten())
    found[grid.inner] /= grid.gaps.mean(0).prod(1)
    return found
