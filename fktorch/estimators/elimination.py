"""The order in which a sparse solver eliminates cells: nested dissection (George, 1973)."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray


class Front(NamedTuple):
    """Cells that are eliminated together. All cells are numbered in the order of elimination."""

    own: slice
    #: [b] ascending, the later cells that these meet, also by way of earlier ones.
    border: ndarray
    children: list["Front"]

    @property
    def total(self) -> int:
        """How many cells it and its descendants eliminate."""
        return self.own.stop - self.own.start + sum(child.total for child in self.children)

    @property
    def cells(self) -> ndarray:
        return np.concatenate([np.arange(self.own.start, self.own.stop), self.border])


def nested_dissection(edges: ndarray, places: ndarray, few: int) -> tuple[Front, ndarray]:
    """The last front, and each cell's number [C] in the order of elimination.

    Args:
        edges: [2, E] the cells that meet, in both directions, and each cell with itself.
        places: [C, k] say which cells lie together.
        few: Sets of up to this many cells are not dissected further.
    """
    ranks, done = np.empty(len(places), dtype=int), 0

    def parted(cells: ndarray, edges: ndarray) -> Front:
        nonlocal done
        own, children = cells, []
        if len(cells) > few:
            between, halves = _dissected(cells, edges, places)
            own = cells[between]
            for half in map(np.sort, filter(len, halves)):
                numbers = np.full(len(cells), -1)
                numbers[half] = np.arange(len(half))
                inner = numbers[edges]
                children.append(parted(cells[half], inner[:, inner.min(0) >= 0]))
        done += len(own)
        ranks[own] = np.arange(done - len(own), done)
        return Front(slice(done - len(own), done), own[:0], children)

    def bordered(front: Front) -> Front:
        children, own = list(map(bordered, front.children)), front.own
        met = [others[starts[own.start] : starts[own.stop]], *(each.border for each in children)]
        border = np.unique(np.concatenate(met))
        return Front(own, border[border >= own.stop], children)

    root = parted(np.arange(len(places)), edges[:, edges[0].argsort()])
    cells, others = ranks[edges[:, ranks[edges[0]].argsort()]]
    starts = cells.searchsorted(np.arange(len(places) + 1))
    return bordered(root), ranks


def subtrees(root: Front, count: int) -> list[Front]:
    """About so many fronts, of which none waits for another. The largest trees come first."""
    found = [root]
    while len(found) < count and found[0].children:
        found = sorted(found[0].children + found[1:], key=lambda front: -front.total)
    return found


def _dissected(cells: ndarray, edges: ndarray, places: ndarray) -> tuple[ndarray, list[ndarray]]:
    """Few of the `cells` [c] that part the others into two sets of like size, and those sets.

    `edges` [2, e] index `cells`, sorted by the first. Every place along every order is tried.
    """
    count = len(cells)
    orders = np.argsort(places[cells].T, axis=1, kind="stable")
    orders = np.concatenate([orders, orders[:, ::-1]])
    split, ranks = np.arange(count), orders.argsort(1)
    # Each cell meets itself, so none lacks an edge. [K, c] the latest that each in turn meets.
    latest = np.maximum.reduceat(ranks[:, edges[1]], edges[0].searchsorted(split), 1)
    furthest = np.take_along_axis(latest, orders, 1)
    # Of the first s + 1 cells, those that meet none of the later ones.
    keys = furthest + count * np.arange(len(orders))[:, None]
    inner = np.bincount(keys.ravel(), minlength=keys.size).reshape(keys.shape).cumsum(1)
    sizes = inner * (count - 1 - split)
    cost = np.where(sizes > 0, (split + 1.5 - inner) / np.maximum(sizes, 1), np.inf)
    cost[(split < count // 5) | (inner > count - count // 5)] = np.inf
    if cost.min() == np.inf:
        return split, []
    best, last = divmod(int(cost.argmin()), count)
    near, meets = orders[best, : last + 1], furthest[best, : last + 1] > last
    return near[meets], [near[~meets], orders[best, last + 1 :]]
