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
from fktorch.samplers.monomials import monomials, total_degree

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
        self,
        relations: Relations,
        basis: CellBasis,
        blocks: Blocks,
        sides: Sequence[Side],
        moments: Sequence[float],
    ) -> None:
        self.relations, self.blocks, self.sides = relations, blocks, sides
        self._places = {axes: n for n, axes in enumerate(sorted({k.axes for k in relations.jets}))}
        self._tables = [basis.table(s.x, s.cell, list(self._places)).flatten(1, 2) for s in sides]
        self._orders = 1 + max(key.time for key in relations.jets)
        self._fixed = [self._known(PLACE, side.tables(None), {}) for side in sides]
        self._spread, self._moments = _low_moments(blocks, moments)
        moving = [len(sides) == 1 and any(key.time for key in row.jets) for row in relations.rows]
        self._favoured = 1 - blocks.x.new_tensor(moving)[:, None]
        self.slopes: list[dict[tuple[int, Jet], Tensor]] = []
        self.weights = blocks.weight[:, None, None]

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
        self._data = [
            self._known(MOMENT, *pair) for pair in zip(self._now, self._fixed, strict=True)
        ]

    def rows(self, coefficients: Tensor) -> Tensor:
        found = [
            self.relations(self._now[n], self._jets(n, coefficients), self._data[n], axis=2)
            for n in range(len(self.sides))
        ]
        return self.weighted(found[0] if len(found) == 1 else found[0] - found[1])

    def anew(self, coefficients: Tensor) -> Tensor:
        """The rows with no weights, and with their data read again."""
        found = [
            self.relations(now, self._jets(n, coefficients), axis=2)
            for n, now in enumerate(self._now)
        ]
        return found[0] if len(found) == 1 else found[0] - found[1]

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
        return self.weighted(found)

    def add_tested(self, rows: Tensor, rate: float, total: Tensor) -> None:
        """Add to `total` [P, s, m, n] the transposed Jacobian times the rows; ∂/∂t is `rate`."""
        rows = self._boosted(rows, self._spread, self._moments) * self.weights
        blocks, moments, _, points = rows.shape
        for side, table, slopes in zip(self.sides, self._tables, self.slopes, strict=True):
            pulled = rows.new_zeros(blocks, moments, total.shape[2], len(self._places), points)
            for (row, key), slope in slopes.items():
                own = pulled[:, :, key.component, self._places[key.axes]]
                own.addcmul_(slope, rows[:, :, row], value=rate**key.time)
            found = pulled.view(blocks, -1, table.shape[1]) @ table
            total.index_add_(0, side.cell, found.view(blocks, *total.shape[1:]))

    def jacobians(
        self, factors: Sequence[float], size: int
    ) -> Iterator[tuple[slice, list[Tensor]]]:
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
                own += self._spread[part, None] @ (
                    self._moments[part, None].mT @ own * self._favoured[..., None]
                )
                found.append(own.flatten(1, 2))
            yield part, found

    def weighted(self, rows: Tensor) -> Tensor:
        return self._boosted(rows * self.weights, self._moments, self._spread)

    def _jets(self, side: int, coefficients: Tensor) -> Jets:
        own = coefficients[: self._orders].movedim(2, 0)[self.sides[side].cell]
        found = own.flatten(1, 3) @ self._tables[side].mT
        found = found.view(*own.shape[:4], len(self._places), -1)
        return lambda key: found[:, key.time, :, key.component, self._places[key.axes]]

    def _known(self, level: int, tables: Tables, known: Known) -> Known:
        return self.relations.program.run(level, reading(tables), known, tables["X"])

    def _boosted(self, rows: Tensor, into: Tensor, back: Tensor) -> Tensor:
        flat = rows.flatten(1, 2)
        moments = (flat @ into).view(*rows.shape[:3], -1) * self._favoured
        return torch.baddbmm(flat, moments.flatten(1, 2), back.mT).view_as(rows)


def _low_moments(blocks: Blocks, factors: Sequence[float]) -> tuple[Tensor, Tensor]:
    """[B, Q, k] twice: rows gain the first times their products with the second.

    That multiplies their parts along the polynomials of each degree by its one of the `factors`.
    """
    x, weight, exact, normal, _ = blocks
    shares = weight / weight.sum(1, keepdim=True)
    offsets = x - shares[:, None] @ x
    variances, ways = torch.linalg.eigh(offsets.mT @ (offsets * shares[..., None]))
    width = x.shape[2] - bool(normal.any())
    table = torch.ones_like(x[..., :1])
    if width:
        local = offsets @ (ways * variances.clamp_min(1e-30).rsqrt()[:, None])[..., -width:]
        table = monomials(local, len(factors) - 1)
    gram = table.mT @ (table * shares[..., None])
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-9).add_(1e-9)  # for a block of few points
    table = torch.linalg.solve_triangular(
        torch.linalg.cholesky(gram).mT, table, upper=True, left=False
    )
    gains = x.new_tensor([factors[sum(i)] - 1 for i in total_degree(width, len(factors) - 1)])
    root = shares.sqrt()[..., None]
    return table * root * gains, table * root * (exact / weight).nan_to_num(0)[..., None]
