"""A system's error, from that of each of its unknowns."""

import math
from collections.abc import Sequence

from fktorch.models.estimate import ErrorEstimate
from fktorch.problems.system.system import System


def combined(
    system: System, errors: Sequence[float], doubt: str | None, note: str, margin: float = 4.0
) -> ErrorEstimate:
    """`errors` [m] are relative ones, of the unknown of each component. Each unknown counts alike."""
    each = [errors[unknown.components[0]] for unknown in system.unknowns]
    value = math.hypot(*each) / len(each) ** 0.5
    return ErrorEstimate(value, 0.0, max(margin * value, *each), doubt, note, True, each=each)
