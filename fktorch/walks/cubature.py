"""Cubature steps: transitions with no noise, for every equation."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from fktorch.errors import check_choice
from fktorch.problems.scaled import SMOOTH_TERMS, ScaledProblem
from fktorch.problems.scales import dwell_time, local_lengths
from fktorch.problems.smoothness import starts_sharp
from fktorch.randomness import uniform
from fktorch.walks.paths import EarlySampler, PathSampler
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

#: For each rule, the step's share of the time in which the fastest term acts, at which its bias
#: and float64's rounding are about equal; and the multiples of that step, with their weights.
_RULES = {
    "cross-polytope": (2e-8, [1.0], [1.0]),
    "high-order": (5e-7, [1.0, 4.0], [16 / 15, -1 / 15]),
}


@dataclass(frozen=True)
class Cubature(Stepper):
    """A very short Euler step whose Gaussian is replaced by the 2d points ±√(d·τ)·σᵢ.

    They have its moments up to the third (Lyons and Victoir, 2004, cubature on Wiener space), so a
    TD error over its duration is the equation's residual, to about 1e-8. The model must be smooth.
    Training takes the limit: its batches hold `Points`, and an `Equation` gives their residuals.

    Args:
        successors: "cross-polytope" for those points, or "high-order", which adds a step four
            times as long and extrapolates (Richardson); by default what suits the use.
    """

    terms, infinitesimal, successor_rules = SMOOTH_TERMS, True, tuple(_RULES)

    _: KW_ONLY
    successors: str | None = None

    def __post_init__(self) -> None:
        check_choice("successors", self.successors or "cross-polytope", _RULES)

    def exact_degree(self) -> float:
        return math.inf

    def sampler(self, scaled: ScaledProblem) -> PathSampler:
        kind = EarlySampler if starts_sharp(scaled) else PathSampler
        return kind(scaled, super().sampler(scaled).near_walls)

    def label(self) -> str:
        return f"cubature, {self.successors or 'cross-polytope'} successors"

    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        share, multiples, factors = _RULES[self.successors or "cross-polytope"]
        frame, dim = scaled.frame, scaled.dim
        volatility, velocity = scaled.volatility(state), scaled.velocity(state)
        discount, lengths = scaled.discount(state), local_lengths(scaled).to(state)
        rate = dim * (volatility.deviation / lengths).square().amax(1) + discount.abs()
        rate = rate + (velocity / lengths).abs().amax(-1) + max(scaled.timed, 1e-3)
        # Steps of one length would all round their discounts alike, which is a bias.
        span = share / rate * (0.8 + 0.4 * uniform(generator, len(state)))
        columns = pad(volatility.columns(dim), (0, state.shape[1] - dim))
        columns = torch.cat([columns, -columns], 1)
        ends, weights = [], []
        for multiple, factor in zip(multiples, factors, strict=True):
            tau = multiple * span
            middle = frame.moved(state, frame.position(state) + tau[:, None] * velocity, tau)
            ends.append(middle[:, None] + (dim * tau).sqrt()[:, None, None] * columns)
            weights.append(
                (factor / (2 * dim) * (-discount * tau).exp())[:, None].repeat(1, 2 * dim)
            )
        elapsed = span * sum(m * f for m, f in zip(multiples, factors, strict=True))
        weight, nonlinear = torch.cat(weights, 1), scaled.statement.nonlinear
        return Transition(
            state=state,
            next_state=torch.cat(ends, 1),
            weight=weight,
            reward=elapsed * (0.0 if nonlinear else scaled.reward_rate(state)),
            survival=(-discount * elapsed).exp(),
            elapsed=elapsed,
            forcing_weight=pad(elapsed[:, None], (0, weight.shape[1])) if nonlinear else None,
            importance=dwell_time(scaled) / elapsed,
        )
