"""Semi-gradient TD(0) (Sutton, 1988), with SOAP or any other torch optimiser."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.estimators.td import sphere_weights, td_target
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

_SOAP_RATE, _WARM_UP = 1.5e-2, 50


def soap(parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    """SOAP (Vyas et al., 2024), with an eps that does not swamp a good fit's tiny gradients."""
    from pytorch_optimizer import SOAP

    return SOAP(
        list(parameters),
        lr=_SOAP_RATE,
        betas=(0.95, 0.99),
        weight_decay=0.0,
        eps=1e-15,
        precondition_frequency=30,
        max_precondition_dim=256,  # keeps a step linear in the dimension
    )


class Descent(Update):
    """Steps the optimiser that `make` returns for the parameters. Without a scheduler of its own,
    its rate warms up, and then falls quadratically to 0 in each of the budget's cycles.
    """

    label, automatic = f"SOAP, rate {_SOAP_RATE:g} falling to 0", True
    any_device = True

    def __init__(
        self, value: Value, scaled: ScaledProblem, make: Callable[..., Any] = soap
    ) -> None:
        super().__init__(value, scaled)
        self._make, self._scheduled = make, False

    def optimizer(self) -> Any:
        made = self._make(self.value.parameters())
        self._scheduled = isinstance(made, torch.optim.Optimizer)
        for group in made.param_groups if self._scheduled else ():
            group["initial_lr"] = group["lr"]
        return made

    def start(self, stepper: Stepper) -> None:
        if stepper.infinitesimal:
            raise InputError(
                f"steps of {type(stepper).__name__} are too short for a gradient update; "
                'use update="gauss-newton", or another stepper'
            )
        super().start(stepper)

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> Tensor:
        # A run of very few steps must not spend them all warming up.
        warmth = min(1.0, max((budget.steps + 1) / _WARM_UP, 10 * budget.progress))
        for group in optimizer.param_groups if self._scheduled else ():
            group["lr"] = group["initial_lr"] * (warmth * budget.left_of_cycle**2)
        return self.objective(batch, balanced=not self.stepper.exits)

    def objective(self, batch: Transition, balanced: bool) -> Tensor:
        """Half the mean squared TD error, in the model's own units."""
        error = self.value(batch.state) - td_target(self.value, batch, self.scaled)
        squares = (error if batch.importance is None else error * batch.importance).square()
        mean = (squares * sphere_weights(batch, self.scaled.dim) if balanced else squares).mean()
        self.loss = mean.detach()
        return mean / (2 * self.value.spread**2)
