"""What `normalize` says."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from fktorch.errors import InputError, plain
from fktorch.problems.fields import fixed
from fktorch.problems.parameters import Variables


def read_normalize(given: Any, variables: Variables) -> tuple[str, float] | None:
    """Its one key, "mean" or "integral", and that key's value."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or list(given) not in (["mean"], ["integral"]):
        raise InputError("normalize must have one key, as in {mean: 0} or {integral: 1}")
    ((kind, value),) = given.items()
    value = plain(fixed(f"normalize: {kind}", value, variables))
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"normalize: {kind} must be a finite number, not {value!r:.40}")
    return kind, float(value)
