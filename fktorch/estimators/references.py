"""Fixed points with known values, against which a model is compared as it trains."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.systems.monte_carlo import baseline
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.system.relations import Relations
from fktorch.problems.system.unknowns import Unknown
from fktorch.walks.defaults import LONG_WALK, for_baseline, for_validation
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper

_MOST_STEPS, _MOST_POINTS = 4000, 2**15


class Reference(NamedTuple):
    """Values [N, k] at states [N, D], and their own relative L2 noise."""

    states: Tensor
    values: Tensor
    noise: float = 0.0
    #: In a system, the unknowns that have values, in order.
    unknowns: Sequence[Unknown] = (Unknown("u", "scalar", range(1)),)

    def errors(self, value: Value) -> dict[str, float]:
        """The relative L2 distance of each unknown from its values; absolute if they are all 0."""
        with torch.no_grad():
            own = torch.cat([value(part) for part in self.states.split(8192)]).view(
                len(self.states), -1
            )
        known = self.values.view(len(own), -1).split([len(u.components) for u in self.unknowns], 1)
        return {
            u.name: float((own[:, u.place] - values).norm())
            / (float(values.norm()) or len(own) ** 0.5)
            for u, values in zip(self.unknowns, known, strict=True)
        }


def exact_reference(scaled: ScaledProblem, generator: Generator) -> Reference | None:
    """The problem's `exact` at uniform points, if it has one."""
    system, exact = scaled.statement.system, scaled.statement.exact
    if exact is None and not (system and system.exact):
        return None
    states = scaled.support.sample(min(_MOST_POINTS, 2**20 // scaled.dim), generator)
    x, t = scaled.support.user(states)
    if system is None:
        return Reference(states, exact(x, t=t)) if exact else None
    values = Relations([system.exact[c] for c in sorted(system.exact)])(system.tables(x, t))
    return Reference(
        states, values, 0.0, [u for u in system.unknowns if u.components[0] in system.exact]
    )


def monte_carlo_reference(
    problem: Problem,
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
    scaled = problem.scaled
    if problem.system is not None:
        found = baseline(problem, generator)
        if found is None:
            return None
        states, mean, variance = found
        noises = (variance.sum(0) / mean.square().sum(0)).nan_to_num(0, 0)
        return Reference(states, mean, float(noises.mean().sqrt()), problem.system.unknowns)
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
