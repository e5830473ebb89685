"""What `normalize` asks of a system on polytopes, as linear functions of the coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.systems.elements import Elements
from fktorch.models.cell_lookup import cell_at
from fktorch.problems.system.relations import Relations
from fktorch.problems.system.system import Level


class Levels(NamedTuple):
    """L of them. The first fix the levels that are `stated`, and any others the mean rotation."""

    stated: list[Level]
    table: Tensor  # [L, P, m, n]
    #: [L] what each stated value is divided by.
    units: Tensor

    @classmethod
    def of(cls, elements: Elements) -> "Levels":
        system, sketch, basis = elements.system, elements.sketch, elements.basis
        stated, rows, units = sketch.levels, [], []
        for component, kind, _, at in stated:
            row = elements.cells.volume.new_zeros(elements.shape)
            rows.append(row)
            units.append(basis.volume if kind == "integral" else 1.0)
            if at is None:
                row[:, component] = basis.means()
                continue
            x = basis.frame.wrapped((at[None] - basis.frame.center) / basis.frame.scale)
            root = torch.zeros(1, dtype=torch.long, device="cpu")
            cell = cell_at(elements.cells.partition, *basis.slabs, x, root)
            row[cell, component] = basis.table(x[None], cell, [()]).view(1, -1)
        for number, (a, b, i, j) in enumerate(sketch.turns, len(system)):
            if sketch.is_free(number):
                row = elements.cells.volume.new_zeros(elements.shape)
                rows.append(row)
                row[:, a], row[:, b] = -basis.means((j,)), basis.means((i,))
        table = torch.stack(rows) if rows else elements.cells.volume.new_zeros(0, *elements.shape)
        return cls(stated, table, table.new_tensor(units))

    def wanted(self, times: Tensor | None) -> Tensor:
        """[s, L]."""
        t = self.table.new_zeros(1, 1) if times is None else times[:, None]
        found = Relations([level.value for level in self.stated])({"X": t, "t": t}) / self.units
        return torch.nn.functional.pad(found, (0, len(self.table) - len(self.stated)))

    def pin(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """Add to the blocks [P, m·n, m·n] of a Gram matrix a part of each row within one polytope.

        That makes it regular and keeps it sparse. Returns the weights [L] that suit the rows, and
        the parts [L, P, m·n] whose squares were added.
        """
        rows = self.table[..., : own.shape[1] // self.table.shape[2]].flatten(2)
        weights, pins = own.new_zeros(len(rows)), torch.zeros_like(rows)
        for number, row in enumerate(rows):
            cell = int(row.norm(dim=1).argmax())
            way = row[cell] / row[cell].norm()
            size = (own[cell].diagonal() @ way.square()).clamp_min(
                1e-9 * own[cell].diagonal()[way != 0].mean()
            )
            own[cell] += size * way.outer(way)
            weights[number], pins[number, cell] = size.sqrt() / row.norm(), size.sqrt() * way
        return weights, pins
