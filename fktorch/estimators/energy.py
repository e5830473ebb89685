"""The terms of the TD fixed point Σ φ·error = 0, in the limit of short steps.

Summed by parts, a reversible walk's TD errors become products of increments, ∫ ∇φ·k∇û, which is
the gradient of the energy. Polytopes are joined by the weighted symmetric interior penalty (Ern,
Stephansen and Zunino, 2009), which loses no heat. Everything is in the user's units.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.terms import Contact, Iterate, Side, Term, dot, slope_of, times
from fktorch.processes.threads import threaded
from fktorch.samplers.quadrature import Rule


class Conduction(Term):
    """∫ ∇φ·k∇û."""

    diffuses = True

    def __init__(self, rows: Rule, side: Side) -> None:
        super().__init__(rows, side)
        self.reads = side.conducting

    def residual(self, at: Iterate) -> Tensor:
        local = self.trace.of(at.diffusing, at.strengths)
        flux = times(self.side.conductivity(at), local.gradient) - local.known
        return self.trace.tested(0 * local.value, self.weight[..., None] * flux)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        k = self.weight[..., None, None] * self.side.stiffness(at)
        self.trace.summed(lambda block: self.trace.stiffness(block, k), matrix.own)


class Reaction(Term):
    """∫ φ·(c·û − b·∇û)."""

    def __init__(self, rows: Rule, side: Side) -> None:
        super().__init__(rows, side)
        self.reads, self.symmetric = (
            side.drifting | side.medium.reads("absorption"),
            not side.drifts,
        )

    def residual(self, at: Iterate) -> Tensor:
        value, gradient, _ = self.trace.of(*at[:2], self.side.drifts)
        rate = self.side.value("absorption", at) * value
        if self.side.drifts:
            rate = rate - dot(self.side.drift(at), gradient)
        return self.trace.tested(self.weight * rate)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        velocity = -self.side.drift(at) if self.side.drifts else None
        _add_rates(self, self.side.value("absorption", at), velocity, matrix)


class Sources(Term):
    """∫ φ·(f − source)."""

    def __init__(self, rows: Rule, side: Side) -> None:
        super().__init__(rows, side)
        self.loads = side.medium.forcing.reads | side.medium.reads("source")
        self.reads = self.loads if self.loads & {"u", "grad"} else frozenset()
        self.symmetric = "grad" not in self.reads

    def residual(self, at: Iterate) -> Tensor:
        return self.trace.tested(self.weight * self.rate(at))

    def rate(self, at: Iterate) -> Tensor:
        """[..., C, Q]."""
        if not self.reads:
            return self.side.read(self.side.medium.net_forcing, at)
        return self.side.forcing(at, *self.trace.of(*at[:2], not self.symmetric)[:2])

    def slope(self, at: Iterate) -> Tensor:
        """[..., C, Q] that rate's derivative in u."""
        if "u" not in self.reads:
            return torch.zeros_like(self.weight)
        value, gradient, _ = self.trace.of(*at[:2], not self.symmetric)
        return slope_of(lambda u: self.side.forcing(at, u, gradient), value, 1.0)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        velocity = None
        if not self.symmetric:
            value, gradient, _ = self.trace.of(*at[:2])
            ways = gradient.new_ones(gradient.shape[-1]).diag()
            slopes = [
                slope_of(lambda g: self.side.forcing(at, value, g), gradient, w) for w in ways
            ]
            velocity = torch.stack(slopes, -1)
        _add_rates(self, self.slope(at), velocity, matrix)


def _add_rates(term: Term, rate: Tensor, velocity: Tensor | None, matrix: BlockMatrix) -> None:
    """Add the matrix of ∫ φ·(rate·v + velocity·∇v)."""
    trace = term.trace
    if rate.any():
        matrix.own.add_(trace.gram(term.weight * rate))
    if velocity is None:
        return
    way = velocity * term.weight[..., None]
    trace.summed(lambda block: trace.features[block].mT @ trace.along(block, way), matrix.own)


class OnSeams(Term):
    """A term on the facets between polytopes. `pair` [C] is each row's place in the matrix."""

    def __init__(self, rows: Rule, sides: list[Side], pair: Tensor) -> None:
        super().__init__(rows, sides[0])
        self.sides, self.traces, self._pair = sides, [side.trace for side in sides], pair

    def _jumps(self, block: slice) -> Tensor:
        """[c, Q, 2n] those of the two sides' features."""
        return torch.cat([self.traces[0].features[block], -self.traces[1].features[block]], 2)

    def _add(self, products: Callable[[slice], Tensor], matrix: BlockMatrix) -> None:
        """Add the quarters of each block's `products` [..., c, 2n, 2n] where they belong."""
        size, traces, blocks = matrix.own.shape[-1], self.traces, list(self.trace.blocks())
        for block, found in zip(blocks, threaded(products, blocks), strict=True):
            whole = found.expand(*matrix.own.shape[:-3], *found.shape[-3:])
            for side, trace in enumerate(traces):
                own, other = (slice(n * size, (n + 1) * size) for n in (side, 1 - side))
                matrix.own.index_add_(-3, trace.cell[block], whole[..., own, own])
                slot = 2 * self._pair[block] + (trace.cell[block] > traces[1 - side].cell[block])
                matrix.shared.flatten(-4, -3).index_add_(-3, slot, whole[..., own, other])


class Seams(OnSeams):
    """What diffuses across those facets."""

    diffuses = True

    def __init__(self, rows: Rule, sides: list[Side], bounds: list[Tensor], pair: Tensor) -> None:
        super().__init__(rows, sides, pair)
        self._bounds, self.reads = bounds, self.side.conducting

    def contacts(self, at: Iterate) -> tuple[list[Contact], list[Tensor], Tensor]:
        """Both sides, their shares [..., C, Q] of the flux, and the penalty on a jump.

        That has the weight's sign, so that it adds energy even where a facet counts negatively.
        """
        pairs = zip(self.sides, self._bounds, strict=True)
        one, other = (Contact.of(side, self.normal, bound, at) for side, bound in pairs)
        share = (other.bound / (one.bound + other.bound)).nan_to_num(0.5)
        return [one, other], [share, 1 - share], share * one.bound * self.weight.sign()

    def residual(self, at: Iterate) -> Tensor:
        contacts, shares, penalty = self.contacts(at)
        jump = contacts[0].local.value - contacts[1].local.value
        flux = shares[0] * contacts[0].flux + shares[1] * contacts[1].flux - penalty * jump
        total = torch.zeros_like(at.coefficients)
        for trace, contact, share, sign in zip(self.traces, contacts, shares, (1, -1), strict=True):
            vector = -(self.weight * share * jump)[..., None] * contact.conormal
            total += trace.tested(self.weight * sign * (contact.known - flux), vector)
        return total

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        contacts, shares, penalty = self.contacts(at)
        ways = [share[..., None] * c.conormal for share, c in zip(shares, contacts, strict=True)]

        def products(block: slice) -> Tensor:
            jump = self._jumps(block)
            flux = [trace.along(block, way) for trace, way in zip(self.traces, ways, strict=True)]
            pull = penalty[..., block, :, None] / 2 * jump - torch.cat(flux, -1)
            half = (self.weight[block, :, None] * jump).mT @ pull
            return half + half.mT

        self._add(products, matrix)
