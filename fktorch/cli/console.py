"""Messages on standard error, and the exit code for each way that a command can end."""

import functools
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fktorch.errors import AccuracyWarning, InputError, TrainingError, is_out_of_memory
from fktorch.processes.signals import Watchdog

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 128 + signal.SIGINT, 141
#: The library's messages name these options as Python's arguments.
_OPTIONS = re.compile("`(resume|overwrite|seconds|steps|exits|control)`")


def rank() -> int:
    """This process's rank; before the ranks have met, the one that its launcher gave it."""
    parallel = sys.modules.get("fktorch.processes.parallel")  # not imported here, as it needs torch
    if parallel is not None and parallel.world_size() > 1:
        return parallel.rank()
    given = os.environ.get("RANK") or os.environ.get("LOCAL_RANK", "")
    return int(given) if given.isdecimal() and "LOCAL_RANK" in os.environ else 0


def say(line: str) -> None:
    """Print a message, once however many processes there are."""
    if rank() == 0:
        _print(line)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with its warnings and expected failures as plain lines."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            # Windows gives a file or a pipe an encoding that lacks most of users' names.
            if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
                sys.stdout.reconfigure(encoding="utf-8")
            with _plain_warnings():
                command(**options)
            sys.stdout.flush()
        except KeyboardInterrupt:
            raise SystemExit(INTERRUPTED) from None
        except BrokenPipeError:
            _drop_unwritable_output()
            raise SystemExit(CLOSED_PIPE) from None
        except (InputError, TrainingError, OSError) as error:
            _drop_unwritable_output()
            # Every rank speaks, as only one of them may have met the fault.
            if not getattr(error, "relayed", False):
                _fail(_explained(error))
            raise SystemExit(BAD_INPUT) from None
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            _fail("there is not enough memory; allow more, or give a smaller task")
            raise SystemExit(BAD_INPUT) from None

    return run


@contextmanager
def stoppable(checkpoint: Path, overwrite: bool) -> Iterator[None]:
    """For a run that a signal may end. It then says how to go on, if it has saved anything."""

    def stamp() -> int | None:
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else None

    replaced = stamp() if overwrite else None

    def last_words() -> None:
        if stamp() not in (None, replaced):
            say(f"stopped early; continue from {checkpoint} with --resume")

    try:
        with Watchdog(last_words):
            yield
    except SystemExit as stop:
        last_words()
        raise SystemExit(stop.code or 128 + signal.SIGTERM) from None


def _fail(cause: str) -> None:
    _print(f"error on rank {rank()}: {cause}" if rank() else f"error: {cause}")


def _explained(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    name = error.filename2 or error.filename
    return f"{name}: {error.strerror}" if name else error.strerror


def _print(line: str) -> None:
    line = _OPTIONS.sub(r"--\1", line)
    # Messages quote users' files, whose control characters must not reach the terminal.
    shown = (c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in line)
    print("".join(shown), file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, AccuracyWarning):
            usual(message, category, *where, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = show
        yield


def _drop_unwritable_output() -> None:
    """Otherwise Python tries to write it again on exit, and complains."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
