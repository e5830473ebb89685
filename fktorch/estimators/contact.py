"""Where a solution touches its obstacle."""

import torch
from torch import Tensor

from fktorch.estimators.residuals import Residuals
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.smoothness import has_ridges
from fktorch.randomness import make_generator
from fktorch.walks.cubature import Cubature


@torch.no_grad()
def contact_share(scaled: ScaledProblem, value: Value, state: Tensor) -> Tensor:
    """[N] about 1 where a walker does best to stop, and about 0 where it should go on.

    u leaves the obstacle with the same slope, so a small error in it moves that edge far. But what
    going on loses jumps there, from all that it would lose on the obstacle to nothing.
    """
    state = state.clone()
    if scaled.timed:
        scaled.frame.time(state).clamp_min_(1e-2)
    step = Cubature().step(scaled, state, make_generator(0, "rows", device=state.device))
    rows = Residuals(scaled, step, value.level)
    values = rows.values_of(value)
    going, stopping = rows.losses(values, errors := rows.going_on(values))
    if has_ridges(scaled):  # The ripples beside a sharp bend hide that jump.
        return ((rows.of_obstacle < 0) & (stopping < 0.02 * value_scale(scaled)[1])).to(errors)
    touches = (rows.of_obstacle < 0) & (stopping < 0.2 * going.abs())
    return (errors / rows.of_obstacle).clamp(0, 1).where(touches, 0)
