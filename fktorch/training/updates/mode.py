"""Gauss-Newton TD for the principal mode, with its eigenvalue as one more weight."""

from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.local_energy import LocalEnergies
from fktorch.training.budget import Budget
from fktorch.training.updates.gauss_newton import GaussNewton, Group
from fktorch.walks.transition import Transition

#: The most by which a step may change the logarithm of the mode at any of its states.
_BOLDEST = 2.0


class PrincipalMode(GaussNewton):
    """It minimises the variance of the local energy (Umrigar, Wilson and Wilkins, 1988)."""

    model: Any

    @torch.no_grad()
    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        """Other solutions, which grow towards the walls, lie only a few bold steps away."""
        theta, before = self._tangent.get(), self.model.logarithm(batch.state)
        super().step(batch, budget, optimizer)
        change = self.model.logarithm(batch.state) - before
        if (size := float((change - change.median()).abs().max()) / _BOLDEST) > 1:
            self._tangent.set(theta.lerp(self._tangent.get(), 1 / size))
            self._course.damping *= 3
            self._course.fitted = 0.0

    def _group(self, batch: Transition, rows: Tensor, factor: Tensor | float) -> Group:
        energies = LocalEnergies(self.scaled, batch.take(rows), self.model)
        return energies, energies.importance * factor
