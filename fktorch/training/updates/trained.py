"""The update of a model that the plan has trained in runs of its own."""

from typing import Any

from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.transition import Transition


class Trained(Update):
    """As for the members of a family, this run is left to log, judge and save the result."""

    label, lockstep = "each member's own", True
    model: Any

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        self.loss = self.model.accuracy.error**2
