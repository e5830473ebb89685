"""Gauss-Newton TD: least squares on residuals that have no noise.

With no noise there is no double-sampling bias, so the errors are differentiated through their
targets too. An `Objective` gives the residuals and the linear solver, and a search the trials.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from fktorch.training.solvers.damped import DampedSystem
from fktorch.training.solvers.objective import Objective
from fktorch.training.solvers.solver import Schedule, Solver, check_noise_free
from fktorch.walks.stepper import Stepper

#: Shares of Newton's step, in the order tried. A nearly singular equation gives a huge one.
_STRIDES = [2.0**-halvings for halvings in (*range(7), 8, 10, 13, 16, 20)]
#: The most times that a network's trial is corrected, each for the price of one evaluation.
_CORRECTIONS = 4


class Search(ABC):
    """Proposes weights until some lower the loss. Its attributes are plain numbers, and saved."""

    @abstractmethod
    def trials(
        self, objective: Objective, theta: Tensor, errors: Tensor, schedule: Schedule
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Weights with their errors. It is resumed only if the last ones were no better."""

    @abstractmethod
    def concluded(self, before: float, after: float) -> bool:
        """Hear of the step's sums of squares, and say whether further steps would be in vain."""


class GaussNewton(Solver):
    """Each step takes the first trial of its search that lowers the loss on the batch.

    Attributes:
        before: The loss of the last batch before the step on it.
    """

    label = "Gauss-Newton"

    def __init__(self, objective: Objective, search: Search, any_device: bool = True) -> None:
        super().__init__(objective.value, objective.scaled)
        self.objective, self.search, self.any_device = objective, search, any_device
        self.before = math.nan

    def start(self, stepper: Stepper) -> None:
        check_noise_free(self.value, stepper)

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        objective, theta = self.objective, self.objective.get()
        objective.take(batch, theta, schedule.steps)
        errors = objective.errors(theta)
        self.loss = self.before = objective.loss(errors)
        self.check_loss(schedule.steps + 1)
        before = after = objective.total(errors)
        for trial, found in self.search.trials(objective, theta, errors, schedule):
            total = objective.total(found)
            if total < before:
                theta, errors, after = trial, found, total
                break
        objective.set(theta)
        self.done = self.search.concluded(before, after) or objective.linear
        self.loss = objective.loss(errors)
        objective.record(errors)
        objective.release()

    def to(self, device: torch.device) -> None:
        super().to(device)
        for equation in self.objective.equations.to(device).values():
            equation.points = equation.points and equation.points.to(device)

    def state_dict(self) -> dict[str, Any]:
        return {
            "search": dict(vars(self.search)),
            "equations": self.objective.equations.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self.search).update(saved.get("search", {}))
        self.objective.equations.load_state_dict(saved.get("equations", {}), strict=False)


class Backtracking(Search):
    """For a linear model: Newton's step, halved until it gains.

    Args:
        least_gain: The share of the loss that a step must remove, for another to follow.
        thorough: Whether to go on once a step keeps its promise. With nearly dependent features,
            further ones still remove what rounding in the Jacobian has left.

    Attributes:
        promised: The sum of squares that the linearised equation gave for the whole step.
        reached: That which the step reached.
        stride: The share of the step that was taken; 0 if none gained.
    """

    def __init__(self, least_gain: float = 0.3, thorough: bool = False) -> None:
        self.least_gain, self.thorough = least_gain, thorough
        self.promised, self.reached, self.stride = 0.0, math.inf, 1.0

    def trials(
        self, objective: Objective, theta: Tensor, errors: Tensor, schedule: Schedule
    ) -> Iterator[tuple[Tensor, Tensor]]:
        jacobian = objective.jacobian(theta)
        step = objective.newton_step(jacobian, errors)
        change = jacobian @ step
        self.promised = objective.total(errors + change)
        del jacobian
        for self.stride in _STRIDES:
            trial = theta + self.stride * step
            yield (
                trial,
                errors + self.stride * change if objective.linear else objective.errors(trial),
            )
        self.stride = 0.0

    def concluded(self, before: float, after: float) -> bool:
        # The steps converge quadratically, so the one after a large gain is the last to matter.
        self.reached = after
        converged = 1.2 * self.promised >= after > 0.1 * before and not self.thorough
        return converged or after > (1 - self.least_gain) * before


class LevenbergMarquardt(Search):
    """For a network: damped steps, bent by geodesic acceleration (Transtrum and Sethna, 2012).

    Args:
        fade: The share of a cycle in which steps shrink to nothing, which averages its batches.
        wary: Whether to damp more when fresh rows fit far worse than the last ones did. A step
            has then only moved a front between its rows. In many dimensions they always do.
        chords: Whether chord iterations bring each trial back to the valley's floor, so that it
            can be longer. They pay where an evaluation costs little beside the Gram matrix.
    """

    def __init__(self, fade: float, wary: bool, chords: bool = False) -> None:
        self.fade, self.wary, self.chords = fade, wary, chords
        self.damping = self.fitted = self.least = self.most = 0.0
        self.share = 1.0

    def trials(
        self, objective: Objective, theta: Tensor, errors: Tensor, schedule: Schedule
    ) -> Iterator[tuple[Tensor, Tensor]]:
        total, jacobian = objective.total(errors), objective.jacobian(theta)
        if self.wary and 0 < 4 * self.fitted < total:
            self.damping *= 2.5
        # Bold first steps would lock in poor features.
        self.damping = self.damping or 2 * total + 1e-30
        system = DampedSystem(jacobian)
        self.share, self.least = min(1.0, schedule.left / self.fade + 0.02), 1e-15 * system.scale
        # One far row can spoil every trial, and what that adds would take dozens of steps to undo.
        self.most = 4 * self.damping
        for _ in range(8):
            if system.factor(self.damping):
                step = system.solve(errors)
                slope = (objective.errors(theta + 0.1 * step) - errors) / 0.1
                bend = system.solve(2 * (slope - jacobian @ step) / 0.1)
                bend = bend if bend.norm() < 1.5 * step.norm() else torch.zeros_like(step)
                # A shorter step must keep to the same curved path, or it leaves the valley.
                trial = theta + self.share * step + self.share**2 * bend / 2
                found = objective.errors(trial)
                for _ in range(_CORRECTIONS * self.chords):
                    # What the linear model did not foresee is fitted with the same factors.
                    rest = found - jacobian @ (trial - theta) - (1 - self.share) * errors
                    other = theta + system.solve(rest)
                    there = objective.errors(other)
                    last, now = objective.total(found), objective.total(there)
                    if now < last:
                        trial, found = other, there
                    if not now < 0.9 * last:
                        break
                yield trial, found
            self.damping = min(4 * self.damping, 1e6 * system.scale)

    def concluded(self, before: float, after: float) -> bool:
        if after < before:
            self.fitted, self.damping = after, min(self.damping, self.most)
            if self.share == 1:  # That a short step gains says nothing for a bolder one.
                self.damping = max(self.damping / 1.6, self.least)
        return False
