"""A mode's TD errors as shares of its own value, which are its eigenvalue less its local energy."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.estimators.residuals import Residuals
from fktorch.models.mode import Mode
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time
from fktorch.walks.cubature import Cubature
from fktorch.walks.transition import Transition


class LocalEnergies(Residuals):
    """Its values are [B, K + 2]: the mode's logarithms at `states`, and last its rate."""

    def __init__(self, scaled: ScaledProblem, step: Transition, model: Mode) -> None:
        super().__init__(scaled, step)
        walls = model.walls(self.states.flatten(0, 1)).view(self.states.shape[:2])
        # The model is 0 on a held wall by itself.
        self._live = step.weight.any(1) & (walls[:, 0] > 0)
        self._change = ((walls[:, 1:] - walls[:, :1]) / walls[:, :1]).where(self._live[:, None], 0)
        #: [B] the factor on the eigenvalue.
        self.capacity = scaled.statement.medium.value(
            "capacity", scaled.support.user(step.state)[0]
        )
        self._duration_of_rate = step.elapsed * step.inside * self.capacity / dwell_time(scaled)

    def errors(self, values: Tensor) -> Tensor:
        errors = (self._weight * self.changes(values)).sum(1) + self._leak
        return (errors + self._duration_of_rate * values[:, -1]) * self._live

    def changes(self, values: Tensor) -> Tensor:
        """[B, K] the mode at each successor, over that at the state, less 1."""
        grown = (values[:, 1:-1] - values[:, :1]).expm1()
        return grown + self._change * (1 + grown)

    def sensitivities(self, values: Callable[[], Tensor]) -> Tensor:
        others = self._weight * (1 + self.changes(values()))
        columns = [-others.sum(1, keepdim=True), others, self._duration_of_rate[:, None]]
        return torch.cat(columns, 1) * self._live[:, None]


def step_from(
    scaled: ScaledProblem, model: Mode, state: Tensor, generator: Generator
) -> tuple[LocalEnergies, Tensor]:
    """A cubature step from each state [N, d], and the values for its errors at a rate of 0."""
    rows = LocalEnergies(scaled, Cubature().step(scaled, state, generator), model)
    values = model.logarithm(rows.states.flatten(0, 1)).view(len(state), -1)
    return rows, torch.cat([values, 0 * values[:, :1]], 1)


def local_energy(scaled: ScaledProblem, model: Mode, state: Tensor, generator: Generator) -> Tensor:
    """[N] what the operator makes of the principal mode, as a share of it, per unit of clock."""
    parts = state.split(max(8, 2048 // scaled.dim))
    steps = (step_from(scaled, model, part, generator) for part in parts)
    return torch.cat([-rows.errors(v) / rows.step.elapsed / rows.capacity for rows, v in steps])
