"""Gauss-Newton TD for a linear model."""

from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.least_squares import ridge_solve
from fktorch.estimators.residuals import Residuals
from fktorch.processes import parallel
from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

_NUMBERS = 2**22  # in one block of intermediate results


class LinearGaussNewton(Update):
    """Each step solves the equation linearised at the model, and is halved until it gains.

    It goes by QR, since a Gram matrix would lose half the digits of an ill-conditioned basis.
    """

    label, lockstep, needs_linear = "Gauss-Newton", True, True
    model: Any

    def start(self, stepper: Stepper) -> None:
        self.check_noise_free(stepper)

    @torch.no_grad()
    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        groups, coefficients = Residuals.of_kinds(self.scaled, batch), self.model.coefficients
        errors, start = self.errors(groups), coefficients.clone()
        rows = torch.cat([torch.cat([self._jacobian(g) for g in groups]), -errors[:, None]], 1)
        if parallel.world_size() > 1:
            rows = torch.cat(parallel.gather(torch.linalg.qr(rows, mode="r").R.cpu())).to(rows)
        self.loss = _mean_square(errors)
        self.check_finite(budget)
        step = ridge_solve(rows[:, :-1], rows[:, -1])
        for halvings in range(12):
            coefficients.copy_(start + step / 2**halvings)
            if (loss := _mean_square(self.errors(groups))) < self.loss:
                self.loss = loss
                return
        coefficients.copy_(start)

    @torch.no_grad()
    def errors(self, groups: list[Residuals]) -> Tensor:
        """[B] the weighted TD errors of the model as it stands."""
        return torch.cat([rows.errors(self._values(rows)) * rows.importance for rows in groups])

    def _values(self, rows: Residuals) -> Tensor:
        parts = rows.states.flatten(0, 1).split(4096)
        return torch.cat([self.model(part) for part in parts]).view(rows.states.shape[:2])

    def _jacobian(self, rows: Residuals) -> Tensor:
        factors = rows.sensitivities(lambda: self._values(rows)) * rows.importance[:, None]
        size = max(16, _NUMBERS // (4 * len(self.model.coefficients) + rows.states[0].numel() * 64))
        blocks = zip(rows.states.split(size), factors.split(size), strict=True)
        return torch.cat(
            [torch.cat([b.mean(*block) for b in self.model.bases], 1) for block in blocks]
        )


def _mean_square(errors: Tensor) -> float:
    """Over all the ranks."""
    return float(parallel.total(errors.square().mean())) / parallel.world_size()
