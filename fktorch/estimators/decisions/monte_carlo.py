"""Monte Carlo at given points, for problems with controls, dates or jumps."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.estimators.decisions.appraisal import dual_pairs
from fktorch.estimators.decisions.bounds import follow
from fktorch.estimators.decisions.guide import Guide
from fktorch.estimators.point_walks import member_of
from fktorch.models.solution import Solution
from fktorch.problems.extent import contains, warn_outside
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_dt
from fktorch.randomness import make_generator
from fktorch.walks.euler import Euler
from fktorch.walks.steered import Steered, exact_step
from fktorch.walks.stepper import Stepper

#: The most coordinates of successors at a time, and the pairs of them in a step with a control.
_NUMBERS, _PAIRS = 2**20, 4
#: A dual walk takes many successors, and varies little, so there is one for so many others.
_PER_DUAL = 10
#: Exercise at each step is worth less than at any time, so an obstacle's gets up to so many.
_MOST_CHANCES = 400


def estimate_decisions(
    scaled: ScaledProblem,
    points: Tensor,
    walks: int,
    given: Stepper | None,
    control: Solution | None,
    seed: int,
    most: int,
    check_bias: bool,
) -> dict[str, Any]:
    """The arguments of an `Estimate` at `points` [N, D]."""
    statement, dynamics, named = scaled.statement, scaled.dynamics, scaled.dynamics.decisions.named
    stops = bool(dynamics.stopping_sides)
    if statement.nonlinear:
        raise InputError(f"walks cannot do {named} with a forcing that depends on u; train it")
    if control is None and (stops or dynamics.controls):
        raise InputError(
            "walks need a policy to decide by; train the problem, and give that solution as "
            "`control`"
        )
    if given is not None and type(given) is not Euler:
        raise InputError(f"with {named}, walks take Euler steps; leave out the stepper")
    settings: Any = (given or Euler()).settings() | {"successors": "single"}
    exact = None if settings["dt"] else exact_step(scaled)
    stepper = Steered(**settings | {"dt": settings["dt"] or exact or default_dt(scaled)})
    reason = stepper.refusal(scaled)
    if reason:
        raise InputError(reason)
    inside = contains(statement.domain, scaled.frame, points)
    warn_outside(inside, scaled.frame)
    guide, state = _guide(scaled, control), scaled.frame.to_state(points[inside]).cpu()

    def spread(values: Tensor, outside: float = torch.nan) -> Tensor:
        return points.new_full((len(points),), outside).index_put((inside,), values.to(points))

    pairs = 1 if control is None else _PAIRS
    (mean, stderr, cut), steps = _walked(guide, stepper, state, walks, pairs, (seed, 0), most)
    found = {"mean": spread(mean), "stderr": spread(stderr), "truncated": spread(cut, 0)}
    if check_bias and exact:
        found |= {"bias": spread(0 * mean), "bias_stderr": spread(0 * mean)}
    elif check_bias:
        coarse = stepper.changed(dt=2 * (stepper.dt or 0))
        (other, noise, _), _ = _walked(guide, coarse, state, walks, pairs, (seed, 1), most)
        found |= {"bias": spread(other - mean), "bias_stderr": spread(noise.hypot(stderr))}
    # With controls too, hindsight at the dates would bound only the value of their policy.
    if stops and scaled.timed and not dynamics.controls:
        gap, noise = _dual(guide, stepper, state, walks, seed, most, gap=True)
        found |= {"dual": spread(mean + gap), "dual_stderr": spread(noise.hypot(stderr))}
    if cut.any():
        warn(
            f"{int(cut.sum())} walks were cut off at the limit of {most} steps, which biases the "
            "estimates; raise the limit or dt"
        )
    side = -next(iter(dynamics.sides)) if len(dynamics.sides) == 1 else 0
    return found | {"stepper": stepper, "steps": steps, "side": side}


def dual_bound(
    scaled: ScaledProblem,
    control: Solution,
    state: Tensor,
    dt: float | None,
    walks: int,
    seed: int,
    most: int,
) -> Tensor:
    """[2, N] for an obstacle in time: an upper bound on u, and its standard error."""
    guide, stepper = (
        _guide(scaled, control),
        Steered(dt or max(default_dt(scaled) / 8, scaled.dt_unit / _MOST_CHANCES)),
    )
    return _dual(guide, stepper, state.cpu(), walks, seed, most, gap=False).to(state)


def _dual(
    guide: Guide, stepper: Steered, state: Tensor, walks: int, seed: int, most: int, gap: bool
) -> Tensor:
    """[2, N] the dual bound or its `gap` from the policy's value, and the standard error."""
    count, pairs = max(2, walks // _PER_DUAL), 2 * dual_pairs(guide, stepper)
    return _walked(guide, stepper, state, count, pairs, (seed, 2), most, 1 + gap)[0][:2]


@torch.no_grad()
def _walked(
    guide: Guide,
    stepper: Steered,
    state: Tensor,
    walks: int,
    pairs: int,
    stream: tuple[int, int],
    most: int,
    kind: int = 0,
) -> tuple[Tensor, int]:
    """[3, N] the mean, its standard error and the walks cut off; and the steps.

    The `kind` is 0 for the policy's value, 1 for the dual bound and 2 for the gap between them.
    """
    generator, sums, steps = make_generator(*stream, "policy"), state.new_zeros(3, len(state)), 0
    size, total = max(1, _NUMBERS // (2 * pairs * max(state.shape[1], 8))), len(state) * walks
    start = guide.arrive(state)
    level = start.settle(guide.going(start.state)) * (kind < 2) if total else sums[0]
    for first in range(0, total, size):
        place = torch.arange(first, min(first + size, total), device="cpu") // walks
        found = follow(guide, stepper, state[place], pairs, generator, most, dual=kind > 0)
        own = (found.value, found.dual, found.dual - found.value)[kind] - level[place]
        sums.index_add_(1, place, torch.stack([own, own.square(), found.cut]))
        steps += found.steps
    if not sums.isfinite().all():
        raise InputError(
            "the walks overflowed: the control, or a negative absorption, is too large"
        )
    variance = (sums[1] / walks - (sums[0] / walks).square()).clamp_min(0) / (walks - 1)
    return torch.stack([level + sums[0] / walks, variance.sqrt(), sums[2]]), steps


def _guide(scaled: ScaledProblem, control: Solution | None) -> Guide:
    if control is None:
        return Guide(scaled, lambda state: 0 * state[:, 0], lambda state: state[:, :0])
    own = member_of(control, scaled).on_cpu()
    if own.controls.columns != scaled.dynamics.controls.columns:
        raise InputError("the control solves a problem with other controls")

    def converted(state: Tensor) -> Tensor:
        return own.frame.to_state(scaled.frame.to_user(state))

    return Guide(scaled, lambda s: own.value(converted(s)), lambda s: own.chosen(converted(s)))
