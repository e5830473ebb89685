"""Sets of features for the linear model."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.randomness import directions, make_generator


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
        check = not torch.compiler.is_compiling()
        return torch.stack([self._read(field, state, check) for field in self.fields], 1)

    @torch.inference_mode(False)
    def check_slopes(self, state: Tensor) -> None:
        """Refuse a callable that leaves torch, whose gradient at states [B, D] would be wrong."""
        way = 1e-4 * directions(make_generator(0, "features"), *state.shape) * self.frame.reach
        for field in (field for field in self.fields if field.is_callable):
            ahead, behind = (self._read(field, state + side, False) for side in (way, -way))
            try:
                here = self._read(field, leaf := state.clone().requires_grad_(), False)
                slope = torch.autograd.grad(here.sum() + 0 * leaf.sum(), leaf)[0]
            except RuntimeError:  # NumPy takes no tensor that needs a gradient
                slope = torch.full_like(state, torch.inf)
            change = (ahead - behind) / 2
            # A step or a kink may lie between a few of the pairs, and float32 blurs them all.
            wrong = ~(
                (change - (slope * way).sum(1)).abs() <= 0.1 * change.abs() + 2e-7 * ahead.abs()
            )
            if wrong.double().mean() > 0.1:
                raise InputError(f"{field.name} must compute in torch alone, to have a gradient")

    def _read(self, field: Field, state: Tensor, check: bool) -> Tensor:
        x, t = self.frame.split(self.frame.to_user(state))
        return field(x, t=t, check=check)

    def describe(self) -> dict[str, Any]:
        return {"kind": "user", "given": [field.describe() for field in self.fields]}
