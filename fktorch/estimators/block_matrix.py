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
from fktorch.estimators.multifrontal import LU, Blocks, Cholesky

_SINGULAR = "the equations are singular, so the problem has no one solution"


class BlockMatrix(NamedTuple):
    """While it is assembled, it may have leading axes for several moments."""

    pairs: Tensor  # [S, 2]
    own: Tensor  # [P, n, n]
    #: [S, 2, n, n] the rows of each of a pair, at the columns of the other.
    shared: Tensor

    def times(self, x: Tensor) -> Tensor:
        """[..., P, n] from the same."""
        columns = x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0)
        products = (self.shared @ columns[self.pairs.flip(1)]).flatten(0, 1)
        total = (self.own @ columns).index_add_(0, self.pairs.flatten(), products)
        return total.permute(2, 0, 1).reshape_as(x)

    def factors(self, places: Tensor, symmetric: bool, ridge: float = 0.0) -> Cholesky:
        """`places` [P, k] say which cells lie together. The diagonal is raised by the `ridge`."""
        blocks = self.blocks()
        for method in ([Cholesky] if symmetric else []) + [LU]:
            try:
                return method(blocks, places, ridge)
            except RuntimeError as error:
                if not isinstance(error, torch.linalg.LinAlgError) and "zero" not in str(error):
                    raise
        raise TrainingError(_SINGULAR)

    def definite_factors(self, places: Tensor) -> Cholesky:
        """Those of a Gram matrix, with as little of a ridge as its rounding needs."""
        blocks = self.blocks()
        for ridge in (1e-15, 1e-13, 1e-11, 1e-8, 1e-4):
            with contextlib.suppress(torch.linalg.LinAlgError):
                return Cholesky(blocks, places, ridge)
        raise TrainingError(_SINGULAR)

    def blocks(self) -> Blocks:
        """All of them, with those of the diagonal first."""
        cells = torch.arange(len(self.own), device=self.pairs.device)
        at = [torch.cat([cells, each.flatten()]) for each in (self.pairs, self.pairs.flip(1))]
        values = torch.cat([self.own, self.shared.flatten(0, 1)])
        return Blocks(torch.stack(at).cpu().numpy(), values)


class SparseLU:
    """SuperLU's factors, of a real or complex matrix. They are quicker where the fronts are small.

    Attributes:
        size: How many numbers they hold.
    """

    def __init__(self, matrix: BlockMatrix) -> None:
        at, values = matrix.blocks()
        rows, columns = torch.from_numpy(at)
        order = (columns * len(matrix.own) + rows).argsort(stable=True)
        starts = torch.nn.functional.pad(columns.bincount().cumsum(0), (1, 0))
        blocks = values[order].mT.contiguous()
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
