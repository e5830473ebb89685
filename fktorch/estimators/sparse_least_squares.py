"""Least squares on rows that each read the coefficients of one cell, or of two that meet."""

import numpy as np
import torch
from torch import Tensor

from fktorch.estimators.cgls import Rows, cgls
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

    It is found by `cgls`, with Cholesky's factors of the normal equations.
    """
    for ridge in (1e-13, 1e-11, 1e-8, 1e-4):
        try:
            factors = Cholesky(rows.gram, places, ridge)
            break
        except torch.linalg.LinAlgError:
            continue
    else:
        return torch.full_like(rows.transposed_times(right), torch.nan)

    def gradients(residual: Rows) -> tuple[Tensor, Tensor]:
        gradient = rows.transposed_times(residual[0])
        return gradient, factors.solve(gradient)

    def goes_on(turn: int, gain: float, x: Tensor, residual: Rows) -> bool:
        share = 1e-5 if len(x) > 50 else 1e-12
        return gain > (share * float(residual[0] @ residual[0]) if x.any() else 0)

    zero = 0 * rows.transposed_times(right)
    return cgls(lambda x: [rows.times(x)], gradients, [right], zero, 12, goes_on, line_search=True)
