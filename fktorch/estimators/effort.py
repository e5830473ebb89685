"""Counted work, by which a result can be bounded in cost and yet not depend on a clock."""

import math
from collections.abc import Callable

from torch import nn

from fktorch.problems.scaled import ScaledProblem


class Effort:
    """Work is in nominal seconds: about what one core of a server takes, by a fixed formula.

    Args:
        aim: What should be spent, unless the answer is still in doubt.
        most: What may be spent.
        spare: What a second fit should be sized for; by default twice the aim.
        interrupted: Says to give up at once. Only what is merely reported may depend on it.
    """

    def __init__(
        self,
        aim: float = math.inf,
        most: float = math.inf,
        spare: float | None = None,
        interrupted: Callable[[], bool] = bool,
    ) -> None:
        self.aim, self.most, self.interrupted = aim, max(aim, most), interrupted
        self.spare, self.spent = spare or 2 * aim, 0.0

    def spend(self, work: float) -> bool:
        """Count it, and say whether to stop."""
        self.spent += work
        return self.spent > self.most or self.interrupted()


def step_work(scaled: ScaledProblem, walkers: int) -> float:
    """That of one step of so many walkers."""
    return 3e-4 + walkers * (2e-7 + 3e-8 * scaled.dim)


def evaluation_work(model: nn.Module) -> float:
    """That of its value at one state. A piecewise model reads one row of its coefficients."""
    coefficients = getattr(model, "coefficients", None)
    if getattr(model, "continuous", True) or coefficients is None:
        return 1.5e-7 + 2.5e-10 * sum(weights.numel() for weights in model.parameters())
    return 1e-6 + 1e-8 * coefficients.shape[-1]
