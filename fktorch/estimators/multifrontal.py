"""Direct solves with a matrix of dense blocks, one for each two cells that meet."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fktorch.estimators.elimination import Front, nested_dissection, subtrees
from fktorch.processes.threads import threaded, workers

#: Sets of up to this many cells, or unknowns, are not dissected further.
_FEW_CELLS, _FEW_UNKNOWNS = 3, 160
#: The rows of a strip of a Schur complement. With fewer, its product is slow.
_STRIP = 200

#: The cells of some rows of a front, and of some of its columns.
Part = tuple[slice, slice]


class Blocks(NamedTuple):
    """A sparse matrix. Blocks at the same place add up."""

    at: ndarray  # [2, B] the cells of each one's rows and of its columns
    values: Tensor  # [B, n, n]


class Cholesky:
    """The multifrontal method (Duff and Reid, 1983). It reads the upper triangle alone.

    A front is kept block by block, so that a child's Schur complement is added in one call.

    Args:
        matrix: Its first C blocks are those of the diagonal.
        places: [C, k] say which cells lie together.
        ridge: The share by which the diagonal is raised.

    Attributes:
        size: How many numbers the factors hold.
    """

    _symmetric = True

    def __init__(self, matrix: Blocks, places: Tensor, ridge: float = 0.0) -> None:
        (at, values), count = matrix, len(places)
        few = max(_FEW_CELLS, _FEW_UNKNOWNS // values.shape[1])
        root, ranks = nested_dissection(at, places.cpu().numpy(), few)
        self._ranks, at = torch.from_numpy(ranks).to(values.device), ranks[at]
        diagonal = values[:count].diagonal(dim1=1, dim2=2)
        self._raised = torch.empty_like(diagonal)
        self._raised[self._ranks] = ridge * (diagonal + 1e-8 * diagonal.mean(1, True)) + 1e-290
        read = np.flatnonzero((at[0] <= at[1]) | (not self._symmetric))
        read = read[at[:, read].min(0).argsort(kind="stable")]
        self._entries = at[:, read], values, read
        self._starts = at[:, read].min(0).searchsorted(np.arange(count + 1))
        #: The cells that each front eliminates, those on its border, and its part of the factors.
        self._fronts: list[tuple[slice, Tensor, tuple[Tensor, ...]]] = []
        early = subtrees(root, 3 * workers() - 2)
        #: The complements of the subtrees that threads have taken, by their fronts' ids.
        self._done: dict[int, Blocks] = {}
        self._done |= dict(zip(map(id, early), threaded(self._eliminate, early), strict=True))
        self._eliminate(root)
        self._fronts.sort(key=lambda front: front[0].start)
        self.size = sum(part.numel() for _, _, parts in self._fronts for part in parts)
        del self._entries

    def solve(self, right: Tensor) -> Tensor:
        """x [C, n] from the right-hand side [C, n], or [C, n, K] from K of them."""
        x = right.new_empty(*right.shape[:2], right[0, 0].numel())
        x[self._ranks], shape = right.reshape_as(x), (-1, *x.shape[1:])
        for own, border, parts in self._fronts:
            kept, passed = self._forward(parts, x[own].flatten(0, 1))
            x[own] = kept.reshape(shape)
            x.index_add_(0, border, passed.reshape(shape), alpha=-1)
        for own, border, parts in reversed(self._fronts):
            kept, known = x[own].flatten(0, 1), x[border].flatten(0, 1)
            x[own] = self._backward(parts, kept, known).reshape(shape)
        return x[self._ranks].view_as(right)

    def _pivot(self, corner: Tensor, *sides: Tensor) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """A front's factors, and two matrices whose product the Schur complement loses."""
        corner = torch.linalg.cholesky(corner.T)
        rest = torch.linalg.solve_triangular(corner, sides[0], upper=False)
        return (corner, rest), rest.T, rest

    def _forward(self, parts: tuple[Tensor, ...], right: Tensor) -> tuple[Tensor, Tensor]:
        kept = torch.linalg.solve_triangular(parts[0], right, upper=False)
        return kept, parts[1].T @ kept

    def _backward(self, parts: tuple[Tensor, ...], kept: Tensor, border: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(parts[0].T, kept - parts[1] @ border, upper=True)

    def _layout(self, count: int, total: int, step: int) -> tuple[list[Part], list[Part]]:
        """The panels that hold a front's first `count` cells, and the strips of the others."""
        inner, outer, firsts = slice(0, count), slice(count, total), range(count, total, step)
        if self._symmetric:
            strips = [(slice(row, row + step), slice(row, total)) for row in firsts]
            return [(inner, inner), (inner, outer)], strips
        strips = [(slice(row, row + step), outer) for row in firsts]
        return [(inner, inner), (inner, outer), (outer, inner)], strips

    def _eliminate(self, front: Front) -> Blocks:
        """The Schur complement that this front and those before it leave on its border."""
        if id(front) in self._done:
            return self._done.pop(id(front))
        (at, values, read), own, cells = self._entries, front.own, front.cells
        addends = [self._eliminate(child) for child in front.children]
        entries, size = slice(self._starts[own.start], self._starts[own.stop]), values.shape[1]
        addends.append(Blocks(at[:, entries], values[read[entries]]))
        count, step = own.stop - own.start, -(-_STRIP // size)
        panels, strips = self._layout(count, len(cells), step)
        slots, ends = _slots(panels + strips, len(cells))
        blocks = values.new_zeros(ends[-1], size, size)
        while addends:
            where, added = addends.pop()
            places = torch.from_numpy(slots[tuple(cells.searchsorted(where))])
            blocks.index_add_(0, places.to(values.device), added)
            del added
        views = [
            blocks[start:stop].view(*slots[each].shape, size, size).transpose(1, 2)
            for each, start, stop in zip(panels + strips, ends, ends[1:], strict=False)
        ]
        if count:  # Rooms that do not meet need no cells to part them.
            dense = [view.flatten(2).flatten(0, 1) for view in views[: len(panels)]]
            dense[0].diagonal().add_(self._raised[own].flatten())
            parts, left, right = self._pivot(*dense)
            del dense
            self._fronts.append((own, torch.from_numpy(front.border).to(values.device), parts))

            def update(strip: tuple[Part, Tensor]) -> None:
                (rows, columns), view = strip
                first, start = (rows.start - count) * size, (columns.start - count) * size
                view -= (left[first : first + step * size] @ right[:, start:]).view(view.shape)

            list(threaded(update, zip(strips, views[len(panels) :], strict=True)))
        return Blocks(
            cells[count + np.array(slots[count:, count:].nonzero())], blocks[ends[len(panels)] :]
        )


class LU(Cholesky):
    """The same for any matrix, at twice the cost. Rows are exchanged only within a front."""

    _symmetric = False

    def _pivot(self, corner: Tensor, *sides: Tensor) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        corner, pivots = torch.linalg.lu_factor(corner)
        right, below = torch.linalg.lu_solve(corner, pivots, sides[0]), sides[1].clone()
        return (corner, pivots, right, below), below, right

    def _forward(self, parts: tuple[Tensor, ...], right: Tensor) -> tuple[Tensor, Tensor]:
        kept = torch.linalg.lu_solve(parts[0], parts[1], right)
        return kept, parts[3] @ kept

    def _backward(self, parts: tuple[Tensor, ...], kept: Tensor, border: Tensor) -> Tensor:
        return kept - parts[2] @ border


def _slots(parts: list[Part], total: int) -> tuple[ndarray, list[int]]:
    """Where each block [total, total] of a front is kept, and where each part's blocks end.

    Those of no part go to slot 0, which is not read.
    """
    slots, ends = np.zeros((total, total), dtype=int), [1]
    for part in (slots[each] for each in parts):
        part[:] = ends[-1] + np.arange(part.size).reshape(part.shape)
        ends.append(ends[-1] + part.size)
    return slots, ends
