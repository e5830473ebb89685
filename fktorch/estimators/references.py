"""Fixed points with known values, against which a model is compared as it trains."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.error import finer_stepper
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres
from fktorch.walks.stepper import Stepper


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
    scaled: ScaledProblem, stepper: Stepper, generator: Generator
) -> Reference | None:
    """A small plain Monte Carlo baseline, at a finer step than `stepper`'s, if the equation has one."""
    if scaled.problem.nonlinear:
        return None
    rule: Stepper = replace(finer_stepper(scaled, stepper), successors="single")  # type: ignore[type-var]
    if isinstance(rule, Spheres) and scaled.reflects:
        rule = Euler(4 * default_step(scaled) * scaled.dt_unit)
    elif isinstance(rule, Spheres):
        rule = replace(rule, radius=1.0)
    states = scaled.sample(1 if isinstance(scaled.region, Tensor) else 32, generator)
    walks = 2**15 // max(scaled.dim, 2 if isinstance(rule, Spheres) else 16)
    tally, _ = run_walks(scaled, rule, states, max(4, walks // len(states)), generator)
    noise = float(tally.variance_of_mean.sum().sqrt()) / (float(tally.mean.norm()) or 1.0)
    return Reference(states, tally.mean, noise)
