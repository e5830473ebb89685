"""The update of a family whose members the plan has trained."""

from typing import Any

from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.transition import Transition


class TrainedMembers(Update):
    """Each member had a run of its own, so this run is left to log, judge and save their join."""

    label, lockstep = "each member's own", True
    model: Any

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        self.loss = self.model.accuracy.error**2
