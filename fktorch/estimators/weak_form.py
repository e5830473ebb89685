"""The equations of a piecewise model's TD fixed point, on the states of a rule."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.energy import Conduction, Iterate, Reaction, Seams, Side, Term, WallTerms
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.traces import Trace, in_rows
from fktorch.geometry.mesh.mending import components
from fktorch.geometry.vectors import format_point
from fktorch.models.polytopes import Polytopes
from fktorch.problems.body import Body
from fktorch.problems.medium import applied
from fktorch.samplers.quadrature import Rule

#: The penalty on a jump, as a multiple of the least that is sure to keep the energy positive. By
#: dimension, since only on a line is that bound sharp.
_PENALTY = {1: 2.0, 2: 1.25, 3: 1.05}


class WeakForm:
    """Terms that are linear and the same at all times are added up once.

    Args:
        solids: [P] the solid of each polytope.

    Attributes:
        linear, symmetric: Whether no term depends on u, and whether none is like a drift.
        size: The numbers in the largest factors so far.
    """

    def __init__(
        self, body: Body, model: Polytopes, solids: Tensor, inside: Rule, facets: Rule
    ) -> None:
        self.body, self.model, self.size = body, model, 0
        scale, dim = model.frame.scale, model.frame.dim
        inside = in_rows(
            inside._replace(weight=inside.weight * scale**dim), len(inside.x) // len(solids)
        )
        facets = facets._replace(weight=facets.weight * scale ** (dim - 1))
        shared, width = facets.sides[:, 1] >= 0, (1, 12, 48)[dim - 1]
        seams, walls = (
            in_rows(Rule._make(v[rows] for v in facets), width) for rows in (shared, ~shared)
        )
        volume = Trace(model, inside, 0, solids)
        self.volume = Side(body, volume, volume.x + scale * inside.normal.flatten(0, 1))
        self.weight = inside.weight
        sides, rules = [], [(seams, 0), (seams, 1), (walls, 0)]
        for rows, side in rules:
            if model.frame.periodic and rows is seams:  # Each side has its own end of a period.
                aside = rows.x + (2 * side - 1) * 8 * body.tolerance * rows.normal
                rows = rows._replace(x=rows.x + (model.frame.wrapped(aside) - aside))
            trace = Trace(model, rows, side, solids)
            # A formula that jumps on a facet must be read on this side of it.
            inset = (2 * side - 1) * 10 * body.tolerance * scale * body.scaled.conductivity_jumps
            sides.append(Side(body, trace, trace.x + inset * rows.normal.flatten(0, 1)))
        sizes, ways = torch.linalg.eigh(volume.gram(self.weight, lower=True))
        # [P, m, m] takes the features of a derivative to orthonormal ones.
        root = ways * sizes.maximum(1e-13 * sizes[:, -1:]).rsqrt()[:, None]
        keys = seams.sides.amin(1) * len(solids) + seams.sides.amax(1)
        keys, pair = keys.unique(return_inverse=True)
        self._pairs = torch.stack([keys // len(solids), keys % len(solids)], 1)
        self.seams = (
            Seams(seams, sides[:2], self._bounds(sides, seams, root), pair) if len(pair) else None
        )
        self.walls = WallTerms(walls, sides[2], root, body)
        self._reaction = Reaction(inside, self.volume)
        terms: list[Term] = [
            Conduction(inside, self.volume),
            self._reaction,
            self.walls,
        ]
        terms += [self.seams] if self.seams else []
        self.linear = not any(term.reads & {"u", "grad"} for term in terms)
        self.symmetric = all(term.symmetric for term in terms)
        self._live = [term for term in terms if term.reads - {"X"}]
        self._fixed = [term for term in terms if term not in self._live]
        self._matrix = self._slope(self._fixed, self.blank(), None)
        self._loads: dict[tuple[float, ...], Tensor] = {}

    def blank(self, time: float = 0.0) -> Iterate:
        """The model 0, with the point sources as they are at this time in the user's units."""
        statement, zero = self.body.scaled.statement, torch.zeros_like(self.model.coefficients.data)
        t = None if statement.horizon is None else zero.new_tensor([time])
        strengths = [strength(at[None].to(zero), t=t) for at, strength in statement.point_sources]
        return Iterate(zero, torch.cat([zero[0, :0], *strengths]), None if t is None else time)

    def residual(self, at: Iterate) -> Tensor:
        """[P, n] what each polytope loses, beyond what it gains, weighted by its features."""
        key = tuple(at.strengths.tolist())
        if key not in self._loads:
            blank = at._replace(coefficients=0 * at.coefficients)
            self._loads = {key: sum((term.residual(blank) for term in self._fixed), blank[0])}
        total = self._matrix.times(at.coefficients) + self._loads[key]
        return sum((term.residual(at) for term in self._live), total)

    def exact_residual(self, at: Iterate) -> Tensor:
        """The same, from every term anew."""
        return sum((term.residual(at) for term in self._fixed + self._live), 0 * at.coefficients)

    def check_anchors(self, at: Iterate) -> None:
        """Refuse a steady problem in which some separate piece of the domain has no fixed level."""
        piece = self._pairs.new_tensor(components(len(self.weight), *self._pairs.cpu().numpy().T))
        if not piece.any():
            return
        holds = self._slope([self.walls, self._reaction], at, None).own[:, 0, 0].abs()
        if len(loose := (piece.bincount(holds)[piece] == 0).nonzero()):
            where = format_point(
                self.volume.x.view(len(piece), -1, self.volume.x.shape[1])[loose[0, 0], 0]
            )
            raise InputError(
                f"the problem is ill-posed: the piece of the domain at {where} touches no other, "
                "and has only flux conditions; join it, or give it a `value` or `convection`"
            )

    def imbalance(self, at: Iterate) -> float:
        """The heat that the quadrature of the point sources' flux, and rounding, may lose."""
        contact = self.walls.inflows(at)[0]
        lost = (self.walls.weight * contact.known).sum()
        if self.seams is not None and at.strengths.any():
            one, other = self.seams.contacts(at)[0]
            lost += (self.seams.weight * (one.known - other.known)).sum()
        rounding = 1e-15 * (self.walls.weight * contact.bound * contact.local.value).abs().sum()
        return float((lost + at.strengths.sum()).abs() + rounding)

    def turnover(self, at: Iterate) -> float:
        """All that is gained and all that is lost, added up without signs."""
        value = self.volume.trace.of(*at[:2], False).value
        rates = (
            self._reaction.rate(at, value, self.volume.x[None]),
            self.volume.value("absorption", at) * value,
        )
        inside = sum((rate.abs() * self.weight).sum() for rate in rates)
        flux = self.walls.inflows(at)[2]
        return float(inside + (flux.abs() * self.walls.weight).sum() + at.strengths.abs().sum())

    def mass(self) -> Tensor:
        """[P, n, n] ∫ capacity·φ·φ."""
        return self.volume.trace.gram(self.weight * self.volume.value("capacity", self.blank()))

    def slowest_rate(self) -> float:
        """About the rate at which the least conductive part would even out the whole domain."""
        blank = self.blank()
        k = self.volume.conductivity(blank, None).reshape(self.weight.numel(), -1).amax(1)
        return (
            float((k / self.volume.value("capacity", blank).flatten()).min())
            / self.model.frame.scale**2
        )

    def factors(self, at: Iterate, mass: Tensor | None = None) -> Cholesky:
        """Those of the residual's derivative, plus `mass` [P, n, n]."""
        matrix = self._slope(self._live, at, self._matrix) if self._live else self._matrix
        matrix = matrix if mass is None else matrix._replace(own=matrix.own + mass)
        center = self.model.center
        places = [
            center,
            center.norm(dim=1, keepdim=True),
            center + center.roll(1, 1),
            center - center.roll(1, 1),
        ]
        places.append(self.model.partition.order()[:, None].to(center))
        found = matrix.factors(torch.cat(places, 1), self.symmetric)
        self.size = max(self.size, found.size)
        return found

    def flows(self, at: Iterate) -> Tensor:
        """[parts + 1] ∫ n·k∇u over each part of the boundary, and last over the far field."""
        count = len(self.body.scaled.statement.boundary.parts) + 1
        flux = (self.walls.stated_flux(at) * self.walls.weight).flatten()
        return flux.new_zeros(count).index_add_(0, self.walls.parts(at) % count, flux)

    def misfits(self, at: Iterate) -> Tensor:
        """[P] the energy in each polytope's jumps, at its seams and at walls with a value."""
        contact, misfit, _ = self.walls.inflows(at)
        squares = (self.walls.weight * contact.bound * misfit**2).sum(1)
        total = squares.new_zeros(len(self.weight)).index_add_(0, self.walls.trace.cell, squares)
        if self.seams is not None:
            (one, other), _, penalty = self.seams.contacts(at)
            squares = self.seams.weight * penalty * (one.local.value - other.local.value) ** 2
            for trace in self.seams.traces:
                total.index_add_(0, trace.cell, squares.sum(1), alpha=0.5)
        return total

    def leaks(self, at: Iterate) -> Tensor:
        """[P] about the energy that each one's error must have, to mend the flux at its facets.

        That shows a neck or a hole which is too small for polynomials of any nearby degree.
        """
        contact, misfit, flux = self.walls.inflows(at)
        squares = (
            self.walls.weight
            * (contact.flux - flux) ** 2
            / contact.bound.clamp_min(1e-300)
            * (misfit == 0)
        ).sum(1)
        total = squares.new_zeros(len(self.weight)).index_add_(0, self.walls.trace.cell, squares)
        if self.seams is not None:
            contacts, shares, _ = self.seams.contacts(at)
            jumps = self.seams.weight * (contacts[0].flux - contacts[1].flux) ** 2
            # Each side is off by the other's share of the jump.
            # It is felt as deep as the smaller side is wide, however thin the other is.
            frame = self.model.frame
            widths = frame.scale / torch.linalg.eigvalsh(self.model.axes)[:, frame.dim // 3]
            width = torch.minimum(*(widths[trace.cell, None] for trace in self.seams.traces))
            for trace, contact, share in zip(self.seams.traces, contacts, shares, strict=True):
                across = (contact.conormal * self.seams.normal).sum(2)
                stiffness = self.model.degree * across / width
                total.index_add_(0, trace.cell, (jumps * (1 - share) ** 2 / stiffness).sum(1))
        return total.abs()

    def energy(self, at: Iterate) -> tuple[float, float]:
        """∫ ∇û·k∇û, and the variance of û over the polytopes that are not in the far field."""
        local = self.volume.trace.of(*at[:2])
        gradient = local.gradient.flatten(0, 1)
        flux = applied(self.volume.conductivity(at, local.value), gradient)
        weight = self.weight.abs() * (self.model.center.abs().amax(1, keepdim=True) < 1.01)
        weight = weight / weight.sum().clamp_min(1e-300)
        variance = (weight * (local.value - (weight * local.value).sum()) ** 2).sum()
        return abs(float((flux * gradient).sum(1) @ self.weight.flatten())), float(variance)

    def misfit(self, at: Iterate) -> float:
        """The mean squared TD error of the steps across seams."""
        if self.seams is None:
            return 0.0
        one, other = (trace.of(*at[:2], False).value for trace in self.seams.traces)
        return abs(float((self.seams.weight * (one - other) ** 2).sum() / self.seams.weight.sum()))

    @property
    def bytes(self) -> float:
        """About the most memory that it and its factors have taken."""
        traces = [self.volume.trace, self.walls.trace, *(self.seams.traces if self.seams else ())]
        states = sum(len(trace.x) for trace in traces)
        return 8 * (1.7 * self.size + states * (self.model.coefficients.shape[1] + 26))

    def projected(self, values: Tensor) -> Tensor:
        """[P, n] the coefficients that fit `values` [P, Q] at the interior states."""
        trace = self.volume.trace
        return torch.linalg.solve(trace.gram(self.weight), trace.tested(self.weight * values))

    def _slope(self, terms: list[Term], at: Iterate, start: BlockMatrix | None) -> BlockMatrix:
        cells, size = at.coefficients.shape
        if start is None:
            own, shared = (
                at[0].new_zeros(*shape, size, size) for shape in ([cells], self._pairs.shape)
            )
        else:
            own = start.own.clone()
            shared = start.shared.clone() if self.seams in terms else start.shared
        matrix = BlockMatrix(self._pairs, own, shared)
        for term in terms:
            term.add_slope(at, matrix)
        return matrix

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
            k = self.volume.conductivity(self.blank(), None).reshape(*self.weight.shape, -1).amax(2)
            largest *= (k.amax(1) / k.amin(1)).clamp_max(100).sqrt()
        return [largest[trace.cell, None] * s for trace, s in pairs]
