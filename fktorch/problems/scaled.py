"""The problem as walkers see it: centred and scaled states, and rates per unit of their clock."""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Condition
from fktorch.problems.checks import check_problem
from fktorch.problems.diffusion import Volatility
from fktorch.problems.extent import DEVIATIONS, find_frame, sample_region, snapped
from fktorch.problems.fields import Field
from fktorch.problems.junctions import find_junctions
from fktorch.problems.singularities import Singularities, find_singularities, named_points
from fktorch.randomness import integers, make_generator, normal, uniform

if TYPE_CHECKING:
    from fktorch.problems.problem import Problem

#: Brownian motion has the generator ½Δ, so over Δτ every other term acts for half as long.
_HALF = 0.5


class ScaledProblem:
    """Everything that a stepper asks of a problem. States are [N, D]; see `Frame`.

    With time, the walkers' clock is the state's last coordinate, running down to 0.
    Values of u, and so rewards, stay in the user's units and in float64.
    """

    def __init__(self, problem: "Problem", region: Domain | Tensor | None) -> None:
        self.problem, self.region, self.dim = problem, region, problem.dim
        self.frame = frame = find_frame(problem, region)
        self.domain = problem.domain.rescaled(frame.center, frame.scale)
        self.timed = frame.horizon is not None
        #: Interior states [N, D] on which scales are measured.
        self.probes = self.sample_reach(
            max(64, min(2048, 2**18 // self.dim)) + 1, make_generator(0, "probes")
        )
        self.thickness = (
            self.domain.thickness
            if self.domain.bounded
            else min(1.0, -float(self.domain.distance(self.probes[:, : self.dim]).min()))
        )
        self.has_walls = bool(self.domain.distance(self.probes[:1, : self.dim]).isfinite())
        check_problem(self)
        named_points(self)  # refuses any that are off the boundary
        if frame.horizon is not None:
            self._tau = frame.horizon / _HALF
        else:
            deviation = problem.diffusion(*self.user(self.probes[:256])).deviation
            self._tau = frame.scale**2 / (float(deviation.square().mean(0).max()) or 1.0)
        #: What one unit of the clock is in the user's `dt`.
        self.dt_unit = frame.horizon or self._tau

    @cached_property
    def junctions(self) -> Tensor:
        """[M, d] places on reflecting walls that no single flat wall describes."""
        return find_junctions(self)

    @cached_property
    def singular_points(self) -> Tensor:
        """[M, d] boundary points at which u may not be smooth."""
        return self.junctions if self.singularities is None else self.singularities.point

    @cached_property
    def singularities(self) -> Singularities | None:
        """What is known of those points, if the problem is steady, bounded and 2-D."""
        return find_singularities(self)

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

    @property
    def reflects(self) -> bool:
        return self.problem.boundary.reflects or self.problem.boundary.lenient

    def user(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The user's positions [N, d], and times [N] or None.

        Rounding must not carry them past the bounds, where a term such as √x has no value.
        """
        x, t = self.frame.split(self.frame.to_user(state))
        if self.has_walls:
            x = x.clamp(self.problem.domain.low.to(x), self.problem.domain.high.to(x))
        return x, t

    def user_on_walls(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The same for boundary states, with a flat wall's coordinate just as the user gave it."""
        x, t = self.frame.split(self.frame.to_user(state))
        if any(field.reads for field in self.problem.boundary.fields()):
            x = snapped(self.problem.domain, self.frame, x)
        return x, t

    def volatility(self, state: Tensor) -> Volatility:
        """The square root of a walker's covariance per unit of clock."""
        diffusion = self.problem.diffusion
        deviation, mixing = diffusion.constant or diffusion(*self.user(state))
        deviation = deviation * (self._tau**0.5 / self.frame.scale)
        return Volatility(deviation.to(state), None if mixing is None else mixing.to(state))

    def velocity(self, state: Tensor) -> Tensor:
        """[N, d], or [d] if it is constant."""
        return (self._rate(self.problem.drift, state) / self.frame.scale).to(state)

    def discount(self, state: Tensor) -> Tensor:
        """[N] rate at which future rewards lose value, or [] if it is constant."""
        return self._rate(self.problem.absorption, state)

    def income(self, state: Tensor, u: Tensor | None = None, slope: Tensor | None = None) -> Tensor:
        """[N] reward per unit of clock, or [] if constant. `slope` [N, d] is ∇u in state units."""
        if u is None:
            return -self._rate(self.problem.forcing, state)
        grad = None if slope is None else slope.double() / self.frame.scale
        # Here NaN is the model's fault, and training reports it as divergence.
        return -self._rate(self.problem.forcing, state, check=False, u=u, grad=grad)

    def condition(self, state: Tensor) -> Condition:
        """The condition at boundary states, with flux and robin per unit of scaled length."""
        absorbing, data, robin = self.problem.boundary(*self.user_on_walls(state))
        if not self.problem.boundary.reflects:
            return Condition(absorbing, data, robin)
        scale = self.frame.scale
        return Condition(absorbing, torch.where(absorbing, data, data * scale), robin * scale)

    def initial(self, state: Tensor) -> Tensor:
        """[N] value at t = 0."""
        assert self.problem.initial is not None
        return self.problem.initial(self.user(state)[0])

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 states, uniform over where the solution is wanted."""
        if self.region is None:
            return self._with_time(self.domain.sample(count, generator), generator)
        x = sample_region(self.region, self.problem.domain, count, generator)
        state = self._with_time((x - self.frame.center.to(x)) / self.frame.scale, generator)
        if self.timed and isinstance(self.region, Tensor):
            state[:, -1] = 1
        return state

    def sample_starts(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 states from which training walks set out."""
        state = self.sample(count, generator)
        if self.timed and self.region is not None:
            # Walkers only move back in time, so half of them start at the horizon.
            state[:, -1] = (2 * state[:, -1]).clamp(1e-3, 1)
        if isinstance(self.region, Tensor):
            # A cloud around the point, dense at its centre, pins down the gradient there too.
            size = uniform(generator, count, 1).square() / max(1.0, self.dim / 4) ** 0.5
            state = self._scattered(state, size, generator)
        return state

    def sample_reach(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 interior states, spread about as training walkers are."""
        state = self.sample(count, generator)
        if self.region is None:
            return state
        age = uniform(generator, count, 1)
        if self.timed:
            state[:, -1:] = 1 - age
        return self._scattered(state, age.sqrt(), generator)

    def sample_walls(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 boundary states: most by area, the rest evenly by piece.

        There are none if the domain is the whole space.
        """
        if self.region is None:
            few = count // 4
            by_area = self.domain.sample_boundary(count - few, generator)
            x = torch.cat([by_area, self.domain.sample_pieces(few, generator)]) if few else by_area
        else:
            x = self._sample_open_walls(count, generator)
        return self._with_time(x, generator)

    def _sample_open_walls(self, count: int, generator: Generator) -> Tensor:
        """[count, d] points of an unbounded boundary within reach, and of its far sides too."""
        reach = self.frame.reach[: self.dim].to(generator.device)
        x = reach * (2 * uniform(generator, count if self.has_walls else 0, self.dim) - 1)
        side = integers(generator, 2 * self.dim, len(x))
        bound = torch.cat([self.domain.low, self.domain.high]).to(x)[side]
        rows = (bound.isfinite() & (uniform(generator, len(x)) < 0.5)).nonzero()[:, 0]
        x[rows, side[rows] % self.dim] = bound[rows]
        return self.domain.project(x).point

    def _scattered(self, state: Tensor, size: Tensor, generator: Generator) -> Tensor:
        """The states moved by `size` [N, 1] of a whole walk's deviation, if that stays inside."""
        moved, deviation = state.clone(), self.frame.reach[: self.dim].to(state) / DEVIATIONS
        moved[:, : self.dim] += size * deviation * normal(generator, len(state), self.dim)
        return torch.where(self.domain.distance(moved[:, : self.dim])[:, None] < 0, moved, state)

    def _with_time(self, x: Tensor, generator: Generator) -> Tensor:
        return torch.cat([x, uniform(generator, len(x), 1)], 1) if self.timed else x

    def _rate(
        self, field: Field, state: Tensor, check: bool = True, **known: Tensor | None
    ) -> Tensor:
        if field.constant is not None:
            return field.constant.to(state.device) * (_HALF * self._tau)
        x, t = self.user(state)
        return field(x, check=check, t=t, **known) * (_HALF * self._tau)
