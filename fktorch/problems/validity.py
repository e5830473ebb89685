"""The values of u for which a formula holds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.problems.fields import Field

#: The share of the way from the solution to a pole of a formula, within which that is read.
_ROOM = 0.2
#: At a pole, a formula is over so many times what it is this share of the way back.
_STEEP, _BACK = 3.0, 1e-3


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    #: Whether the formula grows without bound towards each end.
    steep: tuple[bool, bool] = (False, False)

    def narrowed(self, low: float, high: float) -> "Range":
        """With its steep ends moved most of the way to those of a u that runs from low to high."""
        ends = [
            reached + _ROOM * (end - reached) if steep and self.low < reached < self.high else end
            for end, reached, steep in zip(self[:2], (low, high), self.steep, strict=True)
        ]
        return self._replace(low=ends[0], high=ends[1])


def tabulated(field: Field, x: Tensor, t: Tensor, u: Tensor) -> Tensor:
    """[M, N] at M places and N values of u. A matrix counts by its trace."""
    places = x.repeat_interleave(len(u), 0)
    known = {"t": t.repeat_interleave(len(u)), "u": u.repeat(len(x)), "grad": 0 * places + 0.3}
    values = field(places, check=False, **known)
    values = values.diagonal(dim1=1, dim2=2) if values.ndim == 3 else values
    return values.reshape(len(x), len(u), -1).sum(2)


def valid_range(
    field: Field, x: Tensor, t: Tensor, level: float, knots: Tensor, least: float = -math.inf
) -> Range:
    """The stretch about `level` in which it is finite and at least `least`, as `knots` [K] show.

    If that differs between the places [M, d], no one range will do, and this one has no ends.
    """

    def holds(u: Tensor) -> Tensor:
        table = tabulated(field, x, t, u)
        return table.isfinite() & (table >= least)

    valid = holds(knots)
    near = (knots - level).abs().argsort()[: len(knots) // 3]  # Far out, it may merely overflow.
    if valid.all() or not valid.any() or (valid != valid[0])[:, near].any():
        return Range()
    valid = valid.all(0)
    # The level itself may lie on the edge, or beyond it by rounding.
    start = int((knots - level).abs().where(valid, math.inf).argmin())
    bad = (~valid).nonzero()[:, 0]
    below, above = bad[bad < start], bad[bad > start]
    low = _edge(holds, knots[below[-1] + 1], knots[below[-1]]) if len(below) else -math.inf
    high = _edge(holds, knots[above[0] - 1], knots[above[0]]) if len(above) else math.inf
    middle = float(knots[start])
    ends = [end if math.isfinite(end) else middle for end in (low, high)]
    tried = knots.new_tensor([[end, end + _BACK * (middle - end)] for end in ends]).flatten()
    at_ends, behind = tabulated(field, x, t, tried).abs().nan_to_num(0).amax(0).view(2, 2).T
    steep = (at_ends > _STEEP * behind).tolist()
    return Range(low, high, (steep[0], steep[1]))


def _edge(holds: Callable[[Tensor], Tensor], inside: Tensor, outside: Tensor) -> float:
    for _ in range(6):
        tries = torch.linspace(inside, outside, 257, dtype=inside.dtype, device=inside.device)
        first = max(1, int((~holds(tries).all(0)).int().argmax()))
        inside, outside = tries[first - 1], tries[first]
    return float(inside)
