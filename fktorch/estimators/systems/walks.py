"""Estimates by the walks of coupled diffusions: of their values, and of a model's error."""

import math

import torch
from torch import Generator, Tensor

from fktorch.estimators.effort import Effort
from fktorch.estimators.systems.switching import Switching
from fktorch.problems.problem import Problem
from fktorch.problems.sketch import system_of

#: The most walkers at a time, and the work of one's step.
_WALKERS, _WORK = 2**16, 2e-6


def at_points(
    walker: Switching, points: Tensor, size: int, walks: int, generator: Generator, most: int
) -> tuple[Tensor, int]:
    """[3, N, m] the mean, its variance and the walks cut off, for m components; and the steps."""
    sums, steps = points.new_zeros(3, len(points) * size), 0
    for first in range(0, sums.shape[1] * walks, _WALKERS):
        place = (
            torch.arange(first, min(first + _WALKERS, sums.shape[1] * walks), device=points.device)
            // walks
        )
        totals, cut, taken = walker(points[place // size], place % size, generator, most)
        sums.index_add_(1, place, torch.stack([totals, totals.square(), cut]))
        steps += taken
    mean = sums[0] / walks
    variance = (sums[1] / walks - mean.square()).clamp_min(0) / (walks - 1)
    return torch.stack([mean, variance, sums[2]]).view(3, -1, size), steps


def squared_errors(
    problem: Problem, walker: Switching, generator: Generator, effort: Effort, rounds: int
) -> tuple[Tensor, Tensor] | None:
    """[m] twice: the mean square of each unknown's error, and the standard error of that.

    The square of a mean of walks, less its variance, has no bias. None if walks are too long.
    """
    scaled, system, found = problem.scaled, system_of(problem.scaled), []
    for _ in range(rounds):
        points = scaled.frame.to_user(scaled.support.sample(max(32, 192 // len(system)), generator))
        (mean, variance, cut), steps = at_points(walker, points, len(system), 12, generator, 600)
        if cut.mean() > 0.3:
            return None
        found.append(mean.square() - variance)
        if effort.spend(steps * _WORK * (2 + math.sqrt(problem.dim))) or effort.spent > effort.aim:
            break
    squares = torch.cat(found)
    sums = torch.stack([squares[:, system.owner(c).place].sum(1) for c in range(len(system))], 1)
    return sums.mean(0), sums.std(0) / len(sums) ** 0.5
