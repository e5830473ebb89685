"""The order of a run's stages: fit one, estimate its error, and refine, or hand over.

Nothing here reads a clock or a limit, so the first N steps of every run are the same.
"""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import NoSolutionError, TrainingError, is_out_of_memory
from fktorch.estimators.effort import Effort
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.training.climber import HIDDEN, Climber, describe_result, rebuild_result
from fktorch.training.rows import Batch
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: Methods are compared by the work that each needs to beat the best error by this factor.
_GAIN = 3.0
#: The work of a method that seems hopeless, as a share of the best one's.
_LEAST_SHARE = 0.03
#: An error below the first may end a run, if no method would beat it within the second's work.
_GOOD, _PATIENCE = 1e-4, 120.0
#: The same for a method that has not begun, whose work is only a guess.
_UNTRIED = 1000.0
#: A misfit above this is not worth turning into an error.
_HOPELESS = 0.05
#: The share of the work that goes to assessing the best result, for the curve of the error.
_ASSESSING = 0.04
#: No assessment is made during a run while it would be more than this share of the work so far.
_CHEAP = 0.15
#: A u that varies by less than its size over this is taken to be constant.
_MOST_OFFSET = 1e5
_CPU = torch.device("cpu")


class Ladder:
    """Methods take turns by counted work, and the one whose error falls fastest gets the most.

    Args:
        start: Where the first turn begins.
        guess: Where a method begins otherwise, so that rivals find the same of several solutions.

    Attributes:
        log: The step, method, model and error of each stage that is over.
        notes: What the user should know of stages that failed.
    """

    def __init__(
        self, methods: list[Method], start: Start | None = None, guess: Start | None = None
    ) -> None:
        self._guess = guess
        self._climbers, self._start = [Climber(method) for method in methods], start
        continuing = (n for n, m in enumerate(methods) if start and m.continues(start.value.model))
        self._turn = self._leader = next(continuing, 0)
        self.steps, self._assessing = 0, 0.0
        self.log: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.device = _CPU
        self._finished: Result | None = None

    @property
    def stage(self) -> Stage:
        """That of the method whose turn it is."""
        while not any(climber.stage for climber in self._climbers):
            self.advance()
        stages = (climber.stage for climber in (self._current, self._best, *self._climbers))
        return next(stage for stage in stages if stage is not None)

    @property
    def method(self) -> Method:
        """That of the best result."""
        return self._best.method

    @property
    def problem(self) -> Problem:
        """That which the best result solves."""
        return self.method.problem_of((self._best.best or self.stage).notes)

    @property
    def error(self) -> float:
        """About that of the best result."""
        return self._best.error

    @property
    def work(self) -> float:
        return self._assessing + sum(climber.work for climber in self._climbers)

    @property
    def ready(self) -> bool:
        """Whether a stage waits for a step. If not, `advance` comes first."""
        climber = self._current
        return climber.stage is not None and not (climber.stage.over or climber.ended)

    @property
    def settled(self) -> bool:
        """Whether more work would gain too little, unless a tolerance asks for it."""
        best, keen = self._best, [climber for climber in self._live() if not climber.satisfied]
        if not keen:
            return True
        hopeful = any(
            climber.need(self._target) < (_PATIENCE if climber.history else _UNTRIED)
            for climber in keen
        )
        return best not in keen and best.rank[0] * best.offset < _GOOD and not hopeful

    def upcoming(self) -> tuple[str, float] | None:
        """The method and the work of the next step; None if there is no such step."""
        climber = self._current if self.ready else self._next()
        return None if climber is None else (climber.method.label(), climber.upcoming or 0.0)

    def may_go_on(self, quota: float) -> bool:
        """For a ladder within another's stage: whether it has more to gain, within this work."""
        upcoming = self.upcoming()
        if upcoming is None or self.settled:
            return False
        return not self.has_result or self.work + upcoming[1] / 2 < quota

    def goes_on(self, quota: float) -> bool:
        """Whether a stage waits for a step, after beginning one if the quota allows."""
        while not self.ready and self.may_go_on(quota):
            self.advance()
        return self.ready

    def closing_work(self) -> float:
        best = self._best
        return best.method.closing_work(best.best) if best.best else 0.0

    def go_on_from(self, start: Start, steps: int, estimate: ErrorEstimate | None) -> None:
        """Begin afresh at this solution, which took so many steps. It stands until it is beaten."""
        fresh = Ladder([climber.method for climber in self._climbers], start, self._guess)
        vars(self).update(vars(fresh), steps=steps)
        if estimate and self.method.continues(start.value.model):
            choices = {"method": self.method.name, "model": declared(start.value.model).label()}
            self._best.best = Result(steps, start.value, estimate, {}, choices)

    def advance(self) -> None:
        """Begin the next stage. If its method turns out to have none, the ladder is not `ready`."""
        climber = self._next()
        assert climber is not None
        self._turn, start, self._start = self._climbers.index(climber), self._start, None
        try:
            before = climber.stage
            stage = (
                climber.method.refine(before)
                if before
                else climber.method.first(start or self._guess)
            )
        except (RuntimeError, MemoryError) as error:
            self._give_up(climber, error)
        else:
            climber.stage, climber.ended = stage or before, stage is None

    def batch(self) -> Batch | None:
        """The present stage's next. Without the memory for it, the ladder is no longer `ready`."""
        try:
            return self.stage.rows.next()
        except (RuntimeError, MemoryError) as error:
            self._give_up(self._current, error)
            return None

    def step(self, batch: Batch) -> Tensor | None:
        """One step of the present stage, on its own rows. Returns what Lightning is to minimise."""
        climber, stage = self._current, self.stage
        self.steps += 1
        try:
            stage.to(self.device)
            objective = stage.step(batch, self.steps - 1)
            climber.work += stage.spent()
            if parallel.world_size() > 1 and not stage.anytime:  # Machines may round otherwise.
                stage.over = bool(parallel.gather_numbers(stage.over)[0][0])
            if stage.over:
                self._conclude(climber, stage)
        except (RuntimeError, MemoryError) as error:
            self._give_up(climber, error)
            return None
        return objective

    @property
    def has_result(self) -> bool:
        """Whether a stage is over, and stands."""
        return self._best.best is not None

    @property
    def result_step(self) -> int:
        """That at which `result` was reached."""
        best, stage = self._best, self._current.stage
        improving = best is self._current and stage and stage.anytime and not stage.over
        return self.steps if best.best is None or improving else best.best.step

    def result(self) -> Result:
        """The best stage so far. Before there is one, it is the model as it stands."""
        best, stage = self._best, self.stage
        if best.best is None or best.best.step != self.result_step:
            estimate = best.best.estimate if best.best else ErrorEstimate.unknown()
            found = best.method.result(best.stage or stage, self.steps, estimate)
        else:
            found = best.best
        finished = self._finished
        return finished if finished is not None and finished.step == found.step else found

    def finish(self) -> Result:
        """The same, as the user gets it."""
        result = self.result()
        if result is self._finished or not result.notes:
            return result

        def finished() -> Notes | None:
            made = self.method.finish(result)
            return None if made is result else describe_result(self.method, made)

        self._finished = rebuild_result(self.method, parallel.on_first_rank(finished))
        return self._finished or result

    def assess(self) -> None:
        """Find the error of the best result, with little work."""
        self._assess(self._best)

    def assess_like(self, other: "Ladder") -> bool:
        """Take a misfit to hide as much as in a like problem, if that is known beyond doubt."""
        own, its = self._best, other._best
        known = its.measured is not None and its.measured.sure and not its.measured.doubt
        alike = known and type(own.method) is type(its.method) and own.measured is None
        if alike:
            own.scale = its.scale
        return alike

    def estimate(self) -> ErrorEstimate:
        """What is known of the best result's error without further work."""
        best = self._best
        if best.best is None:
            return ErrorEstimate.unknown()
        if best.measured is not None and best.assessed == best.best.step:
            return best.measured
        if best.method.calibrated:
            return best.method.assess(best.best, Effort(), thorough=False)
        return ErrorEstimate(best.error, 0.0, HIDDEN * best.error, by_fit=True)

    def state_dict(self) -> Notes:
        """This rank's."""
        return {
            "climbers": [climber.state_dict() for climber in self._climbers],
            "counts": [self._turn, self._leader, self.steps, self._assessing],
            "log": self.log,
            "notes": self.notes,
            "finished": describe_result(self.method, self._finished),
        }

    def load_state_dict(self, saved: Notes) -> None:
        for climber, own in zip(self._climbers, saved["climbers"], strict=True):
            climber.load_state_dict(own)
        self._turn, self._leader, self.steps, self._assessing = saved["counts"]
        self.log, self.notes, self._start = list(saved["log"]), list(saved["notes"]), None
        self._finished = rebuild_result(self.method, saved["finished"])

    @property
    def _current(self) -> Climber:
        return self._climbers[self._turn]

    @property
    def _best(self) -> Climber:
        return self._climbers[self._leader]

    @property
    def _target(self) -> float:
        return min(max(self._best.error, 1e-16), 1.0) / _GAIN

    def _live(self) -> list[Climber]:
        return [climber for climber in self._climbers if climber.upcoming is not None]

    def _next(self) -> Climber | None:
        """Whose turn it is."""
        live, current = self._live(), self._current
        if not self.settled:
            live = [climber for climber in live if not climber.satisfied]
        # A step that does not fit ends a timed run, so a long one waits while a rival is in reach.
        long = [climber for climber in live if (climber.upcoming or 0) > self.work / 2]
        rival = min((climber.error for climber in live if climber not in long), default=math.inf)
        live = [each for each in live if each not in long or rival >= HIDDEN * each.error]
        if len(live) < 2:
            return live[0] if live else None
        on_trial = current.work + (current.upcoming or 0) / 2 < current.method.trial
        # One that can tell its errors, but has none to tell yet, may be about to find no solution.
        unsure = not current.history or (current.method.calibrated and not current.error < 1)
        if current in live and (on_trial or unsure):
            return current
        if not any(climber.history for climber in live):
            return live[0]
        needs = [climber.need(self._target) for climber in live]

        def turn(climber: Climber, need: float) -> float:
            """The best one's work by which this one has earned its next stage."""
            share = max((min(needs) / need) ** 2, _LEAST_SHARE) if need else 1.0
            return max(climber.work + (climber.upcoming or 0), climber.method.trial) / share

        turns = list(map(turn, live, needs))
        return live[turns.index(min(turns))]

    def _conclude(self, climber: Climber, stage: Stage) -> None:
        """Estimate the error of a stage that is over, and keep it if it is the best."""
        method = climber.method
        stage.to(_CPU)
        estimate, stage.notes = parallel.on_first_rank(
            lambda: (method.estimate(stage), stage.notes)
        )
        result, best = method.result(stage, self.steps, estimate), climber.best
        sound = math.isfinite(estimate.value) or not math.isfinite(climber.error)
        if best is None or (sound and estimate.low <= min(climber.ceiling, best.estimate.high)):
            climber.best = best = result
            climber.offset = _offset(method.problem_of(result.notes), result.value)
        climber.ceiling = min(climber.ceiling, estimate.high)
        climber.history.append([climber.work, best.estimate.value])
        climber.satisfied = method.enough(stage)
        self._elect(climber)
        error = climber.scale * estimate.value
        entry = {"step": self.steps, "method": method.name, "model": result.choices["model"]}
        self.log.append(entry | {"error": error if math.isfinite(error) else None})

    def _elect(self, changed: Climber) -> None:
        """Methods' own estimates cannot be compared, so rivals that are close are assessed."""
        leader = self._best if self._best.best else changed
        rivals = [other for other in self._climbers if other.best and other is not leader]
        # Walks cost about this much, by their stencils. Early in a run, misfits must do instead.
        cost = max(self.closing_work(), 0.15 * min(changed.method.problem.dim, 12))
        if cost < _CHEAP * self.work:
            affordable = self._assessing + self.closing_work() < _ASSESSING * self.work
            if affordable or (changed is not leader and leader.error < _HOPELESS):
                self._assess(leader)
            for rival in rivals:
                bar = leader.rank[0] if leader.known else leader.error
                hope = HIDDEN if rival.assessed is None else 1.0
                if rival.error < min(_HOPELESS, hope * bar):
                    self._assess(leader)
                    self._assess(rival)
        self._leader = self._climbers.index(min([leader, *rivals], key=lambda each: each.rank))

    def _assess(self, climber: Climber) -> None:
        method, best = climber.method, climber.best
        if best is None or method.calibrated or climber.assessed == best.step:
            return
        effort = Effort(max(0.15, 0.01 * self.work), max(0.8, 0.05 * self.work))
        found, spent = parallel.on_first_rank(
            lambda: (assessed(method, best, effort, thorough=False), effort.spent)
        )
        own, error = best.estimate.value, found.value
        if found.doubt or not (found.sure and math.isfinite(error)):
            error = max(HIDDEN * own, error if math.isfinite(error) else 0.0)
        if 0 < own < math.inf:
            climber.scale = error / own
        climber.assessed, climber.measured = best.step, found
        self._assessing += spent

    def _give_up(self, climber: Climber, error: Exception) -> None:
        """End a method that has failed, unless nothing is left to stand in for it."""
        out_of_memory = is_out_of_memory(error) and parallel.world_size() == 1
        solved = climber is not self._best and self._best.rank[0] < _GOOD
        failed = isinstance(error, TrainingError) and (
            solved or not isinstance(error, NoSolutionError)
        )
        if not (out_of_memory or failed):
            raise error
        climber.ended, stage = True, climber.stage
        if stage is not None:
            stage.over = True
            stage.to(_CPU)
            if failed and stage.anytime:  # Its earlier stages were on the way to that.
                climber.best = None
        if not (self._live() or any(other.best for other in self._climbers)):
            raise error if failed else TrainingError("the first fit ran out of memory") from None
        cause = "ran out of memory" if out_of_memory else f"failed: {error}"
        self.notes.append(f"at step {self.steps}, the {climber.method.name} method {cause}")
        if any(other.best for other in self._climbers):
            self._leader = self._climbers.index(min(self._climbers, key=lambda each: each.rank))
        else:
            self.advance()
            self._leader = self._turn


def assessed(method: Method, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
    """A result's error. That its second fit fails is no reason to lose it."""
    try:
        return method.assess(result, effort, thorough)
    except (RuntimeError, MemoryError) as error:
        if not (is_out_of_memory(error) or isinstance(error, TrainingError)):
            raise
        cause = "the estimate ran out of memory" if is_out_of_memory(error) else str(error)
        return ErrorEstimate.unknown(doubt=cause)


@torch.no_grad()
def _offset(problem: Problem, value: Value) -> float:
    u = value(problem.scaled.probes[:128])
    offsets = (u.square().mean(0).sqrt() / u.std(0)).nan_to_num(1)
    return float(offsets.max().clamp(1, _MOST_OFFSET))


class LadderStage(Stage):
    """A stage whose steps are those of a ladder of its own."""

    _spent: float

    def __init__(self, ladder: Ladder, notes: Notes) -> None:
        inner, self.ladder = ladder.stage, ladder
        super().__init__(inner.solver, inner.rows, math.inf, inner.work, notes)

    def spent(self) -> float:
        return self._spent

    def to(self, device: torch.device) -> None:
        self.ladder.device = device

    def _follow(self) -> None:
        inner = self.ladder.stage
        self.solver, self.rows, self.work = inner.solver, inner.rows, inner.work
