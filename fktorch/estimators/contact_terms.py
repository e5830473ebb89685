"""What holds u above an obstacle: a stiff spring, which acts only where u has sunk into it.

It is the penalty method (Forsyth and Vetzal, 2002). u sinks by a share `softness` of its variation.
"""

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.terms import Iterate, Side, Term
from fktorch.samplers.quadrature import Rule

#: An obstacle is read this share of the domain's size from a facet, to find a ridge on it.
_ASIDE = 1e-6
#: With a softness below this, rounding decides which springs act.
_STIFFEST = 1e-9


class Resting(Term):
    """−∫ φ·stiffness·(obstacle − û)₊, over the polytopes."""

    def __init__(self, rows: Rule, side: Side, stiffness: Tensor) -> None:
        super().__init__(rows, side)
        obstacle = side.statement.obstacle
        assert obstacle is not None
        self._obstacle, self.reads = obstacle, obstacle.reads | {"u"}
        self.springs = self.weight.clamp_min(0) * stiffness

    def depth(self, at: Iterate) -> Tensor:
        """[..., C, Q] how far u has sunk, or else a negative number."""
        height = self.side.fixed("obstacle", self._obstacle.reads, at, self._height)
        return height - self.trace.of(*at[:2], False).value

    def residual(self, at: Iterate) -> Tensor:
        return self.trace.tested(-self.springs * self.depth(at).clamp_min(0))

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        matrix.own.add_(self.trace.gram(self.springs * (self.depth(at) > 0)))

    def slip(self, known: Iterate, at: Iterate) -> Tensor:
        """[..., P, n] the force that a derivative taken at `known` gets wrong `at` another u.

        A spring that should have let go moves u by next to nothing, so small steps prove nothing.
        """
        depth = self.depth(at)
        return self.trace.tested(
            self.springs * depth.abs() * ((depth > 0) != (self.depth(known) > 0))
        )

    def _height(self, x: Tensor, _: Tensor, t: Tensor | None) -> Tensor:
        return self._obstacle(x, t=t)


class OnRidges(Resting):
    """The same on one side of the seams, wherever the obstacle has a jump or a concave kink.

    u may touch it there alone, and no interior point would feel that.
    """

    def __init__(self, rows: Rule, side: Side, stiffness: Tensor, blank: Iterate) -> None:
        super().__init__(rows, side, stiffness)
        self._step = _ASIDE * side.trace.model.frame.scale * rows.normal.flatten(0, 1)
        halfway = (
            blank.time if blank.time is None else blank.time + (side.statement.horizon or 0) / 2
        )
        low, back, ahead, high = side.read(self._across, blank._replace(time=halfway))
        slopes = (back - low).abs() + (high - ahead).abs()
        jump = ((ahead - back).abs() - 2 * slopes).clamp_min(0)
        bend = ((back - low) - (high - ahead)).maximum(jump)
        #: [C, Q] where there is one.
        self.ridges = bend > 1e-3 * slopes + 1e-12 * back.abs()
        self.springs = self.springs * self.ridges

    def _across(self, x: Tensor, _: Tensor, t: Tensor | None) -> list[Tensor]:
        step = self._step.repeat(len(x) // len(self._step), 1)
        return [self._obstacle(x + n * step, t=t, check=False) for n in (-2, -1, 1, 2)]

    def _height(self, x: Tensor, material: Tensor, t: Tensor | None) -> Tensor:
        low, back, ahead, high = self._across(x, material, t)
        return torch.maximum(2 * back - low, 2 * ahead - high).nan_to_num(-1e100)


def contact_terms(
    inside: Rule, volume: Side, seams: Rule, sides: list[Side], blank: Iterate, softness: float
) -> list[Resting]:
    scaled = volume.scaled
    k = volume.conductivity(blank, typical=True).flatten(2).amax(2)
    length = scaled.frame.scale * scaled.thickness
    if scaled.focus is not None:
        length = min(length, float((scaled.focus.chart.knee / scaled.focus.chart.unit).min()))
    # The force that holds u up is about its variation times this.
    rate = 10 * k / length**2 + 3 * volume.value("absorption", blank).abs()
    rate = rate + volume.value("capacity", blank) / (scaled.frame.horizon or torch.inf)
    softness = max(softness, _STIFFEST)
    terms = [Resting(inside, volume, rate / softness)]
    for side in sides if len(seams.x) else ():
        across = side.conductivity(blank, typical=True).flatten(2).amax(2)
        term = OnRidges(seams, side, 100 * across / length / softness, blank)
        if term.ridges.any():
            terms.append(term)
    return terms
