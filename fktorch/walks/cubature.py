"""Cubature steps: transitions with no noise, for every equation."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from fktorch.errors import check_choice
from fktorch.problems.diffusion import Volatility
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

    def step(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        generator: Generator,
        axes: int | None = None,
        lengths: Tensor | None = None,
    ) -> Transition:
        """With `axes`, only so many of the σᵢ are drawn, which has noise but no bias.

        `lengths` [B, D] are those over which the model changes, if they are not the domain's.
        """
        share, multiples, factors = _RULES[self.successors or "cross-polytope"]
        frame, count, dim = scaled.frame, len(state), scaled.dim
        volatility, velocity = scaled.volatility(state), scaled.velocity(state)
        discount = scaled.discount(state)
        aging: Tensor | float = max(scaled.timed, 1e-3)
        if lengths is not None and scaled.timed:
            aging = 1 / frame.time(lengths)
        lengths = local_lengths(scaled).to(state) if lengths is None else frame.position(lengths)
        rate = dim * (volatility.deviation / lengths).square().amax(1) + discount.abs()
        rate = rate + (velocity / lengths).abs().amax(-1) + aging
        # Steps of one length would all round their discounts alike, which is a bias.
        span = share / rate * (0.8 + 0.4 * uniform(generator, count))
        columns = _columns(volatility, count, dim)
        if axes is not None:
            chosen = uniform(generator, count, dim).argsort(1)[:, :axes, None]
            columns = columns.gather(1, chosen.expand(-1, -1, dim))

        width = columns.shape[1]
        ends = state.new_empty(count, len(multiples), 2, width, state.shape[1])
        weight = state.new_empty(count, len(multiples), 2 * width)
        for level, (multiple, factor) in enumerate(zip(multiples, factors, strict=True)):
            tau = multiple * span
            middle = frame.moved(state, frame.position(state) + tau[:, None] * velocity, tau)
            ends[:, level] = middle[:, None, None]
            for side, sign in enumerate((1, -1)):
                size = (dim * tau).sqrt()[:, None, None]
                frame.position(ends[:, level, side]).addcmul_(columns, size, value=sign)
            weight[:, level] = (factor / (2 * width) * (-discount * tau).exp())[:, None]
        elapsed = span * sum(m * f for m, f in zip(multiples, factors, strict=True))
        nonlinear = scaled.statement.nonlinear
        step = Transition(
            state=state,
            next_state=ends.flatten(1, 3),
            weight=weight.flatten(1),
            reward=elapsed * (0.0 if nonlinear else scaled.reward_rate(state)),
            survival=(-discount * elapsed).exp(),
            elapsed=elapsed,
            forcing_weight=pad(elapsed[:, None], (0, weight[0].numel())) if nonlinear else None,
            importance=dwell_time(scaled) / elapsed,
        )
        if "grad" not in scaled.statement.forcing.reads or axes is not None:
            return step
        if volatility.mixing is None and volatility.deviation.min() > 1e-4:
            size = (dim * span).sqrt()[:, None] * volatility.deviation.expand(count, dim)
            shares = [f * span / elapsed * m**0.5 for m, f in zip(multiples, factors, strict=True)]
            parts = [_central(share[:, None] / size) for share in shares]
            return step._replace(slope_weight=torch.cat(parts, 2))
        return _with_slope_points(step, 1e-5 * lengths)


def _columns(volatility: Volatility, count: int, dim: int) -> Tensor:
    """[count, d, d] whose rows are the σᵢ, the columns of the square root of A."""
    deviation, mixing = volatility
    root = deviation.new_ones(dim).diag() if mixing is None else mixing
    return (deviation[:, :, None] * root).mT.expand(count, dim, dim)


def _central(inverse: Tensor) -> Tensor:
    """[B, d, 2d] central differences along the axes, from the inverses [B, d] of their steps."""
    diagonal = torch.diag_embed(inverse / 2)
    return torch.cat([diagonal, -diagonal], 2)


def _with_slope_points(step: Transition, sizes: Tensor) -> Transition:
    """Add successors at ±`sizes` [..., d] along the axes, where the σᵢ cannot find ∇u."""
    count, own, dim = *step.weight.shape, sizes.shape[-1]
    step = step.widened(own + 2 * dim)
    step.next_state[:, own:, :dim] += torch.cat([sizes.diag_embed(), -sizes.diag_embed()], -2)
    return step._replace(slope_weight=pad(_central(1 / sizes.expand(count, dim)), (own, 0)))
