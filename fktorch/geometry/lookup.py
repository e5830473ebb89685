"""Which of many shapes holds each point."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fktorch.geometry.domain import Domain

#: With more shapes than this, sorting the points pays.
_FEW = 6


def first_holding(shapes: Sequence[Domain], x: Tensor, tolerance: float) -> Tensor:
    """[N] the number of the first that each position [N, d] is within `tolerance` of, if any.

    Otherwise it is the number of the shapes. Each is asked only about the points in its bounds.
    """
    index = torch.full((len(x),), len(shapes), device=x.device)
    if len(shapes) <= _FEW:
        for number, shape in reversed(list(enumerate(shapes))):
            index.masked_fill_(shape.distance(x) <= tolerance, number)
        return index
    low, high = (torch.stack([getattr(s, end) for s in shapes]).to(x) for end in ("low", "high"))
    room = 2 * tolerance + 1e-6 * (high - low).nan_to_num(posinf=0)
    low, high = low - room, high + room
    axis = (
        int((x.std(0).nan_to_num(0) / (high - low).median(0).values).argmax()) if len(x) > 1 else 0
    )
    heights, order = x[:, axis].sort()
    starts, stops = (torch.searchsorted(heights, e[:, axis].contiguous()) for e in (low, high))
    for number in (stops > starts).nonzero()[:, 0].flip(0).tolist():
        rows = order[starts[number] : stops[number]]
        rows = rows[((x[rows] >= low[number]) & (x[rows] <= high[number])).all(1)]
        if len(rows):
            index[rows[shapes[number].distance(x[rows]) <= tolerance]] = number
    return index
