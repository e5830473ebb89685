"""How much of a run's steps, seconds or exits is spent."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fktorch import parallel
from fktorch.errors import check_count, check_positive


class Budget:
    """Limits, of which the first that is reached ends the run. Every rank sees the same figures."""

    def __init__(self, steps: int | None, seconds: float | None, exits: int | None) -> None:
        self.limits: dict[str, float | None] = {
            "steps": None if steps is None else check_count("steps", steps),
            "seconds": None if seconds is None else check_positive("seconds", seconds),
            "exits": None if exits is None else check_count("exits", exits),
        }
        self.steps, self.seconds, self.exits = 0, 0.0, 0
        self._origin, self._unshared_exits = 0.0, 0

    @property
    def limited(self) -> bool:
        return any(self.limits.values())

    @property
    def progress(self) -> float:
        """The share spent, from 0 to 1; always 0 without a limit."""
        shares = [getattr(self, name) / limit for name, limit in self.limits.items() if limit]
        return min(1.0, max(shares, default=0.0))

    def start(self) -> None:
        self._origin = time.perf_counter() - self.seconds

    def count(self, exits: int, share: bool) -> None:
        """Record one step. Clock and exits move on only with `share`, when the ranks compare them."""
        self.steps += 1
        self._unshared_exits += exits
        if share:
            clocks, counts = zip(
                *parallel.gather((time.perf_counter() - self._origin, self._unshared_exits)),
                strict=True,
            )
            self.seconds, self.exits, self._unshared_exits = clocks[0], self.exits + sum(counts), 0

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
