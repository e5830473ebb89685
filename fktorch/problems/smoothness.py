"""Tell a smooth function of the state from one with kinks or jumps."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import integers, make_generator

_LINES, _POINTS = 32, 257


def is_smooth(function: Callable[[Tensor], Tensor], scaled: ScaledProblem) -> bool:
    """Judged along lines between interior states. `function` maps states [N, D] to [N].

    Halving the spacing divides the mean square of third differences by 64 if it is smooth, by 8 at
    kinks, and by 2 at jumps.
    """
    probes = scaled.probes
    ends = probes[integers(make_generator(0, "lines"), len(probes), 2 * _LINES)]
    along = torch.linspace(0, 1, _POINTS, dtype=probes.dtype, device="cpu")[:, None]
    state = torch.lerp(ends[:_LINES, None], ends[_LINES:, None], along).flatten(0, 1)
    inside = scaled.domain.distance(scaled.frame.position(state)) < 0
    values = torch.full_like(state[:, 0], torch.nan)
    with torch.no_grad():
        values[inside] = function(state[inside]).double()
    lines = values.view(_LINES, _POINTS)
    fine, coarse = (lines[:, ::gap].diff(n=3).square().nanmean() for gap in (1, 2))
    # A callable may compute in float32.
    return not (fine > coarse / 18 and fine > 1e-12 * lines.square().nanmean())
