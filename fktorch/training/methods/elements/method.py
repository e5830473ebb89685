"""Stages of ever more cells, each cut where the last fit was worst."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import NoSolutionError
from fktorch.estimators.effort import Effort
from fktorch.models.chebyshev import count_terms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.pieces import Pieces
from fktorch.models.value import Value
from fktorch.problems.detail import is_unstable
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.samplers.pieces import ElementPoints
from fktorch.training.methods.assessment import may_resonate
from fktorch.training.methods.elements.continuation import Continuation
from fktorch.training.methods.elements.cuts import Cutter, unresolved
from fktorch.training.methods.elements.objective import SparseObjective
from fktorch.training.rows import Fixed
from fktorch.training.stage import Method, Notes, Result, Stage, Start
from fktorch.walks.cubature import Cubature
from fktorch.walks.paths import is_metastable
from fktorch.walks.stepper import Stepper

#: By the number of inputs: the degree, and a step's work as a factor and a power of the terms.
_DEGREES = {1: 12, 2: 8, 3: 5, 4: 4}
_WORK = {1: (3e-5, 1.0), 2: (2e-5, 1.15), 3: (3e-6, 1.45), 4: (1.5e-6, 1.65)}
#: The most terms, at which a fit in 3-D takes about 2 GB, and the most work of a first step.
_MOST_TERMS, _FIRST_WORK = 40_000, 0.4
#: A stage has up to so many times the last one's cells, and so many more.
_GROWTH, _MORE = 1.6, 16
#: The most steps of a stage; continuation takes hundreds.
_MOST_STEPS = 1000
#: A cell's misfit below this share of u is the rounding of its stencils, which a cut only worsens.
_ROUNDING = 3e-9
#: The error that is enough, and the closest that two fits can agree but by sharing their rounding.
_ENOUGH, _CLOSEST = 5e-8, 1e-10


def refusal(scaled: ScaledProblem) -> str | None:
    """Why elements cannot do this problem, if they cannot."""
    if not scaled.domain.bounded or len(scaled.frame.reach) not in _DEGREES:
        return f"elements need a bounded domain, and up to {len(_DEGREES)} inputs"
    if scaled.statement.normalize or {"parameters", "obstacle"} & set(scaled.terms):
        return "elements cannot do normalize, an obstacle or ranges of parameters"
    return Cubature().refusal(scaled)


class Elements(Method):
    """Its notes hold every cut so far, so that a resumed run can make them again."""

    name, promise = "elements", 1e-4
    # The error stays level until the cells resolve a front, and then falls fast.
    least_rate = 2.0

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self._width = len(problem.scaled.frame.reach)
        self._degree = _DEGREES[self._width]
        self._terms = count_terms(self._width, self._degree)
        #: The cutter, after so many cuts.
        self._cutter: tuple[int, Cutter] | None = None

    def label(self) -> str:
        return f"elements of degree {self._degree}, by collocation"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Pieces)

    def stepper(self, value: Value) -> Stepper:
        return Cubature(successors="high-order")

    def first(self, start: Start | None) -> Stage:
        scaled, (factor, power) = self.problem.scaled, _WORK[self._width]
        most, tree = max(4, int((_FIRST_WORK / factor) ** (1 / power)) // self._terms), None
        earlier: Any = start and start.value.model
        if start and start.same_domain and self.continues(earlier) and not earlier.refusal(scaled):
            tree, most = earlier.partition.describe(), most + len(earlier.partition)
        # Where there may be a fold, finer cells would only hide that Newton is stuck.
        patient = is_unstable(scaled) and not scaled.timed
        notes = {"root": [most, tree], "cuts": [], "history": [], "patient": patient, "warm": False}
        model = self._blank(notes)
        value = Value(model, *value_scale(scaled))
        if start and self.problem.nonlinear:
            model.interpolate(lambda x: (start.at(scaled.frame, x) - value.level) / value.spread)
        return self.build(value, notes)

    def build(self, value: Value, notes: Notes) -> Stage:
        model: Any = value.model
        terms = model.coefficients.shape[1]
        points = ElementPoints(self.problem.scaled, model.partition, model.degree, terms)
        solver = Continuation(SparseObjective(value, points), notes["patient"])
        work = self._work(len(model.partition), terms)
        return Stage(solver, Fixed(points.batch), _MOST_STEPS, work, notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """By its misfit, and its distance from the stage before."""
        solver: Any = stage.solver
        objective, model, notes = solver.objective, solver.model, stage.notes
        size, cells, history = objective.norm(stage.value), len(model.partition), notes["history"]
        misfit = objective.misfit(model.misfits, size)
        notes |= {"size": size, "stuck": solver.stuck, "history": [*history, [cells, misfit]]}
        notes["error"] = math.inf
        if solver.stuck or not math.isfinite(misfit):
            return ErrorEstimate.unknown()
        error = misfit if misfit < 1e-8 else max(1.0, misfit)
        if stage.before is not None:
            last = history[-1][1]
            change = objective.norm(stage.value, stage.before) / (size or 1e-100)
            change *= min(1, misfit / (last or 1)) ** 0.5
            if change < 1e-5 and 0.01 > misfit > 1.5 * last:  # Only rounding has changed it.
                notes["spent"] = True
                return ErrorEstimate.unknown()
            error = max(change, 0.3 * misfit)
        # A misfit that many more cells have not lowered is one that the fit has given up on.
        earlier = [then for count, then in history if 8 < count <= cells / 6]
        if earlier and misfit > max(0.7 * min(earlier), 1e-4):
            error = max(error, 10 * misfit)
        notes["error"] = error
        # A larger error on finer cells is one that the coarser had hidden, unless it began afresh.
        return ErrorEstimate(error, error if stage.before is None else 0.0, error)

    def enough(self, stage: Stage) -> bool:
        return stage.notes["error"] < _ENOUGH

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return _FIRST_WORK
        count, misfit = stage.notes["history"][-1]
        if not math.isfinite(misfit):
            return stage.work if stage.notes["warm"] else None
        cells = self._most_cells(count)
        if stage.notes.get("spent") or cells < 1.1 * count:
            return None
        return stage.work * self._work(cells, self._terms) / self._work(count, self._terms)

    def refine(self, stage: Stage) -> Stage | None:
        solver: Any = stage.solver
        last, old, points = solver.model, stage.notes, solver.objective.points
        notes = {name: old[name] for name in ("root", "cuts", "history")}
        notes |= {"patient": old["patient"] or old["stuck"], "warm": False}
        scale = stage.value.level, stage.value.spread
        if not math.isfinite(old["history"][-1][1]):  # The fit before swung between its points.
            return self.build(Value(self._blank(notes), *scale), notes)
        local = last.misfits[0] / points.rates
        volumes = (2 * last.partition.reach).prod(1)
        rounding = _ROUNDING * (1 + 0.1 / last.partition.reach.amin(1))
        real = local / volumes > (rounding * old["size"]) ** 2 / volumes.sum()
        # The energy finds where u is steep, and the L2 norm the large cells that carry it far.
        cutter, most = self._cut(notes), self._most_cells(len(last.partition))
        axes = cutter.choose(last, torch.stack([last.misfits[0], local]) * real, most)
        cutter.cut(axes, most)
        self._cutter = len(notes["cuts"]) + 1, cutter
        if len(cutter.partition) == len(last.partition):
            return None
        notes |= {"cuts": [*notes["cuts"], [axes, most]], "warm": self.problem.nonlinear}
        if notes["warm"]:
            model = last.resized(self._degree, cutter.partition, cutter.parents)
        else:
            model = self._blank(notes)
        made = self.build(Value(model, *scale), notes)
        made.before = stage.value
        return made

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        """Against the same cells with a higher degree or, if that is too much work, a lower one."""
        problem, value, model = self.problem, result.value, _pieces(result.value)
        change, cells = self._degree_change(), model.partition
        richer = self._second_work(model, change) < effort.spare
        degree = max(2, model.degree + (change if richer else -change))
        other = model.resized(degree, cells, torch.arange(len(cells), device="cpu"))
        if not problem.nonlinear:  # From the first fit, it would keep whatever neither can tell.
            other.coefficients.data.zero_()
        second = self.build(Value(other, value.level, value.spread), {"patient": False})
        second.run(effort)
        solver: Any = second.solver
        size = solver.objective.norm(second.value)
        gap = solver.objective.norm(second.value, value) / (size or 1e-100)
        gap = gap if math.isfinite(gap) else math.inf
        own, its = (solver.objective.misfit(fit.misfits, size) for fit in (model, other))
        poor, rich = (own, its) if richer else (its, own)
        # Errors that fall by this ratio with each degree add up to a geometric series.
        ratio = rich / (poor or 1)
        rest = gap / (1 - min(ratio, 0.8)) * (1 if richer else max(min(ratio, 1), 0.1))
        middle = max(rest, 0.1 * rich, _CLOSEST)
        doubt = unresolved(problem.scaled, cells)
        if max(rich, gap) > 1e-5 and is_metastable(problem.scaled):
            doubt = "a drift traps walkers for so long that the fit's misfit could leave any error"
        level = richer and abs(ratio - 1) < 0.03 and rich > max(1e-7, gap)
        if (richer and solver.stuck) or (level and may_resonate(problem)):
            doubt = (
                "the misfit does not fall as the degree rises, so the problem may have no solution"
            )
        note, low = f"measured against a second fit, of degree {degree}", gap / 2 if richer else 0.0
        return ErrorEstimate(middle, low, 2 * max(middle, gap) + rich, doubt, note, by_fit=True)

    def closing_work(self, result: Result) -> float:
        return 0.1 + self._second_work(_pieces(result.value), -self._degree_change())

    def _degree_change(self) -> int:
        return 2 if self._width <= 2 else 1

    def _second_work(self, model: Pieces, change: int) -> float:
        terms = count_terms(self._width, model.degree + change)
        return self._work(len(model.partition), terms) * (3 if self.problem.nonlinear else 1)

    def _work(self, cells: int, terms: int) -> float:
        """Of a step. It grows as about the square of the terms in a cell."""
        factor, power = _WORK[self._width]
        return 0.02 + factor * (cells * self._terms) ** power * (terms / self._terms) ** 2

    def _most_cells(self, count: int) -> int:
        return min(
            _MOST_TERMS // self._terms, int(_GROWTH * count) + _MORE // self._width + 2**self._width
        )

    def _cut(self, notes: Notes) -> Cutter:
        """The cutter after the cuts of these notes."""
        if self._cutter is None or self._cutter[0] != len(notes["cuts"]):
            self._cutter = len(notes["cuts"]), Cutter(self.problem.scaled, *notes["root"])
            for axes, most in notes["cuts"]:
                self._cutter[1].cut(axes, most)
        return self._cutter[1]

    def _blank(self, notes: Notes) -> Pieces:
        scaled, partition = self.problem.scaled, self._cut(notes).partition
        tree = {name: table.clone() for name, table in partition.describe().items()}
        return Pieces(scaled.frame, self._degree, _multipoles(scaled), **tree)


def by_elements(problem: Problem, value: Value, effort: Effort) -> ErrorEstimate | None:
    """Any model's error, as its distance from elements that are refined until they are better."""
    if refusal(problem.scaled):
        return None
    method, note = Elements(problem, 0), "measured against a second fit, by elements"
    stage: Stage | None = method.first(None)
    best, until = None, effort.spent + effort.spare
    while stage is not None:
        try:
            stage.run(effort)
        except NoSolutionError as error:
            return ErrorEstimate.unknown(note, str(error))
        solver: Any = stage.solver
        result = method.result(stage, 0, method.estimate(stage))
        if best is None or math.isfinite(result.estimate.value):
            size = solver.objective.norm(stage.value) or 1e-100
            best, gap = result, solver.objective.norm(stage.value, value) / size
        more = method.forecast(stage)
        if result.estimate.value < max(1e-7, gap / 20) or more is None:
            break
        stage = None if effort.spend(0) or effort.spent + 2 * more > until else method.refine(stage)
    assert best is not None
    own = method.assess(best, effort, thorough=True)
    low, high = max(gap - own.high, 0), gap + own.high
    return own._replace(value=max(gap, own.value), low=low, high=high, note=note)


def _pieces(value: Value) -> Pieces:
    assert isinstance(value.model, Pieces)
    return value.model


def _multipoles(scaled: ScaledProblem) -> Tensor | None:
    """[M, D + 1] the centres and radii of the spots that are small every way, from 3-D on."""
    spots = [spot for spot in scaled.survey.places if (spot.high - spot.low).max() < 0.5]
    if scaled.dim < 3 or scaled.timed or not spots:
        return None
    radii = torch.stack([(spot.high - spot.low).max() / 2 for spot in spots])
    return torch.cat([torch.stack([spot.center for spot in spots]), radii[:, None]], 1)
