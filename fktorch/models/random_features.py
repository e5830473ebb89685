"""Random Fourier features, as a basis for the linear model."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count, check_positive
from fktorch.models.basis import Basis
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator, normal, uniform

_MOST = 12_000


class RandomFeatures(Basis):
    """sin(w·x + b), with normal w and uniform b (Rahimi and Recht, 2007).

    Args:
        problem: Gives the dimension and the bounds, which are mapped to [−1, 1].
        count: How many features there are.
        frequency: The root mean square of |w|, in radians over half the bounds.
        seed: Fixes w and b.
    """

    trusted = True
    waves: Tensor
    phases: Tensor

    def __init__(
        self, problem: Problem | Frame, count: int, frequency: float = 3.0, *, seed: int = 0
    ) -> None:
        super().__init__(problem, count)
        if self.count > _MOST:
            raise InputError(f"count is {self.count:,}, and the limit is {_MOST:,}")
        self.frequency, self.seed = (
            check_positive("frequency", frequency),
            check_count("seed", seed, 0),
        )
        generator, reach = make_generator(seed, "features"), self.frame.reach
        waves = normal(generator, len(reach), self.count) * self.frequency / len(reach) ** 0.5
        joined = list(self.frame.periodic)
        waves[joined] = (waves[joined] / math.pi).round() * math.pi
        self.register_buffer("waves", waves / reach[:, None])
        self.register_buffer("phases", 2 * math.pi * uniform(generator, self.count))

    def forward(self, state: Tensor) -> Tensor:
        return torch.addmm(self.phases, state, self.waves).sin()

    def label(self) -> str:
        return f"random at frequency {self.frequency:.2g}"

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "random",
            "count": self.count,
            "frequency": self.frequency,
            "seed": self.seed,
        }
