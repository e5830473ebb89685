"""Each step is one of Gauss-Newton. The last also finds how wrong the fit is, and where."""

from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.systems.balance import floored
from fktorch.estimators.systems.levels import Levels
from fktorch.estimators.systems.refinement import signs_of
from fktorch.estimators.systems.steady import Linearised, newton_step, squares
from fktorch.models.value import Value
from fktorch.training.methods.systems.rows import CellRows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: An unknown that is all but 0 is measured by this share of its natural size.
FLOOR = 1e-4


class SteadyFit(Solver):
    """It reads from `notes` its "aim" and its "most steps", and leaves there what it has found.

    Further ranks repeat the first.
    """

    label = "Gauss-Newton"
    model: Any

    def __init__(self, value: Value, rows: CellRows, notes: Notes) -> None:
        super().__init__(value, rows.cells.body.scaled)
        self._rows, self.notes = rows, notes

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        elements, notes = self._rows.elements(), self.notes
        basis, levels = elements.basis, Levels.of(elements)
        found = basis.from_model(self.model.coefficients[0, 0])
        elements.at(None)
        elements.linearise(found[None, None], elements.sizes(found))
        gram = elements.products()
        problem = Linearised(elements, levels, gram, basis.terms())
        sizes = floored(elements.sizes(found), elements.natural, FLOOR)
        step = newton_step(problem, found, sizes, notes["aim"])
        self.model.coefficients[0, 0] = basis.to_model(step.coefficients)
        self.loss, notes["steps"] = step.after, notes.get("steps", 0) + 1
        notes["stalls"] = notes.get("stalls", 0) + (step.after > 0.98 * step.before)
        settled = step.last < max(notes["aim"], 1e-12)
        self.done = settled or notes["stalls"] > 2 or notes["steps"] >= notes["most steps"]
        if self.done:
            notes["unsettled"], notes["numbers"] = step.last * (not settled), problem.factors.size
            del problem.factors
            self._review(problem, gram, step.coefficients)

    def _review(self, problem: Linearised, gram: BlockMatrix, found: Tensor) -> None:
        """A second fit, of two degrees less, shows the error by its gap and by its residual."""
        elements, basis = problem.elements, problem.elements.basis
        coarse = Linearised(elements, problem.levels, gram, basis.terms(2))
        rows, change = coarse.rows(found), -found
        change[..., : basis.terms(2)] = 0

        def moved() -> list[Tensor]:
            return list(map(torch.add, rows, coarse.times(change)))

        change += coarse.solve(moved())
        sizes = floored(elements.sizes(found), elements.natural, FLOOR)
        relative, misfits = change / sizes[:, None], elements.misfits(rows[:-1])
        local = relative[..., 1:].square().sum((1, 2))
        for level, row in zip(problem.levels.stated, problem.levels.table, strict=False):
            if level.at is not None:  # An error at that point moves the level everywhere.
                shift = relative[:, level.component, 0] @ (basis.cells.volume / basis.cells.volume.sum()).sqrt()
                local += shift**2 * row.flatten(1).any(1)
        misfits, local = misfits * elements.attention, local * elements.attention
        errors = (misfits / misfits.sum()).nan_to_num(0) + (local / local.sum()).nan_to_num(0)
        self.model.rival[0, 0] = basis.to_model(found + change)
        self.notes |= {
            "sizes": sizes.tolist(),
            "gaps": (elements.sizes(change) / sizes).tolist(),
            "ratio": (squares(rows) / (squares(moved()) or 1.0)) ** 0.5,
            "misfit": squares(rows) ** 0.5 / float((elements.sizes(found) / elements.natural).max().clamp_min(1e-300)),
            "signs": list(signs_of(basis, found / sizes[:, None], errors)),
        }
