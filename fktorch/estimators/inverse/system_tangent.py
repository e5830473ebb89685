"""The tangent of a system, by least squares on its equations."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fktorch.estimators.inverse.probing import Probing
from fktorch.estimators.inverse.tangent import Tangent, cells_for
from fktorch.estimators.systems.elements import Elements
from fktorch.estimators.systems.levels import Levels
from fktorch.estimators.systems.refinement import first_degree
from fktorch.formulas.symbolic.nodes import ZERO, walk
from fktorch.formulas.tables.profile import Profile
from fktorch.models.cell_lookup import cell_at
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import system_of
from fktorch.problems.system.relations import Relations
from fktorch.samplers.blocks import blocks_of

#: By dimension, a field's coefficients for each polytope.
_PER_CELL = (2, 6, 16)


class SystemTangent(Tangent):
    def __init__(self, scaled: ScaledProblem, value: Value, profiles: Sequence[Profile]) -> None:
        super().__init__(scaled, value)
        system, size = system_of(scaled), max(each.size for each in profiles)
        self.orders, degree = max(system.time_orders), first_degree(scaled.dim, max(system.orders))
        if self.orders == 2 or max(system.orders) % 2:  # A wave keeps the errors in its phase.
            self.steps *= 3
        cells = cells_for(scaled, size // _PER_CELL[scaled.dim - 1])
        self._elements = elements = Elements(cells, degree, blocks_of(cells, degree))
        self._levels = Levels.of(elements)
        nodes = walk([*system.inside.rows, *system.walls.rows])
        order = max(len(each.data[1]) if each.op == "table" else 0 for each in nodes)
        # What a Python function takes of a field cannot be seen.
        self._probing = Probing(profiles, min(max(order, bool(system.words.functions)), 3))
        self._answers = {
            kind: self._probing.at(self._user(patch.sides[0].x))
            for kind, patch in elements.patches.items()
        }

    def initial(self) -> list[Tensor]:
        basis, system = self._elements.basis, self._elements.system
        tables, found = {"X": self._user(basis.inside.x)}, []
        for order in range(self.orders):
            given = Relations([system.initial.get((c, order), ZERO) for c in range(len(system))])
            changes = self._probing.changes(lambda: given(tables))  # noqa: B023
            values = self._probing.dense(self._answers["interior"](changes))
            found.append(
                basis.projected(values.transpose(0, 1).unflatten(1, basis.inside.x.shape[:2]))
            )
        return found

    def solved(self, time: float | None, rate: float, past: list[Tensor]) -> Tensor:
        elements, basis = self._elements, self._elements.basis
        x = basis.inside.x

        def project(values: Tensor) -> Tensor:
            return basis.projected(values.view(*x.shape[:2], -1))

        state = self.moments(project, x.flatten(0, 1), time)[:, None]
        elements.at(None if time is None else x.new_tensor([time * (self.frame.horizon or 1)]))
        elements.linearise(state, elements.sizes(state[0, 0]), rate)
        gram = elements.products()
        self._levels.pin(gram.own)
        factors, rows = gram.definite_factors(elements.cells.center), self._loads(state)
        if past:
            rows = list(map(torch.sub, rows, elements.times(torch.stack([0 * past[0], *past]))))
        right = elements.tested(rows)
        found = -factors.solve(right.flatten(2).permute(1, 2, 0)).permute(2, 0, 1).reshape_as(right)
        unit = basis.projected(torch.ones_like(x[..., :1]))[:, 0]
        for level, row in zip(self._levels.stated, self._levels.table, strict=False):
            found[:, :, level.component] -= (found.flatten(1) @ row.flatten())[:, None, None] * unit
        return found

    def features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        basis, root = self._elements.basis, torch.zeros(len(x), dtype=torch.long, device="cpu")
        cell = cell_at(basis.cells.partition, *basis.slabs, x, root)
        return cell, basis.table(x[:, None], cell, [()])[:, 0, 0]

    def _loads(self, state: Tensor) -> list[Tensor]:
        """The rows' derivatives in each coefficient, as [B, R, r, Q] for each kind of row."""
        found = []
        for kind, patch in self._elements.patches.items():
            changes = self._probing.changes(lambda: patch.anew(state)[:, 0].mT.flatten(0, 1))  # noqa: B023
            rows = self._probing.dense(self._answers[kind](changes))
            found.append(
                patch.weighted(
                    rows.unflatten(0, patch.blocks.weight.shape).permute(0, 2, 3, 1).contiguous()
                )
            )
        return found

    def _user(self, x: Tensor) -> Tensor:
        return self.frame.center + self.frame.scale * self.frame.wrapped(x.flatten(0, 1))
