"""Turn SIGTERM and SIGINT into an exit with 128 + signal, at a moment when no work is lost."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

#: Seconds that the process gets to end by itself.
_PATIENCE = 2.5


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
                handler = signal.getsignal(number)
                if handler is not None:
                    self._usual[number] = handler
        self.listen()
        return self

    def listen(self) -> None:
        for number in self._usual:
            signal.signal(number, self._handle)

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


class Watchdog:
    """A context that ends the process soon after a signal, unless it holds work that is `unsaved`.

    Python hears of a signal only between operations, and one factorisation can take many seconds.
    It is for the command alone, since it gives a script no chance to clean up.
    """

    unsaved: ClassVar[bool] = False

    def __init__(self, last_words: Callable[[], None]) -> None:
        self._last_words, self._over = last_words, threading.Event()
        self._usual: int | None = None

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            listener, self._speaker = socket.socketpair()
            self._speaker.setblocking(False)
            self._usual, Watchdog.unsaved = signal.set_wakeup_fd(self._speaker.fileno()), False
            threading.Thread(target=self._watch, args=(listener,), daemon=True).start()

    def __exit__(self, *_: Any) -> None:
        if self._usual is not None:
            self._over.set()
            signal.set_wakeup_fd(self._usual)
            self._speaker.close()

    def _watch(self, listener: socket.socket) -> None:
        with listener:
            while (heard := listener.recv(1)) and heard[0] not in (signal.SIGTERM, signal.SIGINT):
                pass
        pause = _PATIENCE
        while heard and not self._over.wait(pause):
            if not Watchdog.unsaved:
                self._last_words()
                os._exit(128 + heard[0])
            pause = 0.1
