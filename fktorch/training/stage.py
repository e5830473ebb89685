"""A stage is one fit, and a method says which stage follows which."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from fktorch.estimators.effort import Effort
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.registry import build_model, describe_value
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.training.rows import Batch, Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.walks.cubature import Cubature
from fktorch.walks.stepper import Stepper

#: Plain data and tensors, which a checkpoint can hold.
Notes = dict[str, Any]
_CPU = torch.device("cpu")


@dataclass(eq=False)
class Stage:
    """A solver with its model and its rows, for up to `steps` steps."""

    solver: Solver
    rows: Rows
    steps: float
    #: Of one step, in the nominal seconds of `Effort`.
    work: float
    #: All that its method needs besides, to build it again or to refine it.
    notes: Notes
    #: The fit of an earlier stage, if this one starts from that or is compared with it.
    before: Value | None = None
    #: Whether the model is as sound after any step as after the last.
    anytime: bool = False
    taken: int = 0
    over: bool = False
    device: torch.device = _CPU

    @property
    def value(self) -> Value:
        return self.solver.value

    def step(self, batch: Batch, steps: int) -> Tensor | None:
        """`steps` counts those of the whole run so far."""
        objective = self.solver.step(batch, self.schedule(steps))
        self.taken += 1
        self.over = self.solver.done or self.taken >= self.steps
        if self.over:
            self.solver.settle()
        return objective

    def to(self, device: torch.device) -> None:
        """Take the next steps there, if the solver can."""
        if self.solver.any_device and device != self.device:
            self.solver.to(device)
            self.device = device

    def spent(self) -> float:
        """The work of the step just taken."""
        return self.work

    def schedule(self, steps: int) -> Schedule:
        return Schedule(steps, left=1 - self.taken / self.steps)

    def continued(self, notes: Notes, steps: float) -> "Stage":
        """The same solver and rows, for so many more steps."""
        self.solver.done, before = False, self.value.frozen() if self.anytime else None
        return replace(self, notes=notes, steps=steps, before=before, taken=0, over=False)

    def run(self, effort: Effort) -> None:
        """All its steps at once, for a second fit that only serves an error estimate."""
        while not self.over:
            self.step(self.rows.next(), self.taken)
            self.over |= effort.spend(self.work)


class Start(NamedTuple):
    """An earlier solution, of this problem or a nearby one."""

    value: Value
    frame: Frame
    #: Whether its domain is this problem's.
    same_domain: bool

    @torch.no_grad()
    def at(self, frame: Frame, state: Tensor) -> Tensor:
        """[N] its values at states [N, D] of another frame."""
        return self.value(self.frame.to_state(frame.to_user(state))).nan_to_num(0, 0, 0)


class Result(NamedTuple):
    """What a stage came to."""

    #: The step of the run at which it was reached.
    step: int
    #: A float64 copy on the CPU.
    value: Value
    #: The method's own, which may be only in proportion to the error.
    estimate: ErrorEstimate
    notes: Notes
    #: The model, stepper, update and batch in words.
    choices: dict[str, str]
    #: The mean number of steps in training's walks.
    walk: float = 0.0


class Method(ABC):
    """A series of ever better stages, which depends on the problem and the seed alone.

    It keeps nothing that its last stage does not show, so a run can be saved after any step.

    Args:
        model: One of the user's, which is then the only one that it fits.
    """

    name: ClassVar[str]
    #: The work in which it shows what it can do, and its usual error after one nominal second.
    trial: ClassVar[float] = 1.0
    promise: ClassVar[float] = 1e-3
    #: The least power of its work by which its error is expected to fall.
    least_rate: ClassVar[float] = 0.4
    #: Whether `estimate` is the error itself, so that `assess` has nothing to add.
    calibrated: ClassVar[bool] = False

    def __init__(self, problem: Problem, seed: int, model: nn.Module | None = None) -> None:
        self.problem, self.seed, self.model = problem, seed, model

    @abstractmethod
    def label(self) -> str:
        """What it fits and how, in words."""

    @abstractmethod
    def first(self, start: Start | None) -> Stage: ...

    @abstractmethod
    def build(self, value: Value, notes: Notes) -> Stage:
        """The stage that these notes describe, for this model."""

    @abstractmethod
    def estimate(self, stage: Stage) -> ErrorEstimate:
        """A cheap one, of a stage that is over. It may add to the notes.

        The stage replaces the method's best one unless its interval lies above that one's.
        """

    @abstractmethod
    def forecast(self, stage: Stage | None) -> float | None:
        """About the work of a step of the stage after this one; None if there is no such stage."""

    @abstractmethod
    def refine(self, stage: Stage) -> Stage | None:
        """The next stage, unless it turns out that there is none."""

    def enough(self, stage: Stage) -> bool:
        """Whether further stages are worth their time only to meet a tolerance."""
        return False

    def continues(self, model: nn.Module) -> bool:
        """Whether it can start at an earlier model of this kind."""
        return False

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        """The error itself."""
        return result.estimate._replace(low=result.estimate.value / 10)

    def finish(self, result: Result) -> Result:
        """What the user gets, if that takes work which no stage needs."""
        return result

    def closing_work(self, result: Result) -> float:
        """The least work of `finish` and `assess`."""
        return 0.0 if self.calibrated else 0.3

    def stepper(self, value: Value) -> Stepper:
        """That of the rows to which this model is fitted."""
        return Cubature()

    def problem_of(self, notes: Notes) -> Problem:
        """That which a stage solves."""
        return self.problem

    def findings(self, result: Result) -> Notes | None:
        """What it has found beside the solution, for the description of its problem."""
        return None

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        value = self._result_value(stage)
        choices = {
            "method": self.name,
            "model": declared(value.model).label() or type(value.model).__name__,
            "stepper": self.stepper(value).label(),
            "update": stage.solver.label,
            "batch": stage.rows.label(),
        }
        return Result(step, value, estimate, dict(stage.notes), choices, stage.rows.walk)

    def save(self, stage: Stage) -> Notes:
        before = None if stage.over else stage.before
        return {
            "value": self.describe(stage.value, stage.notes),
            "before": None if before is None else self.describe(before, stage.notes),
            "notes": stage.notes,
            "solver": stage.solver.state_dict(),
            "rows": stage.rows.state_dict(),
            "work": stage.work,
            "taken": stage.taken,
            "over": stage.over,
        }

    def restore(self, saved: Notes) -> Stage:
        stage = self.build(self.rebuilt(saved["value"]), dict(saved["notes"]))
        stage.before = saved["before"] and self.rebuilt(saved["before"]).eval()
        stage.solver.load_state_dict(saved["solver"])
        stage.rows.load_state_dict(saved["rows"])
        stage.work, stage.taken, stage.over = saved["work"], saved["taken"], saved["over"]
        return stage

    def describe(self, value: Value, notes: Notes) -> Notes:
        return describe_value(value, self.problem_of(notes).scaled.frame)

    def rebuilt(self, saved: Notes) -> Value:
        """The inverse of `describe`."""
        if self.model is None:
            model = build_model(saved, Frame(**saved["frame"]))
        else:
            model = copy.deepcopy(self.model)
        weights = [each for each in saved["weights"].values() if isinstance(each, Tensor)]
        if not any(each.dtype == torch.float32 for each in weights):
            model.double()
        model.load_state_dict(saved["weights"])
        return Value(model, saved["level"], saved["spread"])

    def _result_value(self, stage: Stage) -> Value:
        return stage.value.frozen().cpu()


def in_proportion(size: float) -> ErrorEstimate:
    """An estimate from a misfit, which tells the better of two stages, but not how good it is."""
    size = size if math.isfinite(size) else math.inf
    return ErrorEstimate(size, size, size)


@torch.no_grad()
def by_change(problem: Problem, stage: Stage) -> ErrorEstimate:
    """For a fit to noisy steps, in which later is better: how far the stage has moved û."""
    if stage.before is None:
        return ErrorEstimate(1.0, 0.0, 1.0)
    state = problem.scaled.probes[:512]
    now, before = stage.value.frozen()(state), stage.before(state)
    change = float((now - before).norm() / now.norm().clamp_min(1e-300))
    return ErrorEstimate(change, 0.0, change)
