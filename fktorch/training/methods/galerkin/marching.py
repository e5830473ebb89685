"""Marches through time on polytopes."""

import math

from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.knots import BRACKET
from fktorch.problems.laws import laws_of
from fktorch.problems.problem import Problem
from fktorch.problems.scales import growth_rate
from fktorch.training.methods.galerkin.slab_plans import FRESH, first_plan
from fktorch.training.methods.galerkin.slabs import SlabFit, SlabRows
from fktorch.training.methods.marching.method import March, Marching
from fktorch.training.stage import Notes, Stage

#: By dimension, the most by which the tolerance falls from one march to the next.
_STRIDES = (30.0, 8.0, 3.0)
#: The data's range stands for u's variation for this share of the time, and later by this share.
_EARLY = 0.03
#: A law is averaged over so many times the allowed error, so that Newton's method can follow it.
_SMOOTHING = 2.0
#: u has left a formula's range if it lies so many times its error beyond it.
_BEYOND = 30.0


class GalerkinMarch(Marching):
    """Each march starts on the polytopes on which the last one did."""

    name = "galerkin"

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self.stride = _STRIDES[problem.dim - 1]

    def label(self) -> str:
        return "polytopes in slabs of time, by the discontinuous Galerkin method"

    def opening(self, tolerance: float, last: Stage | None) -> Notes:
        scaled, old = self.problem.scaled, last.notes if last else {}
        laws = laws_of(scaled)
        width = _EARLY * scaled.focus.spread if scaled.focus else laws.width
        expected = [[_EARLY, width], [1.0, _EARLY * width]]
        if old:  # A march that got stuck may have seen any size.
            whole = old["history"][-1]["reached"] == 1 and old["allowance"]["peak"]
            expected = old["allowance"]["seen" if whole else "expected"]
        return {
            "allowance": {"expected": expected, "growth": growth_rate(scaled)},
            "plan": old["first"] | FRESH if "first" in old else first_plan(scaled),
            "taming": [_SMOOTHING * tolerance * expected[0][1], old.get("reached", laws.given)],
            "reached": laws.given,
        }

    def build(self, value: Value, notes: Notes) -> Stage:
        rows = SlabRows(self.problem.scaled, notes)
        return March(SlabFit(value, self.problem.scaled, rows, notes), rows, math.inf, 0.1, notes)

    def floor(self) -> float:
        scaled = self.problem.scaled
        # A jump in the data is placed only to `BRACKET`, which counts against the shortest pulse.
        jumps = scaled.survey.breaks[scaled.dim]
        shortest = float(jumps.diff().min()) if len(jumps) > 1 else 0.1
        return max(body_of(scaled).blur, BRACKET / shortest * bool(len(jumps)))

    def check(self, stage: Stage, gap: float) -> None:
        reached = stage.notes["reached"]
        width = float(reached[:, 1].max() - reached[:, 0].min())
        room = max(_BEYOND * gap, _BEYOND * stage.notes["tolerance"] * width / 10, 1e-3 * width)
        laws_of(self.problem.scaled).check(reached, room, "the solution goes on to")

    def doubt(self) -> str | None:
        thin = body_of(self.problem.scaled).incomplete
        return "a curved shape or layer is too thin for its polytopes to follow" if thin else None
