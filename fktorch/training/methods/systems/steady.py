"""Stages of ever more terms or polytopes, for a steady system in up to three dimensions."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.estimators.systems.balance import by_unknown
from fktorch.estimators.systems.refinement import Signs, finer, first_cells, first_degree, numbers
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.geometry.partition import Partition
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.series import CellSeries
from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.problem import Problem
from fktorch.problems.sketch import system_of
from fktorch.problems.system.relations import Relations
from fktorch.randomness import make_generator
from fktorch.samplers.dissection import Dissection
from fktorch.training.methods.systems.estimates import combined
from fktorch.training.methods.systems.rows import CellRows
from fktorch.training.methods.systems.steady_fit import SteadyFit
from fktorch.training.stage import Method, Notes, Stage, Start

#: The most numbers in the factors of a fit, and the error that is enough.
_MOST_NUMBERS, _ENOUGH = 9e7, 2e-11
#: The growth in polytopes while a stage is mostly overhead, and after that.
_FAST, _USUAL = 2.5, 1.6
#: The most steps of a stage, and the largest change at which they end.
_MOST_STEPS, _LOOSEST = 30, 1e-3
#: After an error above this, a stage starts again, from rest and from the guess by turns, up to
#: so many times.
_LOST, _MOST_STARTS = 0.15, 5
#: The most that an error is taken to be, in gaps from the second fit.
_MOST_GAPS = 10.0
#: A change or a residual above this share of the unknowns is cause for doubt.
_UNSETTLED = 3e-3
#: Two more degrees have gained nothing if they leave this share of the residual.
_STUCK = 0.99


class SystemElements(Method):
    """Its notes hold a "history" of the stages' errors."""

    name, trial, promise, calibrated = "elements", 2.0, 1e-4, True
    #: Whether it keeps to one polytope.
    alone = False

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self.system = system_of(problem.scaled)
        self._ahead: tuple[Stage, Any] | None = None

    def label(self) -> str:
        return "polynomials in cells that adapt, by least squares on the equations"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, CellSeries)

    def first(self, start: Start | None) -> Stage:
        cells = first_cells(body_of(self.problem.scaled), self.alone)
        rows = CellRows(cells, first_degree(cells.dim, max(self.system.orders)))
        frame, found = self.problem.scaled.frame, self._guess(rows)
        if start and not self.system.guess:
            found = rows.elements().projected(
                lambda x: start.at(frame, frame.to_state(x)).view(len(x), -1)
            )
        return self._stage(rows, found, {"history": [], "aim": _LOOSEST, "most steps": _MOST_STEPS})

    def build(self, value: Value, notes: Notes) -> Stage:
        cells = Dissection.along(body_of(self.problem.scaled), Partition(**notes["tree"]))
        return self._built(value, CellRows(cells, notes["degree"]), notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """The second fit says how the error falls, and the last stage's gap says its size."""
        notes, history = stage.notes, stage.notes["history"]
        sizes = self.problem.scaled.frame.unit.new_tensor(notes["sizes"])
        # A second fit that cannot even balance its moments makes the residual seem to plunge.
        ratio = max(notes["ratio"], min(notes["decay"], 0.5))
        own = sizes.new_tensor(notes["gaps"]) * min(ratio / max(1 - ratio, 1e-9), _MOST_GAPS)
        errors = own
        if stage.before is not None:
            state = self.problem.scaled.support.sample(4096, make_generator(0, "stages"))
            with torch.no_grad():
                change = (stage.value(state) - stage.before(state)).view(len(state), -1)
            gain = (own / sizes.new_tensor(history[-1]["own"])).nan_to_num(0).clamp(0, 0.6)
            gaps = by_unknown(self.system, change.square().mean(0)) / sizes
            errors = (
                (gaps * gain / (1 - gain))
                .maximum(own / 2)
                .minimum(_MOST_GAPS * own.clamp_min(1e-11))
            )
        errors = errors.clamp_min(max(notes["unsettled"], _floor(stage)))
        errors = errors.clamp_min(min(notes["misfit"], _LOST) * _is_stuck(notes))
        notes["history"] = [
            *history,
            {"own": own.tolist(), "error": float(errors.max()), "misfit": notes["misfit"]},
        ]
        note = "measured against a second fit of two degrees less, and the stage before"
        return combined(self.system, errors.tolist(), notes["sizes"], _doubt(stage), note)

    def enough(self, stage: Stage) -> bool:
        return stage.notes["history"][-1]["error"] < max(_ENOUGH, 1.01 * _floor(stage))

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return 0.1
        ahead = self._next(stage)
        return ahead and self._work(len(ahead[0]), ahead[1])

    def refine(self, stage: Stage) -> Stage | None:
        (cells, degree), old = self._next(stage), _rows(stage).elements().basis
        history = stage.notes["history"]
        error, rows = history[-1]["error"], CellRows(cells, degree)
        known = old.from_model(_series(stage).coefficients.data[0, 0])
        # Coarse polytopes may have led to a state that is no solution, where finer ones stay.
        lost = error > _LOST and len(history) <= _MOST_STARTS and stage.taken > 2
        start = self._guess(rows) if lost else rows.elements().basis.taken_from(old, known)
        if lost and len(history) % 2 and not self.system.guess and _may_rest(rows):
            start = 0 * start
        aim = min(max(3e-3 * error, 1e-13), _LOOSEST)
        made = self._stage(rows, start, {"history": history, "aim": aim, "most steps": _MOST_STEPS})
        made.before, self._ahead = stage.value, None
        return made

    def _guess(self, rows: CellRows) -> Tensor:
        elements = rows.elements()
        nodes = self.system.start(map(Jet, range(len(self.system))), elements.sketch.usual)
        return elements.projected(lambda x: Relations(list(nodes.values()))({"X": x}))

    def _next(self, stage: Stage) -> Any:
        """The polytopes and the degree of the stage after it, if there is room for one."""
        if self._ahead is None or self._ahead[0] is not stage:
            rows, notes, found = _rows(stage), stage.notes, None
            growth = _FAST if stage.work < 0.2 else _USUAL
            ahead = finer(rows.cells, rows.degree, Signs(*notes["signs"]), growth, self.alone)
            more = numbers(*ahead) / numbers(rows.cells, rows.degree)
            if more > 1 and more * notes["numbers"] < _MOST_NUMBERS:
                found = ahead
            self._ahead = stage, found
        return self._ahead[1]

    def _stage(self, rows: CellRows, start: Tensor, notes: Notes) -> Stage:
        notes |= {"tree": rows.cells.partition.describe(), "degree": rows.degree}
        model = rows.elements().basis.model(start[None, None], rivalled=True)
        return self._built(Value(model), rows, notes)

    def _built(self, value: Value, rows: CellRows, notes: Notes) -> Stage:
        work = self._work(len(rows.cells), rows.degree)
        return Stage(SteadyFit(value, rows, notes), rows, math.inf, work, notes)

    def _work(self, cells: int, degree: int) -> float:
        dim, size = self.problem.dim, len(self.system)
        block = size * math.comb(degree + dim, dim)
        assembly = 4e-10 * cells * size * (degree + 2) ** dim * block**2 + 5e-4 * cells
        return 0.05 + assembly + 4e-10 * cells ** (1, 1.5, 2)[dim - 1] * block**3


class SystemPolynomial(SystemElements):
    name, alone = "polynomial", True

    def label(self) -> str:
        return "one polynomial of a rising degree, by least squares on the equations"


def _may_rest(rows: CellRows) -> bool:
    """Whether the equations have values where every unknown is 0, and so a path from there."""
    elements = rows.elements()
    elements.at(None)
    rest = elements.cells.volume.new_zeros(1, 1, *elements.shape)
    return all(bool(own.isfinite().all()) for own in elements.rows(rest))


def _floor(stage: Stage) -> float:
    """What rounding leaves, and on an unbounded domain the window."""
    model, scaled = stage.value, _rows(stage).cells.body.scaled
    if scaled.domain.bounded:
        return 1e-14
    window, generator = _rows(stage).cells.body.window, make_generator(0, "window")
    far = window.sample_boundary(256, generator)
    far = far[(scaled.domain.distance(far) < 0) & (scaled.domain.distance(far / 2) < 0)]
    with torch.no_grad():
        # What goes on as a guess does, in a straight line, is not cut short.
        bend = (model(far) - 2 * model(0.75 * far) + model(far / 2)).view(len(far), -1)
    return max(
        [
            1e-14,
            *(bend.square().mean(0).sqrt() / far.new_tensor(stage.notes["sizes"]))
            .nan_to_num(0)
            .tolist(),
        ]
    )


def _is_stuck(notes: Notes) -> bool:
    """Whether more terms leave the same large residual, as they do of conflicting conditions."""
    return notes["ratio"] > _STUCK and notes["misfit"] > _UNSETTLED


def _doubt(stage: Stage) -> str | None:
    notes, cells = stage.notes, _rows(stage).cells
    misfits = [entry["misfit"] for entry in notes["history"]]
    if notes["unsettled"] > _UNSETTLED:
        return "Newton's method has not converged, so there may be no solution near the guess"
    if _is_stuck(notes) or (
        len(misfits) > 2
        and misfits[-1] > max(0.7 * misfits[-3], _UNSETTLED)
        and notes["ratio"] > 0.8
    ):
        return "the residual does not fall, so the equations and conditions may have no solution"
    if cells.body.incomplete or cells.too_thin:
        return "a curved shape or layer is too thin for its cells to follow"
    return cells.body.scaled.survey.crowded


def _series(stage: Stage) -> CellSeries:
    assert isinstance(stage.value.model, CellSeries)
    return stage.value.model


def _rows(stage: Stage) -> CellRows:
    assert isinstance(stage.rows, CellRows)
    return stage.rows
