"""The terms of the TD fixed point Σ φ·error = 0, in the limit of short steps.

Summed by parts, a reversible walk's TD errors become products of increments, ∫ ∇φ·k∇û, which is
the gradient of the energy. Polytopes are joined by the weighted symmetric interior penalty (Ern,
Stephansen and Zunino, 2009), which loses no heat. Everything is in the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.traces import Local, Trace
from fktorch.geometry.polyhedra.shards import FAR
from fktorch.problems.body import Body
from fktorch.problems.medium import applied, widened
from fktorch.samplers.quadrature import Rule

#: The factor on the energy of a wall's lifted misfit, with which it takes half of the gradient's.
_LIFT = 2.0


class Iterate(NamedTuple):
    """A model at one time."""

    coefficients: Tensor  # [P, n]
    strengths: Tensor  # [S]
    time: float | None


class Side:
    """The problem's coefficients on a trace, at `x` [C·Q, d]."""

    def __init__(self, body: Body, trace: Trace, x: Tensor) -> None:
        self.trace, self.medium, self.x = trace, body.scaled.statement.medium, x
        self.shape = trace.features.shape[:2]
        self.material = trace.solid.new_tensor(body.materials)[trace.solid]
        self.material = self.material.repeat_interleave(self.shape[1])
        self.drifts = not self.medium.drift.is_zero or (
            not self.medium.conducts and "X" in self.medium.reads("conductivity")
        )

    def times(self, at: Iterate) -> Tensor | None:
        return None if at.time is None else self.x.new_full((1,), at.time).expand(len(self.x))

    def value(self, key: str, at: Iterate, u: Tensor | None = None) -> Tensor:
        known = {"t": self.times(at), "u": None if u is None else u.flatten()}
        return self.medium.value(key, self.x, self.material, **known).view(self.shape)

    def conductivity(self, at: Iterate, u: Tensor | None) -> Tensor:
        """[C·Q, ...]."""
        u = None if u is None else u.flatten()
        return self.medium.conductivity(self.x, self.times(at), u, self.material)

    def drift(self, at: Iterate) -> Tensor:
        """[C, Q, d] b, once A:∇²u is written as ∇·(A∇u) − (∇·A)·∇u."""
        medium, t = self.medium, self.times(at)
        drift = medium.drift(self.x, t=t)
        if not medium.conducts and "X" in medium.reads("conductivity"):
            drift = drift - medium.divergence(self.x, t, self.material)
        return drift.reshape(*self.shape, self.x.shape[1])


class Term(ABC):
    """A part of the equations, on the `rows` of a rule.

    Attributes:
        reads: Which of t, u and grad it depends on, beyond being linear in the coefficients.
    """

    reads: frozenset[str]
    symmetric = True

    def __init__(self, rows: Rule, side: Side) -> None:
        self.weight, self.normal, self.side, self.trace = rows.weight, rows.normal, side, side.trace

    @abstractmethod
    def residual(self, at: Iterate) -> Tensor:
        """[P, n]."""

    @abstractmethod
    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        """Add the residual's derivative, with the conductivity taken as it is."""


class Conduction(Term):
    """∫ ∇φ·k∇û."""

    def __init__(self, rows: Rule, side: Side) -> None:
        super().__init__(rows, side)
        self.reads = side.medium.reads("conductivity")

    def residual(self, at: Iterate) -> Tensor:
        local = self.trace.of(*at[:2])
        flux = _times(self.side.conductivity(at, local.value), local.gradient) - local.known
        return self.trace.tested(None, self.weight[..., None] * flux)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        k = self.side.conductivity(at, self.trace.of(*at[:2], False).value)
        k = k if k.ndim == 1 else widened(k, 3, self.side.x.shape[1])
        k = (self.weight.view(-1, *[1] * (k.ndim - 1)) * k).unflatten(0, self.side.shape)
        for block in self.trace.blocks():
            matrix.own.index_add_(0, self.trace.cell[block], self.trace.stiffness(block, k))


class Reaction(Term):
    """∫ φ·(c·û − b·∇û + f − source)."""

    def __init__(self, rows: Rule, side: Side) -> None:
        super().__init__(rows, side)
        medium = side.medium
        self.reads = medium.forcing.reads | medium.drift.reads | medium.reads("source")
        self.reads |= medium.reads("absorption") | (medium.reads("conductivity") & {"t"})
        self.symmetric = not side.drifts and "grad" not in self.reads

    def residual(self, at: Iterate) -> Tensor:
        value, gradient, _ = self.trace.of(*at[:2], not self.symmetric)
        rate = self.rate(at, value, gradient) + self.side.value("absorption", at) * value
        if self.side.drifts:
            rate = rate - (self.side.drift(at) * gradient).sum(2)
        return self.trace.tested(self.weight * rate)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        (value, gradient, _), trace = self.trace.of(*at[:2], not self.symmetric), self.trace
        slope = self.side.value("absorption", at)
        if "u" in self.reads:
            slope = slope + _slope(lambda u: self.rate(at, u, gradient), value, 1.0)
        if slope.any():
            matrix.own.add_(trace.gram(self.weight * slope))
        if self.symmetric:
            return
        velocity = -self.side.drift(at)
        for way in gradient.new_ones(gradient.shape[2]).diag() if "grad" in self.reads else ():
            velocity = (
                velocity + _slope(lambda g: self.rate(at, value, g), gradient, way)[..., None] * way
            )
        velocity = velocity * self.weight[..., None]
        for block in trace.blocks():
            products = trace.features[block].mT @ trace.along(block, velocity)
            matrix.own.index_add_(0, trace.cell[block], products)

    def rate(self, at: Iterate, u: Tensor, gradient: Tensor) -> Tensor:
        """[C, Q] f − source."""
        side, forcing = self.side, self.side.medium.forcing
        known = {"t": side.times(at), "u": u.flatten(), "grad": gradient.flatten(0, 1)}
        rate = forcing(side.x, check=not forcing.reads & {"u", "grad"}, **known)
        return rate.view(side.shape) - side.value("source", at, u)


class Contact(NamedTuple):
    """One side of a facet."""

    local: Local
    conormal: Tensor  # [C, Q, d]  k·n
    flux: Tensor  # [C, Q]  n·k∇û
    known: Tensor | float  # the point sources' own part of that
    #: [C, Q] the penalty. On a seam it bounds ∮ (n·k∇v)² ÷ ∫ ∇v·k∇v for the polytope's every v.
    bound: Tensor


class _OnFacets(Term):
    def _contact(self, side: Side, bound: Tensor, at: Iterate) -> Contact:
        local = side.trace.of(*at[:2])
        conormal = _times(side.conductivity(at, local.value), self.normal)
        known = _dot(local.known, self.normal) if isinstance(local.known, Tensor) else 0.0
        flux, across = _dot(conormal, local.gradient), _dot(conormal, self.normal)
        return Contact(local, conormal, flux, known, bound * across)

    def _inflow(self, at: Iterate) -> Tensor:
        """[C, Q] b·n. Where it is positive, walkers are carried across the facet."""
        return _dot(self.side.drift(at), self.normal) if self.side.drifts else 0 * self.weight


class Seams(_OnFacets):
    """What crosses the facets between polytopes. `pair` [C] is each row's place in the matrix."""

    def __init__(self, rows: Rule, sides: list[Side], bounds: list[Tensor], pair: Tensor) -> None:
        super().__init__(rows, sides[0])
        self._sides, self._bounds, self._pair = sides, bounds, pair
        self.traces = [side.trace for side in sides]
        self.reads = self.side.medium.reads("conductivity") | self.side.medium.drift.reads

    def contacts(self, at: Iterate) -> tuple[list[Contact], list[Tensor], Tensor]:
        """Both sides, their shares [C, Q] of the flux, and the penalty [C, Q] on a jump.

        That has the weight's sign, so that it adds energy even where a facet counts negatively.
        """
        one, other = map(self._contact, self._sides, self._bounds, (at, at))
        share = other.bound / (one.bound + other.bound)
        return [one, other], [share, 1 - share], share * one.bound * self.weight.sign()

    def residual(self, at: Iterate) -> Tensor:
        (contacts, shares, penalty), inflow = self.contacts(at), self._inflow(at)
        jump = contacts[0].local.value - contacts[1].local.value
        flux = shares[0] * contacts[0].flux + shares[1] * contacts[1].flux - penalty * jump
        total = torch.zeros_like(at.coefficients)
        for side, contact, share, sign in zip(self._sides, contacts, shares, (1, -1), strict=True):
            scalar = sign * (contact.known - flux + (sign * inflow).clamp_min(0) * jump)
            vector = -(self.weight * share * jump)[..., None] * contact.conormal
            total += side.trace.tested(self.weight * scalar, vector)
        return total

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        (contacts, shares, penalty), inflow = self.contacts(at), self._inflow(at)
        traces, size = self.traces, at.coefficients.shape[1]
        ways = [share[..., None] * c.conormal for share, c in zip(shares, contacts, strict=True)]
        for block in self.trace.blocks():
            weight = self.weight[block, :, None]
            jump = torch.cat([traces[0].features[block], -traces[1].features[block]], 2)
            flux = torch.cat([t.along(block, way) for t, way in zip(traces, ways, strict=True)], 2)
            half = (weight * jump).mT @ (penalty[block, :, None] / 2 * jump - flux)
            whole = half + half.mT
            if self.side.drifts:
                upwind = torch.stack([inflow[block], -inflow[block]], 2).clamp_min(0)
                whole += (weight * upwind.repeat_interleave(size, 2) * jump).mT @ jump
            for side, trace in enumerate(traces):
                own, other = (slice(n * size, (n + 1) * size) for n in (side, 1 - side))
                matrix.own.index_add_(0, trace.cell[block], whole[:, own, own])
                slot = 2 * self._pair[block] + (trace.cell[block] > traces[1 - side].cell[block])
                matrix.shared.flatten(0, 1).index_add_(0, slot, whole[:, own, other])


class WallTerms(_OnFacets):
    """What flows in through the boundary, and from the far field of an unbounded domain.

    A penalty large enough to hold a value by itself would pin a polynomial to every crinkle of a
    wall. So it is kept small, and the misfit is also lifted into the polytope as a gradient, whose
    energy is added (Bassi and others, 1997). `root` [P, m, m] makes those gradients orthonormal.
    """

    def __init__(self, rows: Rule, side: Side, root: Tensor, body: Body) -> None:
        super().__init__(rows, side)
        self._lifted = self.trace.lower @ root[self.trace.cell] * _LIFT**0.5
        self._bound = self.trace.model.degree * self.trace.steepness(rows.normal)
        self._equation, medium = body.scaled.statement, side.medium
        self._far = (rows.sides[:, 1:] == FAR).expand(side.shape).flatten()
        self._x = body.on_walls(rows.x.flatten(0, 1).cpu()).to(rows.x)
        self._tilt = body.tilt(*(v.flatten(0, 1).cpu() for v in (rows.x, rows.normal))).to(rows.x)
        self._radial = rows.x.flatten(0, 1)[self._far] * body.scaled.frame.scale
        fields = list(self._equation.boundary.fields())
        self.reads = (medium.reads("conductivity") | medium.drift.reads).union(
            *(f.reads for f in fields)
        )
        self._oblique = not medium.conducts and "anisotropic-diffusion" in body.scaled.terms
        self.symmetric = not (self._oblique and self._equation.boundary.reflects)
        self._parts: Tensor | None = None
        others = [part.absorbing for part in self._equation.boundary.parts]
        others += [self._equation.infinity is not None, bool(self._equation.point_sources)]
        self._only_fluxes = medium.conducts and not any(others)

    def parts(self, at: Iterate) -> Tensor:
        """[C·Q] the part at each state, or −1."""
        boundary = self._equation.boundary
        moving = any("t" in p.fields["where"].reads for p in boundary.parts if "where" in p.fields)
        if self._parts is None or moving:
            self._parts = boundary.which(self._x, self.side.times(at)).masked_fill(self._far, -1)
        return self._parts

    def inflows(self, at: Iterate) -> tuple[Contact, Tensor, Tensor]:
        """The contact, the misfit [C, Q] of a held value, and n·k∇u [C, Q] as the fit has it."""
        contact = self._contact(self.side, self._bound, at)
        held, data = self._condition(at, contact, contact.local.value)
        misfit = (contact.local.value - data) * held
        if self._oblique:
            data = data + _dot(self._tangential(contact), contact.local.gradient)
        pull = self._root_normal(at, contact)
        lifts = self._lifted.mT @ ((self.weight * misfit)[..., None] * pull)
        total = lifts.new_zeros(len(at.coefficients), *lifts.shape[1:])
        lifts = total.index_add_(0, self.trace.cell, lifts)[self.trace.cell]
        flux = contact.flux - _dot(self._lifted @ lifts, pull) - contact.bound * misfit
        return contact, misfit, flux.where(held, data)

    def stated_flux(self, at: Iterate) -> Tensor:
        """[C, Q] what the key `flux` means: n·k∇u or, with a diffusion, ∂u/∂n."""
        contact, misfit, flux = self.inflows(at)
        flux = flux - self._inflow(at).clamp_min(0) * misfit
        if self._equation.medium.conducts:
            return flux
        flux = flux - _dot(self._tangential(contact), contact.local.gradient)
        return flux / _dot(contact.conormal, self.normal)

    def residual(self, at: Iterate) -> Tensor:
        if self._only_fluxes:  # Radiation in time asks this very often, and needs no gradient.
            u = self.trace.of(*at[:2], False).value
            return self.trace.tested(-self.weight * self._stated(at, u)[1].view_as(u))
        contact, misfit, flux = self.inflows(at)
        scalar = contact.known - flux + self._inflow(at).clamp_min(0) * misfit
        vector = -(self.weight * misfit)[..., None] * contact.conormal
        return self.trace.tested(self.weight * scalar, vector)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        contact, trace = self._contact(self.side, self._bound, at), self.trace
        held, u = self._condition(at, contact, contact.local.value)[0], contact.local.value
        step = 1e-6 if "u" in self.reads else 1.0
        leak = -_slope(lambda v: self._condition(at, contact, v)[1], u, 1.0, step)
        leak = (contact.bound + self._inflow(at).clamp_min(0)).where(held, leak)
        matrix.own.add_(trace.gram(self.weight * leak))
        ways = [(self.weight * held)[..., None] * contact.conormal]
        ways += [(self.weight * ~held)[..., None] * self._tangential(contact)] * self._oblique
        pull = (self.weight * held)[..., None] * self._root_normal(at, contact)
        lifts = pull.new_zeros(
            len(matrix.own), self._lifted.shape[2] * pull.shape[2], matrix.own.shape[2]
        )
        for block in trace.blocks():
            spread = (self._lifted[block, :, None] * pull[block, :, :, None]).flatten(2)
            lifts.index_add_(0, trace.cell[block], spread.mT @ trace.features[block])
            half, *askew = (trace.features[block].mT @ trace.along(block, way) for way in ways)
            matrix.own.index_add_(0, trace.cell[block], half + half.mT + sum(askew), alpha=-1)

        matrix.own.baddbmm_(lifts.mT, lifts)

    def _root_normal(self, at: Iterate, contact: Contact) -> Tensor:
        """[C, Q, d] √k·n."""
        k = self.side.conductivity(at, contact.local.value)
        return _times(k.sqrt() if k.ndim < 3 else torch.linalg.cholesky(k), self.normal)

    def _tangential(self, contact: Contact) -> Tensor:
        """With a diffusion, a flux gives ∂u/∂n, and leaves open this part of n·A."""
        along = contact.conormal - _dot(contact.conormal, self.normal)[..., None] * self.normal
        return along * ~self._far.view(*self.side.shape, 1)

    def _stated(self, at: Iterate, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """[C·Q] where u is held, the flux that the other parts state at this u, and the data."""
        given = self.parts(at), self._x, self.side.times(at), u.flatten()
        held, data, robin = self._equation.boundary.of_parts(*given)
        return held, (data - robin * u.flatten()) * self._tilt, data

    def _condition(self, at: Iterate, contact: Contact, u: Tensor) -> tuple[Tensor, Tensor]:
        """Where u is held [C, Q], and there its value; elsewhere the flux at these values of u."""
        statement, u = self._equation, u.flatten()
        held, flux, data = self._stated(at, u)
        if not statement.medium.conducts:
            flux = flux * _dot(contact.conormal, self.normal).flatten()
        if statement.infinity is not None:
            # So far out only the monopole is left, whose flux follows from its value.
            x, far = self._radial, self._far
            k = widened(self.side.conductivity(at, contact.local.value)[far], 3, x.shape[1])
            rate = _dot(x, self.normal.flatten(0, 1)[far]) / _dot(x, applied(k.inverse(), x))
            flux[far] = rate * (statement.infinity - u[far])
        return held.view(self.side.shape), data.where(held, flux).view(self.side.shape)


def _times(k: Tensor, vectors: Tensor) -> Tensor:
    return applied(k, vectors.flatten(0, 1)).view_as(vectors)


def _dot(one: Tensor, other: Tensor) -> Tensor:
    # Column by column, which is several times faster than a sum along so short an axis.
    total = one[..., 0] * other[..., 0]
    for axis in range(1, one.shape[-1]):
        total = total.addcmul_(one[..., axis], other[..., axis])
    return total


def _slope(
    function: Callable[[Tensor], Tensor], at: Tensor, way: Tensor | float, share: float = 1e-6
) -> Tensor:
    """By a difference, since a user's callable may compute in NumPy."""
    step = share * (float(at.abs().max()) if at.any() else 1.0)
    return ((function(at + step * way) - function(at)) / step).nan_to_num(0, 0, 0)
