"""What fktorch raises and warns with."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

_WITHIN = ("fktorch", "torch", "lightning", "contextlib", "functools")


class InputError(ValueError):
    """A problem, file or option that cannot be used. The message names the cause."""


class TrainingError(RuntimeError):
    """Training diverged or could not save its work."""


class NoSolutionError(TrainingError):
    """The solution ceases to exist before the forcing has its full strength."""


class AccuracyWarning(UserWarning):
    """A result is less reliable than it looks."""


def warn(message: str) -> None:
    """An `AccuracyWarning` that points at the user's line, however deep within this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _WITHIN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a RuntimeError for it."""
    signs = ("allocate memory", "bad_alloc", "out of memory", "can't start new thread")
    said = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return isinstance(error, MemoryError) or (said and not isinstance(error, TrainingError))


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """For work that a run can do without, if memory is short."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        warn(f"there was not enough memory for {what}")


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    value = plain(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    value = plain(value)
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def counted(count: int, thing: str) -> str:
    """Such as "1 edge" or "3 edges", for a message."""
    return f"{count} {thing}{'' if count == 1 else 's'}"


def plain(value: Any) -> Any:
    """A number of NumPy's or torch's as one of Python's."""
    return value.item() if getattr(value, "ndim", None) == 0 else value
