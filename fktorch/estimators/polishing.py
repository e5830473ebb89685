"""Take out what the rounding of a matrix has left in a fit, by the terms themselves."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor

from fktorch.estimators.fixed_point import rms
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.weak_form import WeakForm

#: The most corrections, and the most directions that one of them combines.
_ROUNDS, _DIRECTIONS = 8, 24
#: The share of its residual at which GMRES stops.
_TOLERANCE = 1e-10


def polished(form: WeakForm, x: Tensor, factors: Cholesky, enough: float) -> tuple[Tensor, float]:
    """The coefficients [P, n], and about how far they may still be off.

    Rounding lets a good conductor lose heat. Among poor ones it may lose far more than they bring,
    and plain corrections would then move its level by next to nothing.
    """
    blank, before, size = form.blank(), torch.inf, torch.inf

    def correction(at: Tensor) -> Tensor:
        return factors.solve(form.exact_residual(blank._replace(coefficients=at)))

    for _ in range(_ROUNDS):
        step = correction(x)
        step = _combined(correction, x, step, form.linear) if form.ridge else step
        size = rms(step)
        if not size < before / 2:
            break
        x, before = x - step, size
        if size < enough:
            return x, 0.0
    return x, size


def _combined(
    correction: Callable[[Tensor], Tensor], x: Tensor, step: Tensor, linear: bool
) -> Tensor:
    """The step that leaves the least correction, by GMRES (Saad and Schultz, 1986)."""
    stride = float(x.norm() + step.norm()) * (1 if linear else 1e-4)

    def effect(way: Tensor) -> Tensor:
        return (correction(x + stride * way) - step) / stride

    # A plain correction does for the rest, whose rounding would swamp the level of a conductor.
    slow = step - step.norm() * effect(step / step.norm())
    if not slow.norm() > 1e-3 * step.norm():
        return step

    def times(vector: np.ndarray) -> np.ndarray:
        # The finite difference is sized for a direction of length 1.
        length = float(np.linalg.norm(vector)) or 1.0
        return length * effect(x.new_tensor(vector / length).view(x.shape)).flatten().numpy(
            force=True
        )

    right = slow.flatten().numpy(force=True)
    operator = LinearOperator((len(right), len(right)), times, dtype=right.dtype)
    found, _ = gmres(operator, right, rtol=_TOLERANCE, restart=_DIRECTIONS, maxiter=1)
    return step + x.new_tensor(found).view(x.shape)
