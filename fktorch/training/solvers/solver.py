"""What every solver provides, and what it declares."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError, TrainingError
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.stepper import Stepper


class Schedule(NamedTuple):
    """Where a step stands. Solvers shorten their steps towards the end of a cycle."""

    #: Steps before this one.
    steps: int
    #: The share of the run that is spent, and that of the present cycle that is left.
    progress: float = 0.0
    left: float = 1.0


class Solver(ABC):
    """Changes `value` by one batch after another.

    Attributes:
        done: Whether further steps on these rows would gain nothing.
    """

    label: str
    #: Whether Lightning steps an optimiser down the gradient of what `step` returns.
    automatic = False
    #: Whether it runs on a GPU too. Sparse factorisations need the CPU.
    any_device = False
    #: The torch optimiser whose rate it sets, if it has one.
    optimizer: Any = None

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        self.value, self.scaled, self.model = value, scaled, declared(value.model)
        self._loss: Tensor | float = math.nan
        self.done = False

    @property
    def loss(self) -> float:
        """The last batch's mean squared TD error, in the units of u. It may wait for a GPU."""
        return float(self._loss)

    @loss.setter
    def loss(self, loss: Tensor | float) -> None:
        self._loss = loss

    @abstractmethod
    def step(self, batch: Any, schedule: Schedule) -> Tensor | None: ...

    def rate(self) -> float | None:
        """The learning rate of its last step, if it sets one."""
        return self.optimizer and self.optimizer.param_groups[0].get("lr")

    def start(self, stepper: Stepper) -> None:  # noqa: B027
        """Prepare for the rows of this stepper, or refuse them."""

    def settle(self) -> None:  # noqa: B027
        """Bring the model up to date with the batches so far. Every rank must call it."""

    def check_loss(self, step: int) -> None:
        if not math.isfinite(self.loss):
            raise TrainingError(
                f"training diverged at step {step}: the TD errors are not finite; "
                "check that the forcing has a value for every u and grad"
            )

    def to(self, device: torch.device) -> None:
        self.value.to(device)

    def state_dict(self) -> dict[str, Any]:
        """This rank's state, beyond the model's weights."""
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of `state_dict`."""


def check_noise_free(value: Value, stepper: Stepper) -> None:
    """Gauss-Newton differentiates through the targets, and so would be biased by their noise."""
    if not (stepper.infinitesimal or declared(value.model).noise_free(stepper.exact_degree())):
        raise InputError(
            "Gauss-Newton needs transitions with no noise, and would fit the wrong function "
            f"to those of {type(stepper).__name__}; use fk.Cubature() (--stepper cubature)"
        )
