"""One method's progress up the ladder: its stage, its best result, and how fast its error falls."""

import math
from dataclasses import dataclass, field
from typing import Any

from fktorch.models.estimate import ErrorEstimate
from fktorch.training.stage import Method, Notes, Result, Stage

#: Until a method has begun, its error is taken to fall as this power of its work.
_USUAL_RATE = 1.5
#: How much a misfit is taken to hide, where walks cannot tell or have not been asked.
HIDDEN = 10.0
#: A result whose error is in doubt loses to any that is sure to be within this.
_DOUBTED = 1e-2
_PLAIN = ("work", "history", "ceiling", "scale", "assessed", "offset", "satisfied", "ended")


@dataclass(eq=False)
class Climber:
    method: Method
    stage: Stage | None = None
    best: Result | None = None
    work: float = 0.0
    #: Its work and the `estimate` of its best result, after each stage.
    history: list[list[float]] = field(default_factory=list)
    #: The lowest that an estimate's interval has ended. A stage that lies above it is worse.
    ceiling: float = math.inf
    #: The error itself over that estimate, and the step of the result on which that was measured.
    scale: float = 1.0
    assessed: int | None = None
    measured: ErrorEstimate | None = None
    #: The size of that result over its variation. An offset must not make an error look small.
    offset: float = 1.0
    satisfied: bool = False
    ended: bool = False
    _forecast: tuple[Any, float | None] | None = None

    @property
    def error(self) -> float:
        return math.inf if self.best is None else self.scale * self.best.estimate.value

    @property
    def known(self) -> ErrorEstimate | None:
        """The last estimate of its error itself, and not of a misfit."""
        return self.best.estimate if self.best and self.method.calibrated else self.measured

    @property
    def rank(self) -> tuple[float, float]:
        """The least is the run's result."""
        known = self.known
        if known is None:
            return HIDDEN * self.error, self.error
        return max(self.error, _DOUBTED if known.doubt or not known.sure else 0.0), self.error

    @property
    def upcoming(self) -> float | None:
        """The work of its next step, if it has one."""
        if self.ended:
            return None
        if self.stage is not None and not self.stage.over:
            return self.stage.work
        key = self.stage, len(self.history)
        if self._forecast is None or self._forecast[0] != key:
            self._forecast = key, self.method.forecast(self.stage)
        return self._forecast[1]

    def need(self, error: float) -> float:
        """About the further work that would take it to this error."""
        if not self.history:
            return max(self.method.trial, (self.method.promise / error) ** (1 / _USUAL_RATE))
        last = self.history[-1]
        earlier = [entry for entry in self.history[:-1] if entry[0] <= last[0] / 2]
        rate = self.method.least_rate
        if earlier and 0 < last[1] < earlier[-1][1] < math.inf:
            rate = max(
                rate, math.log(earlier[-1][1] / last[1]) / math.log(last[0] / earlier[-1][0])
            )
        ratio = min(self.error / error, 1e30)
        return max(self.upcoming or 0, self.work * (ratio ** (1 / rate) - 1))

    def state_dict(self) -> Notes:
        return {name: getattr(self, name) for name in _PLAIN} | {
            "stage": self.stage and self.method.save(self.stage),
            "best": describe_result(self.method, self.best),
            "measured": self.measured and list(self.measured),
        }

    def load_state_dict(self, saved: Notes) -> None:
        vars(self).update({name: saved[name] for name in _PLAIN})
        self.stage = saved["stage"] and self.method.restore(saved["stage"])
        self.best = rebuild_result(self.method, saved["best"])
        self.measured = saved["measured"] and ErrorEstimate(*saved["measured"])


def describe_result(method: Method, result: Result | None) -> Notes | None:
    if result is None:
        return None
    value = method.describe(result.value, result.notes)
    return result._asdict() | {"value": value, "estimate": list(result.estimate)}


def rebuild_result(method: Method, saved: Notes | None) -> Result | None:
    if saved is None:
        return None
    value, estimate = method.rebuilt(saved["value"]).eval(), ErrorEstimate(*saved["estimate"])
    return Result(**saved)._replace(value=value, estimate=estimate)
