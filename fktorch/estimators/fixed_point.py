"""Solve the equations of a `WeakForm`, whether or not they are linear."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.errors import InputError, TrainingError
from fktorch.estimators.multifrontal import Cholesky

#: The steps that Anderson's method combines, and the most that a solve may take.
_MEMORY, _MOST_STEPS = 5, 100


class Unsettled(TrainingError):
    """The iteration did not converge."""


def settle(
    residual: Callable[[Tensor], Tensor],
    factorise: Callable[[Tensor], Cholesky],
    x: Tensor,
    enough: float,
    factors: Cholesky | None = None,
) -> tuple[Tensor, Cholesky]:
    """The x [P, n] with no `residual`, from this start; and the factors that were last used.

    Factors are kept while steps shrink fast, and Anderson's (1965) method makes up for their age.
    It ends at a step of at most `enough`, or at one that is only rounding.
    """
    fresh, factors = factors is None, factors or factorise(x)
    step = -factors.solve(residual(x))
    past: list[tuple[Tensor, Tensor]] = []
    for _ in range(_MOST_STEPS):
        size = rms(step)
        if size <= max(enough, 1e-13 * rms(x)):
            return x + step, factors
        way, past = accelerated(x, step, past), [*past[-_MEMORY:], (x, step)]
        for halvings in range(16 if fresh else 1):
            trial, refused = x + way / 2**halvings, None
            try:
                after = -factors.solve(residual(trial))
            except InputError as error:  # The conductivity has no sound value so far out.
                after, refused = step * torch.nan, error
            # Steps that leave out how k depends on u may grow a little before they shrink.
            if rms(after) < size * (1.5 if halvings > 2 else 1):
                x, step, fresh = trial, after, False
                break
        else:
            if size < 1e-7 * rms(x):
                return x, factors
            if fresh:
                break
        if not rms(step) < 0.6 * size:
            del factors  # before new ones take as much memory again
            fresh, factors, past = True, factorise(x), []
            step = -factors.solve(residual(x))
    raise refused or Unsettled(
        "the iteration on u did not converge; check that the terms have a value for every u, "
        "and that the problem has a solution"
    )


def rms(x: Tensor) -> float:
    """That of the norms of the rows of `x` [P, n]."""
    return float(x.square().sum(1).mean().sqrt())


def accelerated(x: Tensor, step: Tensor, past: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The step from `x`, improved by the `past` iterates and their steps."""
    if not past:
        return step
    moves = torch.stack([(x - earlier).flatten() for earlier, _ in past], 1)
    changes = torch.stack([(step - earlier).flatten() for _, earlier in past], 1)
    shares = torch.linalg.pinv(changes, rtol=1e-10) @ step.flatten()
    return step - ((moves + changes) @ shares).view_as(step)
