"""Where a solution touches its obstacle."""

import torch
from torch import Tensor

from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.obstacle import Obstacle
from fktorch.estimators.residuals import jet_of
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.smoothness import has_ridges
from fktorch.samplers.points import interior_points


@torch.no_grad()
def contact_share(scaled: ScaledProblem, value: Value, state: Tensor) -> Tensor:
    """[N] about 1 where a walker does best to stop, and about 0 where it should go on.

    u leaves the obstacle with the same slope, so a small error in it moves that edge far. But what
    going on loses jumps there, from all that it would lose on the obstacle to nothing.
    """
    state = state.clone()
    if scaled.timed:
        scaled.frame.time(state).clamp_min_(1e-2)
    if scaled.statement.decisions:  # The residual alone does not say what going on loses.
        return (value(state) - scaled.obstacle(state) < 1e-5 * value_scale(scaled)[1]).double()
    equation, points = Obstacle(FeynmanKac(scaled)), interior_points(scaled, state)
    losses = equation.losses(points, jet_of(value, equation, points))
    going, stopping, on_obstacle = (loss[:, 0] for loss in (*losses, equation.pay(points).going))
    if has_ridges(scaled):  # The ripples beside a sharp bend hide that jump.
        return ((on_obstacle > 0) & (stopping < 0.02 * value_scale(scaled)[1])).to(going)
    touches = (on_obstacle > 0) & (stopping < 0.2 * going.abs())
    return (going / on_obstacle).clamp(0, 1).where(touches, 0)
