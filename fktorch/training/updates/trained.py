"""The updates of models that the plan has trained in runs of its own."""

from typing import Any

from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.transition import Transition


class Trained(Update):
    """It changes nothing: this run is left to log, judge and save the result."""

    lockstep = True
    model: Any

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        self.loss = self.model.accuracy.error**2


class TrainedMembers(Trained):
    label = "each member's own"


class TrainedMode(Trained):
    label = "Gauss-Newton"
