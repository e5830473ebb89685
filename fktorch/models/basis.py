"""What a set of features for the linear model provides, and what it declares."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import check_count
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.randomness import directions, make_generator, normal
from fktorch.samplers.uniform import Sampler


def frame_of(problem: Problem | Frame) -> Frame:
    """The frame of whatever a model was given as its problem."""
    return problem if isinstance(problem, Frame) else check_is_problem(problem).scaled.frame


class Basis(nn.Module):
    """`count` functions of the state; `forward` maps float64 states [B, D] to [B, count].

    A subclass writes `forward` in torch alone, and keeps its tensors in registered buffers.

    Attributes:
        harmonic: Set it if each function solves A:∇²u = 0, so that only the walls need fitting.
    """

    #: Whether each solves A:∇²u = 0 in the whole domain, and so has no TD error inside it.
    harmonic = False
    #: Whether it is fktorch's own. A user's is tested, and the error estimate does not trust it.
    trusted = False

    def __init__(self, problem: Problem | Frame, count: int) -> None:
        super().__init__()
        self.frame, self.count = frame_of(problem), check_count("count", count)

    def to_user(self, state: Tensor) -> Tensor:
        """States [B, D] as points in the user's coordinates."""
        return self.frame.to_user(state)

    def refusal(self, scaled: ScaledProblem) -> str | None:
        """Why it does not fit this problem, if it does not."""
        name = f"the model's {type(self).__name__} features were made for another problem"
        if not self.frame.matches(scaled.frame):
            return f"{name}, with other bounds"
        if not self.trusted:
            state = scaled.probes[:256].clone()
            values = self(state)
            if values.shape != (len(state), self.count) or values.dtype != torch.float64:
                return f"{type(self).__name__} must give float64 values [B, {self.count}]"
            if not has_gradient(self, state):
                return f"{type(self).__name__} must compute in torch alone, to have a gradient"
        others = [term for term in scaled.terms if term not in ("anisotropic-diffusion", "flux")]
        if self.harmonic and others:
            return f"{name}: they are harmonic, and this one has {TERMS[others[0]]}"
        if self.harmonic and not self.solves(scaled):
            return f"{name}: they do not solve A:∇²u = 0 all over this one's domain"
        return None

    @torch.inference_mode(False)
    @torch.enable_grad()
    def solves(self, scaled: ScaledProblem) -> bool:
        """Whether a random mix of the features is harmonic, at some of the problem's states."""
        inside, walls = self(scaled.probes), self(scaled.walls.probes)
        # The maximum principle shows a pole in the domain, which no one state would.
        low, high = walls.amin(0), walls.amax(0)
        if ((2 * inside - low - high).abs() > 1.1 * (high - low) + 1e-12).any():
            return False
        state = scaled.probes[:64].clone().requires_grad_()
        values = self(state) @ normal(make_generator(0, "mix"), self.count)
        (slope,) = torch.autograd.grad(values.sum(), state, create_graph=True)
        axes = scaled.volatility(state).apply(state.new_ones(scaled.dim).diag())
        along = [(slope @ axis + 0 * state[:, 0]).sum() for axis in axes]
        bends = [torch.autograd.grad(a, state, retain_graph=True)[0] for a in along]
        terms = (torch.stack(bends, 1) * axes).sum(2)
        return bool(terms.sum(1).norm() <= 1e-9 * (terms.norm() + slope.norm()))

    def noise_free(self, exact_degree: float) -> bool:
        """Whether successors that are exact for polynomials of this degree leave it no noise."""
        return exact_degree == math.inf or (self.harmonic and exact_degree > 0)

    def sampler(self, scaled: ScaledProblem, ratio: float) -> Sampler | None:
        """Its own choice of states, for batches with `ratio` boundary rows to an interior one."""
        return None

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

    def label(self) -> str:
        """What to call its features in a plan, if anything."""
        return type(self).__name__

    def describe(self) -> dict[str, Any]:
        """Plain data with a "kind", from which the registry rebuilds it."""
        return {"kind": "custom", "class": type(self).__name__}


@torch.inference_mode(False)
@torch.enable_grad()
def has_gradient(function: Callable[[Tensor], Tensor], state: Tensor) -> bool:
    """Whether autograd agrees with differences at states [B, D], as it does not through NumPy."""
    way = 1e-4 * directions(make_generator(0, "features"), *state.shape) * 2 * state.std(0)

    def total(state: Tensor) -> Tensor:
        return function(state).reshape(len(state), -1).sum(1)

    ahead, behind, leaf = total(state + way), total(state - way), state.clone().requires_grad_()
    try:
        slope = torch.autograd.grad(total(leaf).sum() + 0 * leaf.sum(), leaf)[0]
    except RuntimeError:  # NumPy takes no tensor that needs a gradient
        return False
    change = (ahead - behind) / 2
    # A step or a kink may lie between a few of the pairs, and float32 blurs them all.
    right = (change - (slope * way).sum(1)).abs() <= 0.1 * change.abs() + 2e-7 * ahead.abs()
    return bool(right.double().mean() >= 0.9)
