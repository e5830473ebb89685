"""How much of a run's steps, seconds or exits is spent."""

import bisect
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fktorch.errors import check_count, check_positive
from fktorch.processes import parallel

#: Ranks compare clocks about this often, in seconds, since all must wait for the slowest to do so.
_MEETING = 0.25
#: With a tolerance the rate falls to 0 at each of these shares of the budget, to be checked there.
CYCLES = (1 / 243, 1 / 81, 1 / 27, 1 / 9, 1 / 3, 1.0)


class Budget:
    """Limits, of which the first that is reached ends the run. Every rank sees the same figures.

    Attributes:
        prelude: The part of `seconds` that trial fits took before the first step.
        shared: Whether the ranks met after the last step. Clock and exits move on only then.
        batches: The steps of all ranks together when they last met. `steps` is then rank 0's.
        uncoupled: Whether there are several ranks, whose steps need no exchange.
    """

    def __init__(self, steps: int | None, seconds: float | None, exits: int | None) -> None:
        self.limits: dict[str, float | None] = {
            "steps": None if steps is None else check_count("steps", steps),
            "seconds": None if seconds is None else check_positive("seconds", seconds),
            "exits": None if exits is None else check_count("exits", exits),
        }
        self.steps, self.seconds, self.exits, self.batches = 0, 0.0, 0, 0
        self.prelude, self.shared, self.uncoupled = 0.0, False, False
        #: The step by which an update expects to have gained all that it can.
        self.enough: int | None = None
        self.cycles: tuple[float, ...] = (1.0,)
        #: Says whether a signal has asked the run to end.
        self.interrupted: Callable[[], bool] = bool
        self._born = time.perf_counter()
        self._origin, self._unshared_exits = 0.0, 0
        self._before, self._met_at, self._meeting = 0, 0, 0.0

    @property
    def limited(self) -> bool:
        return any(self.limits.values())

    @property
    def progress(self) -> float:
        """The share spent, from 0 to 1. It is 0 before the first step, and without a limit."""
        if not self.steps:
            return 0.0
        enough = None if self.limits["steps"] else self.enough
        shares = [min(1.0, self.steps / enough) if enough else 0.0]
        for name, limit in self.limits.items():
            # The rate's schedule must fit into the time that the trials left.
            start = self.prelude if name == "seconds" else 0
            if limit:
                spent = getattr(self, name)
                shares.append(1.0 if spent >= limit else (spent - start) / (limit - start))
        return max(shares)

    @property
    def elapsed(self) -> float:
        """The seconds spent so far, with those of validation and saving."""
        return time.perf_counter() - self._born

    @property
    def cycle(self) -> int:
        """How many cycles are complete."""
        return bisect.bisect_right(self.cycles, self.progress)

    @property
    def left_of_cycle(self) -> float:
        cycle = min(self.cycle, len(self.cycles) - 1)
        begin, end = (0.0, *self.cycles)[cycle : cycle + 2]
        return (end - self.progress) / (end - begin)

    @property
    def own_pace(self) -> bool:
        """Whether ranks step as fast as each can. With only the clock to go by, none need wait."""
        return self.uncoupled and not (self.limits["steps"] or self.limits["exits"])

    def start(self) -> None:
        self.seconds = max(self.seconds, self.prelude)
        self._origin, self._met_at = time.perf_counter() - self.seconds, self.steps
        self._born, self._meeting = self._origin, 0.0

    def count(self, exits: int) -> None:
        """Record one step."""
        self._before, self.steps = self.steps, self.steps + 1
        self._unshared_exits += exits
        clock = time.perf_counter() - self._origin
        self.shared = (clock if self.own_pace else self.steps) >= self._meeting
        self.shared |= self.steps == self.limits["steps"]
        if self.shared:
            self._meet(clock)

    def passed(self, period: int) -> bool:
        """Whether the last step was the first or ended a `period`; the same on every rank."""
        if self.own_pace and not self.shared:
            return False
        return not self._before or self.steps // period > self._before // period

    def _meet(self, clock: float) -> None:
        own = self.steps - self._met_at
        clocks, taken, exits = parallel.gather_numbers(clock, own, self._unshared_exits)
        lap, self.seconds = max(clocks[0] - self.seconds, 1e-9), clocks[0]
        self.exits, self._unshared_exits = self.exits + int(sum(exits)), 0
        self.batches += int(sum(taken))
        if self.own_pace:
            self._before = self._met_at
        self.steps = self._met_at = self._met_at + int(taken[0])
        wait = min(_MEETING, (self.limits["seconds"] or 60) / 100)
        if self.own_pace:
            self._meeting = time.perf_counter() - self._origin + wait
        # Exits set the rate, which must not depend on the machine's speed.
        elif parallel.world_size() > 1 and not self.limits["exits"]:
            # A round number of steps, at which the ranks are likely to meet for their weights too.
            gap = 2 ** round(math.log2(max(1.0, own * min(2.0, wait / lap))))
            self._meeting = self.steps + gap - self.steps % gap

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock, for validation and saving."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self._origin += time.perf_counter() - started

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("steps", "seconds", "exits", "batches")}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.steps, self.seconds, self.exits = saved["steps"], saved["seconds"], saved["exits"]
        self.batches = saved.get("batches", self.steps * parallel.world_size())
