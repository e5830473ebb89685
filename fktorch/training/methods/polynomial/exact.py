"""Polynomials where a small misfit would prove nothing, but none at all does."""

import math

from fktorch.models.chebyshev import count_terms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.training.methods.polynomial.method import ByCollocation
from fktorch.training.rows import Collocation
from fktorch.training.stage import Notes, Stage
from fktorch.walks.cubature import Cubature
from fktorch.walks.tail_states import tail_sampler

#: The most terms that are tried, and the relative residual that is only rounding.
_MOST_TERMS, _EXACT = 800, 1e-7


class IfExact(ByCollocation):
    """A stage counts only if it solves the equation to rounding, in the walkers' tails too."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed, Cubature())
        self.degrees = [n for n in self.degrees if count_terms(self._width, n) <= _MOST_TERMS]

    def build(self, value: Value, notes: Notes) -> Stage:
        stage = super().build(value, notes)
        tails = tail_sampler(self.problem.scaled)
        if tails and isinstance(stage.rows, Collocation):
            stage.rows = Collocation(tails, stage.rows.batch, stage.rows.boundary, self.seed)
        return stage

    def estimate(self, stage: Stage) -> ErrorEstimate:
        estimate = super().estimate(stage)
        return estimate if self.enough(stage) else ErrorEstimate(math.inf, 0.0, math.inf)

    def enough(self, stage: Stage) -> bool:
        return stage.notes["misfit"] < _EXACT
