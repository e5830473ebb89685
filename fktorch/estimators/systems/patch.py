"""One kind of row on its blocks of points: its values, and its Jacobian in the coefficients.

Coefficients come as [K, s, P, m, n]: their K derivatives in time, at each of s moments.
Rows are [B, s, r, Q].
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.systems.basis import CellBasis
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.formulas.symbolic.program import MOMENT, PLACE, Known
from fktorch.problems.system.relations import Jets, Relations, Tables, reading
from fktorch.samplers.blocks import Blocks

#: The mean of a block's rows counts this much more. Misfits of one sign add up over many blocks,
#: as they do when mass is lost, while those that swing within a block stay local.
MEANS = 30.0
#: Numbers in one block of a Jacobian.
_CHUNK = 2**20


class Side(NamedTuple):
    """A facet's rows are those of its first side less those of its second."""

    cell: Tensor  # [B]
    x: Tensor  # [B, Q, d]  where the polynomials are read
    #: From times [s], or None, to tables that broadcast to [B, s, Q, k].
    tables: Callable[[Tensor | None], Tables]


class Patch:
    """Attributes:
    slopes: For each side, those [B, 1, Q] of each row in each jet, as of `linearise`.
    weights: [B, 1, r, Q] those of the rows.
    """

    def __init__(
        self, relations: Relations, basis: CellBasis, blocks: Blocks, sides: Sequence[Side]
    ) -> None:
        self.relations, self.blocks, self.sides = relations, blocks, sides
        self._places = {axes: n for n, axes in enumerate(sorted({k.axes for k in relations.jets}))}
        self._tables = [basis.table(s.x, s.cell, list(self._places)).flatten(1, 2) for s in sides]
        self._orders = 1 + max(key.time for key in relations.jets)
        self._fixed = [self._known(PLACE, side.tables(None), {}) for side in sides]
        root, area = blocks.weight.sqrt(), blocks.weight.sum(1, keepdim=True)
        self._even = (root * (MEANS - 1) / area)[:, None, None]
        self._mean = (blocks.exact / root).nan_to_num(0)[:, None, None]
        self.slopes: list[dict[tuple[int, Jet], Tensor]] = []
        self.weights = root[:, None, None]

    @property
    def size(self) -> int:
        """How many numbers its tables hold."""
        return sum(table.numel() for table in self._tables)

    def reads(self, order: int) -> bool:
        """Whether a row has a derivative of this order in time."""
        return any(key.time == order for key in self.relations.jets)

    def at(self, times: Tensor | None) -> None:
        """Read the data at these times [s]."""
        self._now = [side.tables(times) for side in self.sides]
        self._data = [self._known(MOMENT, *pair) for pair in zip(self._now, self._fixed, strict=True)]

    def rows(self, coefficients: Tensor) -> Tensor:
        found = [
            self.relations(self._now[n], self._jets(n, coefficients), self._data[n], axis=2)
            for n in range(len(self.sides))
        ]
        return self._weighted(found[0] if len(found) == 1 else found[0] - found[1])

    def linearise(self, coefficients: Tensor) -> None:
        """At one moment."""
        self.slopes, shape = [], self.blocks.weight[:, None].shape
        for n in range(len(self.sides)):
            found = self.relations.slopes(self._now[n], self._jets(n, coefficients))
            signed = ((key, -slope if n else slope) for key, slope in found.items() if slope.any())
            self.slopes.append({key: slope.expand(shape) for key, slope in signed})

    def times(self, change: Tensor) -> Tensor:
        """The change of the rows, to first order."""
        found = change.new_zeros(self.weights.shape).repeat(1, change.shape[1], 1, 1)
        for n, slopes in enumerate(self.slopes):
            jets = self._jets(n, change)
            for (row, key), slope in slopes.items():
                found[:, :, row].addcmul_(slope, jets(key))
        return self._weighted(found)

    def add_tested(self, rows: Tensor, rate: float, total: Tensor) -> None:
        """Add to `total` [P, s, m, n] the transposed Jacobian, for ∂/∂t = `rate`, times the rows."""
        rows = torch.addcmul(rows, self._mean, (self._even * rows).sum(3, keepdim=True)) * self.weights
        blocks, moments, _, points = rows.shape
        for side, table, slopes in zip(self.sides, self._tables, self.slopes, strict=True):
            pulled = rows.new_zeros(blocks, moments, total.shape[2], len(self._places), points)
            for (row, key), slope in slopes.items():
                own = pulled[:, :, key.component, self._places[key.axes]]
                own.addcmul_(slope, rows[:, :, row], value=rate**key.time)
            found = pulled.view(blocks, -1, table.shape[1]) @ table
            total.index_add_(0, side.cell, found.view(blocks, *total.shape[1:]))

    def jacobians(self, factors: Sequence[float], size: int) -> Iterator[tuple[slice, list[Tensor]]]:
        """Some blocks at a time, each side's [b, r·Q, m·n], with these factors on each ∂ᵏ/∂tᵏ."""
        (blocks, _, count, points), terms = self.weights.shape, self._tables[0].shape[2]
        step = max(1, _CHUNK // (count * points * size * terms))
        for part in (slice(first, first + step) for first in range(0, blocks, step)):
            found = []
            for table, slopes in zip(self._tables, self.slopes, strict=True):
                table = table[part].unflatten(1, (-1, points))
                own = table.new_zeros(len(table), count, points, size, terms)
                for (row, key), slope in slopes.items():
                    weighted = (slope[part, 0] * self.weights[part, 0, row])[..., None]
                    own[:, row, :, key.component].addcmul_(
                        weighted, table[:, self._places[key.axes]], value=factors[key.time]
                    )
                own = own.flatten(3)
                own.addcmul_(self._even[part].mT, self._mean[part] @ own)
                found.append(own.flatten(1, 2))
            yield part, found

    def _weighted(self, rows: Tensor) -> Tensor:
        rows = rows * self.weights
        return rows.addcmul_(self._even, (self._mean * rows).sum(3, keepdim=True))

    def _jets(self, side: int, coefficients: Tensor) -> Jets:
        own = coefficients[: self._orders].movedim(2, 0)[self.sides[side].cell]
        found = own.flatten(1, 3) @ self._tables[side].mT
        found = found.view(*own.shape[:4], len(self._places), -1)
        return lambda key: found[:, key.time, :, key.component, self._places[key.axes]]

    def _known(self, level: int, tables: Tables, known: Known) -> Known:
        return self.relations.program.run(level, reading(tables), known, tables["X"])
