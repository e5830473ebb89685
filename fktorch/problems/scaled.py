"""The problem as walkers see it: centred and scaled states, and rates per unit of their clock."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain
from fktorch.geometry.thin_walls import ThinWalls, find_thin_walls
from fktorch.problems.data import Datum
from fktorch.problems.diffusion import Volatility
from fktorch.problems.dynamics import Dynamics
from fktorch.problems.exterior import surroundings
from fktorch.problems.far_field import FarField
from fktorch.problems.fields import Composite, Field
from fktorch.problems.focus import Focus
from fktorch.problems.interfaces import Interfaces
from fktorch.problems.junctions import find_junctions
from fktorch.problems.periodic import jumps_at_faces
from fktorch.problems.roots import Roots, find_roots
from fktorch.problems.singularities import Singularities, find_singularities
from fktorch.problems.small_faces import SurveyWithFaces
from fktorch.problems.statement import Statement
from fktorch.problems.support import Support
from fktorch.problems.walls import Walls
from fktorch.randomness import make_generator

#: Brownian motion has the generator ½Δ, so over Δτ every other term acts for half as long.
_HALF = 0.5
#: What a problem may have beyond a·Δu = f with Dirichlet walls, and the words for it.
SMOOTH_TERMS = {
    "time": "time",
    "drift": "a drift",
    "absorption": "absorption",
    "nonlinear": "a forcing that depends on u",
    "varying-diffusion": "a diffusion that varies",
    "singular-diffusion": "a singular diffusion",
    "anisotropic-diffusion": "a diffusion that is not a scalar",
    "flux": "flux conditions",
    "parameters": "ranges of parameters",
    "obstacle": "an obstacle",
}
#: With those that a smooth model's residual does not show.
TERMS = SMOOTH_TERMS | {
    "equations": "equations that have no short form",
    "materials": "materials",
    "jumping-conductivity": "a conductivity that jumps within a material",
    "conormal": "flux conditions on a conductivity that is not a scalar",
    "nonlinear-conduction": "a conductivity, capacity or flux that depends on u",
    "point-sources": "point sources",
    "infinity": "a value at infinity",
    "uneven-infinity": "a value at infinity with a drift or coordinates",
    "controls": "controls",
    "dates": "dates",
    "jumps": "jumps",
}
DECISIONS = ("controls", "dates", "jumps")


class ScaledProblem:
    """The diffusion whose Feynman-Kac formula gives u. States are [N, D]; see `Frame`.

    With time, the walkers' clock is the state's time, running down to 0.
    Values of u, and so rewards, stay in the user's units and in float64. A stepper gets it as
    `scaled`. Lengths are in the walkers' coordinates, and rates are per unit of their clock.

    Attributes:
        dim: The dimension.
        domain: The domain in the walkers' coordinates.
        dt_unit: One unit of the clock in the units of a stepper's `dt`.
        walls: For boundary states, `walls.condition(state)` says that u = `data` where it is
            `absorbing`, and that ∂u/∂n + `robin`·u = `data` elsewhere.
        frame: `frame.position(state)` is [N, d], and `frame.time(state)` [N] runs from 1 down to
            0. `frame.moved(state, x, elapsed=0.0)` gives the states at other positions, with less
            time, and `frame.to_user(state)` gives them in the user's coordinates.
    """

    def __init__(
        self, stated: Statement, region: Domain | Tensor | None, focus: Focus | None = None
    ) -> None:
        self.focus = focus
        #: The controls of each walker by their names, if it is `steered`.
        self.controls: dict[str, Tensor] = {}
        if stated.infinity is not None and region is not stated.region:
            # Walks from points however far away are decided at the body, so it sets the scales.
            around = surroundings(stated.domain, stated.medium, stated.point_sources)
            region = stated.region if isinstance(stated.region, Domain) else around
        self.support = support = Support(stated, region)
        self.frame, self.domain, self.probes = support.frame, support.domain, support.probes
        self.dim, self.timed, self.thickness = support.dim, support.timed, support.thickness
        x, t = support.user(self.probes[:257])
        tolerance = support.rounding + 3 * stated.domain.grain
        #: A copy whose comparisons hold to the rounding of these states.
        self.statement = stated.map(lambda field: field.calibrated(tolerance, x, t))
        self.walls = Walls(self.statement, support)
        self.survey = SurveyWithFaces(self.walls)
        if stated.horizon is not None:
            self._tau = stated.horizon / _HALF
        else:
            deviation = self.statement.diffusion(x[:256], None if t is None else t[:256]).deviation
            self._tau = self.frame.scale**2 / (float(deviation.square().mean(0).max()) or 1.0)
        #: What one unit of the clock is in the user's `dt`.
        self.dt_unit = stated.horizon or self._tau
        #: And what it is in the time of the equation's rates.
        self.duration = _HALF * self._tau

    @cached_property
    def terms(self) -> list[str]:
        """Those of `TERMS` that it has."""
        statement, volatility = self.statement, self.statement.diffusion.constant
        medium = statement.medium
        present = {
            "time": self.timed,
            "drift": not statement.drift.is_zero,
            "absorption": not statement.absorption.is_zero,
            "nonlinear": statement.nonlinear,
            "varying-diffusion": volatility is None,
            "singular-diffusion": volatility is not None and volatility.singular,
            "anisotropic-diffusion": not (volatility or self.volatility(self.probes[:1])).isotropic,
            "flux": self.walls.reflects,
            "parameters": bool(self.frame.ranges),
            "obstacle": statement.obstacle is not None,
            "equations": statement.system is not None,
            "materials": len(medium.materials) > 1,
            "jumping-conductivity": medium.conducts and self.conductivity_jumps,
            "nonlinear-conduction": statement.conducts_nonlinearly,
            "point-sources": bool(statement.point_sources),
            "infinity": statement.infinity is not None,
            "uneven-infinity": statement.infinity is not None and not statement.has_far_field,
        }
        present |= {key: bool(getattr(statement.decisions, key, ())) for key in DECISIONS}
        present["conormal"] = medium.conducts and present["anisotropic-diffusion"]
        present["conormal"] &= present["flux"]
        return [term for term in TERMS if present[term]]

    @property
    def rough_terms(self) -> list[str]:
        """In words, those of its terms that a smooth model's residual does not show."""
        return [TERMS[term] for term in self.terms if term not in SMOOTH_TERMS]

    @property
    def pole_places(self) -> Tensor:
        """[P, d] the scaled positions of the point sources."""
        center, sources = self.frame.center, self.statement.point_sources
        at = torch.cat([center[None][:0], *(source.at[None] for source in sources)])
        return (at - center) / self.frame.scale

    @cached_property
    def conductivity_jumps(self) -> bool:
        """Whether the formula or callable of a conductivity, or of the diffusion, jumps."""
        data = self.survey.data_of(self.statement.medium.fields_of("conductivity"))
        return any(self.survey.jumps(datum) or self._jumps_at_faces(datum) for datum in data)

    def _jumps_at_faces(self, datum: Datum) -> bool:
        def values(state: Tensor) -> Tensor:
            return datum.read(state)[1].nan_to_num(0)

        return jumps_at_faces(values, self.frame, self.domain, self.probes[:256])

    @cached_property
    def jump_planes(self) -> list[Tensor] | None:
        """For each axis, where a conductivity jumps; None if that is not all across such planes."""
        found = [[self.probes[:0, 0]] for _ in range(self.dim)]
        medium = self.statement.medium
        if medium.conducts and self.conductivity_jumps:
            for datum in self.survey.data_of(medium.fields_of("conductivity")):
                if self.frame.periodic or (planes := self.survey.planes(datum)) is None:
                    return None
                for parts, places in zip(found, planes, strict=True):
                    parts.append(places)
        return [torch.cat(parts).unique() for parts in found]

    @cached_property
    def interfaces(self) -> Interfaces | None:
        """The surfaces between its materials, if it has any."""
        planes, medium = self.jump_planes or [], self.statement.medium
        found = len(medium.materials) > 1 or any(map(len, planes))
        return Interfaces(medium, self.support, planes) if found else None

    @cached_property
    def piecewise_constant(self) -> bool:
        """Whether each term of the equation is one number in each material."""
        return all(field.constant is not None for field in self.statement.medium.fields())

    @cached_property
    def far_field(self) -> FarField | None:
        """What lies around its body, if it has a value at infinity."""
        return FarField(self.statement, self.support) if self.statement.has_far_field else None

    @property
    def open_ended(self) -> bool:
        """Whether it is steady and unbounded. A residual then cannot tell u from the solutions
        that grow without end, which only the walks' own fixed point leaves out.
        """
        return not (self.timed or self.domain.bounded)

    @cached_property
    def amplifies(self) -> bool:
        """Whether it is steady, and walkers gain weight somewhere. It may then resonate."""
        return not self.timed and (bool(self.discount(self.probes).min() < 0) or self.walls.feeds)

    @cached_property
    def junctions(self) -> Tensor:
        """[M, d] places on reflecting walls that no single flat wall describes."""
        return find_junctions(self.walls)

    @cached_property
    def roots(self) -> Roots | None:
        """Its square-root diffusions, if it has any."""
        return find_roots(self.walls) if self.interfaces is None else None

    @property
    def thinnest_wall(self) -> float:
        """The least distance through a wall, from the domain to a part that faces it."""
        return self.thin_walls.thinnest

    @cached_property
    def thin_walls(self) -> ThinWalls:
        state = self.walls.sample(2048 * (not self.domain.convex) + 4, make_generator(0, "thin"))
        return find_thin_walls(self.domain, self.frame.position(state), 0.5 * self.thickness)

    @cached_property
    def singular_points(self) -> Tensor:
        """[M, d] boundary points at which u may not be smooth."""
        return self.junctions if self.singularities is None else self.singularities.point

    @cached_property
    def singularities(self) -> Singularities | None:
        """What is known of those points, if the problem is steady, bounded and 2-D."""
        return find_singularities(self.walls)

    @cached_property
    def ellipsoid(self) -> tuple[Tensor | None, float]:
        """A constant volatility as shape [d, d] × √variance, where the shape's long axis is 1.

        The shape is None where the diffusion is isotropic.
        """
        volatility = self.volatility(self.probes[:1])
        if volatility.isotropic:
            return None, float(volatility.deviation) ** 2
        root = volatility.apply(torch.eye(self.dim, dtype=torch.float64, device="cpu")).T
        longest = float(torch.linalg.matrix_norm(root, 2))
        return root / longest, longest**2

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.walls)

    def steered(self, controls: Tensor) -> "ScaledProblem":
        """For one step of N walkers, each of which holds its own controls [N, m]."""
        twin = copy.copy(self._steerable)
        twin.controls = self.dynamics.controls.split(controls)
        return twin

    @cached_property
    def _steerable(self) -> "ScaledProblem":
        dynamics, twin = self.dynamics, copy.copy(self)
        for name in ("terms", "interfaces", "far_field", "junctions", "roots", "_tables"):
            vars(twin)[name] = getattr(self, name)  # as they are with the controls at rest
        if dynamics.controls_diffusion:
            twin.roots = None
        initial = self.statement.initial and Composite("initial", self.dim, dynamics.start, [], "X")
        twin.statement = replace(self.statement, initial=initial, **dynamics.terms_of)
        return twin

    def sample_wanted(self, count: int, generator: Generator) -> Tensor:
        """[count, D] states over which errors are compared."""
        if self.focus is not None:
            return self.frame.to_state(self.focus.sample(count, generator))
        support = self.support
        return (support.sample_reach if support.at_points else support.sample)(count, generator)

    def volatility(self, state: Tensor) -> Volatility:
        """Its `apply(noise)` turns standard normals [N, d] into the moves of one unit of clock."""
        diffusion = self.statement.diffusion
        deviation, mixing = (
            diffusion.constant
            or self._looked_up(diffusion.field, state)
            or diffusion(*self.support.user(state), **self.controls)
        )
        deviation = deviation * (self._tau**0.5 / self.frame.scale)
        return Volatility(deviation.to(state), None if mixing is None else mixing.to(state))

    def is_idle(self, state: Tensor, outward: Tensor) -> Tensor:
        """[N] whether nothing diffuses across the wall there. A flux then says nothing."""
        usual = self.volatility(self.probes[:256]).deviation.square().mean(0).min()
        return self.volatility(state).along(outward) <= 1e-9 * float(usual)

    def velocity(self, state: Tensor) -> Tensor:
        """[N, d], or [d] if it is constant."""
        return (self._rate(self.statement.drift, state) / self.frame.scale).to(state)

    def discount(self, state: Tensor) -> Tensor:
        """[N] rate at which future rewards lose value, or [] if it is constant."""
        return self._rate(self.statement.absorption, state)

    def reward_rate(
        self, state: Tensor, u: Tensor | None = None, slope: Tensor | None = None
    ) -> Tensor:
        """[N] reward per unit of clock, or [] if constant. `slope` [N, d] is ∇u in state units."""
        if u is None:
            return -self._rate(self.statement.forcing, state)
        grad = None if slope is None else slope.double() / self.frame.scale
        # Here NaN is the model's fault, and training reports it as divergence.
        return -self._rate(self.statement.forcing, state, check=False, u=u, grad=grad)

    def initial(self, state: Tensor) -> Tensor:
        """[N] value at t = 0."""
        assert self.statement.initial is not None
        x, t = self.support.user(state)
        values = self.statement.initial(x, t=t)
        return values if self.statement.obstacle is None else values.maximum(self.obstacle(state))

    def obstacle(self, state: Tensor) -> Tensor:
        """[N] what a walker that stops there is paid."""
        assert self.statement.obstacle is not None
        x, t = self.support.user(state)
        return self.statement.obstacle(x, t=t)

    def _rate(
        self, field: Field, state: Tensor, check: bool = True, **known: Tensor | None
    ) -> Tensor:
        if field.constant is not None:
            return field.constant.to(state.device) * (_HALF * self._tau)
        found = self._looked_up(field, state)
        if found is not None:
            return found * (_HALF * self._tau)
        x, t = self.support.user(state)
        return field(x, check=check, t=t, **known, **self.controls) * (_HALF * self._tau)

    def _looked_up(self, field: Field, state: Tensor) -> Any:
        """The values of a term that is constant in each material; None for any other."""
        if field not in self._tables or self.interfaces is None:
            return None
        table, material = self._tables[field], self.interfaces.material(self.frame.position(state))
        if isinstance(table, Tensor):
            return table.to(state.device)[material]
        return Volatility._make(v if v is None else v.to(state.device) for v in table).take(
            material
        )

    @cached_property
    def _tables(self) -> dict[Field, Tensor | Volatility]:
        statement, tables = self.statement, dict[Field, Tensor | Volatility]()
        if len(statement.medium.materials) == 1 or (faces := self.interfaces) is None:
            return tables
        for field in (statement.forcing, statement.absorption, statement.drift):
            x = faces.table(field)
            if x is not None:
                tables[field] = field(x)
        x = faces.table(statement.diffusion.field)
        if x is not None:
            tables[statement.diffusion.field] = statement.diffusion(x, None)
        return tables
