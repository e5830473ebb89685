"""Newton's method for a piecewise model and, where that gets stuck, continuation in the forcing."""

import time
from collections.abc import Callable
from contextlib import suppress

from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.training.budget import Budget
from fktorch.training.updates.piecewise import PiecewiseGaussNewton
from fktorch.walks.transition import Transition


class NoSolutionError(TrainingError):
    """The solution ceases to exist before the forcing has its full strength."""


def newton(
    update: PiecewiseGaussNewton, batch: Transition, deadline: float, most: int = 80
) -> tuple[int, bool]:
    """Step until little is gained. Returns the steps, and whether it got stuck.

    It is stuck if the linearised equation promises a far better fit than any step can reach.
    """
    for steps in range(1, most + 1):
        lap = time.perf_counter()
        update.step(batch, Budget(None, None, None), None)
        if not update.scaled.statement.nonlinear:
            return 1, False
        if (
            update.loss < update.rounding
            or update.promised * 1.2 >= update.loss > 0.1 * update.before
        ):
            return steps, False
        if update.loss > 0.998 * update.before or 2 * time.perf_counter() - lap > deadline:
            break
    return steps, update.stride < 1 and not _converged(update)


def _converged(update: PiecewiseGaussNewton) -> bool:
    return update.loss <= max(4 * update.promised, update.rounding)


def solve_by_continuation(
    update: PiecewiseGaussNewton,
    batch: Transition,
    deadline: float,
    misfit_of: Callable[[Tensor], float],
) -> bool:
    """Follow the solution from no forcing to all of it, and say whether that worked."""
    weights, coefficients = batch.forcing_weight, update.model.coefficients.data
    assert weights is not None
    stuck_at = coefficients.clone()

    def solves(strength: float, start: Tensor, most: int) -> bool:
        coefficients.copy_(start)
        with suppress(TrainingError):
            weaker = batch._replace(forcing_weight=strength * weights)
            newton(update, weaker, deadline, most)
            return _converged(update)
        return False

    strength, stride, reached, misfit = 0.0, 0.25, 0 * stuck_at, 1.0
    while strength < 1 and stride > 1e-3 * max(strength, 1e-9) and time.perf_counter() < deadline:
        if solves(tried := min(1.0, strength + stride), reached, 8):
            strength, stride, reached = tried, 2 * stride, coefficients.clone()
            misfit = misfit_of(update.misfits)
        else:
            stride = (tried - strength) / 4
    if strength == 1:
        return True
    if time.perf_counter() < deadline and misfit < max(1e-4, 0.01 * (1 - strength)):
        # The branch may turn back again further up, as an S-shaped one does.
        for factor in (4, 16, 64, 256):
            if solves(1.0, factor * reached, 30):
                return True
        raise NoSolutionError(
            f"found no solution: followed from a weak forcing, it ends at {strength:.1%} of this "
            "one, as at a fold or a blow-up; weaken the forcing"
            + (" or shorten the horizon" if update.scaled.timed else "")
        )
    coefficients.copy_(stuck_at)
    update.step(batch, Budget(None, None, None), None)
    return False
