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

from fktorch.shapes import has_fixed_shapes
from fktorch.training.solvers.damped import DampedSystem
from fktorch.training.solvers.objective import Objective
from fktorch.training.solvers.solver import Schedule, Solver, check_noise_free
from fktorch.walks.stepper import Stepper

#: Shares of Newton's step, in the order tried. A nearly singular equation gives a huge one.
_STRIDES = [2.0**-halvings for halvings in (*range(7), 8, 10, 13, 16, 20)]
#: The most trials of a network's step, and the most corrections of each, which cost an evaluation.
#: With fixed shapes, every step takes the second pair.
_MOST, _FIXED = (8, 4), (1, 2)
#: The damping grows by the first after a trial that fails, and falls by the second after a gain.
_RAISE, _EASE = 4, 1.6
#: The first damping, over the sum of squares. Bold first steps would lock in poor features.
_FIRST_DAMPING = 2
#: Its limits, over the Gram matrix's mean eigenvalue: less is rounding, and more leaves no step.
_LEAST_DAMPING, _MOST_DAMPING = 1e-15, 1e6
#: A wary search damps more, by the second, if fresh rows fit worse than the last by the first.
_FAR_WORSE, _WARY_RAISE = 4, 2.5
#: Added to the share of a step that fades, so that the last ones still move.
_LEAST_SHARE = 0.02
#: The share of a step over which a finite difference gives the errors' second derivative.
_PROBE = 0.1
#: An acceleration above so many times the step is no small correction, and is left out.
_MOST_BEND = 1.5
#: Chord iterations go on while each leaves less than this share of the sum of squares.
_CHORD_GAIN = 0.9

#: Weights [P], their errors [N], and the sum of those squared.
Trial = tuple[Tensor, Tensor, Tensor]


class Search(ABC):
    """Proposes weights until some lower the loss. Its attributes are numbers, and are saved."""

    @abstractmethod
    def trials(
        self, objective: Objective, theta: Tensor, errors: Tensor, schedule: Schedule
    ) -> Iterator[Trial]:
        """After a better one, it is resumed only when compiled."""

    @abstractmethod
    def concluded(self, before: Tensor, after: Tensor) -> bool:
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
        self.before: Tensor | float = math.nan

    def start(self, stepper: Stepper) -> None:
        check_noise_free(self.value, stepper)

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        objective, theta = self.objective, self.objective.get()
        objective.take(batch, theta, schedule.steps)
        errors = objective.errors(theta)
        self.loss = self.before = objective.loss(errors)
        reads = not torch.compiler.is_compiling()
        if reads:
            self.check_loss(schedule.steps + 1)
        before = after = objective.total(errors)
        for trial in self.search.trials(objective, theta, errors, schedule):
            theta, errors, after = _better((theta, errors, after), trial)
            if reads and after < before:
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
    ) -> Iterator[Trial]:
        jacobian = objective.jacobian(theta)
        step = objective.newton_step(jacobian, errors)
        change = jacobian @ step
        self.promised = float(objective.total(errors + change))
        del jacobian
        for self.stride in _STRIDES:
            trial = theta + self.stride * step
            found = errors + self.stride * change if objective.linear else objective.errors(trial)
            yield trial, found, objective.total(found)
        self.stride = 0.0

    def concluded(self, before: Tensor, after: Tensor) -> bool:
        # The steps converge quadratically, so the one after a large gain is the last to matter.
        self.reached = float(after)
        converged = 1.2 * self.promised >= after > 0.1 * before and not self.thorough
        return bool(converged or after > (1 - self.least_gain) * before)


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
        #: The next step's damping if the last trial fails, and if it gains.
        self.damping: Any = 0.0
        self.eased: Any = 0.0
        #: The sum of squares that the last good step reached.
        self.fitted: Any = 0.0

    def trials(
        self, objective: Objective, theta: Tensor, errors: Tensor, schedule: Schedule
    ) -> Iterator[Trial]:
        total, jacobian = objective.total(errors), objective.jacobian(theta)
        system, fixed = DampedSystem(jacobian), has_fixed_shapes(theta)
        trials, corrections = _FIXED if fixed else _MOST
        damping, fitted = (_like(total, each) for each in (self.damping, self.fitted))
        if self.wary:
            worse = (fitted > 0) & (_FAR_WORSE * fitted < total)
            damping = torch.where(worse, _WARY_RAISE * damping, damping)
        damping = damping.where(damping > 0, _FIRST_DAMPING * total + 1e-30)
        share = (torch.ones_like(total) * schedule.left / self.fade + _LEAST_SHARE).clamp_max(1)
        # One far row can spoil every trial, and what that adds would take dozens of steps to undo.
        most, self.fitted = _RAISE * damping, fitted
        for _ in range(trials):
            # That a short step gains says nothing for a bolder one.
            kept = damping.minimum(most)
            eased = (kept / _EASE).maximum(_LEAST_DAMPING * system.scale)
            self.eased = eased.where(share == 1, kept)
            self.damping = (_RAISE * damping).minimum(_MOST_DAMPING * system.scale)
            if system.factor(damping):
                step = system.solve(errors)
                slope = (objective.errors(theta + _PROBE * step) - errors) / _PROBE
                bend = system.solve(2 * (slope - jacobian @ step) / _PROBE)
                bend = bend.where(bend.norm() < _MOST_BEND * step.norm(), 0)
                # A shorter step must keep to the same curved path, or it leaves the valley.
                best = _tried(objective, theta + share * step + share**2 * bend / 2)
                for _ in range(corrections * self.chords):
                    # What the linear model did not foresee is fitted with the same factors.
                    trial, found, last = best
                    rest = found - jacobian @ (trial - theta) - (1 - share) * errors
                    best = _better(best, _tried(objective, theta + system.solve(rest)))
                    if not (fixed or best[2] < _CHORD_GAIN * last):
                        break
                yield best
            damping = self.damping

    def concluded(self, before: Tensor, after: Tensor) -> bool:
        self.fitted = after.where(after < before, self.fitted)
        self.damping = self.eased.where(after < before, self.damping)
        return False


def _like(like: Tensor, number: Tensor | float) -> Tensor:
    return torch.as_tensor(number, dtype=like.dtype, device=like.device)


def _tried(objective: Objective, theta: Tensor) -> Trial:
    errors = objective.errors(theta)
    return theta, errors, objective.total(errors)


def _better(one: Trial, other: Trial) -> Trial:
    """The first, unless the other's sum is less."""
    gains = other[2] < one[2]
    return (
        other[0].where(gains, one[0]),
        other[1].where(gains, one[1]),
        other[2].where(gains, one[2]),
    )
