"""Carry a piecewise model through time, in steps whose length follows their error."""

import math

import torch
from torch import Tensor

from fktorch.estimators.energy import Iterate
from fktorch.estimators.fixed_point import Unsettled, settle
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.weak_form import WeakForm
from fktorch.problems.knots import BRACKET
from fktorch.problems.scales import value_scale

#: The L-stable implicit Runge-Kutta method of order 4 with one diagonal entry, and the weights of
#: its error (Hairer and Wanner, 1996, table IV.6.5).
_DIAGONAL = 1 / 4
_STAGES = [
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]
_ERROR = [-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4]
#: Steps are the longest over a power of this, so that few factors serve them all.
_RUNG, _LONGEST, _SHORTEST = 3, 1 / 9, 1e-7
_MOST_STEPS = 3000


class Evolution:
    """A state is the coefficients and then the strengths, which start from 0 as if switched on.

    Args:
        allowed: The error of a step in u, as a root mean square.
    """

    def __init__(self, form: WeakForm, allowed: float) -> None:
        scaled = form.body.scaled
        assert scaled.frame.horizon is not None
        self._form, self._allowed, self._horizon = form, allowed, scaled.frame.horizon
        self._shape, medium = form.model.coefficients.shape, scaled.statement.medium
        self._gram = form.volume.trace.gram(form.weight) / form.weight.sum()
        self._capacity_varies = "t" in medium.reads("capacity")
        operator = [medium.reads(key) for key in ("conductivity", "capacity", "absorption")]
        walls = [
            part.fields.get(key)
            for part in scaled.statement.boundary.parts
            for key in ("where", "robin", "convection")
        ]
        operator += [field.reads for field in (medium.drift, *walls) if field is not None]
        #: Whether one solve with the right factors settles a stage.
        self._direct = form.linear and not any("t" in reads for reads in operator)
        self._masses = self._mass(form.blank())
        self._factors: dict[float, Cholesky] = {}

    def run(self) -> tuple[Tensor, list[Iterate]]:
        """The knots [T + 1] from 0 to 1, and the model at them and at the thirds between."""
        form, scaled = self._form, self._form.body.scaled
        assert scaled.statement.initial is not None
        start = form.projected(scaled.statement.initial(form.volume.x).view_as(form.weight))
        states = [torch.cat([start.flatten(), 0 * form.blank().strengths])]
        knots, slope = [0.0], None
        longest = self._longest()
        span = longest / _RUNG**3
        for stop in sorted({*scaled.survey.events.tolist(), 1.0}):
            while (left := stop - knots[-1]) > 4 * BRACKET:
                if len(knots) > _MOST_STEPS:
                    raise Unsettled(
                        f"the solution needs over {_MOST_STEPS} steps in time, or blows up"
                    )
                taken = left if left < 1.001 * span else span
                try:
                    end, final, error = self._step(states[-1], knots[-1], taken)
                except Unsettled:
                    if taken < _SHORTEST:
                        raise
                    span = taken / _RUNG**2
                    continue
                # Where the data have just jumped, the first moments count for little.
                allowed = self._allowed * (1 if slope is not None else max(1, 0.03 / taken**0.5))
                if error <= allowed or taken < _SHORTEST:
                    states += _thirds(states[-1], end, slope, final, taken)
                    knots.append(knots[-1] + taken)
                    slope = final
                    grows = error * _RUNG**3 < allowed and taken >= span
                    span = min(span * _RUNG**grows, longest)
                else:
                    span = longest / _RUNG ** math.ceil(math.log(longest / taken, _RUNG) + 0.5)
            if stop - knots[-1] > 0 or left > 1e-13:
                slope = None
            knots[-1] = stop if len(knots) > 1 else 0.0
        times = torch.tensor(knots, dtype=torch.float64, device=start.device)
        nodes = times[:-1, None].lerp(times[1:, None], times.new_tensor([1 / 3, 2 / 3, 1]))
        # Just before each knot, so that data that jump there are read as the step had them.
        moments = [0.0, *(nodes.flatten() - 2 * BRACKET).tolist()]
        return times, list(map(self._iterate, states, moments))

    def _longest(self) -> float:
        """A step's own error does not show how well a cubic follows the data between its ends."""
        scaled = self._form.body.scaled
        if not any("t" in field.reads for field in scaled.statement.fields()):
            return _LONGEST
        accuracy = max(self._allowed / value_scale(scaled)[1], 1e-7)
        return max(min(_LONGEST, 8 * scaled.survey.pace * accuracy**0.25), 3 / _MOST_STEPS)

    def _iterate(self, state: Tensor, time: float) -> Iterate:
        coefficients, strengths = state.split(
            [self._shape.numel(), len(state) - self._shape.numel()]
        )
        return Iterate(coefficients.view(self._shape), strengths, time * self._horizon)

    def _mass(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """∫ capacity·φ·φ [P, n, n], and the same [P, n, S] with each source's potential."""
        form, trace = self._form, self._form.volume.trace
        weight = form.weight * form.volume.value("capacity", at)
        units = at.strengths.new_ones(len(at.strengths)).diag()
        columns = [trace.tested(weight * trace.singular(unit).value)[..., None] for unit in units]
        mass = trace.gram(weight)
        return mass, torch.cat([mass[..., :0], *columns], 2)

    def _step(self, state: Tensor, time: float, span: float) -> tuple[Tensor, Tensor, float]:
        """The state and its slope after this share of the horizon, and the error in u."""
        slopes: list[Tensor] = []
        for row in _STAGES:
            base = state + span * sum(a * slope for a, slope in zip(row, slopes, strict=True))
            guess = base + _DIAGONAL * span * slopes[-1] if len(slopes) > 1 else state
            moment = time + span * (sum(row) + _DIAGONAL) - 2 * BRACKET * (len(row) == 4)
            end, factors = self._stage(self._iterate(base, moment), guess, _DIAGONAL * span)
            slopes.append((end - base) / (_DIAGONAL * span))
        gap = self._iterate(sum(e * s for e, s in zip(_ERROR, slopes, strict=True)) * span, 0)  # type: ignore[arg-type]
        # Parts of the error that decay at once are filtered out (Shampine, 1984).
        error = factors.solve(self._stored(gap) / (_DIAGONAL * span * self._horizon))
        return (
            end,
            slopes[-1],
            float((error[:, None] @ self._gram @ error[..., None]).sum().abs()) ** 0.5,
        )

    def _stored(self, change: Iterate) -> Tensor:
        mass, singular = self._masses
        return (mass @ change.coefficients[..., None])[..., 0] + singular @ change.strengths

    def _stage(self, base: Iterate, guess: Tensor, span: float) -> tuple[Tensor, Cholesky]:
        """One backward Euler step from `base`, to its time."""
        form, duration = self._form, span * self._horizon
        at = form.blank(base.time or 0.0)
        self._masses = self._mass(at) if self._capacity_varies else self._masses

        def residual(x: Tensor) -> Tensor:
            change = Iterate(x - base.coefficients, at.strengths - base.strengths, None)
            return self._stored(change) / duration + form.residual(at._replace(coefficients=x))

        def factorise(x: Tensor) -> Cholesky:
            return form.factors(at._replace(coefficients=x), self._masses[0] / duration)

        x = self._iterate(guess, 0).coefficients
        key = next((known for known in self._factors if abs(known / span - 1) < 1e-9), span)
        if (factors := self._factors.pop(key, None)) is None:
            self._factors = dict(list(self._factors.items())[-1:])
            factors = factorise(x)
        if self._direct:
            x = x - factors.solve(residual(x))
        else:
            x, factors = settle(residual, factorise, x, self._allowed / 30, factors)
        self._factors[key] = factors
        return torch.cat([x.flatten(), at.strengths]), factors


def _thirds(
    start: Tensor, end: Tensor, first: Tensor | None, last: Tensor, span: float
) -> list[Tensor]:
    """Hermite's cubic at 1/3, 2/3 and 1; or a parabola, if the `first` slope is not known."""
    after = span * last
    before = 2 * (end - start) - after if first is None else span * first
    return [
        (20 * start + 7 * end + 4 * before - 2 * after) / 27,
        (7 * start + 20 * end + 2 * before - 4 * after) / 27,
        end,
    ]
