"""Transitions that start on the boundary."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.geometry.vectors import nearest
from fktorch.problems.boundary import Condition
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.uniform import Seams
from fktorch.walks.transition import Transition

#: The fourth-order one-sided difference: ∂u/∂n ≈ Σ STENCIL[k] · u(x − kηn) / η.
_STENCIL = (25 / 12, -4.0, 3.0, -4 / 3, 1 / 4)
#: The weights of a seam's successors, for values and for slopes.
_ACROSS = ((1, -1 / 3, 1, -1, 1 / 3), (1.6, -0.6, -1, 1.6, -0.6))
#: The first of those successors that lies beyond the seam.
BEYOND = 2
_JUMP = 0.2  # of the domain's thickness


def wall_transition(
    scaled: ScaledProblem,
    state: Tensor,
    least_jump: Tensor | float = 0.0,
    lengths: Tensor | None = None,
) -> Transition:
    """The boundary condition at float64 states [B, D] on the boundary, as a transition.

    A Dirichlet row has no successor and the reward g. On a Neumann or Robin wall the TD error is
    the condition's residual, from a fine stencil, times the local time of a coarse jump back
    inside. Its fixed point is exact; a walk that follows the jumps is only first-order, which
    suffices to measure an error. `lengths` [B, D] are as for `Cubature.step`.
    """
    absorbing, data, robin = _condition(scaled, state)
    x = scaled.frame.position(state)
    zero = torch.zeros_like(data)
    if absorbing.all():
        return Transition(state, state[:, None], zero[:, None], data, zero, zero, on_wall=absorbing)
    outward = scaled.domain.project(x).normal
    if lengths is None:
        jump = torch.full_like(data, _JUMP * scaled.thickness)
        jump = jump.minimum(nearest(x, scaled.singular_points)[0] / 2)
    else:
        jump = _JUMP / (outward / scaled.frame.position(lengths)).norm(dim=1)
    spacing = (
        _bend(scaled, x, outward, jump * ~absorbing).where(~absorbing, jump) / 400
    ).clamp_min(1e-14)
    # At a corner itself there is no normal, and a stencil that fine would be all rounding.
    longest = jump if scaled.dim == 2 else jump + torch.inf
    jump = jump.maximum(torch.as_tensor(least_jump, dtype=jump.dtype, device=jump.device))
    # In a thin part the jump must not reach the other side. No walker follows a piece's rows.
    for _ in range(12 if lengths is None else 0):
        cramped = ~absorbing & (scaled.domain.distance(x - jump[:, None] * outward) > -jump / 3)
        if not cramped.any():
            break
        jump = torch.where(cramped, jump / 2, jump)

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


def seam_transition(seams: Seams, frame: Frame) -> Transition:
    """A walker at a seam steps to either side, so its TD error is the jump in û or in its slope.

    Each side's value and slope are extrapolated from three points.
    """
    state, step, importance, sloped = seams
    multiples = state.new_tensor([-2, -3, 1, 2, 3])[:, None]
    weight = state.new_tensor(_ACROSS)[sloped.long()]
    zero = torch.zeros_like(importance)
    ends = frame.wrapped(state[:, None] + multiples * step[:, None])
    # The factors undo the division that gave the state itself a weight of −1.
    importance = importance * torch.where(sloped, 2.5, 3.0)
    return Transition(state - step, ends, weight, zero, zero, zero, None, importance, zero == 0)


def seam_kinds(rows: Transition) -> tuple[Tensor, Tensor]:
    """[B] which rows are those of `seam_transition`, and which of those compare slopes.

    No walker goes on from such a row, and yet it has successors.
    """
    seams = ~rows.inside & (rows.survival == 0) & rows.weight.any(1)
    return seams, seams & (rows.weight[:, BEYOND] < 0) if seams.any() else seams


def _condition(scaled: ScaledProblem, state: Tensor) -> Condition:
    """At time 0 the initial value is a Dirichlet condition."""
    if not scaled.timed or not (early := scaled.frame.time(state) <= 0).any():
        return scaled.walls.condition(state)
    condition = Condition(early.clone(), *state.new_zeros(2, len(state)))
    condition.data[early] = scaled.initial(state[early])
    if not early.all():
        for whole, part in zip(condition, scaled.walls.condition(state[~early]), strict=True):
            whole[~early] = part
    return condition
