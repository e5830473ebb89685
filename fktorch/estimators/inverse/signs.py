"""Which unknowns must be positive, and so are sought by their logarithms."""

import warnings
from contextlib import suppress

from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.formulas.tables.profile import Profile
from fktorch.problems.inverse.inference import Sought
from fktorch.problems.problem import Problem, with_estimates
from fktorch.problems.sampled_terms import SampledTerms
from fktorch.problems.sketch import Sketch


def must_be_positive(problem: Problem, sought: Sought) -> bool:
    """Whether a value just below 0 is refused, as a conductivity is, or turns an equation round.

    One whose sign plays no part, as a volatility's does not, is taken to be positive too.
    """
    inference = problem.inference
    assert inference is not None
    usual = {each.name: inference.guessed(each) for each in inference.sought}
    own = usual[sought.name]
    values = own.spline.coefficients if isinstance(own, Profile) else inference.low.new_tensor(own)
    if values.median() <= 0:
        return False

    def times(factor: float) -> Problem | None:
        changed = own.having(factor * values) if isinstance(own, Profile) else factor * own
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            return with_estimates(problem, usual | {sought.name: changed})
        return None

    other = times(-1e-4)
    if other is None:
        return True
    opposite, larger = times(-1), times(1.01)
    if opposite and larger and _are_alike(problem, opposite) and not _are_alike(problem, larger):
        return True
    if problem.system is None or other.system is None:  # Only a sound equation has a short form.
        return (problem.system is None) != (other.system is None)
    ours, theirs = (_leading_slopes(each) for each in (problem, other))
    return any(bool((ours[key] * theirs[key] < 0).all()) for key in ours.keys() & theirs.keys())


def _leading_slopes(problem: Problem) -> dict[object, Tensor]:
    """Those of the equations in their highest derivatives, in space from the second order on."""
    sketch = Sketch(problem.scaled)
    system, slopes = sketch.system, sketch.slopes(sketch.system.inside, sketch.inside)[1]
    return {
        (row, key): slope
        for (row, key), slope in slopes.items()
        if len(key.axes) == system.orders[key.component] > 1
        or key.time == system.time_orders[key.component] > 0
    }


def _are_alike(one: Problem, other: Problem) -> bool:
    def jets(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        return {key: 0.7 + 0.1 * (points[:, 0] + hash(key) % 7).cos() for key in wanted}

    ours, theirs = (SampledTerms(each.scaled)(jets) for each in (one, other))
    return ours.shape == theirs.shape and ours.allclose(theirs, 1e-9, 0, equal_nan=True)
