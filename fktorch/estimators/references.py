"""Fixed points with known values, against which a model is compared as it trains."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.error import LONG_WALK, judging_stepper
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres
from fktorch.walks.stepper import Stepper

_MOST_STEPS = 4000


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
    if scaled.problem.exact is None:
        return None
    states = scaled.sample(min(2**15, 2**20 // scaled.dim), generator)
    x, t = scaled.user(states)
    return Reference(states, scaled.problem.exact(x, t=t))


def monte_carlo_reference(
    scaled: ScaledProblem, stepper: Stepper, generator: Generator, walk: float
) -> Reference | None:
    """A small plain Monte Carlo baseline, with no time step or a finer one than `stepper`'s.

    There is none for a nonlinear equation, or where the walks are too long to wait for.
    """
    rule = judging_stepper(scaled, stepper)
    if scaled.problem.nonlinear or (isinstance(rule, Euler) and walk > LONG_WALK):
        return None
    assert isinstance(rule, Euler | Spheres)
    if isinstance(rule, Spheres) and scaled.reflects:
        # Plain sphere walks cannot reflect. This step's bias is below the baseline's noise.
        dt = 16 * default_step(scaled) * scaled.dt_unit
        rule = Euler(min(dt, stepper.dt / 2) if isinstance(stepper, Euler) and stepper.dt else dt)
    rule = replace(rule, radius=1.0) if isinstance(rule, Spheres) else rule
    states = scaled.sample(1 if isinstance(scaled.region, Tensor) else 32, generator)
    walks = 2**15 // max(scaled.dim, 2 if isinstance(rule, Spheres) else 16)
    tally, _ = run_walks(
        scaled,
        replace(rule, successors="single"),
        states,
        max(4, walks // len(states)),
        generator,
        max_steps=_MOST_STEPS,
        stragglers=walks // 200,
    )
    if tally.cut.sum() > 0.02 * tally.walks.sum():
        return None
    noise = float(tally.variance_of_mean.sum().sqrt()) / (float(tally.mean.norm()) or 1.0)
    return Reference(states, tally.mean, noise)
