"""The equation that a model's error solves, as a problem that walkers can walk."""

from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.equations.equation import Jet
from fktorch.equations.feynman_kac import FeynmanKac, linearised_rate
from fktorch.errors import warn
from fktorch.estimators.residuals import jet_of
from fktorch.estimators.walking import run_walks
from fktorch.models.compressed import EARLY, CompressedMLP
from fktorch.models.value import Value
from fktorch.problems.boundary import Condition
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step, dwell_time, mixing_rate
from fktorch.problems.walls import Walls
from fktorch.randomness import normal, uniform
from fktorch.samplers.points import Points, interior_points
from fktorch.walks.milstein import Milstein
from fktorch.walks.transition import Transition

#: Above this dimension, a residual is measured along so many random axes.
_MOST_AXES, _AXES = 24, 8
#: Up to this one it is measured by the finer rule, which sees the bias of a network's own.
_HIGH_ORDER = 4
_NUMBERS = 2**21
#: Any rule for stopping gives a lower bound. It is tight if the residual's ripples stop no walker.
_EAGERNESS = 0.1
#: Walks that would never end fade this many times faster than they forget their start. That
#: shrinks the smoothest part of an error by up to one more than this factor.
FADING = 3.0


def residual_rounding(scaled: ScaledProblem) -> float:
    """About how far, as a share of u, the bias and rounding of the residuals can move an error."""
    return 3e-10 if scaled.dim <= _HIGH_ORDER else 1e-8


def warn_if_open_ended(scaled: ScaledProblem) -> None:
    if scaled.open_ended:
        warn(
            "on a steady, unbounded domain a fit by cubature may hold a solution that grows "
            "without end, which has no residual, so errors may be far larger than is stated; "
            "check it by Monte Carlo with no control"
        )


def stencil_size(scaled: ScaledProblem) -> int:
    """About how many values of the model a residual takes."""
    axes = _AXES if scaled.dim > _MOST_AXES else scaled.dim
    return 3 + axes * (4 if scaled.dim <= _HIGH_ORDER else 2)


def early_values(scaled: ScaledProblem, state: Tensor, generator: Generator) -> Tensor:
    """[N] u at states [N, D] whose times are about `EARLY` at most, by a few short walks."""
    return run_walks(scaled, Milstein(EARLY * scaled.dt_unit), state, 64, generator)[0].mean


class ErrorProblem(ScaledProblem):
    """e = u − û solves the equation linearised at û, with û's residual as its forcing, and û's
    misfit as its boundary and initial values.

    Plain Monte Carlo on it has a noise and a bias in proportion to e, however small that is. So
    its steps may be `coarser` than Monte Carlo's own, unless `dt` is given. û must be smooth.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        value: Value,
        generator: Generator,
        coarser: float = 1.0,
        dt: float | None = None,
    ) -> None:
        vars(self).update(vars(scaled))
        self._original, self._value, self._generator = scaled, value, generator
        self._last: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self.walls = _Misfits(scaled, value)
        many = scaled.dim > _MOST_AXES
        self._equation = _FewAxes(scaled, value, generator) if many else FeynmanKac(scaled)
        # Steppers read these fields only to learn what is 0 or constant.
        reads, varying = scaled.statement.forcing.reads, Field("residual", "x1", scaled.dim)
        changes = {"drift": "grad" in reads, "absorption": "u" in reads, "forcing": True}
        self._fading = FADING * mixing_rate(scaled) if scaled.statement.normalize else 0.0
        changes["absorption"] |= bool(self._fading)
        fields: Any = {name: varying for name in changes if changes[name]}
        self.statement = replace(scaled.statement, **fields)
        self._dt = 0.0  # while the step is chosen, in which the residual's ripples have no say
        self._dt = dt / self.dt_unit if dt else min(1 / 16, coarser * default_step(self)) or 1 / 16
        self.stepper = _Steps(self._dt * self.dt_unit, source="left")
        if coarser > 1:  # Steps that shrink beside these would take most of the time.
            self.junctions = scaled.junctions[:0]

    def shortened(self, state: Tensor, span: Tensor) -> Tensor:
        """Steps [N] in which the linearised discount acts but little; at a shock it is huge."""
        if "u" not in self._original.statement.forcing.reads:
            return span
        return span.minimum((0.1 / self.discount(state).abs()).to(span).clamp_min(self._dt / 64))

    def velocity(self, state: Tensor) -> Tensor:
        velocity = self._original.velocity(state)
        reads_grad = "grad" in self._original.statement.forcing.reads
        return velocity + self._linearised(state)[1].to(state) if reads_grad else velocity

    def discount(self, state: Tensor) -> Tensor:
        discount = self._original.discount(state) + self._fading
        reads_u = "u" in self._original.statement.forcing.reads
        return discount - self._linearised(state)[0] if reads_u else discount

    def initial(self, state: Tensor) -> Tensor:
        with torch.no_grad():
            return self._original.initial(state) - self._value(self.frame.wrapped(state))

    def early_errors(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Some [M] of the states, and their errors [M], if û's first moments were fitted to walks.

        Its residual is huge there, and would only add noise.
        """
        model, rows = self._value.model, state.new_zeros(0, dtype=torch.long)
        if isinstance(model, CompressedMLP) and model.root_time:
            rows = (self.frame.time(state) <= max(EARLY, 1.001 * self._dt)).nonzero()[:, 0]
        if not len(rows):
            return rows, state[:0, 0]
        with torch.no_grad():
            u = early_values(self._original, state[rows], self._generator)
            return rows, u - self._value(state[rows])

    def obstacle(self, state: Tensor) -> Tensor:
        with torch.no_grad():
            return self._original.obstacle(state) - self._value(state)

    def reward_rate(
        self, state: Tensor, u: Tensor | None = None, slope: Tensor | None = None
    ) -> Tensor:
        """The residual at a random moment of the step.

        At its start, all the walks from a point would share one ripple, which would pass for error.
        """
        if not self._dt:
            return state.new_zeros(())
        age = uniform(self._generator, len(state)) * self.stepper._span(self, state)
        kept = (-self.discount(state) * age).exp()
        frame, state, generator = self.frame, state.double(), self._generator
        noise = self.volatility(state).apply(normal(generator, len(state), self.dim))
        x = frame.position(state) + age.sqrt()[:, None] * noise
        x = frame.wrapped(x + age[:, None] * self._original.velocity(state))
        state = torch.where(self.domain.distance(x)[:, None] < 0, frame.moved(state, x, age), state)
        residual, contact = self.residuals(state)
        return kept * residual * ~contact

    def residuals(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """[N] û's residual, and [N] whether û would have a walker stop there for the obstacle."""
        size = max(1, _NUMBERS // (4 * self.dim * min(self.dim, _MOST_AXES) + 64))
        residual, contact = zip(*map(self._residuals, state.double().split(size)), strict=True)
        return torch.cat(residual), torch.cat(contact)

    def _residuals(self, state: Tensor) -> tuple[Tensor, Tensor]:
        equation, points = self._equation, interior_points(self._original, state)
        jet = jet_of(self._value, equation, points, high_order=self.dim <= _HIGH_ORDER)
        rate = equation.rate(points, jet)[:, 0]
        if self.statement.obstacle is None:
            return rate, torch.zeros_like(rate, dtype=torch.bool)
        stopping = jet.value[:, 0] - self._original.obstacle(state)
        return rate, stopping <= -_EAGERNESS * dwell_time(self._original) * rate

    def _linearised(self, state: Tensor) -> tuple[Tensor, Tensor]:
        # A step asks for the same states several times.
        if self._last is None or self._last[0] is not state:
            u, slope = self._value.with_slope(state.double())
            slope = self.frame.position(slope)
            self._last = state, linearised_rate(self._original, state.double(), u, slope)
        return self._last[1]


class _FewAxes(FeynmanKac):
    """It draws some of the directions, which has noise but no bias."""

    def __init__(self, scaled: ScaledProblem, value: Value, generator: Generator) -> None:
        super().__init__(scaled)
        self._with_slope, self._generator = value.with_slope, generator

    def slope(self, points: Points, jet: Jet) -> Tensor | None:
        if not super()._needs_slope():
            return None
        return self.scaled.frame.position(self._with_slope(points.state)[1])

    def _needs_slope(self) -> bool:
        return False

    def _columns(self, columns: Tensor) -> Tensor:
        count, dim, _ = columns.shape
        chosen = uniform(self._generator, count, dim).argsort(1)[:, :_AXES, None]
        return columns.gather(1, chosen.expand(-1, -1, dim)) * (dim / _AXES) ** 0.5


class _Steps(Milstein):
    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        return torch.float64  # or a weak absorption would be rounded away

    def _advance(
        self, scaled: Any, state: Tensor, noise: Tensor, generator: Generator
    ) -> Transition:
        step = super()._advance(scaled, state, noise, generator)
        if scaled.statement.obstacle is not None:
            rows = scaled.residuals(state)[1].nonzero()[:, 0]
            if len(rows):
                step.reward[rows], step.survival[rows] = scaled.obstacle(state[rows]), 0
        rows, errors = scaled.early_errors(state)
        step.reward[rows], step.survival[rows] = errors, 0
        return step

    def _span(self, scaled: Any, state: Tensor) -> Tensor:
        return scaled.shortened(state, super()._span(scaled, state))


class _Misfits(Walls):
    def __init__(self, scaled: ScaledProblem, value: Value) -> None:
        vars(self).update(vars(scaled.walls))
        self._value, self._idle = value, scaled.is_idle

    def condition(self, state: Tensor) -> Condition:
        state = self.support.frame.wrapped(state)
        absorbing, data, robin = super().condition(state)
        if absorbing.all():
            with torch.no_grad():
                return Condition(absorbing, data - self._value(state), robin)
        frame, (u, slope) = self.support.frame, self._value.with_slope(state)
        outward = self.support.domain.project(frame.position(state)).normal
        flux = (frame.position(slope) * outward).sum(1) + robin * u
        misfit = data - torch.where(absorbing, u, flux)
        return Condition(absorbing, misfit * (absorbing | ~self._idle(state, outward)), robin)
