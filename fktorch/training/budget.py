"""How much of a run's steps, seconds or exits is spent. It holds the only clock of training."""

import bisect
import math
import time
from collections.abc import Callable
from typing import Any

from fktorch.errors import check_count, check_positive
from fktorch.processes import parallel

#: With a tolerance, the rate of a given model falls to 0 at each of these shares of the budget.
CYCLES = (1 / 243, 1 / 81, 1 / 27, 1 / 9, 1 / 3, 1.0)
#: The last error estimate may go on until this share past the time limit.
OVERRUN = 0.14
#: Ranks compare clocks after this many quick steps, since all must wait for the slowest to do so.
_MEETING = 16


class Budget:
    """Limits, of which the first that is reached ends the run. Every rank sees the same figures.

    Attributes:
        shared: Whether the ranks met after the last step. Seconds and exits move on only then.
        batches: The steps of all ranks together.
    """

    def __init__(self, steps: int | None, seconds: float | None, exits: int | None) -> None:
        self.limits: dict[str, float | None] = {
            "steps": None if steps is None else check_count("steps", steps),
            "seconds": None if seconds is None else check_positive("seconds", seconds),
            "exits": None if exits is None else check_count("exits", exits),
        }
        self.steps, self.seconds, self.exits, self.batches = 0, 0.0, 0, 0
        self.shared = False
        #: No limit ends the run before it has taken more steps than this.
        self.least = 0
        self.cycles: tuple[float, ...] = (1.0,)
        #: Says whether a signal has asked the run to end.
        self.interrupted: Callable[[], bool] = bool
        #: For each method, the seconds and the counted work of its steps, the last ones most.
        self._timings: dict[str, list[float]] = {}
        self._origin, self._unshared = time.perf_counter(), [0.0, 0.0]

    @property
    def limited(self) -> bool:
        return any(self.limits.values())

    @property
    def reached(self) -> str | None:
        """The limit that has been reached, if any."""
        spent = (
            name for name, limit in self.limits.items() if limit and getattr(self, name) >= limit
        )
        return next(spent, None) if self.steps > self.least else None

    @property
    def progress(self) -> float:
        """The share spent, from 0 to 1. It is 0 before the first step, and without a limit."""
        shares = [getattr(self, name) / limit for name, limit in self.limits.items() if limit]
        return min(1.0, max(shares, default=0.0)) if self.steps else 0.0

    @property
    def elapsed(self) -> float:
        """The seconds spent by now, on this rank's clock."""
        return time.perf_counter() - self._origin

    @property
    def cycle(self) -> int:
        """How many cycles are complete."""
        return bisect.bisect_right(self.cycles, self.progress)

    @property
    def left_of_cycle(self) -> float:
        cycle = min(self.cycle, len(self.cycles) - 1)
        begin, end = (0.0, *self.cycles)[cycle : cycle + 2]
        return (end - self.progress) / (end - begin)

    def start(self) -> None:
        self._origin = time.perf_counter() - self.seconds

    def count(self, exits: int, method: str = "", work: float = 0.0, quick: bool = True) -> None:
        """Record one step of a method, with its counted work."""
        self.steps, self.batches = self.steps + 1, self.batches + parallel.world_size()
        self._unshared = [self._unshared[0] + exits, self._unshared[1] + work]
        alone = parallel.world_size() == 1
        due = self.steps % _MEETING == 0 or self.steps in (1, self.limits["steps"])
        # Exits may set the rate, which must not depend on when the ranks meet.
        self.shared = alone or due or not quick or bool(self.limits["exits"])
        if self.shared:
            clocks, counts = parallel.gather_numbers(self.elapsed, self._unshared[0])
            seconds, work = (each / 2 for each in self._timings.get(method, (0.0, 0.0)))
            self._timings[method] = [seconds + clocks[0] - self.seconds, work + self._unshared[1]]
            self.seconds, self.exits = clocks[0], self.exits + int(sum(counts))
            self._unshared = [0.0, 0.0]

    def forecast(self, method: str, work: float) -> float:
        """The seconds of this work. Until a second of it has been seen, they are mostly nominal."""
        seconds, done = self._timings.get(method, (0.0, 0.0))
        return work * (seconds + 0.5) / (done + 0.5)

    def affords(self, method: str, work: float, closing: float) -> bool:
        """Whether a step of this work would end in time, and leave room for the `closing` work."""
        limit = self.limits["seconds"]
        if not limit or self.steps <= self.least:
            return True
        reserve = min(max(0.0, closing - OVERRUN * limit), limit / 2)
        return self.seconds + self.forecast(method, work) + reserve <= 1.03 * limit

    def left_to_estimate(self) -> float:
        """The seconds that an error estimate may take from now."""
        limit = self.limits["seconds"]
        return max(1.0, (1 + OVERRUN) * limit - self.elapsed) if limit else math.inf

    def after(self, seconds: float) -> Callable[[], bool]:
        """Says whether so long has passed, or a signal has come."""
        deadline = self.elapsed + seconds
        return lambda: self.elapsed > deadline or self.interrupted()

    def counts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("steps", "seconds", "exits", "batches")}

    def state_dict(self) -> dict[str, Any]:
        return self.counts() | {"laps": self._timings}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        vars(self).update({name: saved[name] for name in self.counts()})
        self._timings = dict(saved["laps"])


def monotonic() -> float:
    """The clock of Lightning's own callbacks."""
    return time.monotonic()
