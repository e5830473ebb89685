"""Marches of a system through time, on polytopes or on sines and cosines."""

import functools
import math

from fktorch.estimators.systems.balance import by_unknown, floored
from fktorch.estimators.systems.cell_space import CellSpace
from fktorch.estimators.systems.fourier_space import MOST_POINTS, FourierSpace
from fktorch.estimators.systems.refinement import first_cells, first_degree
from fktorch.estimators.systems.space import Plan, Space
from fktorch.geometry.box import Box
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.slabs import Slabs
from fktorch.models.value import Value
from fktorch.problems.body import Body, body_of
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import sketch_of
from fktorch.randomness import make_generator
from fktorch.training.methods.marching.comparison import Comparison, compare, readings
from fktorch.training.methods.marching.method import March, Marching
from fktorch.training.methods.systems.estimates import FLOOR, combined
from fktorch.training.methods.systems.slab_fit import SpaceRows, SystemSlabs, initial_values
from fktorch.training.stage import Notes, Stage

#: Each march on an unbounded domain looks this much further, so that its gap shows the window too.
_WIDENING = 1.25
#: Sines and cosines suit a start whose highest waves fall below this on the finest grid.
_SMOOTH = 1e-5
_MANY_STEPS, _FINE = 60, 1e-4
#: The least share of the tolerance that errors in space are held to.
_LEAST_SHARE = 1e-3
#: In one, two and three dimensions, the most by which a march divides the last one's tolerance.
_STRIDES = 30.0, 10.0, 6.0
#: The least and the most degree in time.
_LEAST_DEGREE, _MOST_DEGREE = 4, 8
#: In one, two and three dimensions, the tolerances below each of which that degree rises by two.
_HIGHER_BELOW = (1e-4, 1e-7), (1e-5, 0), (1e-8, 0)
#: As shares of the horizon, the first march's first step, and the longest first step of any.
_FIRST_SPAN, _LONGEST_SPAN = 0.02, 0.25
#: Errors in space are held to so many times the share of its tolerance that the last march used in
#: time, but never to less than this, which is near rounding.
_SPACE_OVER_TIME, _LEAST_IN_SPACE = 2.5, 1e-12
#: Errors are compared with at least this share of each unknown's known size. It is less for a
#: nonlinear system, since small beginnings may decide what that does later.
_LINEAR_LEAST, _NONLINEAR_LEAST = 0.7, 0.1
#: The share under which `floored` lets no unknown's size fall: in a linear system's first march,
#: and otherwise.
_FIRST_FLOOR, _LATER_FLOOR = 0.3, 1e-3


class SystemMarch(Marching):
    """What its kinds share."""

    signs, quicker = (0.5, 0.05), 1.25

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self.sketch, self.stride = sketch_of(problem.scaled), _STRIDES[problem.dim - 1]

    def opening(self, tolerance: float, last: Stage | None) -> Notes:
        given = [
            float(values.std(correction=0)) if len(values) else 0.0 for values in self.sketch.given
        ]
        old = last.notes if last else {}
        whole = bool(old) and old["history"][-1]["reached"] == 1
        least = old["progress"]["squares"][1].sqrt().tolist() if whole else given
        steps = _HIGHER_BELOW[self.problem.dim - 1]
        degree = _LEAST_DEGREE + 2 * sum(tolerance < step for step in steps)
        span, share = _FIRST_SPAN, 1.0
        if whole:
            progress, gain = old["progress"], tolerance / old["tolerance"]
            # Over many steps, as those of a wave, a higher order pays sooner.
            more = 2 * (progress["steps"] > _MANY_STEPS and self.problem.dim < 3)
            degree = min(_MOST_DEGREE, max(degree, old["degree"] + more))
            span = progress["first"] * gain**0.25
            # Two marches on the same space would agree on its errors, however those add up.
            share = progress["share"] * _SPACE_OVER_TIME * old["used"][0] ** 0.5
            share = min(1.0, max(share, _LEAST_SHARE))
        linear = self.sketch.system.linear
        return {
            "span": min(span, _LONGEST_SPAN),
            "in space": max(share, _LEAST_IN_SPACE / tolerance),
            "plan": self.first_plan(len(old.get("history", ()))),
            "least": [(_LINEAR_LEAST if linear else _NONLINEAR_LEAST) * size for size in least],
            "floor": _FIRST_FLOOR if linear and not old else _LATER_FLOOR,
            "degree": degree,
            "numbers": 0,
        }

    def build(self, value: Value, notes: Notes) -> Stage:
        rows = SpaceRows(self.space, notes)
        return March(
            SystemSlabs(value, self.problem.scaled, rows, notes), rows, math.inf, 0.1, notes
        )

    def forecast(self, stage: Stage | None) -> float | None:
        """A march that sticks where a fine one got through has met rounding."""
        history = stage.notes["history"] if stage else []
        passed = any(each["reached"] == 1 and each["tolerance"] < _FINE for each in history)
        if passed and history[-1]["reached"] < 1 and not history[-1]["soars"]:
            return None
        return super().forecast(stage)

    def blank(self, tolerance: float) -> Slabs:
        return Slabs(self.problem.scaled.frame, tolerance, outputs=len(self.sketch.system))

    def compared(self, stage: Stage) -> Comparison:
        """Each unknown counts alike, in units of its own size."""
        scaled, system, notes = self.problem.scaled, self.sketch.system, stage.notes
        values, gaps = (
            each.view(len(each), -1)
            for each in readings(
                scaled, stage.value, stage.before, make_generator(0, "marches"), 256
            )
        )
        sizes = by_unknown(system, values.square().mean(0))
        sizes = floored(sizes, sizes.new_tensor(notes["natural"]), FLOOR)
        notes["sizes"], notes["gaps"] = (
            sizes.tolist(),
            (by_unknown(system, gaps.square().mean(0)) / sizes).tolist(),
        )
        found = compare(values / sizes, gaps / sizes)
        size = (len(system.unknowns) / len(system)) ** 0.5
        return Comparison(
            found.absolute,
            size,
            found.variation,
            max(found.absolute, found.relative * found.size / 3) / size,
        )

    def estimate(self, stage: Stage) -> ErrorEstimate:
        found = super().estimate(stage)
        if stage.before is None or not math.isfinite(found.high):
            return found
        gaps = combined(self.sketch.system, stage.notes["gaps"], stage.notes["sizes"], None, "")
        # The tolerance has not driven an unknown with a small gap, so that has gained less.
        shares = [gap**0.5 + 1e-150 for gap in gaps.each or ()]
        each = [found.value * share * len(shares) ** 0.5 / math.hypot(*shares) for share in shares]
        return found._replace(each=each, sizes=gaps.sizes)

    def first_plan(self, marches: int) -> Plan:
        raise NotImplementedError

    def space(self, plan: Plan) -> Space:
        raise NotImplementedError


class CellMarch(SystemMarch):
    name, alone = "elements", False

    def label(self) -> str:
        return "polynomials in cells that adapt, by least squares and Radau's steps in time"

    def first_plan(self, marches: int) -> Plan:
        cells = first_cells(self._body(marches), self.alone)
        return {
            "tree": cells.partition.describe(),
            "kept": len(cells.partition.planes),
            "degree": first_degree(cells.dim, max(self.sketch.system.orders)),
            "alone": self.alone,
            "marches": marches,
        }

    def space(self, plan: Plan) -> Space:
        return CellSpace(self._body(plan["marches"]), plan)

    def _body(self, marches: int) -> Body:
        scaled = self.problem.scaled
        return body_of(scaled) if scaled.domain.bounded else _windowed(scaled, marches)


class PolynomialMarch(CellMarch):
    name, alone = "polynomial", True

    def label(self) -> str:
        return "one polynomial of a rising degree, by least squares and Radau's steps in time"


class FourierMarch(SystemMarch):
    name = "polynomial"

    def label(self) -> str:
        return "sines and cosines, by collocation and Radau's steps in time"

    def first_plan(self, marches: int) -> Plan:
        return {"counts": first_counts(self.problem)}

    def space(self, plan: Plan) -> Space:
        return FourierSpace(self.problem.scaled, plan)


@functools.lru_cache(2)
def first_counts(problem: Problem) -> list[int]:
    """A grid that meets each of the data's small features and lone waves."""
    scaled, counts = problem.scaled, _finest(problem).counts_for_data()
    for spot in scaled.survey.places:
        shares = (2 * scaled.frame.reach / (spot.high - spot.low))[: problem.dim].tolist()
        counts = [
            max(count, 2 * math.ceil(min(share, 2**14)))
            for count, share in zip(counts, shares, strict=True)
        ]
    return counts


def suits_waves(problem: Problem) -> bool:
    """Whether every axis repeats, and the data are smooth, also from one period to the next."""
    scaled = problem.scaled
    if len(problem.periodic) < problem.dim or scaled.support.has_walls or sketch_of(scaled).jumps:
        return False
    if math.prod(first_counts(problem)) > MOST_POINTS[problem.dim - 1] // 4:
        return False
    space = _finest(problem)
    start = initial_values(space)[0]
    return bool(space.errors(start, space.sizes(start).clamp_min(1e-300)).sum() < _SMOOTH**2)


def _finest(problem: Problem) -> FourierSpace:
    """The finest grid on which a march may begin."""
    count = 2 * int((MOST_POINTS[problem.dim - 1] / 4) ** (1 / problem.dim) / 2)
    return FourierSpace(problem.scaled, {"counts": [count] * problem.dim})


@functools.lru_cache(2)
def _windowed(scaled: ScaledProblem, marches: int) -> Body:
    frame = scaled.frame
    reach = frame.position(frame.reach) * _WIDENING**marches
    return Body(scaled, window=Box(-reach, reach))
