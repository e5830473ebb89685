"""Planes across which a problem's data have a kink, as a payoff has at its strike."""

import functools

import torch
from torch import Tensor

from fktorch.problems.data import Datum
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator

#: The lines that are searched, the points on each, and the most kinks that are followed.
_LINES, _POINTS, _MOST = 6, 1025, 256
#: Each zoom is eightfold.
_ZOOMS = 8


@functools.lru_cache(4)
def creases(scaled: ScaledProblem) -> list[Tensor]:
    """For each axis of space, where data jump or bend sharply, or a chart begins to stretch."""
    frame, found = scaled.frame, [[places] for places in scaled.survey.breaks[: scaled.dim]]
    for datum in scaled.survey.varying:
        if "X" in datum.field.reads and (datum.initial or not datum.plain):
            for axis, parts in enumerate(found):
                parts.append(_kinks(datum, axis))
    for parts, knots in zip(found, scaled.survey.knots, strict=False):
        parts.append(knots[:_MOST])
    if scaled.focus is not None:
        chart = scaled.focus.chart
        ends = (torch.stack([chart.low, chart.high]) / chart.unit - frame.center) / frame.scale
        for parts, pair in zip(found, ends.T, strict=True):
            if pair[0] < pair[1]:
                parts.append(pair)
    return [torch.cat(parts) for parts in found]


def _kinks(datum: Datum, axis: int) -> Tensor:
    """Those that lie at the same place on two lines. A second difference is linear in its step."""
    reach = float(datum.frame.reach[axis])
    through = datum.sample(_LINES, make_generator(0, "creases"))
    if not len(through):
        return through[:, 0]
    middle, half, bends = 0 * through[:, 0], reach * (1 - 1e-7), None
    for zoom in range(_ZOOMS):
        grid = middle[:, None] + torch.linspace(-1, 1, 33 if zoom else _POINTS).to(middle) * half
        state = through.repeat_interleave(grid.shape[1], 0)
        state[:, axis] = grid.flatten()
        placed, values = datum.read(state)
        values = values.where(
            (placed - state).abs()[:, : datum.frame.dim].amax(1) < 1e-9, torch.nan
        )
        values = values.view_as(grid)
        second = values.diff(n=2).abs().nan_to_num(0)
        half = 4 * half / (grid.shape[1] - 1)
        if bends is None:
            around = torch.nn.functional.pad(second, (2, 2), value=torch.inf)
            peak = (second > around[:, 1:-3]) & (second >= around[:, 3:-1])
            peak &= second > 5 * around[:, :-4].maximum(around[:, 4:])
            line, place = (peak & (second > 1e-9 * values[:, 1:-1].abs())).nonzero()[:_MOST].T
            bends = second[line, place] / half
        else:
            peaks, place = second.max(1)
            line = ((peaks / half > bends / 4) & (peaks / half < 4 * bends)).nonzero()[:, 0]
            place, bends = place[line], bends[line]
        through, middle = through[line], grid[line, place + 1]
        if not len(line):
            break
    places = middle.sort().values
    twins = places.diff() < 4 * half
    return places[:-1][twins & ~torch.nn.functional.pad(twins, (1, 0))[:-1]]
