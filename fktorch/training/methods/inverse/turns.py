"""The two kinds of stage in a search: a solve on a ladder of its own, and an update."""

from typing import Any

from fktorch.errors import InputError, TrainingError
from fktorch.models.model import Model
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.ladder import Ladder, LadderStage
from fktorch.training.rows import Batch, Fixed
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes, Stage

#: The work of setting a problem up.
SETUP = 0.15
#: A first solution with a larger error is no use, so the work for it has no quota.
_USABLE = 0.05


class Solve(LadderStage):
    """The stages of a ladder, until its error is within a tolerance or it has had its quota.

    Attributes:
        failure: What ended it, if the equation has no solution for these values.
    """

    def __init__(self, ladder: Ladder, aims: tuple[float, float, float], notes: Notes) -> None:
        super().__init__(ladder, notes)
        #: The tolerance, the quota, and the work at which it is given up.
        self._aims = aims
        self.failure: Exception | None = None

    def step(self, batch: Batch, steps: int) -> None:
        ladder, (tolerance, quota, most) = self.ladder, self._aims
        before, self.taken = ladder.work if ladder.steps else -SETUP, self.taken + 1
        try:
            ladder.step(batch)
            if not (ladder.ready or ladder.error <= tolerance):
                ladder.goes_on(quota if ladder.error < _USABLE else 8 * quota)
            self.over = not ladder.ready or ladder.work > most
            if self.over and not ladder.has_result:
                raise TrainingError("it takes too long")
            if self.over:
                ladder.assess()
        except (InputError, TrainingError) as error:
            self.failure, self.over = error, True
        else:
            self._follow()
        self._spent = max(ladder.work - before, 0.01)


class _Curves(Model):
    def __init__(self, numbers: dict[str, float]) -> None:
        super().__init__()
        self._numbers = numbers

    def metrics(self) -> dict[str, float]:
        return self._numbers


class Waiting(Solver):
    """Its one step changes nothing. The method's estimate then does the work, on the first rank.

    Args:
        numbers: Those to log.
    """

    label = "Gauss-Newton on the readings"

    def __init__(
        self, value: Value, scaled: ScaledProblem, loss: float, numbers: dict[str, float]
    ) -> None:
        super().__init__(value, scaled)
        self.loss, self.model = loss, _Curves(numbers)

    def step(self, batch: Any, schedule: Schedule) -> None:
        self.done = True

    def stage(self, work: float, notes: Notes) -> Stage:
        return Stage(self, Fixed({}), 1, work, notes)
