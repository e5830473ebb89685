"""The TD errors of transitions with no noise, as a differentiable function of a model's values."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time
from fktorch.problems.smoothness import has_ridges
from fktorch.walks.transition import Transition

#: A residual counts for this many times `dwell_time`, beside the gap to an obstacle.
_PATIENCE = 2.0
#: The bound on a residual in the contact region leaves this much room for a model's ripples.
_SLACK = 1.5


class Residuals:
    """Maps values [B, 1 + K] at `states` [B, 1 + K, D], each state and its successors, to errors.

    The values are those of û − `level`: over so short a step, a large constant would cost digits.
    """

    def __init__(self, scaled: ScaledProblem, step: Transition, level: float = 0.0) -> None:
        self.scaled, self.step, self.level = scaled, step, level
        # Rows on a wall need few of the successors that they were padded to, or none.
        used = step.weight.any(0)
        if step.slope_weight is not None:
            used |= step.slope_weight.any(1).any(0)
        count = int(used.nonzero().max()) + 1 if used.any() else 0
        self.states = torch.cat([step.state[:, None], step.next_state[:, :count]], 1).double()
        self.importance = (
            torch.ones_like(step.reward) if step.importance is None else step.importance
        )
        self._weight = step.weight[:, :count]
        leak = self._weight.sum(1) - 1
        # Rounding must not act as an absorption where there is none.
        self._leak = leak * (leak.abs() > 1e-14 * scaled.statement.absorption.is_zero)
        forced = step.forcing_weight is not None and step.forcing_weight.any()
        self._duration = step.forcing_weight[:, 0] if forced else None  # type: ignore[index]
        self._slope = None if step.slope_weight is None else step.slope_weight[..., :count]
        self._obstacle = None
        if scaled.statement.obstacle is not None and step.inside.any():
            pays = scaled.obstacle(self.states.flatten(0, 1)).view(self.states.shape[:2])
            self._obstacle = pays[:, 0]
            #: [B] the TD errors of the obstacle itself.
            self.of_obstacle = self.going_on(pays - level)
            self._dwell = _PATIENCE * dwell_time(scaled) / step.elapsed.where(step.inside, 1)
            # Going on never loses more than it does on the obstacle (Lewy and Stampacchia, 1969).
            # Without that bound, a model could lie above u at little cost.
            self._most = (-_SLACK * self.of_obstacle * self._dwell).clamp_min(0)
            flat = (pays == pays[:, :1]).all(1) & (self._most == 0)
            self._stops = step.inside & ~flat
            if has_ridges(scaled):
                self._most = torch.full_like(self._most, torch.inf)

    @classmethod
    def of_kinds(cls, scaled: ScaledProblem, batch: Transition) -> list["Residuals"]:
        """One for a batch's steps and one for its rows on walls, which need far fewer values."""
        kinds = (rows for rows in (batch.inside, ~batch.inside) if rows.any())
        return [cls(scaled, batch.take(rows)) for rows in kinds]

    @torch.no_grad()
    def values_of(self, value: Value) -> Tensor:
        """[B, 1 + K] those of a model with this `level`, less that level."""
        varying = Value(value.model, 0.0, value.spread)
        parts = self.states.flatten(0, 1).split(4096)
        return torch.cat([varying(part) for part in parts]).view(self.states.shape[:2])

    def errors(self, values: Tensor) -> Tensor:
        """[B] target less value, where a walker may also stop for the obstacle.

        Of what going on loses and what stopping loses, neither may be negative, and one must be 0.
        Fischer and Burmeister's function of the two is 0 just then, and its square is smooth.
        """
        errors = self.going_on(values)
        if self._obstacle is None:
            return errors
        going, stopping = self.losses(values, errors)
        both = going.hypot(stopping) - going - stopping - (going - self._most).relu()
        return (both / self._dwell).where(self._stops, errors)

    def losses(self, values: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """[B] each, in the units of u: by going on, with these TD `errors`, and by stopping."""
        assert self._obstacle is not None
        return -errors * self._dwell, values[:, 0] + self.level - self._obstacle

    def going_on(self, values: Tensor, slope: Tensor | None = None) -> Tensor:
        """[B] with no obstacle. `slope` [B, d] stands in where the step has no `slope_weight`."""
        u, change = values[:, 0] + self.level, values[:, 1:] - values[:, :1]
        errors = self.step.reward + (self._weight * change).sum(1) + self._leak * u
        if self._duration is None:
            return errors
        slope = self.slope_of(values) if slope is None else slope
        return errors + self._duration * self.scaled.reward_rate(self.step.state, u, slope)

    def sensitivities(self, values: Callable[[], Tensor]) -> Tensor:
        """[B, 1 + K] the errors' derivatives in the values, which a nonlinear forcing reads."""
        own, others = self._leak - self._weight.sum(1), self._weight
        known = None if self._duration is None and self._obstacle is None else values()
        if known is not None and self._duration is not None:
            u, slope = known[:, 0] + self.level, self.slope_of(known)
            in_u, in_slope = linearised_rate(self.scaled, self.step.state, u, slope)
            own = own + self._duration * in_u
            if self._slope is not None:
                others = (
                    others + ((self._duration[:, None] * in_slope)[:, None] @ self._slope)[:, 0]
                )
        factors = torch.cat([own[:, None], others], 1)
        if known is None or self._obstacle is None:
            return factors
        going, stopping = self.losses(known, self.going_on(known))
        length = going.hypot(stopping).clamp_min(1e-300)
        both = factors * (1 - going / length + (going > self._most))[:, None]
        both[:, 0] -= (1 - stopping / length) / self._dwell
        return both.where(self._stops[:, None], factors)

    def slope_of(self, values: Tensor) -> Tensor | None:
        change = (values[:, 1:] - values[:, :1])[..., None]
        return None if self._slope is None else (self._slope @ change)[..., 0]


def linearised_rate(
    scaled: ScaledProblem, state: Tensor, u: Tensor, slope: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The reward rate's derivatives in `u` [B] and in `slope` [B, d].

    They are differences, since a callable need not compute in torch.
    """
    reads, rate = scaled.statement.forcing.reads, scaled.reward_rate(state, u, slope)
    in_u = torch.zeros_like(u)
    if "u" in reads:
        step = 1e-7 * (float(u.abs().mean()) or 1.0)
        in_u = (scaled.reward_rate(state, u + step, slope) - rate) / step
    if slope is None or "grad" not in reads:
        return in_u, u.new_zeros(len(u), scaled.dim)
    step = 1e-7 * (float(slope.abs().mean()) or 1.0)
    axes = slope.new_full((scaled.dim,), step).diag()
    changes = [scaled.reward_rate(state, u, slope + axis) - rate for axis in axes]
    return in_u, torch.stack(changes, 1) / step
