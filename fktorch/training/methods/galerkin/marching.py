"""Marches through time on polytopes."""

import math

from fktorch.errors import InputError
from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.knots import BRACKET
from fktorch.problems.laws import laws_of
from fktorch.problems.problem import Problem
from fktorch.training.methods.galerkin.slabs import FRESH, SlabFit, SlabRows, first_slab
from fktorch.training.methods.marching.method import March, Marching
from fktorch.training.stage import Notes, Stage

#: By dimension, the most by which the tolerance falls from one march to the next.
_STRIDES = (30.0, 8.0, 3.0)
#: The data's range stands for u's variation for this share of the time, and later by this share.
_EARLY = 0.03
#: A law is averaged over so many times the allowed error, so that Newton's method can follow it.
_SMOOTHING = 2.0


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
        width = laws_of(scaled).width
        # A march that got stuck may have seen any size.
        expected = old["allowance"]["expected"] if old else [[_EARLY, width], [1.0, _EARLY * width]]
        if old and not old["stuck"] and old["allowance"]["peak"]:
            expected = old["allowance"]["seen"]
        slab = old["first"] | FRESH if "first" in old else first_slab(scaled)
        taming = [_SMOOTHING * tolerance * expected[0][1], *old.get("range", (math.inf, -math.inf))]
        return {"allowance": {"expected": expected}, "slab": slab, "taming": taming}

    def build(self, value: Value, notes: Notes) -> Stage:
        rows = SlabRows(self.problem.scaled, notes)
        return March(SlabFit(value, self.problem.scaled, rows, notes), rows, math.inf, 0.1, notes)

    def floor(self) -> float:
        scaled = self.problem.scaled
        # A jump in the data is placed only to `BRACKET`, which counts against the shortest pulse.
        jumps = scaled.survey.breaks[scaled.dim]
        shortest = float(jumps.diff().min()) if len(jumps) > 1 else 0.1
        return max(body_of(scaled).blur, BRACKET / shortest * bool(len(jumps)))

    def doubt(self, stage: Stage, gap: float) -> str | None:
        scaled, (low, high) = self.problem.scaled, stage.notes["range"]
        laws = laws_of(scaled)
        width = max(high, laws.high) - min(low, laws.low)
        room = max(30 * gap, max(3 * stage.notes["tolerance"], 0.02) * width)
        if (left := laws.left(low + room, high - room)) is not None:
            edge = left.low if low + room < left.low else left.high
            raise InputError(
                f"{left.name} has no sound value beyond u = {edge:.6g}, but the solution goes on "
                f"to {low if edge == left.low else high:.6g}"
            )
        if body_of(scaled).incomplete:
            return "a curved shape or layer is too thin for its polytopes to follow"
        return None
