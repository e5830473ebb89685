"""Where a fit at points starts, if a steady problem may have several solutions."""

import torch
from torch import Tensor, nn

from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.training.stage import Start

#: The steps in which u is followed at each place, and the factor between their lengths.
_STEPS, _LONGER = 120, 1.2


class _Guess(nn.Module):
    def __init__(self, scaled: ScaledProblem) -> None:
        super().__init__()
        self._scaled = scaled

    def forward(self, state: Tensor) -> Tensor:
        scaled = self._scaled
        guess = scaled.statement.guess
        if guess is None:
            return _at_rest(scaled, state)
        x, t = scaled.support.user(state)
        return guess(x, t=t)


def guessed_start(problem: Problem) -> Start:
    """The problem's `guess`, or else where its forcing alone would take the walls' mean value.

    Diffusion only pulls that back, so Newton's method comes down from it to the stable solution.
    """
    return Start(Value(_Guess(problem.scaled)), problem.scaled.frame, False)


def _at_rest(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """[N] the first u at which the rate changes its sign; the mean itself if there is none."""
    (level, spread), slope = value_scale(scaled), 0 * scaled.frame.position(state)

    def rate(u: Tensor) -> Tensor:
        return scaled.reward_rate(state, u, slope) - scaled.discount(state) * u

    start, step = torch.full_like(state[:, 0], level), 1e-5 * (abs(level) + spread)
    way = torch.where(rate(start) < 0, -1.0, 1.0)
    found, moving = start, torch.ones_like(way, dtype=torch.bool)
    for number in range(_STEPS):
        u = start + way * step * _LONGER**number
        stops = moving & (way * rate(u) <= 0)
        found, moving = u.where(stops, found), moving & ~stops
    return found
