"""What every update provides, and what it declares."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from fktorch.errors import InputError, TrainingError
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.budget import Budget
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition


class Update(ABC):
    """Changes `value` by the TD errors of one batch after another."""

    label: ClassVar[str]
    #: Whether Lightning steps the optimiser down the gradient of what `step` returns.
    automatic: ClassVar[bool] = False
    needs_linear: ClassVar[bool] = False
    #: Whether the ranks exchange something in every step.
    lockstep: ClassVar[bool] = False
    #: Whether it runs on a GPU too. Sparse factorisations and polytopes need the CPU.
    any_device: ClassVar[bool] = False

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        self.value, self.scaled, self.model = value, scaled, declared(value.model)
        self._loss: Tensor | float = math.nan

    @property
    def loss(self) -> float:
        """The last batch's mean squared TD error, in the units of u. It may wait for a GPU."""
        return float(self._loss)

    @loss.setter
    def loss(self, loss: Tensor | float) -> None:
        self._loss = loss

    @abstractmethod
    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> Tensor | None: ...

    def refusal(self) -> str | None:
        """Why it cannot train this model on this problem, if it cannot."""
        lacking = self.needs_linear and not self.model.bases
        return f"{self.label} needs a Chebyshev model" if lacking else None

    def optimizer(self) -> Any:
        # This one never gets a gradient: Lightning counts steps by an optimiser's.
        return torch.optim.SGD(self.value.parameters(), lr=0.0)

    def start(self, stepper: Stepper) -> None:
        """Called before the first step of each fit."""
        self.stepper = stepper

    def check_noise_free(self, stepper: Stepper) -> None:
        if not (stepper.infinitesimal or self.model.noise_free(stepper.exact_degree())):
            raise InputError(
                f"{self.label} needs transitions with no noise, and would fit the wrong function "
                f"to those of {type(stepper).__name__}; use fk.Cubature() (--stepper cubature)"
            )

    def check_finite(self, budget: Budget) -> None:
        if not math.isfinite(self.loss):
            raise TrainingError(
                f"training diverged at step {budget.steps + 1}: the TD errors are not finite; "
                "check that the forcing has a value for every u and grad"
            )

    def settle(self) -> None:  # noqa: B027
        """Bring the model up to date with the batches so far. Every rank must call it."""

    def state_dict(self) -> dict[str, Any]:
        """This rank's state, beyond the weights and the optimiser."""
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of `state_dict`."""
