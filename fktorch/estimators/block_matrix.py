"""A square matrix with a dense block for each cell, and two for each pair of cells that meet."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.multifrontal import LU, Cholesky


class BlockMatrix(NamedTuple):
    pairs: Tensor  # [S, 2]
    own: Tensor  # [P, n, n]
    #: [S, 2, n, n] the rows of each of a pair, at the columns of the other.
    shared: Tensor

    def times(self, x: Tensor) -> Tensor:
        """[P, n] from [P, n]."""
        products = (self.shared @ x[self.pairs.flip(1), :, None]).view(-1, x.shape[1])
        return (self.own @ x[..., None])[..., 0].index_add_(0, self.pairs.flatten(), products)

    def factors(self, places: Tensor, symmetric: bool) -> Cholesky:
        """`places` [P, k] say which cells lie together."""
        blocks = [{cell: block} for cell, block in enumerate(self.own)]
        for (one, other), (ahead, back) in zip(self.pairs.tolist(), self.shared, strict=True):
            if one == other:  # across a period
                ahead = back = self.own[one] + ahead + back
            blocks[one][other], blocks[other][one] = ahead, back
        for method in [Cholesky] * symmetric + [LU]:
            try:
                return method(blocks, places.cpu())
            except RuntimeError as error:
                if not isinstance(error, torch.linalg.LinAlgError) and "zero" not in str(error):
                    raise
        raise TrainingError("the equations are singular, so the problem has no one solution")
