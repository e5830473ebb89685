"""Find the small features of a datum, such as a narrow source, a hot patch or a short pulse."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.problems.data import Datum
from fktorch.randomness import uniform

#: Above this dimension a feature is sought in time alone.
MOST_DIMENSIONS = 10
#: As shares of the half-widths of the bounds: the scans' reach, and the widest and finest spot.
_REACH, _WIDEST, _FINEST = 0.5, 0.07, 2.0**-24
_BEAM, _TRIES, _MOST_CANDIDATES = 256, 4, 24
#: A feature below this share of the datum's usual range does not count.
_FAINT = 0.005
_CALLABLE_SAMPLES = 2**16


class Spot(NamedTuple):
    """A box of states, outside which the feature has faded. It spans the axes not `narrow`."""

    datum: Datum
    center: Tensor  # [D] a state on the feature
    low: Tensor
    high: Tensor
    narrow: Tensor
    contrast: float

    def holds(self, state: Tensor, slack: float = 1e-9) -> Tensor:
        """[N] whether each state [N, D] lies in its box, or within `slack` of it."""
        low, high = self.low.to(state) - slack, self.high.to(state) + slack
        return ((state >= low) & (state <= high)).all(1)


def sample_count(datum: Datum) -> int:
    """Samples are all that there is to go by for a callable."""
    many = datum.field.formula is None and datum.frame.dim <= MOST_DIMENSIONS
    return _CALLABLE_SAMPLES if many else 2**10


def find_spots(datum: Datum, generator: Generator) -> list[Spot]:
    frame, timed = datum.frame, "t" in datum.field.reads
    axes = torch.ones_like(frame.reach, dtype=torch.bool)
    axes[frame.dim :] = timed
    axes[frame.moving :] = False
    axes[: frame.dim] = datum.on_wall < frame.dim <= MOST_DIMENSIONS and "X" in datum.field.reads
    if not axes.any():
        return []
    state, values = datum.read(datum.sample(sample_count(datum), generator))
    known = values[values.isfinite()]
    usual = float(known.quantile(0.98) - known.quantile(0.02)) if len(known) else 0.0
    least = max(_FAINT * usual, 1e-5 * float(known.abs().median()) if len(known) else 0.0)
    order = (values - known.median() if len(known) else values).abs().nan_to_num(-1).argsort()
    found = [state[order[-4:]]]
    if datum.field.formula is not None:
        found += _hidden(datum, axes, state[values.isfinite()][:8], least, generator)
    spots: list[Spot] = []
    waiting, misses = torch.cat(found), 0
    for _ in range(8):
        for spot in spots:
            waiting = waiting[~spot.holds(waiting)]
        if not len(waiting):
            break
        # Neighbours in the list lie on one feature, so each round takes an even slice of them.
        chosen = (
            torch.arange(len(waiting), device="cpu") % -(-len(waiting) // _MOST_CANDIDATES) == 0
        )
        before = len(spots)
        for spot in _measured(datum, axes, waiting[chosen], least):
            if not any(other.holds(spot.center[None]) for other in spots):
                spots.append(spot)
        misses = misses + (len(spots) == before)
        if misses == 2:
            break
        waiting = waiting[~chosen]
    return spots


def _hidden(
    datum: Datum, axes: Tensor, known: Tensor, least: float, generator: Generator
) -> list[Tensor]:
    """States [n, D] beside which a formula changes fast, by branch and bound.

    A box is halved again while interval arithmetic allows it values that its samples do not show.
    """
    frame, found = datum.frame, []
    low, high = (frame.middle - frame.reach)[None], (frame.middle + frame.reach)[None]
    if frame.ranges and len(known):  # Bounds over a whole range would never be tight.
        low[:, frame.moving :] = high[:, frame.moving :] = frame.parameters(known[0])
    if not axes[0]:  # Only time is searched, from a few positions.
        low, high = (torch.where(axes, end, known) for end in (low, high))
    # Each box's excess, at each of the last halvings of every axis.
    before = low.new_zeros(len(low), int(axes.sum()))
    while len(low):
        before = before.repeat(2, 1)
        width, axis = ((high - low) / frame.reach * axes).max(1)
        cut = torch.nn.functional.one_hot(axis, len(axes)).bool()
        middle = torch.lerp(low, high, 0.4931)  # off round numbers, where a formula may be 0/0
        low, high = (
            torch.cat([low, middle.where(cut, low)]),
            torch.cat([middle.where(cut, high), high]),
        )
        if len(low) < _BEAM / 2 and width[0] > _WIDEST:
            continue
        rows = datum.meets(low, high).nonzero()[:, 0]
        if not len(rows):
            break
        low, high, before = low[rows], high[rows], before[rows]
        tries = torch.lerp(low, high, uniform(generator, _TRIES, *low.shape))
        state, values = datum.read(tries.flatten(0, 1))
        state, values = state.view_as(tries), values.view(_TRIES, -1)
        top, bottom = values.nan_to_num(-1e300).max(0), values.nan_to_num(1e300).min(0)
        bounds, seen = datum.enclose(low, high), (top.values - bottom.values).clamp_min(0)
        # Smooth data change over a box by about its width times their range.
        shown = (seen > least * (1 + 1000 * width[0])) & (width[0] < 2 * _WIDEST)
        rows = shown.nonzero()[:, 0]
        rows = rows[seen[rows].argsort(descending=True, stable=True)[:256]]
        found += [state[extreme.indices[rows], rows] for extreme in (top, bottom)]
        excess = (bounds.high - bounds.low).clamp_max(1e200) - 1.5 * seen * shown
        excess *= 1 + 1e-6 * uniform(generator, len(excess))
        # A hidden feature keeps its height, while the bounds' own slack shrinks with the box.
        slack = (excess < 0.7 * before[:, 0]) & (width[0] < _WIDEST / 4)
        before = torch.cat([before[:, 1:], excess[:, None]], 1)
        excess[slack] = 0
        rows = excess.argsort(descending=True, stable=True)[:_BEAM]
        rows = rows[(excess[rows] > 4 * least) & (width[0] > _FINEST)]
        low, high, before = low[rows], high[rows], before[rows]
    return found


def _measured(datum: Datum, axes: Tensor, center: Tensor, least: float) -> list[Spot]:
    """The spots on which some of the states [N, D] lie. Each round moves them to the middle."""
    frame, center = datum.frame, center.clone()
    for last in (False, False, True):
        low, high = center.clone(), center.clone()
        narrow, flat = (torch.zeros_like(center, dtype=torch.bool) for _ in range(2))
        contrast, swings = torch.zeros_like(center[:, 0]), []
        for axis in axes.nonzero()[:, 0].tolist():
            state, rise, sharp, flat[:, axis], swing = _scan(datum, center, axis, least)
            swings.append(swing * ~sharp[:, None])
            narrow[:, axis], peak = sharp, rise.amax(1, keepdim=True)
            contrast = contrast.maximum(peak[:, 0] * sharp)
            core = (rise >= (0.01 if last else 0.6) * peak) & sharp[:, None]
            if last:  # The scan's next state lies beyond the edge.
                core |= core.roll(1, 1) | core.roll(-1, 1)
            inner = state.where(core[..., None], center[:, None] if last else torch.nan)
            if last:
                low, high = low.minimum(inner.amin(1)), high.maximum(inner.amax(1))
                continue
            along = inner[..., axis]
            middle = (along.nan_to_num(9).amin(1) + along.nan_to_num(-9).amax(1)) / 2
            best = (along - middle[:, None]).abs().nan_to_num(9).argmin(1)
            center[sharp] = state[sharp, best[sharp]]
        rows = narrow.any(1)
        if last:  # A line that grazes a large feature is short too, but has a step just beside it.
            width = ((high - low) / frame.reach).where(narrow, 9).amin(1, keepdim=True)
            beside = torch.stack(swings).amax(0) * (_sizes() <= width)
            rows &= beside.amax(1) < 0.7 * contrast
        center = center[rows]
        if not len(center):
            return []
    narrow, low, high = narrow[rows], low[rows], high[rows]
    # A spot on a wall is as thin as the wall, and one in the initial value lasts no time.
    bounded = narrow | (flat[rows] & axes)
    bounded[:, frame.dim : frame.moving] |= datum.initial
    low = low.where(bounded, frame.middle - frame.reach)
    high = high.where(bounded, frame.middle + frame.reach)
    parts = zip(center, low, high, narrow, contrast[rows].tolist(), strict=True)
    return sorted((Spot(datum, *part) for part in parts), key=lambda spot: -spot.contrast)


def _sizes() -> Tensor:
    """[S] the offsets of a scan, as shares of the bounds' half-width."""
    return _REACH * 2 ** -torch.arange(0, 24, 1 / 3, dtype=torch.float64, device="cpu").flip(0)


def _scan(datum: Datum, center: Tensor, axis: int, least: float) -> tuple[Tensor, ...]:
    """Read the datum along an axis through states [N, D], at offsets that grow geometrically.

    Returns the states read [N, K, D]; how far each value stands out [N, K]; whether that is a
    narrow feature, and not a step, a wave or a slope [N]; whether the axis leaves the wall [N];
    and the largest change within each of the `_sizes` [N, S].
    """
    sizes = _sizes()
    offset = torch.cat([-sizes.flip(0), sizes[:1] * 0, sizes])
    tried = center[:, None].repeat(1, len(offset), 1)
    tried[..., axis] += offset * datum.frame.reach[axis]
    state, values = datum.read(tried.flatten(0, 1))
    state, values = state.view_as(tried), values.view(tried.shape[:2])
    moved, asked = ((v - center[:, None])[..., axis].abs() for v in (state, tried))
    flat = moved[:, [30, -31]].amax(1) < 0.3 * asked[:, 30]
    # A state that was put back onto an edge, or onto another wall, is no part of the line.
    values = values.where((moved >= 0.05 * asked) & (moved <= 1.01 * asked + 1e-12), torch.nan)

    # A faint feature may lie on a steep slope.
    ends = [int((offset - side * _WIDEST).abs().argmin()) for side in (-2, 2)]
    slope = (values[:, ends].diff() / offset[ends].diff()).nan_to_num(0)
    values = values - slope * offset

    def spread(rows: Tensor) -> Tensor:
        inner = values.where(rows, torch.nan)
        return (inner.nan_to_num(-1e300).amax(-1) - inner.nan_to_num(1e300).amin(-1)).clamp_min(0)

    change = (values - values[:, len(sizes), None]).abs().nan_to_num(0)
    swing = change[:, len(sizes) + 1 :].maximum(change[:, : len(sizes)].flip(1)).cummax(1).values
    # The first width at which the change has come to rest, if it rests for a while.
    rests = (swing[:, :-6] > 0.6 * swing[:, 6:]) & (swing[:, :-6] > least)
    rests &= swing[:, :-6] > 0.1 * swing[:, :-6].where(sizes[:-6] <= _WIDEST, 0).amax(1, True)
    away, rise = offset.abs(), torch.zeros_like(values)
    sharp = torch.zeros_like(flat)
    # From beside one edge of a plateau the other is far off, so wider windows are tried too.
    for doublings in (0, 2, 4, 6, 8):
        width = sizes[rests.int().argmax(1), None] * 2**doublings
        near, tail = away <= 3 * width, (away > 3 * width) & (away <= 8 * width)
        height, level = spread(near), values.where(tail, torch.nan).nanmedian(1).values
        found = rests.any(1) & (width[:, 0] <= _WIDEST) & (spread(tail) < 0.3 * height)
        found &= level.isfinite() & ~sharp
        standing = ((values - level[:, None]).abs() - spread(tail)[:, None]).nan_to_num(0)
        rise[found] = (standing.clamp_min(0) * (away <= 4 * width))[found]
        sharp |= found
    if datum.on_wall and axis < datum.frame.dim:
        # A face's own edge is no patch: a patch has some width along the wall.
        along = state[..., axis].where(rise >= 0.6 * rise.amax(1, keepdim=True), torch.nan)
        sharp &= ~flat & (along.nan_to_num(-9).amax(1) - along.nan_to_num(9).amin(1) > 1e-6)
    return state, rise, sharp, flat, swing
