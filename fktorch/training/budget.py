"""How much of a run's steps, seconds or exits is spent."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fktorch.errors import check_count, check_positive
from fktorch.processes import parallel

#: Ranks compare clocks about this often, in seconds, since all must wait for the slowest to do so.
_MEETING = 0.25


class Budget:
    """Limits, of which the first that is reached ends the run. Every rank sees the same figures.

    Attributes:
        prelude: The part of `seconds` that trial fits took before the first step.
        shared: Whether the ranks met after the last step. Clock and exits move on only then.
        shared_steps: The steps taken when they last met.
    """

    def __init__(self, steps: int | None, seconds: float | None, exits: int | None) -> None:
        self.limits: dict[str, float | None] = {
            "steps": None if steps is None else check_count("steps", steps),
            "seconds": None if seconds is None else check_positive("seconds", seconds),
            "exits": None if exits is None else check_count("exits", exits),
        }
        self.steps, self.seconds, self.exits = 0, 0.0, 0
        self.prelude, self.shared = 0.0, False
        self._origin, self._unshared_exits = 0.0, 0
        self.shared_steps = self._meeting = 0

    @property
    def limited(self) -> bool:
        return any(self.limits.values())

    @property
    def progress(self) -> float:
        """The share spent, from 0 to 1. It is 0 before the first step, and without a limit."""
        if not self.steps:
            return 0.0
        shares = [0.0]
        for name, limit in self.limits.items():
            # The rate's schedule must fit into the time that the trials left.
            start = self.prelude if name == "seconds" else 0
            if limit:
                spent = getattr(self, name)
                shares.append(1.0 if spent >= limit else (spent - start) / (limit - start))
        return max(shares)

    def start(self) -> None:
        self.seconds = max(self.seconds, self.prelude)
        self._origin, self.shared_steps = time.perf_counter() - self.seconds, self.steps

    def count(self, exits: int) -> None:
        """Record one step."""
        self.steps += 1
        self._unshared_exits += exits
        self.shared = self.steps >= self._meeting or self.steps == self.limits["steps"]
        if not self.shared:
            return
        clock = time.perf_counter() - self._origin
        clocks, counts = parallel.gather_numbers(clock, self._unshared_exits)
        taken, lap = self.steps - self.shared_steps, max(clocks[0] - self.seconds, 1e-9)
        self.seconds, self.exits, self._unshared_exits = clocks[0], self.exits + int(sum(counts)), 0
        self.shared_steps = self._meeting = self.steps
        # Exits set the rate, which must not depend on the machine's speed.
        if parallel.world_size() > 1 and not self.limits["exits"]:
            wait = min(_MEETING, (self.limits["seconds"] or 60) / 100)
            # A round number of steps, at which the ranks are likely to meet for their weights too.
            gap = 2 ** round(math.log2(max(1.0, taken * min(2.0, wait / lap))))
            self._meeting += gap - self.steps % gap

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock, for validation and saving."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self._origin += time.perf_counter() - started

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "seconds": self.seconds, "exits": self.exits}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.steps, self.seconds, self.exits = saved["steps"], saved["seconds"], saved["exits"]
