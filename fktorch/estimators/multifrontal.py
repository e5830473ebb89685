"""Direct solves with a matrix of dense blocks, one for each two cells that meet."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

#: Sets of up to this many cells, or unknowns, are not dissected further.
_FEW_CELLS, _FEW_UNKNOWNS = 3, 160


class Cholesky:
    """The multifrontal method, in the order of nested dissection (George, 1973).

    Args:
        blocks: For each cell, its blocks [n, n] by the other cell.
        places: [C, k] say which cells lie together.
        ridge: The share by which the diagonal is raised.

    Attributes:
        size: How many numbers the factors hold.
    """

    def __init__(self, blocks: list[dict[int, Tensor]], places: Tensor, ridge: float = 0.0) -> None:
        self._blocks, self._places, self._ridge = blocks, places.numpy(), ridge
        self._few = max(_FEW_CELLS, _FEW_UNKNOWNS // len(blocks[0][0]))
        #: The cells that each front eliminates, those on its border, and its part of the factors.
        self._fronts: list[tuple[Tensor, Tensor, tuple[Tensor, ...]]] = []
        edges = [(cell, other) for cell, row in enumerate(blocks) for other in row]
        self._eliminate(np.arange(len(blocks)), np.array(edges).T)
        self.size = sum(part.numel() for _, _, parts in self._fronts for part in parts)
        del self._blocks

    def solve(self, right: Tensor) -> Tensor:
        """x [C, n] from the right-hand side [C, n], or [C, n, K] from K of them."""
        x = right.reshape(*right.shape[:2], -1).clone()
        shape = -1, *x.shape[1:]
        for own, border, parts in self._fronts:
            kept, passed = self._forward(parts, x[own].flatten(0, 1))
            x[own] = kept.reshape(shape)
            x.index_add_(0, border, passed.reshape(shape), alpha=-1)
        for own, border, parts in reversed(self._fronts):
            kept, known = x[own].flatten(0, 1), x[border].flatten(0, 1)
            x[own] = self._backward(parts, kept, known).reshape(shape)
        return x.view_as(right)

    def _pivot(self, front: Tensor, count: int) -> tuple[tuple[Tensor, ...], Tensor]:
        """The factors of the first `count` unknowns, and the Schur complement on the others."""
        corner = torch.linalg.cholesky(front[:count, :count].T)
        rest = torch.linalg.solve_triangular(corner, front[:count, count:], upper=False)
        return (corner, rest), _less_square(front[count:, count:], rest)

    def _forward(self, parts: tuple[Tensor, ...], right: Tensor) -> tuple[Tensor, Tensor]:
        kept = torch.linalg.solve_triangular(parts[0], right, upper=False)
        return kept, parts[1].T @ kept

    def _backward(self, parts: tuple[Tensor, ...], kept: Tensor, border: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(parts[0].T, kept - parts[1] @ border, upper=True)

    def _fill(self, front: Tensor, slots: dict[int, int], cell: int, other: int) -> None:
        front[slots[cell], :, slots[other]] = self._blocks[cell][other]

    def _eliminate(self, cells: ndarray, edges: ndarray) -> tuple[list[int], Tensor]:
        """The cells that border on these, and the Schur complement that is left on them."""
        own, children = cells.tolist(), []
        border = sorted({other for cell in own for other in self._blocks[cell]} - set(own))
        if len(cells) > self._few:
            between, halves = _dissected(cells, edges, self._places)
            own = cells[between].tolist()
            for half in filter(len, halves):
                numbers = np.full(len(cells), -1)
                numbers[half] = np.arange(len(half))
                inner = numbers[edges]
                children.append(self._eliminate(cells[half], inner[:, inner.min(0) >= 0]))
        slots = {cell: slot for slot, cell in enumerate(own + border)}
        like = self._blocks[0][0]
        size, count = len(like), len(own) * len(like)
        front = like.new_zeros(len(slots), size, len(slots), size)
        for cell in own:
            for other in self._blocks[cell].keys() & slots.keys():
                self._fill(front, slots, cell, other)
        flat = front.view(len(slots) * size, len(slots) * size)
        diagonal = flat.diagonal()[:count].view(len(own), size)
        diagonal += self._ridge * (diagonal + 1e-8 * diagonal.mean(1, keepdim=True)) + 1e-290
        while children:
            edge, complement = children.pop(0)
            where = torch.tensor([slots[cell] for cell in edge], device=like.device).long()
            columns = (where[:, None] * size + torch.arange(size, device=like.device)).flatten()
            for cell, strip in zip(edge, complement.split(size), strict=False):
                front[slots[cell]].view(size, -1).scatter_add_(1, columns.expand_as(strip), strip)
            del complement
        parts, complement = self._pivot(flat, count)
        indices = (torch.tensor(part, device=like.device).long() for part in (own, border))
        if own:  # Rooms that do not meet need no cells to part them.
            self._fronts.append((next(indices), next(indices), parts))
        return border, complement


class LU(Cholesky):
    """The same for any matrix, at twice the cost. Rows are exchanged only within a front."""

    def _pivot(self, front: Tensor, count: int) -> tuple[tuple[Tensor, ...], Tensor]:
        corner, pivots = torch.linalg.lu_factor(front[:count, :count])
        right = torch.linalg.lu_solve(corner, pivots, front[:count, count:])
        below = front[count:, :count].clone()
        complement = torch.addmm(front[count:, count:], below, right, alpha=-1)
        return (corner, pivots, right, below), complement

    def _forward(self, parts: tuple[Tensor, ...], right: Tensor) -> tuple[Tensor, Tensor]:
        kept = torch.linalg.lu_solve(parts[0], parts[1], right)
        return kept, parts[3] @ kept

    def _backward(self, parts: tuple[Tensor, ...], kept: Tensor, border: Tensor) -> Tensor:
        return kept - parts[2] @ border

    def _fill(self, front: Tensor, slots: dict[int, int], cell: int, other: int) -> None:
        super()._fill(front, slots, cell, other)
        super()._fill(front, slots, other, cell)


def _dissected(cells: ndarray, edges: ndarray, places: ndarray) -> tuple[ndarray, list[ndarray]]:
    """Few of the `cells` [c] that part the others into two sets of like size, and those sets.

    `edges` [2, e] index `cells`, in both directions. Every place along every order is tried.
    """
    count = len(cells)
    orders = np.argsort(places[cells].T, axis=1, kind="stable")
    orders = np.concatenate([orders, orders[:, ::-1]])
    best, split = (np.inf, orders[0], orders[0], 0), np.arange(count)
    for order in orders:
        rank = np.empty_like(order)
        rank[order] = split
        furthest = split.copy()
        np.maximum.at(furthest, rank[edges[0]], rank[edges[1]])
        # Of the first s + 1 cells, those that meet none of the later ones.
        inner = np.bincount(furthest, minlength=count).cumsum()
        sizes = inner * (count - 1 - split)
        cost = np.where(sizes > 0, (split + 1.5 - inner) / np.maximum(sizes, 1), np.inf)
        cost[(split < count // 5) | (inner > count - count // 5)] = np.inf
        if cost.min() < best[0]:
            best = cost.min(), order, furthest, int(cost.argmin())
    lowest, order, furthest, last = best
    if lowest == np.inf:
        return split, []
    near, meets = order[: last + 1], furthest[: last + 1] > last
    return near[meets], [near[~meets], order[last + 1 :]]


def _less_square(matrix: Tensor, factor: Tensor) -> Tensor:
    """matrix − factorᵀ·factor. torch has no symmetric product, so half is done in strips."""
    if len(matrix) < 500:
        return torch.addmm(matrix, factor.T, factor, alpha=-1)
    result, width = matrix.clone(), max(128, len(matrix) // 8)
    for start in range(0, len(matrix), width):
        strip, stop = result[start : start + width, start:], start + width
        strip.addmm_(factor[:, start:stop].T, factor[:, start:], alpha=-1)
        result[stop:, start:stop] = strip[:, width:].T
    return result
