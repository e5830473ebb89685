"""A family's stages: each solves one member further, up to a quota of work that grows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError, TrainingError
from fktorch.estimators.levelled import levelled
from fktorch.estimators.systems.balance import by_unknown
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.members import Members
from fktorch.models.value import Value
from fktorch.problems.parameters import spelled
from fktorch.problems.problem import Problem
from fktorch.problems.sketch import system_of
from fktorch.randomness import make_generator
from fktorch.training.ladder import Ladder, LadderStage
from fktorch.training.methods.assessment import qualified
from fktorch.training.methods.members.grid import (
    UNSEEN,
    Degrees,
    Member,
    SparseGrid,
    first_check,
    named,
    node,
)
from fktorch.training.rows import Batch
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: The work that each member gets at first, and its growth once their own errors lead.
_QUOTA, _GROWTH = 0.1, 2.5
#: The work of setting a member's problem up.
_SETUP = 0.2
#: A member whose misfit is above this is assessed, and members within this error are good enough.
_ASSESSED, _ENOUGH = 1e-7, 1e-7
#: So many members are assessed at first, and then one in so many.
_EVERY = 6


@dataclass(eq=False)
class _Run:
    """A member with the ladder that solves it."""

    z: list[float]
    degrees: Degrees | None
    ladder: Ladder
    #: Its result, as of so many of the ladder's steps.
    member: Member | None = None
    steps: int = 0


class _Turn(LadderStage):
    """The stages of one member's own ladder, until it has had its quota."""

    def __init__(self, ladder: Ladder, like: Ladder | None, place: str, notes: Notes) -> None:
        super().__init__(ladder, notes)
        self.like, self.place = like, place

    def step(self, batch: Batch, steps: int) -> None:
        before = self.ladder.work if self.ladder.steps else -_SETUP
        with _naming(self.place):
            self.ladder.step(batch)
            self.taken += 1
            self.over = not _goes_on(self.ladder, self.like, self.notes["quota"])
        self._spent = self.ladder.work - before
        self._follow()


class ByMembers(Method):
    """Members are added while the interpolant misses more than they do, and then improved.

    Args:
        ladder_for: Chooses the methods for a problem with no ranges.
    """

    name, trial, promise, calibrated = "members", 5.0, 2e-3, True
    least_rate = 2.0

    def __init__(
        self, problem: Problem, seed: int, ladder_for: Callable[[Problem, Start | None], Ladder]
    ) -> None:
        super().__init__(problem, seed)
        self._ladder_for, self._runs = ladder_for, list[_Run]()
        self._sizes: list[float] | None = None
        self._states = problem.scaled.support.sample(2048, make_generator(0, "members"))

    def label(self) -> str:
        return "members on a sparse grid, each by the method that suits it"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Members) and model.frame.matches(self.problem.scaled.frame)

    def first(self, start: Start | None) -> Stage:
        """The member in the middle goes on from an earlier family's."""
        if start and self.continues(start.value.model):
            family: Any = start.value.model
            start = Start(family.values[0], family.frames[0], start.same_domain)
        else:
            start = None
        degrees = (0,) * len(self.problem.ranges)
        self._add(node(degrees), degrees, start)
        return self._turn({"member": 0, "quota": _QUOTA})

    def build(self, value: Value, notes: Notes) -> Stage:
        return self._turn(notes)

    def _turn(self, notes: Notes) -> Stage:
        run = self._runs[notes["member"]]
        with _naming(self._place(run.z)):
            return _Turn(run.ladder, self._like(notes["member"]), self._place(run.z), notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """It also decides what comes next. What a later stage finds holds for the earlier too."""
        quota, grid, count = stage.notes["quota"], self._grid(), len(self.problem.ranges)
        stage.notes["next"] = None
        if len(self._runs) == 1:
            stage.notes["next"] = {"z": first_check(count), "degrees": None, "quota": quota}
        elif (z := grid.audit(UNSEEN)) is not None:
            stage.notes["next"] = {"z": z, "degrees": None, "quota": quota}
        elif (behind := self._behind(quota, grid)) is not None:
            stage.notes["next"] = {"member": behind, "quota": quota}
        elif (degrees := grid.next()) is not None:
            stage.notes["next"] = {"z": node(degrees), "degrees": degrees, "quota": quota}
        elif (z := grid.audit()) is not None:
            stage.notes["next"] = {"z": z, "degrees": None, "quota": quota}
        elif self._behind(math.inf, grid) is not None:
            while (behind := self._behind(quota, grid)) is None:
                quota *= _GROWTH
            stage.notes["next"] = {"member": behind, "quota": quota}
        return grid.estimate()._replace(low=0.0)

    def forecast(self, stage: Stage | None) -> float | None:
        plan = {} if stage is None else stage.notes["next"]
        if plan is None:
            return None
        upcoming = self._runs[plan["member"]].ladder.upcoming() if "member" in plan else None
        return upcoming[1] if upcoming else _SETUP + _QUOTA

    def refine(self, stage: Stage) -> Stage | None:
        plan = stage.notes["next"]
        if "member" not in plan:
            self._add(plan["z"], plan["degrees"] and tuple(plan["degrees"]), None)
        notes = {"member": plan.get("member", len(self._runs) - 1), "quota": plan["quota"]}
        run = self._runs[notes["member"]]
        with _naming(self._place(run.z)):
            ready = _goes_on(run.ladder, self._like(notes["member"]), plan["quota"])
        made = self._turn(notes)
        if ready:
            return made
        self.estimate(made)  # The member had no further stage after all.
        return self.refine(made) if made.notes["next"] else None

    def save(self, stage: Stage) -> Notes:
        runs = [[run.z, run.degrees, run.ladder.state_dict()] for run in self._runs]
        own = {"notes": stage.notes, "taken": stage.taken, "over": stage.over}
        return own | {"runs": runs, "sizes": self._sizes}

    def restore(self, saved: Notes) -> Stage:
        self._runs, self._sizes = [], saved.get("sizes")
        for z, degrees, state in saved["runs"]:
            self._add(z, degrees and tuple(degrees), None)
            self._runs[-1].ladder.load_state_dict(state)
        stage = self._turn(dict(saved["notes"]))
        stage.taken, stage.over = saved["taken"], saved["over"]
        return stage

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        family = self._grid().model
        choices = dict.fromkeys(("stepper", "update", "batch"), "each member's own")
        choices = {"method": self.name, "model": family.label()} | choices
        return Result(step, Value(family), estimate, dict(stage.notes), choices)

    def _add(self, z: list[float], degrees: Degrees | None, start: Start | None) -> None:
        with _naming(self._place(z)):
            ladder = self._ladder_for(self.problem.at(**named(self.problem, z)), start)
        self._runs.append(_Run(z, degrees, ladder))

    def _like(self, number: int) -> Ladder | None:
        """That of the member whose assessment stands for this one's, unless it gets its own."""
        own = number < _EVERY or number % _EVERY == 0
        return None if own else self._runs[number - number % _EVERY].ladder

    def _place(self, z: list[float]) -> str:
        return spelled(named(self.problem, z))

    def _behind(self, quota: float, grid: SparseGrid) -> int | None:
        """The member with the largest error, of those that matter and have not had this quota."""
        enough = max(_ENOUGH, grid.own_errors()[0] / 3)
        errors = {
            number: run.member.estimate.value
            for number, run in enumerate(self._runs)
            if run.member and run.member.estimate.value > enough and run.ladder.may_go_on(quota)
        }
        return max(errors, key=errors.__getitem__, default=None)

    def _units(self, values: Tensor) -> Tensor:
        """[m] the sizes of a system's unknowns in the first member, as first solved."""
        if self._sizes is None:
            sizes = by_unknown(system_of(self.problem.scaled), values.square().mean(0))
            self._sizes = (
                sizes.where(sizes > 1e-9 * sizes.max(), sizes.max()).clamp_min(1e-300).tolist()
            )
        return values.new_tensor(self._sizes)

    def _grid(self) -> SparseGrid:
        return SparseGrid(self.problem, self._states, [self._member(run) for run in self._runs])

    @torch.no_grad()
    def _member(self, run: _Run) -> Member:
        ladder, frame = run.ladder, self.problem.scaled.frame
        if run.member is None or run.steps != ladder.steps:
            result, problem = ladder.result(), ladder.problem
            value, estimate = levelled(problem.scaled, result.value), ladder.estimate()
            points = frame.to_user(self._states)[:, : frame.moving]
            values = value(problem.scaled.frame.to_state(points)).view(len(points), -1)
            if problem.system is not None:
                values = values / self._units(values)
            estimate = qualified(problem, value, estimate)
            run.member = Member(run.z, run.degrees, value, problem.scaled.frame, estimate, values)
            run.steps = ladder.steps
        return run.member


def _goes_on(ladder: Ladder, like: Ladder | None, quota: float) -> bool:
    """Whether a stage waits for a step, after beginning one if the quota allows."""
    due = not ladder.goes_on(quota) and ladder.error > _ASSESSED
    if due and not (like and ladder.assess_like(like)):
        ladder.assess()
    return ladder.ready


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, TrainingError) as error:
        raise type(error)(f"at {place}: {error}") from None
