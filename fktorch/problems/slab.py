"""The part of a problem that lies in one slab of time, as a problem of its own."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from torch import Tensor

from fktorch.problems.fields import Composite
from fktorch.problems.problem import Problem, assembled
from fktorch.problems.statement import Statement


def slab_of(
    problem: Problem, begin: float, end: float, start: Callable[[Tensor], Tensor] | None
) -> Problem:
    """Its clock reads 0 at `begin`. `start` gives u then at positions [N, d], unless that is 0."""
    later = problem.map(lambda field: field.delayed(begin))
    parts: dict[str, Any] = {part.name: getattr(later, part.name) for part in fields(Statement)}
    parts |= {"horizon": end - begin, "exact": None}
    if start is not None:
        parts["initial"] = Composite("time: initial", problem.dim, lambda x, **_: start(x), [], "X")
    return assembled(parts)
