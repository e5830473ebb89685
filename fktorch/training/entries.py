"""What a summary says of an error estimate, and of tables that were read beyond their range."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.levelled import levelled
from fktorch.formulas.symbolic.nodes import Jet, jet
from fktorch.measures.formulas import Evaluator
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.table_ranges import beyond_tables
from fktorch.randomness import make_generator
from fktorch.training.methods.assessment import may_resonate
from fktorch.training.methods.systems.estimates import of_each_unknown


def entries(problem: Problem, value: Value, estimate: ErrorEstimate) -> dict[str, Any]:
    """What a summary says of an estimate."""
    found: dict[str, Any] = {"estimate_note": estimate.note, "estimate_doubt": estimate.doubt}
    if not math.isfinite(estimate.high):
        return {name: entry for name, entry in found.items() if entry}
    large = max(2 * estimate.value, estimate.high) > 0.1
    found |= {
        "estimate_by_fit": estimate.by_fit,
        "may_lack_solution": large and may_resonate(problem),
    }
    support = problem.scaled.support
    with torch.no_grad():
        u = value(support.sample(2048, make_generator(0, "variation")))
    size, variation = float(u.square().mean().sqrt()), float(u.std())
    if problem.system is not None:
        found |= of_each_unknown(problem.scaled, u.view(len(u), -1), estimate)
    elif variation > 1e-9 * size and not support.at_points:
        found["estimated_error_of_variation"] = estimate.value * size / variation
    if problem.ranges and problem.system is None:  # A member may be far smaller, and as far off.
        found["size"] = size
    error = {
        "estimated_error": estimate.value,
        "estimated_error_interval": [estimate.low, estimate.high],
    }
    return error | {name: entry for name, entry in found.items() if entry}


def cautions(problem: Problem, value: Value) -> dict[str, list[str]]:
    read = Evaluator(levelled(problem.scaled, value), problem.scaled.frame)

    def jets(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        return dict(zip(wanted, read([jet(*key) for key in wanted], points).T, strict=True))

    message = declared(value.model).reached == 1 and beyond_tables(problem.scaled, jets)
    return {"cautions": [message]} if message else {}
