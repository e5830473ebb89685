"""Euler steps with the skew that a varying diffusion gives them."""

from dataclasses import dataclass

from torch import Generator, Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.euler import Euler
from fktorch.walks.transition import Transition


@dataclass(frozen=True)
class Milstein(Euler):
    """Milstein's correction ½σσ′(ΔW² − Δτ), in Platen's form, which needs no derivative.

    It is exact where the size of each axis's noise depends on that axis alone, as for assets with a
    constant correlation. Elsewhere it leaves the bias of order `dt`.
    """

    def label(self) -> str:
        return super().label().replace("euler", "milstein")

    def _advance(
        self, scaled: ScaledProblem, state: Tensor, noise: Tensor, generator: Generator
    ) -> Transition:
        frame, (deviation, mixing) = scaled.frame, scaled.volatility(state)
        # A step from an interface must be symmetric, and the difference would straddle others.
        varies = scaled.statement.diffusion.constant is None and scaled.interfaces is None
        if varies and (mixing is None or (mixing.ndim == 2 and scaled.roots is None)):
            ahead = frame.position(state) + deviation * self._span(scaled, state).sqrt()[:, None]
            # The diffusion need not be defined outside the domain.
            ahead = ahead.where(scaled.domain.distance(ahead)[:, None] < 0, frame.position(state))
            growth = (
                scaled.volatility(frame.moved(state, ahead)).deviation / deviation
            ).nan_to_num(1)
            own = noise if mixing is None else noise @ mixing.T
            skew = (growth - 1).clamp(-0.5, 0.5) * (own.square() - 1) / 2
            noise = noise + (skew if mixing is None else skew @ mixing.pinverse(1e-6).T)
        return super()._advance(scaled, state, noise, generator)
