"""Least squares on rows that each read the coefficients of one cell, or of two that meet."""

import numpy as np
import torch
from torch import Tensor

from fktorch.estimators.multifrontal import Blocks, Cholesky


class SparseRows:
    """A matrix of B rows, as `values` [E, n] at these rows [E] and cells [E].

    The first B entries are the rows in order, and the rest their second cells.
    """

    def __init__(self, row: Tensor, cell: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self._count, cells = shape
        order, self._sizes = cell.argsort(stable=True), cell.bincount(minlength=cells).tolist()
        self._row, self._parts = row[order], values.index_select(0, order).split(self._sizes)
        at, blocks = [(n, n) for n in range(cells)], [part.T @ part for part in self._parts]
        first = row[self._count :]
        keys, order = (cell[first] * cells + cell[self._count :]).sort(stable=True)
        keys, sizes = (part.tolist() for part in keys.unique_consecutive(return_counts=True))
        pairs = (values[entries].split(sizes) for entries in (first[order], self._count + order))
        for key, left, right in zip(keys, *pairs, strict=False):
            at += [pair := divmod(key, cells), pair[::-1]]
            blocks += [product := left.T @ right, product.T]
        #: The matrix of the normal equations.
        self.gram = Blocks(np.array(at).T, torch.stack(blocks))

    def times(self, x: Tensor) -> Tensor:
        """[B] from coefficients [C, n]."""
        products = torch.cat(list(map(torch.mv, self._parts, x)))
        return x.new_zeros(self._count).index_add_(0, self._row, products)

    def __matmul__(self, x: Tensor) -> Tensor:
        """The same from [C·n]."""
        return self.times(x.view(len(self._sizes), -1))

    def transposed_times(self, y: Tensor) -> Tensor:
        """[C, n] from a number for each row [B]."""
        return torch.stack(list(map(torch.matmul, y[self._row].split(self._sizes), self._parts)))


def solve_sparse(rows: SparseRows, right: Tensor, places: Tensor) -> Tensor:
    """The x [C, n] that minimises ‖rows·x − right‖. `places` [C, k] say which cells lie together.

    Cholesky's factors of the normal equations lose half the digits. So they only precondition
    conjugate gradients on the rows themselves (CGLS), which win those back in a few rounds.
    """
    for ridge in (1e-13, 1e-11, 1e-8, 1e-4):
        try:
            factors = Cholesky(rows.gram, places, ridge)
            break
        except torch.linalg.LinAlgError:
            continue
    else:
        return torch.full_like(rows.transposed_times(right), torch.nan)
    x, residual = 0 * rows.transposed_times(right), right.clone()
    way, before = x.clone(), 1.0
    for _ in range(12):
        gradient = rows.transposed_times(residual)
        guess = factors.solve(gradient)
        gain = float((guess * gradient).sum())
        least = (1e-5 if len(x) > 50 else 1e-12) * float(residual @ residual) if x.any() else 0
        if not gain > least:
            break
        way = guess + gain / before * way
        image, before = rows.times(way), gain
        length = (residual @ image) / (image @ image)
        x, residual = x + length * way, residual - length * image
    return x
