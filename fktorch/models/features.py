"""Sets of features for the linear model."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem


def frame_of(problem: Problem | Frame) -> Frame:
    """The frame of whatever a model was given as its problem."""
    return problem if isinstance(problem, Frame) else check_is_problem(problem).scaled.frame


def as_features(given: Any) -> list[Any]:
    """A list of features, from none, one or several."""
    if given is None:
        return []
    return (
        list(given)
        if isinstance(given, Iterable) and not isinstance(given, str | nn.Module)
        else [given]
    )


class FeatureSet(nn.Module):
    """`count` functions of the state; calling it on float64 states [B, D] gives [B, count]."""

    count: int
    #: Whether a noise-free rule for polynomials is also noise-free for these.
    noise_free = True
    #: Whether each equals its own mean over any sphere step, so that it has no TD error inside.
    harmonic = False

    def mean(self, states: Tensor, weight: Tensor) -> Tensor:
        """[B, count] Σₖ weight[k]·φ(states[k]), for states [B, K, D] and weights [B, K]."""
        total = states.new_zeros(len(states), self.count)
        for k in range(states.shape[1]):
            # A feature may be singular where a walker was absorbed.
            rows = weight[:, k].nonzero()[:, 0]
            if len(rows):
                total.index_add_(0, rows, self(states[rows, k]) * weight[rows, k, None])
        return total

    def combine(self, state: Tensor, coefficients: Tensor) -> Tensor:
        """[B] Σ cₖ·φₖ at states [B, D]."""
        return self(state) @ coefficients

    def describe(self) -> dict[str, Any]:
        """Plain data with a "kind", from which the registry rebuilds the set."""
        raise NotImplementedError


class UserFeatures(FeatureSet):
    """Formulas or callables in the user's coordinates."""

    noise_free = False

    def __init__(self, frame: Frame, given: Sequence[Any]) -> None:
        super().__init__()
        timed = () if frame.horizon is None else ("t",)
        self.frame, self.count = frame, len(given)
        self.fields = [
            Field(f"feature {n}", item, frame.dim, timed) for n, item in enumerate(given, 1)
        ]

    def forward(self, state: Tensor) -> Tensor:
        x, t = self.frame.split(self.frame.to_user(state))
        check = not torch.compiler.is_compiling()
        return torch.stack([field(x, t=t, check=check) for field in self.fields], 1)

    def describe(self) -> dict[str, Any]:
        return {"kind": "user", "given": [field.describe() for field in self.fields]}
