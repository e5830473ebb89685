"""Where on an unbounded domain a mode could lie, and how fast it fades beyond."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.problems.medium import widened
from fktorch.problems.statement import Statement
from fktorch.randomness import make_generator, normal, uniform

#: The search reaches 2 to this power times as far as the window.
_DOUBLINGS = 7
_SLABS = 64


def far_wells(statement: Statement, window: Box, level: float) -> Tensor:
    """[M, d] the user's positions outside `window` where a mode of this eigenvalue would not fade.

    There the operator's height, c + b·A⁻¹b / 4, is below `level`. Samples at many scales are moved
    downhill.
    """
    generator, dim, domain = make_generator(0, "wells"), statement.dim, statement.domain
    middle, reach, found = (window.low + window.high) / 2, window.size() / 2, []
    for size in (2**n * reach for n in range(1, _DOUBLINGS + 1)):
        x = middle + size * (2 * uniform(generator, 2**15 // dim, dim) - 1)
        # In many dimensions, a well is most often far out along few axes.
        x[::2] = x[::2].where(uniform(generator, len(x[::2]), dim) < 1.5 / dim, middle)
        x = x.clamp(domain.low, domain.high)
        heights = height(statement, x).masked_fill(window.distance(x) < 0, torch.inf)
        heights, rows = heights.topk(24, largest=False)
        found.append((x[rows], heights, size.expand(24, dim)))
    x, heights, size = map(torch.cat, zip(*found, strict=True))
    for _ in range(min(600, 100 + 30 * dim)):
        step = size * 1e-4 ** uniform(generator, len(x), 1) * normal(generator, len(x), dim)
        trial = x + step * (uniform(generator, len(x), dim) < 2 / dim)
        # One that is low enough stays, or it would follow a slope without end.
        own = height(statement, trial)
        lower = (own < heights) & (heights >= level)
        x, heights = trial.where(lower[:, None], x), own.where(lower, heights)
    return x[(heights < level) & (window.distance(x) > 0)]


def fading(statement: Statement, x: Tensor, window: Box, level: float) -> Tensor:
    """[2, d, S] how many times a mode of this eigenvalue has fallen by e, at the least, at each of
    S even steps towards the window's low and high faces (Agmon, 1982). `x` [N, d] fills it evenly.
    """
    medium, dim = statement.medium, statement.dim
    k = widened(medium.conductivity(x, None), 3, dim).diagonal(dim1=1, dim2=2)
    excess = (height(statement, x) - level).clamp_min(0) * medium.value("capacity", x)
    slab = ((x - window.low) / window.size() * _SLABS).long().clamp(0, _SLABS - 1)
    rates = x.new_zeros(_SLABS, dim).scatter_reduce(
        0, slab, (excess[:, None] / k).sqrt(), "amin", include_self=False
    )
    steps = (rates * window.size() / _SLABS).T
    steps = torch.stack([steps.flip(1), steps])
    # Only what lies beyond the last well counts.
    beyond = (steps == steps.amin(2, keepdim=True)).flip(2).cumsum(2).flip(2) == 0
    return (steps * beyond).cumsum(2)


def height(statement: Statement, x: Tensor) -> Tensor:
    """[N] (c + b·A⁻¹b / 4) / capacity at `x` [N, d]; infinite outside, or where terms overflow."""
    medium, heights = statement.medium, torch.full_like(x[:, 0], torch.inf)
    x = x[inside := statement.domain.distance(x) < 0]
    try:
        drift, k = medium.drift(x, check=False), medium.conductivity(x, None)
        pull = drift / widened(k, 2, x.shape[1]) if k.ndim < 3 else torch.linalg.solve(k, drift)
        own = medium.value("absorption", x) + (drift * pull).sum(1) / 4
        heights[inside] = (own / medium.value("capacity", x)).nan_to_num(torch.inf, torch.inf)
    except InputError:
        if len(x) > 256:
            heights[inside] = torch.cat([height(statement, part) for part in x.chunk(2)])
        elif len(x) > 24:
            heights[inside] = torch.cat([height(statement, part) for part in x.split(24)])
    return heights
