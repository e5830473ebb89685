"""Transitions that start on the boundary."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.equations.conditions import condition_at
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.points import shortened, usual_depth
from fktorch.walks.transition import Transition

#: The fourth-order one-sided difference: ∂u/∂n ≈ Σ STENCIL[k] · u(x − kηn) / η.
_STENCIL = (25 / 12, -4.0, 3.0, -4 / 3, 1 / 4)


def wall_transition(
    scaled: ScaledProblem, state: Tensor, least_jump: Tensor | float = 0.0
) -> Transition:
    """The boundary condition at float64 states [B, D] on the boundary, as a transition.

    A Dirichlet row has no successor and the reward g. On a Neumann or Robin wall the TD error is
    the condition's residual, from a fine stencil, times the local time of a coarse jump back
    inside. Its fixed point is exact; a walk that follows the jumps is only first-order, which
    suffices to measure an error.
    """
    absorbing, data, robin = condition_at(scaled, state)
    x = scaled.frame.position(state)
    zero = torch.zeros_like(data)
    if not scaled.walls.reflects or absorbing.all():
        return Transition(state, state[:, None], zero[:, None], data, zero, zero, on_wall=absorbing)
    outward = scaled.domain.project(x).normal
    jump = usual_depth(scaled, x)
    spacing = (
        _bend(scaled, x, outward, jump * ~absorbing).where(~absorbing, jump) / 400
    ).clamp_min(1e-14)
    # At a corner itself there is no normal, and a stencil that fine would be all rounding.
    longest = jump if scaled.dim == 2 else jump + torch.inf
    jump = jump.maximum(torch.as_tensor(least_jump, dtype=jump.dtype, device=jump.device))
    jump[~absorbing] = shortened(scaled, x[~absorbing], outward[~absorbing], jump[~absorbing])

    # A longer jump from a wall that feeds u would turn its sign.
    jump = jump.where(robin * jump > -0.5, -0.5 / robin)
    stencil = state.new_tensor(_STENCIL)
    depth = torch.cat([jump[:, None], spacing[:, None] * torch.arange(5, device=state.device)], 1)
    local = jump.minimum(longest) / (1 + robin.abs() * jump)
    weight = torch.cat([zero[:, None], -(local / spacing)[:, None] * stencil], 1)
    weight[:, 1] += 1 - local * robin
    outward = pad(outward, (0, state.shape[1] - scaled.dim))
    return Transition(
        state=state,
        next_state=state[:, None] - (depth * ~absorbing[:, None])[..., None] * outward[:, None],
        weight=weight * ~absorbing[:, None],
        reward=torch.where(absorbing, data, local * data),
        survival=~absorbing / (1 + robin * jump),
        elapsed=zero,
        on_wall=torch.ones_like(absorbing),
    )


def _bend(scaled: ScaledProblem, x: Tensor, outward: Tensor, longest: Tensor) -> Tensor:
    """[B] up to `longest`, about the radius of any hole that x is on; u changes as fast there."""
    domain, size = scaled.domain, longest.clone()
    if domain.convex or not domain.exact_distance:
        return size
    rows = (size > 0).nonzero()[:, 0]
    for _ in range(14):
        if not len(rows):
            break
        beyond = domain.distance(x[rows] + size[rows, None] * outward[rows])
        rows = rows[beyond < size[rows] / 9]
        size[rows] /= 2
    return size
