"""Where a datum jumps along lines, and how finely time must be cut to follow it."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from fktorch.problems.data import Datum
from fktorch.randomness import make_generator, uniform

#: A jump is bracketed this closely. Comparisons in formulas hold to about a hundredth of it.
BRACKET = 1e-10
_MOST_JUMPS, _MOST_KNOTS = 4096, 2**16
#: A chord between knots may miss by this share of the datum's mean change.
_MISS = 0.03
#: A table is straight through a knot that lies less than this share of its variation off the line.
_STRAIGHT = 1e-8
#: Of so many bends, those below this share are the samples of a smooth curve.
_MANY, _SLIGHT = 256, 3e-4


def find_jumps(datum: Datum, through: Tensor, axis: int, grid: Tensor) -> Tensor:
    """[J] the coordinates of the jumps on the lines along `axis` through states [L, D].

    The sorted `grid` [n] must have a point between any two of them.
    """
    if not len(through):
        return grid[:0]
    line = torch.arange(len(through), device="cpu").repeat_interleave(len(grid))
    values = _along(datum, through[line], axis, grid.repeat(len(through))).view(len(through), -1)
    change = values.diff(dim=1).abs().nan_to_num(0)
    slope = torch.nn.functional.pad(change / grid.diff(), (1, 1))
    steep = slope[:, 1:-1] > 3 * slope[:, 2:].minimum(slope[:, :-2])
    size = values.nan_to_num(0).abs().max()
    line, place = (steep & (change > 1e-4 * size)).nonzero()[:_MOST_JUMPS].unbind(1)
    low, high, first = grid[place], grid[place + 1], change[line, place]
    left, right = values[line, place], values[line, place + 1]
    while len(line) and (high - low).max() > BRACKET / 4:
        middle = (low + high) / 2
        value = _along(datum, through[line], axis, middle)
        earlier = (value - left).abs() > (right - value).abs()
        low, left = low.where(earlier, middle), left.where(earlier, value)
        high, right = middle.where(earlier, high), value.where(earlier, right)
        rows = (right - left).abs() > 0.2 * first
        line, low, high, left, right, first = (
            v[rows] for v in (line, low, high, left, right, first)
        )
    return ((low + high) / 2).sort().values


def subdivided(datum: Datum, through: Tensor, knots: Tensor, generator: Generator) -> Tensor:
    """More times beside these `knots`, until the datum at states [L, D] is straight in between."""

    def read(times: Tensor) -> Tensor:
        state = through.repeat_interleave(times.numel(), 0)
        values = _along(datum, state, -1, times.flatten().repeat(len(through)))
        return values.view(len(through), *times.shape)

    found, low, high, usual = [knots], knots[:-1], knots[1:], None
    while len(low) and len(through) and sum(map(len, found)) < _MOST_KNOTS:
        share = (torch.arange(6, device="cpu") + uniform(generator, len(low), 6)) / 6
        share[:, 0], share[:, -1] = 0, 1
        values, width = read(torch.lerp(low[:, None], high[:, None], share)), high - low
        if usual is None:
            level = (values.nanmean(2) * width).nansum(1)[:, None, None]
            usual = ((values - level).abs().nanmean(2) * width).nansum(1).max()
            usual += 1e-5 * level.abs().max()
        miss = values - torch.lerp(values[..., :1], values[..., -1:], share)
        miss = miss.abs().nan_to_num(0).amax((0, 2))
        rows = (miss > _MISS * usual) & (miss * width > 1e-6 * usual) & (width > 8 * BRACKET)
        middle = (low + high)[rows] / 2
        found.append(middle)
        low, high = torch.cat([low[rows], middle]), torch.cat([middle, high[rows]])
    return torch.cat(found).unique()


def table_planes(datum: Datum) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each input of a table that is linear in one axis: that, and its `kinks` along it."""
    formula = datum.field.formula
    if formula is None or datum.frame.ranges:
        return
    frame = datum.frame
    state = frame.middle + frame.reach * (2 * uniform(make_generator(0), 8, frame.moving) - 1)
    for table, number, values in formula.table_inputs(*frame.split(frame.to_user(state))):
        knots, shares = table.kinks(number)
        for axis, x in enumerate(state.T):
            slope = (values[1] - values[0]) / (x[1] - x[0])
            misses = values - values[0] - slope * (x - x[0])
            if misses.abs().max() < 1e-9 * slope.abs():
                places = x[0] + (knots - values[0]) / slope
                within = (places - frame.middle[axis]).abs() < frame.reach[axis] - 8 * BRACKET
                kept = within & (shares > _STRAIGHT)
                kept &= shares > _SLIGHT * (kept.sum() > _MANY)
                yield axis, places[kept], shares[kept]


def _along(datum: Datum, state: Tensor, axis: int, coordinate: Tensor) -> Tensor:
    state = state.clone()
    state[:, axis] = coordinate
    placed, values = datum.read(state)
    # Only a flat wall holds a line.
    return values.where((placed - state).abs().amax(1) < 1e-9, torch.nan)
