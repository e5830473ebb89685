"""Each step is one of Gauss-Newton. The last also finds how wrong the fit is, and where."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.cgls import squares
from fktorch.estimators.systems.balance import floored
from fktorch.estimators.systems.levels import Levels
from fktorch.estimators.systems.refinement import signs_of
from fktorch.estimators.systems.steady import Linearised, newton_step
from fktorch.models.value import Value
from fktorch.training.methods.systems.estimates import FLOOR
from fktorch.training.methods.systems.rows import CellRows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: Polytopes below this share of the domain count less towards an error.
_SPECK = 1e-4
#: A step that adds less than this to the path so far is near the end of that path.
_CREEPING = 0.05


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
        self.loss, notes["steps"] = squares(step.rows), notes.get("steps", 0) + 1
        settled = step.left < max(notes["aim"], 1e-9 * (notes["steps"] > 1), 1e-12)
        # On too coarse polytopes the path may end, or the steps circle about the least residual.
        circles = step.stride == 1 and step.left > 0.7 * notes.get("left", math.inf)
        behind = notes.get("behind", 0.0)  # the share of the path, which may begin very slowly
        notes["behind"] = behind + (1 - behind) * step.stride
        creeps = step.stride <= _CREEPING * behind and step.stride <= 1.5 * notes.get("stride", 1)
        notes["stalls"], notes["stride"] = notes.get("stalls", 0) + (circles or creeps), step.stride
        notes["left"] = step.left
        self.done = settled or notes["stalls"] > 1 or notes["steps"] >= notes["most steps"]
        if self.done:
            notes["unsettled"], notes["numbers"] = step.left * (not settled), problem.factors.size
            del problem.factors
            self._review(problem, gram, step.coefficients, step.rows)

    def _review(
        self, problem: Linearised, gram: BlockMatrix, found: Tensor, rows: list[Tensor]
    ) -> None:
        """A second fit, of two degrees less, shows the error by its gap and by its residual."""
        elements, basis = problem.elements, problem.elements.basis
        coarse = Linearised(elements, problem.levels, gram, basis.terms(2))
        lack = squares(rows[-1:])  # of the levels, which only a needless one leaves
        rows, change = [*rows[:-1], 0 * rows[-1]], -found
        change[..., : basis.terms(2)] = 0

        def moved() -> list[Tensor]:
            return list(map(torch.add, rows, coarse.times(change)))

        change += coarse.solve(moved())
        # An unknown may be infinite at a corner, as a pressure is where a lid meets a wall.
        shares = basis.cells.volume / basis.cells.volume.sum()
        counted = (elements.attention * (shares / _SPECK).clamp_max(1)).sqrt()[:, None, None]
        sizes = floored(elements.sizes(found * counted), elements.natural, FLOOR)
        relative = change / sizes[:, None] * counted
        misfits, others = (elements.misfits(each[:-1]) for each in (rows, moved()))
        local = relative[..., 1:].square().sum((1, 2))
        for level, row in zip(problem.levels.stated, problem.levels.table, strict=False):
            if level.at is not None:  # An error at that point moves the level everywhere.
                local += (relative[:, level.component, 0] @ shares.sqrt()) ** 2 * row.flatten(
                    1
                ).any(1)
        weighted = misfits * elements.attention
        errors = (weighted / weighted.sum()).nan_to_num(0) + (local / local.sum()).nan_to_num(0)
        signs = signs_of(basis, found / sizes[:, None], errors)
        own = (found / sizes[:, None] * counted).square().sum((0, 1))
        top, below = basis.terms(2), basis.terms(4)
        self.model.rival[0, 0] = basis.to_model(found + change)
        self.notes |= {
            "sizes": sizes.tolist(),
            "gaps": elements.sizes(relative).tolist(),
            "ratio": float(((misfits.sum() + lack) / (others.sum() + lack)).nan_to_num(0).sqrt()),
            "decay": float((own[top:].sum() / own[below:top].sum()).nan_to_num(0).sqrt()),
            "misfit": float((weighted.sum() + lack).sqrt() / (sizes / elements.natural).max()),
            "signs": list(
                signs._replace(decay=signs.decay.maximum((misfits / others).nan_to_num(0) ** 0.25))
            ),
        }
