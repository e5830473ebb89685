"""How far a value is from the optimum where it is wanted, by walks under its own policy."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.decisions.bounds import Walks, follow
from fktorch.estimators.decisions.guide import Function, Guide
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.steered import Steered, exact_step

#: The walks of a round, and the places of a region from which they set out.
_WALKS, _PLACES = 1024, 128
#: Pairs of successors: in a walk's step, and in all the steps of a walk for the dual bound.
_PAIRS, _DUAL_PAIRS = 4, 512
_MOST_STEPS = 2000
#: A learned policy is usually nearer to the optimum than the dual bound is: about this share.
_TOWARDS_DUAL = 0.15


class Appraisal(NamedTuple):
    """Both are absolute."""

    #: The mean of what the value lacks.
    lack: float
    #: What is left of its error at a point once that is added, or else its root mean square error.
    error: float
    #: The share of the walks that were cut off.
    cut: float


def successor_work(scaled: ScaledProblem) -> float:
    """The nominal seconds that one successor takes to find and to value."""
    return 1.1e-6 + 5e-8 * scaled.dim


def dual_pairs(guide: Guide, stepper: Steered) -> int:
    """Their noise passes for foresight, and so loosens the dual bound."""
    assert stepper.dt is not None
    steps = max(len(guide.dynamics.decisions.times), guide.scaled.dt_unit / stepper.dt)
    return max(2, round(_DUAL_PAIRS / steps))


@torch.no_grad()
def appraise(
    guide: Guide,
    answer: Function,
    stepper: Steered,
    residuals: bool,
    work: float,
    generator: Generator,
) -> Appraisal:
    """Of the `answer`, in about this `work`. A step's bias is found from steps twice as long."""
    scaled, dynamics = guide.scaled, guide.dynamics
    single, exact = scaled.support.at_points, exact_step(scaled)
    state = scaled.support.sample(1 if single else _PLACES, generator)
    assert stepper.dt is not None
    fine = stepper.changed(dt=exact or stepper.dt / 2)
    decides = bool(dynamics.stopping_sides)

    def walk(stepper: Steered, work: float, dual: bool = False) -> tuple[Tensor, Tensor, Walks]:
        """[M] twice: the mean at each place, and its variance; and the last round."""
        pairs = dual_pairs(guide, stepper) if dual else 1 if residuals else _PAIRS
        count = _WALKS * _PAIRS // max(pairs, _PAIRS) // (1 + residuals * scaled.dim // 16)
        each = max(2, count // len(state))
        cost = successor_work(scaled) * (2 * pairs + 2 + residuals * 2 * min(scaled.dim, 16))
        found, options = [], {"dual": dual, "residuals": residuals}
        while work > 0:
            starts = state.repeat_interleave(each, 0)
            walks = follow(guide, stepper, starts, pairs, generator, _MOST_STEPS, **options)
            found.append((walks.dual - walks.value if dual else walks.value).view(len(state), -1))
            # The successors of a last step need no value.
            work -= cost * (walks.steps - 0.6 * len(starts)) + 1e-3 * walks.rounds
        table = torch.cat(found, 1)
        return table.mean(1), table.var(1) / table.shape[1], walks

    dual = decides and scaled.timed
    left = work * (0.7 if dual else 1.0)
    u, variance, walks = walk(fine, left * (1.0 if exact else 0.75))
    doubts = torch.zeros_like(u)
    if not exact:
        coarse, noise, _ = walk(stepper, left / 4)
        # In a region, each place has too few walks to tell its own bias.
        bias, noise = (coarse - u).mean(), (noise + variance).mean() / len(u)
        u, doubts = u - bias, doubts + (bias / 3).square() + noise
        variance = variance * (3 if single else 1)
    if dual:
        gap = walk(fine, work - left, dual=True)[0].mean()
        u, doubts = u + _TOWARDS_DUAL * gap, doubts + (gap / 4).square()
    if dynamics.controls:
        slack = _slack(guide, walks, generator)
        u, doubts = u + dynamics.controls.sign * slack, doubts + (2 * slack) ** 2
    lacks = u - answer(state)
    if scaled.statement.nonlinear:  # The walks leave out how the forcing answers to that.
        doubts = doubts + lacks.mean().square()
    seen = (
        4 * variance if single else (lacks.square() - variance).mean().maximum(variance.mean() / 4)
    )
    error = math.sqrt(float(seen + doubts.mean()))
    return Appraisal(float(lacks.mean()), error, float(walks.cut.mean()))


def _slack(guide: Guide, walks: Walks, generator: Generator) -> float:
    """What greedy controls would gain over the policy, in a whole walk."""
    state, times = walks.visits
    stride = 1 + len(state) // 512
    state, times = state[::stride], stride * times[::stride]
    bends = generator if guide.dynamics.controls_diffusion else None
    hamiltonian, now = guide.hamiltonian(state, bends, 128), guide.controls(state)
    gains = hamiltonian.gain(torch.stack([now, hamiltonian.greedy(now)])).diff(dim=0)[0]
    gains = gains.nan_to_num(0).clamp_max(gains.nanquantile(0.98))
    return float((gains * times).sum()) / len(walks.value)
