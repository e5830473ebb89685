"""Newton's method for a piecewise model and, where that gets stuck, continuation in the forcing."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from fktorch.errors import NoSolutionError, TrainingError
from fktorch.training.methods.elements.objective import SparseObjective
from fktorch.training.solvers.gauss_newton import Backtracking, GaussNewton
from fktorch.training.solvers.solver import Schedule

#: The most steps of the first attempt, of one at a greater strength, and of one from afar.
_FIRST, _NEAR, _AFAR = 80, 8, 30
#: A branch that has ended may turn back again further up, as an S-shaped one does. It is looked
#: for at these multiples of the last solution.
_LEAPS = (4, 16, 64, 256)


@dataclass
class _Path:
    """How far the solution has been followed from no forcing."""

    #: Where the first attempt got stuck, and the solution at `strength`.
    stuck_at: Tensor
    reached: Tensor
    strength: float = 0.0
    stride: float = 0.25
    misfit: float = 1.0
    leaps: int = 0
    given_up: bool = False


class Continuation(GaussNewton):
    """An attempt is stuck if the linearised equation promises a far better fit than it can reach.

    A `patient` solver then follows the solution from a weak forcing, which may show that it ends.

    Attributes:
        stuck: Whether it has not converged, for all that.
    """

    objective: SparseObjective
    search: Backtracking
    model: Any

    def __init__(self, objective: SparseObjective, patient: bool) -> None:
        super().__init__(objective, Backtracking(least_gain=0.002), any_device=False)
        self._patient, self._left, self.stuck = patient, _FIRST, False
        self._path: _Path | None = None

    def step(self, batch: Any, schedule: Schedule) -> None:
        self.objective.equations["interior"].strength = self._strength()
        try:
            super().step(batch, schedule)
        except TrainingError:  # The forcing has no value at this iterate.
            self.done, self.search.reached, self.search.stride = True, math.inf, 0.0
            self.model.misfits.fill_(math.inf)
        self._left -= 1
        search, rounding = self.search, self.objective.rounding
        if not (self.done or search.reached < rounding or self._left == 0):
            return
        converged = search.reached <= max(4 * search.promised, rounding)
        if self._path is None:
            self.stuck = not (converged or search.stride == 1 or self.objective.linear)
            if self.stuck and self._patient:
                self._path = _Path(self.objective.get(), 0 * self.objective.get())
                self._attempt(self._path.reached, _NEAR)
            self.done = self._path is None
        else:
            self.done = self._follow(self._path, converged)

    def state_dict(self) -> dict[str, Any]:
        own = {"left": self._left, "stuck": self.stuck, "path": self._path and asdict(self._path)}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self._left, self.stuck = saved["left"], saved["stuck"]
        self._path = saved["path"] and _Path(**saved["path"])

    def _strength(self) -> float:
        path = self._path
        if path is None or path.leaps or path.given_up:
            return 1.0
        return min(1.0, path.strength + path.stride)

    def _attempt(self, start: Tensor, steps: int) -> None:
        self.objective.set(start)
        self._left = steps

    def _follow(self, path: _Path, converged: bool) -> bool:
        """Begin the attempt after one that has ended, and say whether there is none."""
        tried, objective = self._strength(), self.objective
        if path.given_up or (converged and tried == 1):
            self.stuck = path.given_up
            return True
        if converged:
            path.strength, path.stride, path.reached = tried, 2 * path.stride, objective.get()
            path.misfit = objective.misfit(self.model.misfits, objective.norm(self.value))
        elif not path.leaps:
            path.stride = (tried - path.strength) / 4
        if path.stride > 1e-3 * max(path.strength, 1e-9):
            self._attempt(path.reached, _NEAR)
        elif not path.misfit < max(1e-4, 0.01 * (1 - path.strength)):
            path.given_up = True  # It may be the cells that are too coarse.
            self._attempt(path.stuck_at, 1)
        elif path.leaps < len(_LEAPS):
            self._attempt(_LEAPS[path.leaps] * path.reached, _AFAR)
            path.leaps += 1
        else:
            remedy = " or shorten the horizon" if self.scaled.timed else ""
            raise NoSolutionError(
                f"found no solution: followed from a weak forcing, it ends at {path.strength:.1%} "
                f"of this one, as at a fold or a blow-up; weaken the forcing{remedy}"
            )
        return False
