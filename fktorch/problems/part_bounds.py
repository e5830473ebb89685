"""Boxes outside which a boundary part's `where` is surely false, so that it need not be read."""

import torch
from torch import Tensor

from fktorch.formulas.intervals import Interval
from fktorch.geometry.domain import Domain
from fktorch.problems.fields import Field

#: The slabs along each axis, and the share of the domain by which they reach beyond it.
_SLABS, _MARGIN = 1024, 0.1


class PartBounds:
    """Found by interval arithmetic on slabs. A part with no formula in X alone is unbounded."""

    def __init__(self, wheres: list[Field | None], domain: Domain) -> None:
        room = _MARGIN * (domain.high - domain.low)
        self._searched = torch.stack([domain.low - room, domain.high + room])
        self._boxes = torch.stack([self._box(where) for where in wheres])

    def candidates(self, x: Tensor) -> Tensor:
        """[P, N] whether each part may hold at each of the positions [N, d]."""
        boxes, (low, high) = self._boxes.to(x), self._searched.to(x)
        near = torch.ones(len(boxes), len(x), dtype=torch.bool, device=x.device)
        for axis, places in enumerate(x.T.contiguous()):
            near &= (places >= boxes[:, 0, axis, None]) & (places <= boxes[:, 1, axis, None])
        return near | ((x < low) | (x > high)).any(1)

    def _box(self, where: Field | None) -> Tensor:
        """[2, d]."""
        box = self._searched.clone()
        if where is None or where.formula is None or where.reads != {"X"}:
            return box
        for axis, (first, last) in enumerate(self._searched.T.tolist()):
            edges = torch.linspace(first, last, _SLABS + 1, dtype=box.dtype, device="cpu")
            low, high = box[:, None].repeat(1, _SLABS, 1)
            low[:, axis], high[:, axis] = edges[:-1], edges[1:]
            bounds = where.formula.enclose(Interval(low, high))
            slabs = ((bounds.low != 0) | (bounds.high != 0)).expand(_SLABS).nonzero()[:, 0]
            if len(slabs):  # A slab to spare keeps comparisons that hold only to rounding.
                box[:, axis] = edges[torch.stack([slabs[0] - 1, slabs[-1] + 2]).clamp(0, _SLABS)]
        return box
