"""What flows in through the boundary, and from the far field of an unbounded domain."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.terms import Contact, Iterate, Side, Term, dot, slope_of, times
from fktorch.geometry.polyhedra.shards import FAR
from fktorch.problems.body import Body
from fktorch.problems.boundary import Condition
from fktorch.problems.far_condition import far_rates
from fktorch.samplers.quadrature import Rule

#: The factor on the energy of a wall's lifted misfit, with which it takes half of the gradient's.
_LIFT = 2.0


class WallData:
    """The boundary's conditions at the states of a rule.

    Attributes:
        far: [C, Q] where a window cuts the domain off. There n·k∇u = `far_rates`·(`infinity` − u).
        moving: {"t"} if the parts' borders move.
    """

    def __init__(self, rows: Rule, side: Side, body: Body) -> None:
        self.statement, self._side = side.statement, side
        self.far, focus = (rows.sides[:, 1:] == FAR).expand(side.shape), body.scaled.focus
        if focus is not None:
            self.far = focus.beyond(side.x).view(side.shape)
        stated = focus.stated if focus else self.statement
        self.infinity, self.far_rates = stated.infinity or 0.0, torch.zeros_like(rows.weight)
        if stated.horizon is None and self.far.any():
            x, normal = side.x[self.far.flatten()], rows.normal[self.far]
            if focus is None:
                self.far_rates[self.far] = far_rates(stated, x, body.scaled.frame.center, normal)
            else:
                self.far_rates[self.far] = focus.far_rates(x, normal)
        x, normal = (values.flatten(0, 1).cpu() for values in (rows.x, rows.normal))
        self.tilt = body.tilt(x, normal).to(rows.x).view(side.shape)
        self._true = Side(body, side.trace, body.on_walls(x).to(rows.x))
        self.moving = self.reads("where") & {"t"}
        self._last: tuple[Any, Condition] | None = None

    def reads(self, *keys: str) -> frozenset[str]:
        fields = (part.fields.get(key) for part in self.statement.boundary.parts for key in keys)
        floor = self.statement.obstacle if "value" in keys else None
        return frozenset().union(*(field.reads for field in (*fields, floor) if field is not None))

    def parts(self, at: Iterate) -> Tensor:
        """[..., C, Q] the part at each state, or −1."""
        boundary = self.statement.boundary
        found = self._true.fixed("parts", self.moving, at, lambda x, _, t: boundary.which(x, t))
        return found.masked_fill(self.far, -1)

    def stated(self, at: Iterate, u: Tensor | None = None) -> Condition:
        """[..., C, Q] each. With no `u`, only what does not depend on it is right."""
        boundary = self.statement.boundary
        known = at.time if self.reads(*_DATA) & {"t"} else None
        if u is None and self._last is not None and self._last[0] is known:
            return self._last[1]
        lead = () if known is None else known.shape
        given = self.tilt.new_full((*lead, *self._side.shape), boundary.level) if u is None else u
        parts = self.parts(at).expand_as(given).flatten()
        time = at.time if given.ndim > 2 or at.time is None else at.time.flatten()[0]
        found = self._true.read(
            lambda x, _, t, u: boundary.of_parts(parts, x, t, u),
            at._replace(time=time),
            u=given,
        )
        obstacle = self.statement.obstacle
        if obstacle is not None:
            floor = self._true.fixed("floor", obstacle.reads, at, lambda x, _, t: obstacle(x, t=t))
            found[1] = found[1].maximum(floor).where(found[0], found[1])
        if u is None:
            self._last = known, Condition(*found)
        return Condition(*found)


_DATA = ("where", "value", "flux", "robin", "convection", "ambient")


class HeldWalls(Term):
    """Those with a value.

    A penalty large enough to hold a value by itself would pin a polynomial to every crinkle of a
    wall. So it is kept small, and the misfit is also lifted into the polytope as a gradient, whose
    energy is added (Bassi and others, 1997). `root` [P, m, m] makes those gradients orthonormal.
    """

    diffuses = True

    def __init__(self, rows: Rule, side: Side, root: Tensor, data: WallData) -> None:
        super().__init__(rows, side)
        self._root = root
        self._bound = self.trace.model.degree * self.trace.steepness(rows.normal)
        self._data, self.reads, self.loads = (
            data,
            side.conducting | data.moving,
            data.reads("value"),
        )

    @cached_property
    def _lifted(self) -> Tensor:
        return self.trace.lower @ (self._root * _LIFT**0.5)[self.trace.cell]

    def inflows(self, at: Iterate) -> tuple[Contact, Tensor, Tensor]:
        """The contact, the misfit [..., C, Q] of a held value, and there the fit's n·k∇u."""
        contact = Contact.of(self.side, self.normal, self._bound, at)
        held, data, _ = self._data.stated(at)
        if not held.any():
            return contact, torch.zeros_like(contact.flux), torch.zeros_like(contact.flux)
        data = self.side.kirchhoff.integral(data) if self.side.kirchhoff else data
        misfit, pull = (contact.local.value - data) * held, self._root_normal(at)
        lifts = self._lifted.mT @ ((self.weight * misfit)[..., None] * pull)
        total = lifts.new_zeros(*at.coefficients.shape[:-1], *lifts.shape[-2:])
        lifts = total.index_add_(-3, self.trace.cell, lifts).index_select(-3, self.trace.cell)
        flux = contact.flux - dot(self._lifted @ lifts, pull) - contact.bound * misfit
        return contact, misfit, flux * held

    def residual(self, at: Iterate) -> Tensor:
        contact, misfit, flux = self.inflows(at)
        vector = -(self.weight * misfit)[..., None] * contact.conormal
        return self.trace.tested(self.weight * (contact.known - flux), vector)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        contact, trace = Contact.of(self.side, self.normal, self._bound, at), self.trace
        weight = self.weight * self._data.stated(at).absorbing
        if not weight.any():
            return
        matrix.own.add_(trace.gram(weight * contact.bound))
        way, pull = (weight[..., None] * v for v in (contact.conormal, self._root_normal(at)))
        width, (cells, size) = self._lifted.shape[2] * pull.shape[-1], matrix.own.shape[-3:-1]

        def lifted(block: slice) -> Tensor:
            spread = (self._lifted[block, :, None] * pull[..., block, :, :, None]).flatten(-2)
            return spread.mT @ trace.features[block]

        def crossing(block: slice) -> Tensor:
            half = trace.features[block].mT @ trace.along(block, way)
            return -half - half.mT

        trace.summed(crossing, matrix.own)
        lifts = trace.summed(lifted, pull.new_zeros(*pull.shape[:-3], cells, width, size))
        matrix.own.add_(lifts.mT @ lifts)

    def _root_normal(self, at: Iterate) -> Tensor:
        """[..., C, Q, d] √k·n."""
        k = self.side.stiffness(at)
        if k.shape[-1] == 1:
            return times(k.sqrt(), self.normal)
        sizes, ways = torch.linalg.eigh(k)
        return times(ways * sizes.clamp_min(0).sqrt()[..., None, :] @ ways.mT, self.normal)


class FluxWalls(Term):
    """All the others."""

    def __init__(self, rows: Rule, side: Side, body: Body, data: WallData) -> None:
        super().__init__(rows, side)
        self._data = data
        medium, statement = side.medium, data.statement
        self.loads = data.reads("flux", "ambient")
        self.reads = data.reads("where", "robin", "convection") | (self.loads & {"u"})
        if not medium.conducts:
            self.reads |= side.conducting
        self._oblique = not medium.conducts and "anisotropic-diffusion" in body.scaled.terms
        self.symmetric = not (self._oblique and statement.boundary.reflects)

    def flux(self, at: Iterate) -> Tensor:
        """[..., C, Q] n·k∇u."""
        value, gradient, _ = self.trace.of(*at[:2], self._oblique)
        flux = self._stated(at, value)
        if not self._oblique:
            return flux
        return flux + dot(self.tangential(at), gradient) * ~self._data.stated(at).absorbing

    def residual(self, at: Iterate) -> Tensor:
        return self.trace.tested(-self.weight * self.flux(at))

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        trace, u = self.trace, self.trace.of(*at[:2], False).value
        leak = -slope_of(lambda v: self._stated(at, v), u, 1.0, 1e-6 if "u" in self.reads else 1.0)
        matrix.own.add_(trace.gram(self.weight * leak))
        if self._oblique:
            way = (self.weight * ~self._data.stated(at).absorbing)[..., None] * self.tangential(at)
            trace.summed(lambda at: -trace.features[at].mT @ trace.along(at, way), matrix.own)

    def tangential(self, at: Iterate) -> Tensor:
        """With a diffusion, a flux gives ∂u/∂n, and leaves open this part of n·A."""
        conormal = times(self.side.conductivity(at), self.normal)
        along = conormal - dot(conormal, self.normal)[..., None] * self.normal
        return along * ~self._data.far[..., None]

    def _stated(self, at: Iterate, u: Tensor) -> Tensor:
        """[..., C, Q] the flux that the conditions give at these values of u."""
        statement = self._data.statement
        held, data, robin = self._data.stated(at, u if "u" in self._data.reads(*_DATA) else None)
        flux = (data - robin * u) * self._data.tilt * ~held
        if not statement.medium.conducts:
            flux = flux * dot(times(self.side.conductivity(at), self.normal), self.normal)
        return flux + self._data.far_rates * (self._data.infinity - u)
