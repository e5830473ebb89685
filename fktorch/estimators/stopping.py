"""How far above a model u can lie, where a walker may stop for an obstacle.

A walk that stops where the model says gives a lower bound on u. One that may look ahead, and stops
where that paid best, gives an upper bound (Rogers, 2002; Haugh and Kogan, 2004).
"""

import torch
from torch import Generator, Tensor

from fktorch.estimators.linearised import ErrorProblem
from fktorch.estimators.walking import Stop
from fktorch.walks.milstein import Milstein

_MOST_STEPS = 600


def hindsight(errors: ErrorProblem, state: Tensor, generator: Generator, stop: Stop) -> Tensor:
    """[N] one walk from each state, whose mean is at least u − û."""
    stepper = Milstein(errors.stepper.dt, source="left")
    best, rows = errors.obstacle(state), torch.arange(len(state), device=state.device)
    earned, kept = torch.zeros_like(best), torch.ones_like(best)
    for _ in range(_MOST_STEPS):
        move = stepper.step(errors, state, generator)
        earned, kept = earned + kept * move.reward, kept * move.survival
        state = errors.frame.wrapped(move.next_state[:, 0])
        best[rows] = best[rows].maximum(earned + kept * errors.obstacle(state))
        going = kept > 1e-3
        rows, state, earned, kept = rows[going], state[going], earned[going], kept[going]
        if len(rows) <= len(best) // 50 or stop(len(rows)):
            break
    best[rows] = best[rows].maximum(earned)
    return best
