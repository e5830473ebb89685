"""Damped least squares on a Jacobian whose rows are spread over the ranks."""

import torch
from torch import Tensor

from fktorch.processes import parallel
from fktorch.processes.threads import threaded
from fktorch.shapes import has_fixed_shapes

#: The rows of the Gram matrix in one strip. Strips skip the lower half of the product, and are the
#: tasks that threads share.
_STRIP = 128


class DampedSystem:
    """Finds the δ that minimises ‖e + Jδ‖² + damping·‖δ‖², by Cholesky's factors of a Gram matrix.

    Ranks add their JᵀJ. With fewer rows than weights, the smaller JJᵀ gives the same δ.
    """

    def __init__(self, jacobian: Tensor) -> None:
        self._dual = len(jacobian) * parallel.world_size() < jacobian.shape[1]
        self._jacobian = parallel.stacked(jacobian).flatten(0, 1) if self._dual else jacobian
        matrix = self._jacobian.T if self._dual else jacobian
        if self._dual:
            matrix = matrix.tensor_split(parallel.world_size())[parallel.rank()]
        size = matrix.shape[1]
        width = size if has_fixed_shapes(matrix) else _STRIP
        # Strips of the upper triangle: torch has no product that spares the other half.
        starts = range(0, size, width)
        products = threaded(lambda n: matrix[:, n : n + width].T @ matrix[:, n:], starts)
        gram = matrix.new_zeros(size, size)
        for n, strip in zip(starts, products, strict=True):
            gram[n : n + width, n:] = strip
        self._gram = parallel.total(gram)
        #: The mean of the Gram matrix's eigenvalues, beside which a damping may be mere rounding.
        self.scale = self._gram.diagonal().mean()

    def factor(self, damping: Tensor | float) -> bool:
        """Prepare `solve`, and say whether it worked. With fixed shapes, only its step can tell."""
        damped = self._gram.clone()
        damped.diagonal().add_(damping)
        self._factor, failed = torch.linalg.cholesky_ex(damped.T)
        return has_fixed_shapes(damped) or not failed

    def solve(self, errors: Tensor) -> Tensor:
        """δ [P] for this rank's errors [B]."""
        if self._dual:
            return -(self._inverse(parallel.stacked(errors).flatten()) @ self._jacobian)
        return -self._inverse(parallel.total(errors @ self._jacobian))

    def _inverse(self, vector: Tensor) -> Tensor:
        # Several times faster than cholesky_solve, which copies the factor.
        half = torch.linalg.solve_triangular(self._factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]
