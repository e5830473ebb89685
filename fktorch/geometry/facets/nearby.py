"""Find the facets around each point, by a quadtree or an octree."""

import torch
from torch import Tensor

from fktorch.geometry.facets.base import Targets
from fktorch.geometry.facets.pairs import ListedPairs, Pairs
from fktorch.geometry.vectors import length

#: A cell lists the facets within this many of its half-diagonals of its centre.
_REACH = 2.0
#: Cells are split no further than this, nor once their lists are this long in all.
_DEEPEST, _BUDGET = 20, 2**22
_CHUNK = 2**16


class Nearby:
    """Cells that fill the bounds [d]. One is split while it lists more than a few facets."""

    def __init__(self, facets: Targets, low: Tensor, high: Tensor) -> None:
        self._tables: list[Tensor] = []
        #: About how many facets a point beside the boundary is paired with.
        self.width = len(facets)
        if len(facets) <= facets.few:
            return
        dim, half = len(low), float((high - low).max()) / 2
        self._low, self._side, self._depth = (low + high) / 2 - half, 2 * half, 0
        bits = torch.arange(2**dim, device="cpu")[:, None] >> torch.arange(dim, device="cpu") & 1
        center, reach = (low + high)[None] / 2, low.new_full((1,), torch.inf)
        facet = torch.arange(len(facets), device="cpu")
        cell, cells, levels = torch.zeros_like(facet), 0, []
        while len(center):
            count = cell.bincount(minlength=len(center))
            split = count > facets.few // 2
            if self._depth == _DEEPEST or len(cell) > _BUDGET:
                split[:] = False
            cells += len(center)
            rank, going = split.cumsum(0) - 1, split[cell]
            # A leaf is its own child, so that all points can descend equally far.
            own = torch.arange(cells - len(center), cells, device="cpu")
            child = (cells + rank * 2**dim).where(split, own)
            levels.append((child, split.long(), center, reach, count * ~split, facet[~going]))
            half, self._depth = half / 2, self._depth + bool(split.any())
            center = (center[split, None] + half * (2 * bits - 1).double()).flatten(0, 1)
            reach = reach[split].repeat_interleave(2**dim) - half * dim**0.5
            parent, facet, kept = rank[cell[going]], facet[going], [(cell[:0], facet[:0])]
            for corner in range(2**dim):
                for part, some in zip(parent.split(_CHUNK), facet.split(_CHUNK), strict=True):
                    pairs = ListedPairs(part * 2**dim + corner, some, reach)
                    gap = facets.view(pairs, center.T).gap
                    near = gap <= _REACH * half * dim**0.5
                    reach.scatter_reduce_(0, pairs.row, gap.masked_fill(near, torch.inf), "amin")
                    kept.append(pairs.where(near))
            cell, facet = map(torch.cat, zip(*kept, strict=True))
            cell, order = cell.sort(stable=True)
            facet = facet[order]
        self._tables = [torch.cat(parts) for parts in zip(*levels, strict=True)]
        count = self._tables[4]
        self._tables.append(count.cumsum(0) - count)
        self.width = int(count.square().sum() / count.sum())

    def pairs(self, x: Tensor) -> Pairs:
        """For points [d, N] within the bounds."""
        if not self._tables:
            return Pairs()
        if self._tables[0].device != x.device:
            self._tables = [table.to(x.device) for table in self._tables]
        child, split, center, reach, count, facets, first = self._tables
        place = (x - self._low.to(x)[:, None]) * (2**self._depth / self._side)
        place = place.long().clamp_(0, 2**self._depth - 1)
        cell, axes = torch.zeros_like(place[0]), torch.arange(len(x), device=x.device)[:, None]
        for level in reversed(range(self._depth)):
            cell = child[cell] + split[cell] * ((place >> level & 1) << axes).sum(0)
        count = count[cell]
        row = torch.repeat_interleave(count)
        slot = (first[cell] - count.cumsum(0) + count)[row]
        slot += torch.arange(len(row), device=x.device)
        return ListedPairs(row, facets[slot], reach[cell] - length(x.T - center[cell]))
