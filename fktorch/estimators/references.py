"""Fixed points with known values, against which a model is compared as it trains."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.defaults import LONG_WALK, for_baseline, for_validation
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper

_MOST_STEPS, _MOST_POINTS = 4000, 2**15


class Reference(NamedTuple):
    """Values [N] at states [N, D], and their own relative L2 noise."""

    states: Tensor
    values: Tensor
    noise: float = 0.0

    def error(self, value: Value) -> float:
        """The relative L2 distance of a model from these values; absolute if they are all 0."""
        with torch.no_grad():
            gap = torch.cat([value(part) for part in self.states.split(8192)]) - self.values
        return float(gap.norm()) / (float(self.values.norm()) or len(gap) ** 0.5)


def exact_reference(scaled: ScaledProblem, generator: Generator) -> Reference | None:
    """The problem's `exact` at uniform points, if it has one."""
    if scaled.statement.exact is None:
        return None
    states = scaled.support.sample(min(_MOST_POINTS, 2**20 // scaled.dim), generator)
    x, t = scaled.support.user(states)
    return Reference(states, scaled.statement.exact(x, t=t))


def monte_carlo_reference(
    scaled: ScaledProblem,
    stepper: Stepper,
    generator: Generator,
    walk: float,
    stop: Callable[[], bool],
) -> Reference | None:
    """A small plain Monte Carlo baseline, with no time step or a finer one than `stepper`'s.

    There is none for a nonlinear equation, an obstacle or `normalize`, for a family that is solved
    by members, or where the walks are too long to wait for, as through materials, or too few to
    meet a small feature.
    """
    if Euler().refusal(scaled) or scaled.statement.normalize or "materials" in scaled.terms:
        return None
    long = walk > LONG_WALK and for_validation(scaled, stepper).exits
    if not scaled.statement.linear or long or scaled.survey.places:
        return None
    rule = for_baseline(scaled, stepper)
    if rule.refusal(scaled):
        return None
    single = scaled.support.at_points and not scaled.frame.ranges
    states = scaled.support.sample(1 if single else 32, generator)
    walks = 2**15 // max(scaled.dim, 16 if rule.exits else 2)
    each, cut = max(4, walks // len(states)), walks // 200
    tally, _ = run_walks(
        scaled,
        rule,
        states,
        each,
        generator,
        max_steps=_MOST_STEPS,
        stragglers=cut,
        stop=lambda _: stop(),
    )
    if tally.cut.sum() > 0.02 * tally.walks.sum() or tally.walks.min() < each:
        return None
    noise = float(tally.variance_of_mean.sum().sqrt()) / (float(tally.mean.norm()) or 1.0)
    return Reference(states, tally.mean, noise)
