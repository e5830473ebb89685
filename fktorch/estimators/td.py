"""The temporal-difference target (Sutton, 1988), on Brownian walks (Martin et al.)."""

import torch
from torch import Tensor

from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.shapes import has_fixed_shapes
from fktorch.walks.transition import Transition

_CHUNK = 16384


def td_target(value: Value, transition: Transition, scaled: ScaledProblem) -> Tensor:
    """[B] reward + Σₖ weight[k]·û(next_state[k]), detached.

    Differentiating through a noisy target would converge to the wrong function.
    """
    target = _going_on(value, transition, scaled)
    if scaled.statement.obstacle is None:
        return target
    # The larger of a noisy target and the obstacle would be biased upwards. A penalty is not.
    with torch.no_grad():
        lacking = (scaled.obstacle(transition.state) - value(transition.state)).clamp_min(0)
    return target + lacking * transition.inside


def _going_on(value: Value, transition: Transition, scaled: ScaledProblem) -> Tensor:
    if transition.forcing_weight is not None:
        return _nonlinear_target(value, transition, transition.forcing_weight, scaled)
    weight, states = transition.weight.flatten(), transition.next_state.flatten(0, 1)
    # The model is not asked where a walker was absorbed: it may be singular there.
    if has_fixed_shapes(states):
        spare = transition.state[:, None].expand_as(transition.next_state).flatten(0, 1)
        with torch.no_grad():
            values = torch.cat(
                [*map(value, states.where(weight[:, None] != 0, spare).split(_CHUNK))]
            )
        future = (values * weight).where(weight != 0, 0)
        return transition.reward + future.view_as(transition.weight).sum(1)
    live = weight.nonzero()[:, 0]
    values = torch.zeros_like(weight, dtype=torch.float64)
    with torch.no_grad():
        for rows in live.split(_CHUNK) if len(live) else ():
            values.index_copy_(0, rows, value(states.index_select(0, rows)))
    return transition.reward + (values * weight).view_as(transition.weight).sum(1)


def sphere_weights(transition: Transition, dim: int) -> Tensor:
    """[B] weights on the squared TD errors of sphere steps, for a gradient update.

    A step's TD error goes as R², so evenly drawn states barely see the equation near the
    boundary, and the semi-gradient can even be unstable. Weights of 1/R restore the balance that
    walkers left to themselves would have. Those put 1/2d as much weight on the boundary; with
    much more, its rows drown the equation's.
    """
    elapsed, inner = transition.elapsed, transition.inside
    inside = inner.sum().clamp_min(1)
    weight = (elapsed + 0.1 * elapsed.sum() / inside + 1e-30).rsqrt() * inner
    wall = 0.6 / dim * inside / (len(inner) - inside).clamp_min(1)
    return torch.where(inner, weight * (inside / weight.sum().clamp_min(1e-30)), wall)


def _nonlinear_target(
    value: Value, transition: Transition, forcing_weight: Tensor, scaled: ScaledProblem
) -> Tensor:
    """The same, with the forcing evaluated by the model at both ends of each step."""
    states = torch.cat([transition.state[:, None], transition.next_state], 1).flatten(0, 1)
    if "grad" in scaled.statement.forcing.reads:
        values, slope = value.with_slope(states)
        rate = scaled.reward_rate(states, values, slope[:, : scaled.dim])
    else:
        with torch.no_grad():
            values = value(states)
        rate = scaled.reward_rate(states, values)
    future = values.view_as(forcing_weight)[:, 1:] * transition.weight
    return (
        transition.reward + future.sum(1) + (rate.view_as(forcing_weight) * forcing_weight).sum(1)
    )
