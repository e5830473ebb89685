"""Damped least squares on a Jacobian whose rows are spread over the ranks."""

import torch
from torch import Tensor

from fktorch.processes import parallel

_STRIP = 128


class DampedSystem:
    """Finds the δ that minimises ‖e + Jδ‖² + damping·‖δ‖², by Cholesky's factors of a Gram matrix.

    Ranks add their JᵀJ. With fewer rows than weights, the smaller JJᵀ gives the same δ.
    """

    def __init__(self, jacobian: Tensor) -> None:
        self._dual = len(jacobian) * parallel.world_size() < jacobian.shape[1]
        self._jacobian = parallel.stacked(jacobian).flatten(0, 1) if self._dual else jacobian
        self._gram = _lower_gram(self._jacobian.T if self._dual else jacobian, not self._dual)
        self._diagonal = self._gram.diagonal().clone()
        #: The mean of the Gram matrix's eigenvalues, beside which a damping may be mere rounding.
        self.scale = float(self._diagonal.mean())

    def factor(self, damping: float) -> bool:
        """Prepare `solve`, and say whether that worked."""
        self._gram.diagonal().copy_(self._diagonal + damping)
        self._factor, failed = torch.linalg.cholesky_ex(self._gram)
        return not failed

    def solve(self, errors: Tensor) -> Tensor:
        """δ [P] for this rank's errors [B]."""
        if self._dual:
            return -(self._inverse(parallel.stacked(errors).flatten()) @ self._jacobian)
        return -self._inverse(parallel.total(errors @ self._jacobian))

    def _inverse(self, vector: Tensor) -> Tensor:
        # Several times faster than cholesky_solve, which copies the factor.
        half = torch.linalg.solve_triangular(self._factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]


def _lower_gram(matrix: Tensor, summed: bool) -> Tensor:
    """The lower triangle of MᵀM, in strips: torch has no product that spares the other half."""
    size = matrix.shape[1]
    shapes = {n: (min(_STRIP, size - n), min(n + _STRIP, size)) for n in range(0, size, _STRIP)}
    sizes = [rows * columns for rows, columns in shapes.values()]
    flat = matrix.new_empty(sum(sizes))
    for (n, shape), strip in zip(shapes.items(), flat.split(sizes), strict=True):
        torch.mm(matrix[:, n : n + _STRIP].T, matrix[:, : n + _STRIP], out=strip.view(shape))
    flat, gram = parallel.total(flat) if summed else flat, matrix.new_zeros(size, size)
    for (n, shape), strip in zip(shapes.items(), flat.split(sizes), strict=True):
        gram[n : n + _STRIP, : n + _STRIP] = strip.view(shape)
    return gram
