"""Gauss-Newton TD for the principal mode, with its eigenvalue as one more weight."""

from typing import Any

from torch import Tensor

from fktorch.estimators.local_energy import LocalEnergies
from fktorch.training.updates.gauss_newton import GaussNewton, Group
from fktorch.walks.transition import Transition


class PrincipalMode(GaussNewton):
    """It minimises the variance of the local energy (Umrigar, Wilson and Wilkins, 1988)."""

    model: Any

    def _group(self, batch: Transition, rows: Tensor, factor: Tensor | float) -> Group:
        energies = LocalEnergies(self.scaled, batch.take(rows), self.model)
        return energies, energies.importance * factor
