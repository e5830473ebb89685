"""First cuts that close in on a problem's small shapes, as nested boxes do."""

import torch
from torch import Tensor

from fktorch.problems.small_shapes import small_shapes
from fktorch.samplers.dissection import Dissection

#: Each box is about so many times as large as the next within it.
_RATIO = 3.0
#: The last box leaves this share of a shape's width around it.
_MARGIN = 0.5
_MOST_ROUNDS = 160


def around_small_shapes(cells: Dissection, most: int) -> Dissection:
    """Up to about `most` polytopes, with each small shape alone in one of its own size."""
    first, last = small_shapes(cells.body.scaled)
    for _ in range(_MOST_ROUNDS if len(first) else 0):
        low, high = cells.bounds
        near = 1e-3 * (last - first).amax(1, keepdim=True)
        held = ((first + near < high[:, None]) & (last - near > low[:, None])).all(2)
        rows, planes = [], []
        for cell in held.any(1).nonzero()[:, 0].tolist():
            own = held[cell]
            plane = _plane(low[cell], high[cell], first[own], last[own])
            if plane is not None:
                rows.append(cell)
                planes.append(plane)
        if not rows or len(cells) > most:
            break
        before, cells = (
            cells,
            cells.cut(held.new_tensor(rows, dtype=torch.long), torch.stack(planes))[0],
        )
        if len(cells) == len(before):
            break
    return cells


def _plane(low: Tensor, high: Tensor, first: Tensor, last: Tensor) -> Tensor | None:
    """[d + 1] the next cut of a box, which holds the shapes with these corners [F, d]."""
    units, start, end = low.new_ones(len(low)).diag(), first.amin(0), last.amax(0)
    width, room = (end - start).max(), torch.cat([start - low, high - end])
    if room.max() > _RATIO * _MARGIN * width:
        side, axis = divmod(int(room.argmax()), len(low))
        depth = (room.max() / _RATIO).clamp_min(_MARGIN * width)
        return torch.cat([units[axis], (end[axis] + depth if side else start[axis] - depth)[None]])
    best, plane = 0.0, None
    for axis in range(len(low)):  # They are parted in the middle of a gap between them.
        starts, order = first[:, axis].sort()
        ends = last[order, axis].cummax(0).values
        places = (starts[1:] + ends[:-1]) / 2
        scores = (places - low[axis]).minimum(high[axis] - places) * (starts[1:] > ends[:-1])
        if len(scores) and scores.max() > best:
            best, plane = (
                float(scores.max()),
                torch.cat([units[axis], places[scores.argmax(), None]]),
            )
    sizes = (last - first).amax(1)
    if plane is not None or sizes.min() > sizes.max() / _RATIO:
        return plane
    small = sizes <= sizes.max() / _RATIO  # They lie within the others.
    return _plane(low, high, first[small], last[small])
