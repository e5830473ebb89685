"""The equations of a piecewise model's TD fixed point, on the states of a rule."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.contact_terms import OnRidges, Resting, contact_terms
from fktorch.estimators.energy import Conduction, OnSeams, Reaction, Seams, Sources
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.terms import CHANGING, Contact, Iterate, Side, Term, dot, times
from fktorch.estimators.traces import Trace, in_rows
from fktorch.estimators.upwind import AcrossSeams, FromWalls, carries
from fktorch.estimators.wall_terms import FluxWalls, HeldWalls, WallData
from fktorch.geometry.mesh.mending import components
from fktorch.models.polytopes import Polytopes
from fktorch.problems.body import Body
from fktorch.problems.coordinates import Metric
from fktorch.problems.frame import Frame
from fktorch.problems.laws import Tamed
from fktorch.problems.pieces import loose_piece
from fktorch.samplers.quadrature import Rule

#: The penalty on a jump, as a multiple of the least that is sure to keep the energy positive. By
#: dimension, since only on a line is that bound sharp.
_PENALTY = {1: 2.0, 2: 1.25, 3: 1.05}
#: From this ratio of two neighbours' conductivities on, the diagonal is raised by this share.
_CONTRAST, _RIDGE = 1e6, 1e-14


class WeakForm:
    """Terms that are linear and the same at all times are added up once.

    Args:
        solids: [P] the solid of each polytope.
        tamed: In time, how its terms are to depend on u.
        softness: About the share of its variation by which u may sink into an obstacle.

    Attributes:
        linear, symmetric: Whether no term depends on u, and whether none is like a drift.
        pairs: [S, 2] the polytopes that meet.
        size: The numbers in the largest factors so far.
    """

    def __init__(
        self,
        body: Body,
        model: Polytopes,
        solids: Tensor,
        inside: Rule,
        facets: Rule,
        tamed: Tamed | None = None,
        softness: float = 1e-6,
    ) -> None:
        self.body, self.model, self.size = body, model, 0
        statement, self.kirchhoff = body.scaled.statement, tamed and tamed.kirchhoff
        side_at = partial(Side, body, tamed=tamed)
        scale, dim = model.frame.scale, model.frame.dim
        inside = in_rows(
            inside._replace(weight=inside.weight * scale**dim), [len(inside.x) // len(solids)]
        )
        facets = facets._replace(weight=facets.weight * scale ** (dim - 1))
        #: [P, Q] the volumes that the interior states would stand for in Cartesian coordinates.
        self.plain = inside.weight
        metric = statement.medium.metric
        if metric:
            inside, facets = (_weighted(rule, metric, model.frame) for rule in (inside, facets))
        shared, widths = facets.sides[:, 1] >= 0, ([1], [4, 8, 12], [12, 24, 36, 48])[dim - 1]
        seams, walls = (
            in_rows(Rule._make(v[rows] for v in facets), widths) for rows in (shared, ~shared)
        )
        volume = Trace(model, inside, 0, solids)
        self.volume = side_at(volume, volume.x + scale * inside.normal.flatten(0, 1))
        self.weight = inside.weight
        sides, rules = [], [(seams, 0), (seams, 1), (walls, 0)]
        for rows, side in rules:
            if model.frame.periodic and rows is seams:  # Each side has its own end of a period.
                aside = rows.x + (2 * side - 1) * 8 * body.tolerance * rows.normal
                rows = rows._replace(x=rows.x + (model.frame.wrapped(aside) - aside))
            trace = Trace(model, rows, side, solids)
            # A formula that jumps on a facet must be read on this side of it.
            inset = (2 * side - 1) * 10 * body.tolerance * scale * body.scaled.conductivity_jumps
            sides.append(side_at(trace, trace.x + inset * rows.normal.flatten(0, 1)))
        sizes, ways = torch.linalg.eigh(volume.gram(self.weight, lower=True))
        # [P, m, m] takes the features of a derivative to orthonormal ones.
        root = ways * sizes.maximum(1e-13 * sizes[:, -1:]).rsqrt()[:, None]
        keys = seams.sides.amin(1) * len(solids) + seams.sides.amax(1)
        keys, pair = keys.unique(return_inverse=True)
        self.pairs = torch.stack([keys // len(solids), keys % len(solids)], 1)
        self.seams = (
            Seams(seams, sides[:2], self._bounds(sides, seams, root), pair) if len(pair) else None
        )
        self.data = WallData(walls, sides[2], body)
        self.held = HeldWalls(walls, sides[2], root, self.data)
        self._fluxes = FluxWalls(walls, sides[2], body, self.data)
        self._reaction, self.sources = Reaction(inside, self.volume), Sources(inside, self.volume)
        self._inlets = FromWalls(walls, sides[2], self.data) if carries(self.volume) else None
        holds = any(part.absorbing for part in statement.boundary.parts)
        terms: list[Term] = [Conduction(inside, self.volume), self._reaction, self.sources]
        if holds or statement.point_sources:
            terms.append(self.held)
        if statement.boundary.reflects or self.data.far.any():
            terms.append(self._fluxes)
        if self._inlets and holds:
            terms.append(self._inlets)
        if self.seams:
            terms.append(self.seams)
        terms += [AcrossSeams(seams, sides[:2], pair)] if self.seams and self._inlets else []
        self.resting: list[Resting] = []
        if statement.obstacle is not None:
            self.resting = contact_terms(
                inside, self.volume, seams, sides[:2], self.blank(), softness
            )
            terms += self.resting
        self.linear = not (self.kirchhoff or any(term.reads & {"u", "grad"} for term in terms))
        self.symmetric = not self.kirchhoff and all(term.symmetric for term in terms)
        self._live = [term for term in terms if term.reads & CHANGING]
        self._fixed = [term for term in terms if term not in self._live]
        #: Whether its derivative is the same for every u, and at all times.
        self.constant = self.linear and not self._live
        pulsed = any("t" in source.strength.reads for source in statement.point_sources)
        self._timed = [term for term in self._fixed if pulsed or "t" in term.loads]
        self._matrices = self._slopes(self._fixed, blank := self.blank(), None)
        steady = (term.residual(blank) for term in self._fixed if term not in self._timed)
        self._load = sum(steady, blank.coefficients)
        self._loads: tuple[Tensor | None, Tensor] = None, self._load

    def blank(self, time: Tensor | None = None) -> Iterate:
        """The model 0, with the point sources as they are at these times [...], by default 0."""
        statement, zero = self.body.scaled.statement, self.model.coefficients.data
        if time is None and statement.horizon is not None:
            time = zero.new_zeros(())
        lead = torch.Size() if time is None else time.shape
        t, strengths = None if time is None else time.flatten(), [zero.new_zeros(lead.numel(), 0)]
        for at, strength in statement.point_sources:
            strengths.append(strength(at.to(zero).expand(lead.numel(), -1), t=t)[:, None])
        table = torch.cat(strengths, 1)
        return Iterate(zero.new_zeros(*lead, *zero.shape), table.view(*lead, table.shape[1]), time)

    def completed(self, at: Iterate) -> Iterate:
        """With its potential, which is the polynomial that lies nearest to the true one."""
        if self.kirchhoff is None or at.potential is not None:
            return at
        trace = self.volume.trace
        values = self.kirchhoff.integral(trace.of(*at[:2], False).value)
        values = values - trace.singular(at.strengths).value if at.strengths.any() else values
        return at._replace(potential=self.projected(values))

    def residual(self, at: Iterate) -> Tensor:
        """[..., P, n] what each polytope loses, beyond what it gains, weighted by its features."""
        at = self.completed(at)
        if self._timed and self._loads[0] is not at.time:
            blank = Iterate(0 * at.coefficients, at.strengths, at.time)
            self._loads = at.time, sum((term.residual(blank) for term in self._timed), self._load)
        total = self._matrices[0].times(at.coefficients) + self._loads[1]
        if self.kirchhoff:
            total = total + self._matrices[1].times(at.diffusing)
        return sum((term.residual(at) for term in self._live), total)

    def exact_residual(self, at: Iterate) -> Tensor:
        """The same, from every term anew."""
        at = self.completed(at)
        return sum((term.residual(at) for term in self._fixed + self._live), 0 * at.coefficients)

    def slope(self, at: Iterate) -> BlockMatrix:
        """The residual's derivative, at each moment."""
        at = self.completed(at)
        anew = self._live or at.coefficients.ndim > 2
        found = self._slopes(self._live, at, self._matrices) if anew else self._matrices
        if self.kirchhoff is None:
            return found[0]
        trace, (direct, diffusing) = self.volume.trace, found
        shape = self.kirchhoff.integral.slope(trace.of(*at[:2], False).value)
        chain = torch.cholesky_solve(trace.gram(self.weight * shape), self.gram_root)
        shared = direct.shared + diffusing.shared @ chain[..., self.pairs.flip(1), :, :]
        return BlockMatrix(self.pairs, direct.own + diffusing.own @ chain, shared)

    def inflows(self, at: Iterate) -> tuple[Contact, Tensor, Tensor]:
        """At the walls: the contact, the misfit [..., C, Q] of a held value, and n·k∇u."""
        at = self.completed(at)
        contact, misfit, flux = self.held.inflows(at)
        return contact, misfit, flux + self._fluxes.flux(at)

    @cached_property
    def gram_root(self) -> Tensor:
        """[P, n, n] the lower triangular root of ∫ φ·φ."""
        return torch.linalg.cholesky(self.volume.trace.gram(self.weight))

    @cached_property
    def ridge(self) -> float:
        """What keeps the factors sound, where one conductor's rounding outweighs another."""
        k = self.volume.conductivity(self.blank(), typical=True).flatten(1).amax(1)
        scaled = self.body.scaled
        steady = scaled.statement.medium.conducts and not scaled.timed
        jumps = k[self.pairs].log().diff().abs() > math.log(_CONTRAST)
        return _RIDGE * bool(steady and jumps.any())

    @cached_property
    def places(self) -> Tensor:
        """[P, k] numbers that are alike in polytopes which lie together."""
        center = self.model.center
        turned = center + center.roll(1, 1), center - center.roll(1, 1)
        order = self.model.partition.order()[:, None].to(center)
        return torch.cat([center, center.norm(dim=1, keepdim=True), *turned, order], 1)

    def check_anchors(self, at: Iterate) -> None:
        """Refuse a steady problem in which some separate piece of the domain has no fixed level."""
        piece = self.pairs.new_tensor(components(len(self.weight), *self.pairs.cpu().numpy().T))
        if not piece.any():
            return
        anchors = filter(
            None, [self.held, self._fluxes, self._inlets, self._reaction, self.sources]
        )
        holds = self._slopes(list(anchors), at, None)[0].own[:, 0, 0].abs()
        loose = (piece.bincount(holds)[piece] == 0).nonzero()
        if len(loose):
            raise loose_piece(self.volume.x.unflatten(0, (len(piece), -1))[loose[0, 0], 0])

    def imbalance(self, at: Iterate) -> float:
        """The heat that the quadrature of the point sources' flux, and rounding, may lose."""
        contact = self.inflows(at)[0]
        lost = (self.held.weight * contact.known).sum()
        if self.seams is not None and at.strengths.any():
            one, other = self.seams.contacts(at)[0]
            lost += (self.seams.weight * (one.known - other.known)).sum()
        rounding = 1e-15 * (self.held.weight * contact.bound * contact.local.value).abs().sum()
        return float((lost + at.strengths.sum()).abs() + rounding)

    def turnover(self, at: Iterate) -> float:
        """All that is gained and all that is lost, added up without signs."""
        value = self.volume.trace.of(*at[:2], False).value
        rates = self.sources.rate(at), self.volume.value("absorption", at) * value
        inside = sum((rate.abs() * self.weight).sum() for rate in rates)
        flux = self.inflows(at)[2]
        return float(inside + (flux.abs() * self.held.weight).sum() + at.strengths.abs().sum())

    def mass(self) -> Tensor:
        """[P, n, n] ∫ capacity·φ·φ."""
        return self.volume.trace.gram(self.weight * self.volume.value("capacity", self.blank()))

    def slowest_rate(self) -> float:
        """About the rate at which the least conductive part would even out the whole domain."""
        blank = self.blank()
        k = self.volume.conductivity(blank, typical=True).reshape(self.weight.numel(), -1).amax(1)
        return (
            float((k / self.volume.value("capacity", blank).flatten()).min())
            / self.model.frame.scale**2
        )

    def factors(self, at: Iterate, mass: Tensor | None = None) -> Cholesky:
        """Those of the residual's derivative, plus `mass` [P, n, n]."""
        matrix = self.slope(at)
        matrix = matrix if mass is None else matrix._replace(own=matrix.own + mass)
        found = matrix.factors(self.places, self.symmetric, self.ridge)
        self.size = max(self.size, found.size)
        return found

    def flows(self, at: Iterate) -> Tensor:
        """[..., parts + 1] the integral of `flux` over each part, and last over the far field.

        That key means n·k∇u or, with a diffusion, ∂u/∂n.
        """
        statement, (contact, _, flux) = self.body.scaled.statement, self.inflows(at)
        if self._inlets is not None:
            flux = flux - torch.mul(*self._inlets.crossing(at))
        if not statement.medium.conducts:
            flux = flux - dot(self._fluxes.tangential(at), contact.local.gradient)
            flux = (flux / dot(contact.conormal, self.held.normal)).nan_to_num(0, 0, 0)
        count = len(statement.boundary.parts) + 1
        parts, flux = self.data.parts(at).expand_as(flux) % count, flux * self.held.weight
        total = flux.new_zeros(*flux.shape[:-2], count)
        return total.scatter_add_(-1, parts.flatten(-2), flux.flatten(-2))

    def misfits(self, at: Iterate) -> Tensor:
        """[P] the energy in each polytope's jumps, at its seams and at walls with a value."""
        contact, misfit, _ = self.inflows(at)
        squares = (self.held.weight * contact.bound * misfit**2).sum(1)
        total = squares.new_zeros(len(self.weight)).index_add_(0, self.held.trace.cell, squares)
        if self.seams is not None:
            (one, other), _, penalty = self.seams.contacts(at)
            squares = self.seams.weight * penalty * (one.local.value - other.local.value) ** 2
            for trace in self.seams.traces:
                total.index_add_(0, trace.cell, squares.sum(1), alpha=0.5)
        return total

    @property
    def unheld(self) -> Tensor | float:
        """[C, Q] 0 at the states of the seams where an obstacle may make the flux jump, else 1."""
        last = self.resting[-1] if self.resting else None
        return (~last.ridges).double() if isinstance(last, OnRidges) else 1.0

    def leaks(self, at: Iterate) -> Tensor:
        """[P] about the energy that each one's error must have, to mend the flux at its facets.

        That shows a neck or a hole which is too small for polynomials of any nearby degree.
        """
        contact, misfit, flux = self.inflows(at)
        squares = (
            self.held.weight
            * (contact.flux - flux) ** 2
            / contact.bound.clamp_min(1e-300)
            * (misfit == 0)
        ).sum(1)
        total = squares.new_zeros(len(self.weight)).index_add_(0, self.held.trace.cell, squares)
        if self.seams is not None:
            contacts, shares, _ = self.seams.contacts(at)
            jumps = self.unheld * self.seams.weight * (contacts[0].flux - contacts[1].flux) ** 2
            # Each side is off by the other's share of the jump.
            # It is felt as deep as the smaller side is wide, however thin the other is.
            frame = self.model.frame
            widths = frame.scale / torch.linalg.eigvalsh(self.model.axes)[:, frame.dim // 3]
            width = torch.minimum(*(widths[trace.cell, None] for trace in self.seams.traces))
            for trace, contact, share in zip(self.seams.traces, contacts, shares, strict=True):
                across = (contact.conormal * self.seams.normal).sum(2)
                stiffness = (self.model.degree * across / width).clamp_min(1e-300)
                total.index_add_(0, trace.cell, (jumps * (1 - share) ** 2 / stiffness).sum(1))
        return total.abs()

    def energy(self, at: Iterate, weights: Tensor | None = None) -> tuple[float, float]:
        """∫ ∇û·k∇û, and the variance of û short of the far field, with any `weights` [P]."""
        local, shares = self.volume.trace.of(*at[:2]), 1 if weights is None else weights[:, None]
        flux = times(self.volume.conductivity(at), local.gradient)
        weight = shares * self.plain.abs() * (self.model.center.abs().amax(1, keepdim=True) < 1.01)
        weight = weight / weight.sum().clamp_min(1e-300)
        variance = (weight * (local.value - (weight * local.value).sum()) ** 2).sum()
        return abs(float((dot(flux, local.gradient) * self.weight * shares).sum())), float(variance)

    def misfit(self, at: Iterate) -> float:
        """The mean squared TD error of the steps across seams."""
        if self.seams is None:
            return 0.0
        one, other = (trace.of(*at[:2], False).value for trace in self.seams.traces)
        return abs(float((self.seams.weight * (one - other) ** 2).sum() / self.seams.weight.sum()))

    @property
    def bytes(self) -> float:
        """About the most memory that it and its factors have taken."""
        traces = [self.volume.trace, self.held.trace, *(self.seams.traces if self.seams else ())]
        states = sum(len(trace.x) for trace in traces)
        return 8 * (1.7 * self.size + states * (self.model.coefficients.shape[1] + 26))

    def projected(self, values: Tensor) -> Tensor:
        """[..., P, n] the coefficients that fit `values` [..., P, Q] at the interior states."""
        loads = self.volume.trace.tested(self.weight * values)
        columns = loads.reshape(-1, *loads.shape[-2:]).permute(1, 2, 0)
        return torch.cholesky_solve(columns, self.gram_root).permute(2, 0, 1).reshape_as(loads)

    def _slopes(
        self, terms: list[Term], at: Iterate, starts: list[BlockMatrix] | None
    ) -> list[BlockMatrix]:
        """Their derivative in u and, if there is a potential, that in the potential."""
        (*lead, cells, size), found = at.coefficients.shape, list[BlockMatrix]()
        for diffuses in (False, True) if self.kirchhoff else (None,):
            own = [term for term in terms if diffuses in (None, term.diffuses)]
            if starts is None:
                shapes = [cells], self.pairs.shape
                matrix = BlockMatrix(self.pairs, *(at[0].new_zeros(*n, size, size) for n in shapes))
            else:
                blocks, shared = (
                    part.expand(*lead, *part.shape) for part in starts[len(found)][1:]
                )
                crosses = any(isinstance(term, OnSeams) for term in own)
                matrix = BlockMatrix(
                    self.pairs, blocks.clone(), shared.clone() if crosses else shared
                )
            for term in own:
                term.add_slope(at, matrix)
            found.append(matrix)
        return found

    def _bounds(self, sides: list[Side], seams: Rule, root: Tensor) -> list[Tensor]:
        """[C, Q] for both sides of the seams, their `Contact.bound` per conductivity."""
        traces = [side.trace for side in sides]
        steepness = [trace.steepness(seams.normal) for trace in traces[:2]]
        pairs = list(zip(traces, steepness, strict=False))
        surface = sum(trace.gram(seams.weight.abs() / s, lower=True) for trace, s in pairs)
        largest = torch.linalg.eigvalsh(root.mT @ surface @ root)[:, -1]
        largest *= _PENALTY[self.model.frame.dim]
        largest[traces[2].cell.unique()] *= 2  # The walls take half of their polytope's energy.
        if "X" in self.volume.medium.reads("conductivity"):
            k = self.volume.conductivity(self.blank(), typical=True).amax((2, 3))
            largest *= (k.amax(1) / k.amin(1)).nan_to_num(1).clamp_max(100).sqrt()
        return [largest[trace.cell, None] * s for trace, s in pairs]


def _weighted(rule: Rule, metric: Metric, frame: Frame) -> Rule:
    x = (frame.center.to(rule.x) + frame.scale * rule.x).flatten(0, -2)
    return rule._replace(weight=rule.weight * metric.volume(x).view_as(rule.weight))
