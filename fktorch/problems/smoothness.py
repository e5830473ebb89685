"""Tell a smooth function of the state from one with kinks or jumps."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.randomness import integers, make_generator

_LINES, _POINTS = 32, 257


@functools.lru_cache(8)
def starts_smooth(scaled: ScaledProblem) -> bool:
    return not scaled.timed or is_smooth(scaled.initial, scaled, across=True)


@functools.lru_cache(8)
def starts_sharp(scaled: ScaledProblem) -> bool:
    """Whether u changes as √t at first, as beside a kink, and no pieces could follow that."""
    if not starts_smooth(scaled):
        return True
    if not scaled.timed or not {"parameters", "obstacle"} & set(scaled.terms):
        return False
    if scaled.statement.obstacle is not None:
        return True
    state = scaled.walls.probes[:1024].clone()
    if not len(state):
        return False
    scaled.frame.time(state).zero_()
    held, data, robin = scaled.walls.condition(state)
    start, frame = scaled.initial(state), scaled.frame
    x = frame.position(state)
    inner = scaled.initial(frame.moved(state, x - 1e-5 * scaled.domain.project(x).normal))
    misfit = data - torch.where(held, start, (start - inner) / 1e-5 + robin * start)
    return bool(misfit.abs().max() > 1e-3 * value_scale(scaled)[1])


@functools.lru_cache(8)
def has_ridges(scaled: ScaledProblem) -> bool:
    """Whether the obstacle has a jump or a concave kink, on which u may rest and bend sharply.

    Halving the spacing halves the lowest second difference there, and quarters it elsewhere.
    """
    lines = _along_lines(scaled.obstacle, scaled, across=True)
    fine, coarse = (-lines[:, ::gap].diff(n=2).nan_to_num(0).min() for gap in (1, 2))
    return bool(fine > 0.35 * coarse and fine > 1e-6 * lines.nan_to_num(0).abs().max())


def is_smooth(
    function: Callable[[Tensor], Tensor],
    scaled: ScaledProblem,
    across: bool = False,
    between: Tensor | None = None,
) -> bool:
    """Judged along lines `between` states, or interior ones. `function` maps [N, D] to [N].

    Halving the spacing divides the mean square of third differences by 64 if it is smooth, by 8 at
    kinks, and by 2 at jumps. With `across`, lines cross the periodic faces too.
    """
    lines = _along_lines(function, scaled, across, between)
    fine, coarse = (lines[:, ::gap].diff(n=3).square().nanmean() for gap in (1, 2))
    # A callable may compute in float32.
    return not (fine > coarse / 18 and fine > 1e-12 * lines.square().nanmean())


def _along_lines(
    function: Callable[[Tensor], Tensor],
    scaled: ScaledProblem,
    across: bool,
    between: Tensor | None = None,
) -> Tensor:
    """[lines, points] its values between interior states, and NaN outside the domain."""
    probes = scaled.probes if between is None else between
    ends = probes[integers(make_generator(0, "lines"), len(probes), 2 * _LINES)]
    ends[:_LINES:2] += scaled.frame.period / 2 * across
    along = torch.linspace(0, 1, _POINTS, dtype=probes.dtype, device="cpu")[:, None]
    state = torch.lerp(ends[:_LINES, None], ends[_LINES:, None], along).flatten(0, 1)
    state = scaled.frame.wrapped(state)
    inside = scaled.domain.distance(scaled.frame.position(state)) < 0
    values = torch.full_like(state[:, 0], torch.nan)
    with torch.no_grad():
        values[inside] = function(state[inside]).double()
    return values.view(_LINES, _POINTS)
