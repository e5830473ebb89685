"""Euler steps for walkers that hold their controls through a step, and stop at each date."""

import functools
import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Generator, Tensor

from fktorch.problems.decisions.dates import SAME
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import normal
from fktorch.walks.euler import Euler
from fktorch.walks.transition import Transition

#: The most variance of a price's logarithm in a step, lest it seem to reach a wall at 0.
_WIDEST = 0.05


@dataclass(frozen=True)
class Steered(Euler):
    """Along an axis that is like a price, a step is taken in its logarithm.

    It leaves what happens at a date to its caller, since that needs a value.
    """

    terms = (*Euler.terms, "controls", "dates")

    #: Of each step, only this share is taken.
    share: float = 1.0

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        return torch.float64

    def label(self) -> str:
        return super().label().replace("euler", "euler with prices in logarithms")

    def successors_of(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        controls: Tensor,
        pairs: int,
        generator: Generator,
    ) -> Transition:
        """Steps from states [N, D] with these controls [N, m], each to so many antithetic pairs."""
        noise = normal(generator, len(state) * pairs, 1, scaled.dim)
        steered = scaled.steered(controls.repeat_interleave(2 * pairs, 0))
        return self._spread(steered, state, torch.cat([noise, -noise], 1).flatten(0, 1), generator)

    def _span(self, scaled: ScaledProblem, state: Tensor) -> Tensor:
        span, times = super()._span(scaled, state), scaled.dynamics.decisions.times
        if not times:
            return self.share * span
        now, stops = scaled.frame.time(state), state.new_tensor([0, *times]) / scaled.dt_unit
        left = now - stops[(torch.searchsorted(stops, now - SAME) - 1).clamp_min(0)]
        # Even steps up to the date, so that none is left a sliver.
        return self.share * left / (left / span.clamp_min(1e-300) - 1e-6).ceil().clamp_min(1)

    def _drift(
        self, scaled: ScaledProblem, state: Tensor, end: Tensor, span: Tensor, plain: Tensor
    ) -> None:
        frame, axes = scaled.frame, scaled.dynamics.geometric.to(state.device)
        if not axes.any():
            return super()._drift(scaled, state, end, span, plain)
        start = frame.position(state)
        price = start + frame.center.to(state) / frame.scale
        change = (end - start + scaled.velocity(state) * span[:, None]) / price
        variance = (scaled.volatility(state).deviation / price).square() * span[:, None]
        if not axes.all():
            super()._drift(scaled, state, end, span, plain)
        grown = (start + price * (change - variance / 2).expm1()).nan_to_num_(0)
        end.copy_(grown.where(axes & (price != 0), end))
        return None


def meets_walls(scaled: ScaledProblem) -> bool:
    """Whether there is a wall, but for that at 0 of a price."""
    domain, geometric = scaled.statement.domain, scaled.dynamics.geometric
    walled = (domain.low.isfinite() & ~(geometric & (domain.low == 0))) | domain.high.isfinite()
    walled[list(scaled.frame.periodic)] = False
    return bool(walled.any()) or not domain.convex


@functools.lru_cache(8)
def exact_step(scaled: ScaledProblem) -> float | None:
    """The longest step, in the user's time, if steps of any length have no bias.

    That needs constant terms in the logarithms of prices, and nothing that happens on the way.
    """
    statement, dynamics = scaled.statement, scaled.dynamics
    if dynamics.controls or statement.obstacle or not (scaled.timed and statement.forcing.is_zero):
        return None
    geometric = dynamics.geometric
    x, t = scaled.support.user(scaled.probes[:128])
    x, t = x.where(~geometric, x.abs()), cast(Tensor, t)
    if meets_walls(scaled) or statement.absorption.constant is None:
        return None
    unit, (deviation, mixing) = x.where(geometric, 1), statement.diffusion(x, t)
    tables = [deviation / unit, statement.drift(x, t=t) / unit]
    tables += [mixing] if mixing is not None and mixing.ndim == 3 else []
    for jump, ends in zip(dynamics.jumps, dynamics.leaps(x, t), strict=True):
        if dynamics.landed(ends.flatten(0, 1), t.repeat_interleave(ends.shape[1])).ended.any():
            return None
        tables += [(ends - x[:, None]) / unit[:, None], jump.rate(x, t=t)]
    if not all(torch.allclose(own, own[:1], 1e-9, 1e-12) for own in tables):
        return None
    variance = 2 * float((tables[0].square() * geometric).max()) * scaled.support.has_walls
    return min(scaled.dt_unit, _WIDEST / variance if variance else math.inf)
