"""A square matrix with a dense block for each cell, and two for each pair of cells that meet."""

import contextlib
import functools
from typing import Any, NamedTuple

import torch
from scipy.sparse import bsr_array
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.multifrontal import LU, Cholesky

_SINGULAR = "the equations are singular, so the problem has no one solution"


class BlockMatrix(NamedTuple):
    """While it is assembled, it may have leading axes for several moments."""

    pairs: Tensor  # [S, 2]
    own: Tensor  # [P, n, n]
    #: [S, 2, n, n] the rows of each of a pair, at the columns of the other.
    shared: Tensor

    def add(self, cells: Tensor, blocks: Tensor) -> None:
        """Add `blocks` [..., c, n, n] to those of these cells [c]."""
        self.own.index_add_(-3, cells, blocks.expand(*self.own.shape[:-3], *blocks.shape[-3:]))

    def times(self, x: Tensor) -> Tensor:
        """[..., P, n] from the same."""
        columns = x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0)
        products = (self.shared @ columns[self.pairs.flip(1)]).flatten(0, 1)
        total = (self.own @ columns).index_add_(0, self.pairs.flatten(), products)
        return total.permute(2, 0, 1).reshape_as(x)

    def factors(self, places: Tensor, symmetric: bool, ridge: float = 0.0) -> Cholesky:
        """`places` [P, k] say which cells lie together. The diagonal is raised by the `ridge`."""
        blocks = self._by_cell()
        for method in [Cholesky] * symmetric + [LU]:
            try:
                return method(blocks, places.cpu(), ridge)
            except RuntimeError as error:
                if not isinstance(error, torch.linalg.LinAlgError) and "zero" not in str(error):
                    raise
        raise TrainingError(_SINGULAR)

    def definite_factors(self, places: Tensor) -> Cholesky:
        """Those of a Gram matrix, with as little of a ridge as its rounding needs."""
        blocks = self._by_cell()
        for ridge in (1e-15, 1e-13, 1e-11, 1e-8, 1e-4):
            with contextlib.suppress(torch.linalg.LinAlgError):
                return Cholesky(blocks, places.cpu(), ridge)
        raise TrainingError(_SINGULAR)

    def _by_cell(self) -> list[dict[int, Tensor]]:
        blocks = [{cell: block} for cell, block in enumerate(self.own)]
        for (one, other), (ahead, back) in zip(self.pairs.tolist(), self.shared, strict=True):
            if one == other:  # across a period
                ahead = back = self.own[one] + ahead + back
            blocks[one][other], blocks[other][one] = ahead, back
        return blocks


class SparseLU:
    """SuperLU's factors, of a real or complex matrix. They are quicker where the fronts are small.

    Attributes:
        size: How many numbers they hold.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        (pairs, own, shared), cells = matrix, torch.arange(len(matrix.own), device="cpu")
        rows, columns = (torch.cat([cells, each.flatten()]) for each in (pairs, pairs.flip(1)))
        order = (columns * len(cells) + rows).argsort(stable=True)
        starts = torch.nn.functional.pad(columns.bincount().cumsum(0), (1, 0))
        blocks = torch.cat([own, shared.flatten(0, 1)])[order].mT.contiguous()
        # The transpose by rows is the matrix by columns.
        whole = bsr_array((blocks.numpy(), rows[order].numpy(), starts.numpy())).tocsr().T
        try:
            with _one_thread():
                options = {"SymmetricMode": True}
                self._factors = splu(
                    whole, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options
                )
        except RuntimeError as error:
            raise TrainingError(_SINGULAR) from error
        self.size = self._factors.nnz

    def solve(self, right: Tensor) -> Tensor:
        """x [P, n] from the right-hand side [P, n], or [P, n, K] from K of them."""
        with _one_thread():
            found = self._factors.solve(right.flatten(0, 1).numpy())
        return torch.from_numpy(found).reshape_as(right)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def _one_thread() -> Any:
    """SuperLU's blocks are too small for SciPy's threads, which would only spin on other cores."""
    return _libraries().limit(limits=1)
