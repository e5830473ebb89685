"""A stage is one march from the start to the horizon, and each of its steps fits a slab."""

import math
from abc import abstractmethod
from typing import Any

from torch import nn

from fktorch.estimators.effort import Effort
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.slabs import Slabs
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.training.methods.marching.comparison import Comparison, compare, readings
from fktorch.training.methods.marching.history import (
    check_end,
    error_share,
    marched,
    next_tolerance,
)
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: The tolerance of the first march, the least with which one starts from an earlier solution, and
#: the least of any.
_FIRST, _WARM, _LEAST = 3e-2, 1e-3, 1e-10
#: A march that has taken so many times the last one's work eases its tolerance by the second.
_OVERRUN, _EASING = 5.0, 1.3
#: An error this small, beside u's variation, is enough.
_ENOUGH = 5e-10


class March(Stage):
    """Its notes hold its work up to the end of each slab, and the same of the march before."""

    def step(self, batch: Any, steps: int) -> None:
        solver: Any = self.solver
        super().step(batch, steps)
        notes, reached = self.notes, solver.model.reached
        notes["work"], self.work = notes["work"] + solver.work, solver.upcoming
        notes["pace"] = [
            *(pair for pair in notes["pace"] if pair[0] < reached),
            [reached, notes["work"]],
        ]
        # A front can make the work grow far faster than foreseen. Better a lesser gain than none.
        before = next((work for time, work in notes["last pace"] if time >= reached), math.inf)
        if notes["work"] > _OVERRUN * before + 1 and not self.over:
            loosest = max(notes["history"][-1]["tolerance"] / 2, notes["tolerance"])
            notes["tolerance"] = min(_EASING * notes["tolerance"], loosest)

    def spent(self) -> float:
        solver: Any = self.solver
        return solver.work


class Marching(Method):
    """The march before is the second fit, so the error counts all that each slab has handed on.

    Its notes hold a "history" of the marches' tolerances, work and distances from those before.
    """

    trial, promise, calibrated, least_rate = 1.0, 1e-3, True, 1.5
    #: The most by which the tolerance falls from one march to the next.
    stride = 10.0
    #: The shares of a march's own signs of error, in space and in time, that its error is at least;
    #: and see `error_share`.
    signs, quicker = (0.2, 0.2), 1.0

    def first(self, start: Start | None) -> Stage:
        """The marches that an earlier solution has outgrown are left out."""
        earlier = (
            getattr(start.value.model, "earlier", None) if start and start.same_domain else None
        )
        tolerance = max(earlier.tolerance, _WARM) if earlier else _FIRST
        return self._begin(tolerance, {"history": []}, None)

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Slabs) or not declared(model).continuous

    def estimate(self, stage: Stage) -> ErrorEstimate:
        notes, model = stage.notes, _slabs(stage.value)
        entry = marched(notes["tolerance"], notes["work"], notes["used"][0], model.reached)
        history = notes["history"] = [*notes["history"], entry | {"soars": notes.get("soars")}]
        if model.reached < 1:
            check_end(history, self.problem.horizon or 1.0)
            # If u may blow up, a coarser march that got past that moment must not stand.
            return (
                ErrorEstimate(1.0, 0.0, math.inf) if notes.get("soars") else ErrorEstimate.unknown()
            )
        gap = self.compared(stage)
        if stage.before is None:
            guess = 3 * notes["tolerance"] * gap.variation / gap.size
            doubt = "only one march through time was finished, so nothing has checked it"
            return ErrorEstimate(guess, 0.0, 10 * guess, doubt, by_fit=True)
        self.check(stage, gap.absolute)
        history[-1]["gap"] = gap.relative
        share = error_share(history, self.quicker)
        floor = self.floor() * gap.variation / gap.size
        # Two marches on the same cells, or with the same steps, agree on the errors of those.
        space, time = (
            notes["tolerance"] * used**0.5 * gap.variation / gap.size for used in notes["used"]
        )
        space *= notes.get("in space", 1.0)
        space, time = self.signs[0] * space, self.signs[1] * time
        seen = max(space, time if gap.relative < time else 0)
        error = max(share * gap.relative, seen, floor, 1e-14)
        notes["share"] = min(1.0, 3 * share)
        notes["enough"] = error <= max(_ENOUGH * gap.variation / gap.size, 1e-13, 1.01 * floor)
        note = "measured against a coarser march through time"
        high = max(3 * error, min(gap.relative, 10 * error))
        return ErrorEstimate(error, 0.0, high, self.doubt(), note, by_fit=True)

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        model = declared(result.value.model)
        if model.reached < 1:
            when = f"t = {model.reached * (self.problem.horizon or 1):.6g}"
            why = ", where u may blow up" if result.notes.get("soars") else ""
            return ErrorEstimate.unknown(doubt=f"the march got only as far as {when}{why}")
        return super().assess(result, effort, thorough)

    def enough(self, stage: Stage) -> bool:
        return stage.notes.get("enough", False)

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return 0.1
        notes = stage.notes
        spent = notes["tolerance"] < 1.5 * _LEAST or notes.get("cramped") or notes.get("enough")
        return None if spent else 1.5 * notes["work"] / max(stage.taken, 1)

    def refine(self, stage: Stage) -> Stage | None:
        history = stage.notes["history"]
        tolerance = max(next_tolerance(history, self.stride), _LEAST)
        made = self._begin(tolerance, {"history": history}, stage)
        made.before = stage.value if history[-1]["reached"] == 1 else None
        return made

    def blank(self, tolerance: float) -> Slabs:
        return Slabs(self.problem.scaled.frame, tolerance)

    def compared(self, stage: Stage) -> Comparison:
        """Its march with the one before."""
        generator = make_generator(0, "marches")
        return compare(*readings(self.problem.scaled, stage.value, stage.before, generator))

    def floor(self) -> float:
        """The share of u's variation by which all marches are off alike."""
        return 0.0

    def check(self, stage: Stage, gap: float) -> None:
        """Refuse what a march has shown, given its `gap` from the one before."""

    def doubt(self) -> str | None:
        """Any that holds for all marches alike."""
        return None

    @abstractmethod
    def opening(self, tolerance: float, last: Stage | None) -> Notes:
        """What its solver needs to begin a march."""

    def _result_value(self, stage: Stage) -> Value:
        value = super()._result_value(stage)
        if stage.before is not None and "share" in stage.notes:
            model = _slabs(value)
            model.earlier, model.share = _slabs(stage.before.frozen()), stage.notes["share"]
        return value

    def _begin(self, tolerance: float, notes: Notes, last: Stage | None) -> Stage:
        notes |= {
            "tolerance": tolerance,
            "work": 0.0,
            "used": [0.0, 0.0],
            "soars": False,
            "pace": [],
        }
        notes |= {"last pace": last.notes["pace"] if last else []} | self.opening(tolerance, last)
        return self.build(Value(self.blank(tolerance)), notes)


def _slabs(value: Value) -> Slabs:
    assert isinstance(value.model, Slabs)
    return value.model
