"""A system's error, from that of each of its unknowns."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from fktorch.estimators.systems.balance import by_unknown
from fktorch.models.estimate import ErrorEstimate
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import system_of
from fktorch.problems.system.system import System

#: An unknown that is all but 0 is measured by this share of its natural size.
FLOOR = 1e-4


def combined(
    system: System,
    errors: Sequence[float],
    sizes: Sequence[float],
    doubt: str | None,
    note: str,
    margin: float = 4.0,
) -> ErrorEstimate:
    """Each unknown counts alike. `errors` [m] are shares of each component's unknown's `sizes`."""
    each, own = ([given[u.components[0]] for u in system.unknowns] for given in (errors, sizes))
    value = math.hypot(*each) / len(each) ** 0.5
    return ErrorEstimate(
        value, 0.0, max(margin * value, *each), doubt, note, True, each=each, sizes=own
    )


def of_each_unknown(
    scaled: ScaledProblem, values: Tensor, estimate: ErrorEstimate
) -> dict[str, Any]:
    """What a summary says of them, from their `values` [N, m] at even states."""
    system = system_of(scaled)
    names, firsts = zip(*((u.name, u.components[0]) for u in system.unknowns), strict=True)
    sizes, variations = (
        by_unknown(system, v)[list(firsts)] for v in (values.square().mean(0), values.var(0))
    )
    each = sizes.new_tensor(estimate.each or [estimate.value] * len(names))
    # One that is constant to rounding has no variation to miss.
    shares = (each * sizes / variations).where((variations > 1e-9 * sizes) & (each > 1e-7), each)
    found = {"estimated_errors": each, "sizes": sizes.new_tensor(estimate.sizes or sizes.tolist())}
    varied = {"estimated_error_of_variation": float(shares.square().mean().sqrt())}
    named = {key: dict(zip(names, own.tolist(), strict=True)) for key, own in found.items()}
    return named | ({} if scaled.support.at_points else varied)
