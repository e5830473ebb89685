"""Times at which u changes at once: exercise, monitoring, coupons, dividends and averaging."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError, check_positive
from fktorch.problems.fields import Field, fixed
from fktorch.problems.parameters import Variables

MAX_DATES = 10_000
#: Times that differ by less than this share of the horizon are the same.
SAME = 1e-9
_KEYS = ("at", "every", "u", "move")


class Dates(NamedTuple):
    """One entry of `dates`. At each of its `times`, u(x) becomes `value` of u(`move`(x))."""

    times: list[float]
    value: Field | None
    move: Field | None

    def holds(self, t: Tensor, horizon: float) -> Tensor:
        """[N] whether each of these times is one of its own."""
        own = t.new_tensor(self.times)
        nearest = torch.searchsorted(own, t - SAME * horizon).clamp_max(len(own) - 1)
        return (own[nearest] - t).abs() <= SAME * horizon

    def describe(self) -> dict[str, Any]:
        fields = {"u": self.value, "move": self.move}
        return {"at": self.times} | {key: own.describe() for key, own in fields.items() if own}


def read_dates(given: Any, dim: int, horizon: float | None, variables: Variables) -> list[Dates]:
    found = []
    for label, entry in entries_of("dates", given, _KEYS):
        if horizon is None:
            raise InputError("dates need `time`; add it, or use `obstacle` to stop at any time")
        if entry.get("u") is None and entry.get("move") is None:
            raise InputError(f"{label} changes nothing; give `u`, `move` or both")
        value, move = (
            None if entry.get(key) is None else Field(f"{label}: {key}", entry[key], dim, *rest)
            for key, *rest in (("u", (*variables, "u")), ("move", variables, [(dim,)]))
        )
        found.append(Dates(_times(label, entry, horizon, variables), value, move))
    return found


def entries_of(key: str, given: Any, keys: tuple[str, ...]) -> list[tuple[str, Mapping[str, Any]]]:
    """One mapping with these keys, or a list of them, each with its label."""
    several = isinstance(given, list | tuple)
    entries = given if several else ([given] if given is not None else [])
    found = [(f"{key}[{n}]" if several else key, entry) for n, entry in enumerate(entries)]
    for label, entry in found:
        if not isinstance(entry, Mapping) or not set(entry) <= set(keys):
            raise InputError(f"{label} must be a mapping with keys among {', '.join(keys)}")
    return found


def _times(label: str, entry: Mapping[str, Any], horizon: float, variables: Variables) -> list:
    at: Any = entry.get("at")
    every = entry.get("every")
    if (at is None) == (every is None):
        raise InputError(f"{label} needs either `at` or `every`, but not both")
    if every is not None:
        step = check_positive(f"{label}: every", fixed(f"{label}: every", every, variables))
        # A step that was typed with a few digits, as 0.3333 for a third, still meets the horizon.
        count = round(horizon / step) if horizon / step < 2 * MAX_DATES else MAX_DATES + 1
        exact = abs(count * step - horizon) < min(2e-4 * horizon, 0.02 * step)
        count, step = (
            (count, horizon / count) if exact else (count - (count * step > horizon), step)
        )
        times = [step * n for n in range(1, max(count, 1) + 1)]
    else:
        at = fixed(f"{label}: at", at.tolist() if hasattr(at, "tolist") else at, variables)
        times = list(at) if isinstance(at, list | tuple) else [at]
    if not 0 < len(times) <= MAX_DATES:
        raise InputError(f"{label} must have from 1 to the limit of {MAX_DATES:,} dates")
    for time in times:
        if isinstance(time, bool) or not isinstance(time, int | float) or math.isnan(time):
            raise InputError(f"{label}: at must list times, not {time!r:.40}")
        if not 0 <= time <= horizon * (1 + SAME):
            place = "before 0" if time < 0 else f"beyond the horizon, {horizon:g}"
            raise InputError(
                f"{label}: the date {time:g} lies {place}. Like t, a date counts from the initial "
                "value, so for an option it is the time to expiry"
            )
    times = sorted(min(float(f"{time:.13g}"), horizon) for time in times)
    if any(b - a <= SAME * horizon for a, b in pairwise(times)):
        raise InputError(f"{label}: at has a date twice; keep one")
    return times
