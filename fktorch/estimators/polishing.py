"""Take out what the rounding of a matrix has left in a fit, by the terms themselves."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.estimators.fixed_point import rms
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.weak_form import WeakForm

#: The most corrections, and the most directions that one of them combines.
_ROUNDS, _DIRECTIONS = 8, 24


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
    length = float(slow.norm())
    if not length > 1e-3 * step.norm():
        return step
    basis, table = [slow / length], step.new_zeros(_DIRECTIONS + 1, _DIRECTIONS)
    target, found = length * table.new_ones(_DIRECTIONS + 1).diag()[:, :1], step
    for count in range(1, _DIRECTIONS + 1):
        image = effect(basis[-1])
        for row, way in 2 * list(enumerate(basis)):
            table[row, count - 1] += (share := (image * way).sum())
            image = image - share * way
        table[count, count - 1] = image.norm()
        orthogonal, triangle = torch.linalg.qr(table[: count + 1, :count])
        shares = torch.linalg.solve_triangular(
            triangle, orthogonal.T @ target[: count + 1], upper=True
        )
        last, found = found, torch.tensordot(shares[:, 0], torch.stack(basis), 1)
        if image.norm() < 1e-14 or (count > 2 and (found - last).norm() < 1e-4 * found.norm()):
            break
        basis.append(image / image.norm())
    return step + found
