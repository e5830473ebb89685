"""Stages of ever more terms or polytopes, for a steady system in up to three dimensions."""

import math
from typing import Any

import torch
from torch import Tensor, nn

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
from fktorch.samplers.dissection import Dissection
from fktorch.training.methods.systems.estimates import combined
from fktorch.training.methods.systems.rows import CellRows
from fktorch.training.methods.systems.steady_fit import SteadyFit
from fktorch.training.stage import Method, Notes, Stage, Start

#: The most numbers in the factors of a fit, and the error that is enough.
_MOST_NUMBERS, _ENOUGH = 9e7, 2e-11
#: The growth in polytopes while a stage is mostly overhead, and after that.
_FAST, _USUAL = 2.5, 1.6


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
        degree = first_degree(cells.dim, max(self.system.orders))
        rows, frame = CellRows(cells, degree), self.problem.scaled.frame
        elements = rows.elements()

        def values(x: Tensor) -> Tensor:
            if start and not self.system.guess:
                return start.at(frame, frame.to_state(x)).view(len(x), -1)
            wanted = map(Jet, range(len(self.system)))
            return Relations(list(self.system.start(wanted, elements.sketch.usual).values()))({"X": x})

        notes = {"history": [], "aim": 1e-6, "most steps": 60}
        return self._stage(rows, elements.projected(values), notes)

    def build(self, value: Value, notes: Notes) -> Stage:
        cells = Dissection.along(body_of(self.problem.scaled), Partition(**notes["tree"]))
        return self._built(value, CellRows(cells, notes["degree"]), notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        notes, ratio = stage.notes, min(stage.notes["ratio"], 0.9)
        errors = torch.tensor(notes["gaps"], dtype=torch.float64, device="cpu") * ratio / (1 - ratio)
        raw = errors.clone()
        notes["history"] = [*notes["history"], {"raw": raw.tolist(), "ratio": notes["ratio"]}]
        return combined(self.system, errors.tolist(), None, "measured against a second fit, of two degrees less")

    def enough(self, stage: Stage) -> bool:
        return max(stage.notes["history"][-1]["raw"]) < _ENOUGH

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return 0.1
        ahead = self._next(stage)
        return ahead and self._work(len(ahead[0]), ahead[1])

    def refine(self, stage: Stage) -> Stage | None:
        (cells, degree), old = self._next(stage), _rows(stage).elements().basis
        history = stage.notes["history"]
        aim = min(max(1e-3 * max(history[-1]["raw"]), 1e-13), 1e-5)
        most = 30 if self._work(len(cells), degree) < 0.3 else 8
        rows, known = CellRows(cells, degree), old.from_model(_series(stage).coefficients.data[0, 0])
        notes = {"history": history, "aim": aim, "most steps": most}
        made = self._stage(rows, rows.elements().basis.taken_from(old, known), notes)
        made.before, self._ahead = stage.value, None
        return made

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


def _series(stage: Stage) -> CellSeries:
    assert isinstance(stage.value.model, CellSeries)
    return stage.value.model


def _rows(stage: Stage) -> CellRows:
    assert isinstance(stage.rows, CellRows)
    return stage.rows
