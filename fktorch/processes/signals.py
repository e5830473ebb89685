"""Turn SIGTERM and SIGINT into an exit with 128 + signal, at a moment when no work is lost."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def interactive() -> bool:
    """Whether this is a prompt or a notebook, rather than a script."""
    return hasattr(sys, "ps1") or "ipykernel" in sys.modules


class Signals:
    """A context in which a signal raises SystemExit, or with `deferred` is only noted.

    A noted signal takes effect at `check`, or at the end. A later Ctrl-C does not wait.
    """

    def __init__(self, deferred: bool = False) -> None:
        self.received = 0
        self._deferred, self._when = deferred, 0.0
        self._usual: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                # A handler that was not set from Python could not be put back.
                if signal.getsignal(number) is not None:
                    self._usual[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, handler)
        if self.received == signal.SIGINT and interactive():
            raise KeyboardInterrupt from None
        # A scheduler signals every rank, so the loss of the others is then no news.
        if error is None or isinstance(error, ConnectionError):
            self.check()

    def check(self) -> None:
        if self.received:
            raise SystemExit(128 + self.received)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For work that has nothing to save, and that no other rank takes part in."""
        deferred, self._deferred = self._deferred, False
        try:
            self.check()
            yield
        finally:
            self._deferred = deferred

    def _handle(self, number: int, frame: Any) -> None:
        if not self.received:
            self.received, self._when = number, time.monotonic()
            urgent = not self._deferred
        else:
            # Launchers such as `timeout` send one signal twice, to the process and to its group.
            again = time.monotonic() - self._when > 1
            urgent = again and (number == signal.SIGINT or not self._deferred)
        if urgent:
            self.check()
