"""Polytopes for steps in time.

Every stage's rows are tested by one Jacobian, in which ∂/∂t is a fixed rate. That is least squares
for a change at that rate, and leaves the stages as easy to part as Galerkin's method does.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix, SparseLU
from fktorch.estimators.systems import refinement
from fktorch.estimators.systems.elements import Elements
from fktorch.estimators.systems.growth import log_growth
from fktorch.estimators.systems.levels import Levels
from fktorch.estimators.systems.space import Plan, Solve, Space, eigenbasis
from fktorch.geometry.partition import Partition
from fktorch.models.series import CellSeries
from fktorch.problems.body import Body
from fktorch.samplers.blocks import blocks_of
from fktorch.samplers.dissection import Dissection

#: Up to blocks of this size, SuperLU is quicker than dense fronts.
_SMALL_BLOCK = 50
#: The most numbers in the factors of all the stages.
_MOST_NUMBERS = 1e8
#: The shares of the highest terms, and of the residual, that stand for the error.
_TAIL, _MISFIT = 0.3, 0.3
#: Polytopes are joined only if that leaves under this share of them.
_FEWER = 0.75
#: The growth of errors is read at one in so many points.
_SPARED = 3


class CellSpace(Space):
    """Its plan holds a "tree", a "degree", the nodes "kept" from joining, and "alone"."""

    def __init__(self, body: Body, plan: Plan, cells: Dissection | None = None) -> None:
        self.cells = cells or Dissection.along(body, Partition(**plan["tree"]))
        self.plan = plan | {"tree": self.cells.partition.describe()}
        self.blocks = blocks_of(self.cells, plan["degree"])
        self.elements = Elements(self.cells, plan["degree"], self.blocks)
        self.sketch = self.elements.sketch
        self.system, self.basis, self._frame = (
            self.elements.system,
            self.elements.basis,
            body.scaled.frame,
        )
        self.unit = self.projected(lambda x: torch.ones_like(x[:, :1]))[:, 0]
        self.natural, self._numbers = self.unit.new_ones(len(self.system)), 0
        self._tables = sum(patch.size for patch in self.elements.patches.values())
        self.work = 0.02 + 3e-4 * len(self.cells) + 3e-8 * self._tables

    @cached_property
    def _levels(self) -> Levels:
        return Levels.of(self.elements)

    def levels(self) -> Levels | None:
        return self._levels if self._levels.stated else None

    def projected(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self.elements.projected(function)

    def at(self, times: Tensor) -> None:
        self.elements.at(times)
        self._time = float(times[-1])

    def residual(self, state: Tensor) -> Tensor:
        self._rows = self.elements.rows(state)
        points = sum(own.numel() for own in self._rows)
        self.work += 1e-3 + 2e-9 * self._tables + 4e-8 * points
        return self.elements.tested(self._rows)

    def factorised(self, state: Tensor, sizes: Tensor, slopes: Tensor) -> Solve:
        elements, (values, into, back) = self.elements, eigenbasis(slopes)
        kept, rate = values.imag > 0, float(values.abs().mean())  # The others are conjugates.
        elements.linearise(state, sizes, rate)
        self.natural, gram = elements.natural, elements.products()
        self._levels.pin(gram.own)
        masses = {k: elements.products(k) for k in range(1, len(state)) if elements.reads(k)}
        factors = []
        for value in values[kept].tolist():
            own, shared = gram.own.to(into), gram.shared.to(into)
            for order, mass in masses.items():
                own.add_(mass.own, alpha=value**order - rate**order)
                if len(mass.pairs):
                    shared.add_(mass.shared, alpha=value**order - rate**order)
            matrix = BlockMatrix(gram.pairs, own, shared)
            small = own.shape[1] <= _SMALL_BLOCK or self.cells.dim == 1
            factors.append(SparseLU(matrix) if small else matrix.factors(self.cells.center, False))
        self._numbers = 2 * sum(each.size for each in factors)
        width = self._numbers / len(factors) / own[..., 0].numel()
        self.work += (
            0.01 + 6e-10 * self._tables * own.shape[1] + (2e-8 + 6e-11 * width) * self._numbers
        )
        into, back = into[kept], 2 * back[:, kept]

        def solve(right: Tensor) -> Tensor:
            self.work += 2e-4 + 1.2e-9 * self._numbers + 1e-4 * len(self.cells) * (not small)
            parted = (into @ right.flatten(1).to(into)).view(len(factors), len(self.cells), -1)
            found = torch.stack(
                [each.solve(own) for each, own in zip(factors, parted, strict=True)]
            )
            return (back @ found.flatten(1)).real.reshape(right.shape)

        return solve

    def errors(self, coefficients: Tensor, sizes: Tensor) -> Tensor:
        tail = coefficients[..., self.basis.terms(2) :] / sizes[:, None]
        return _TAIL**2 * tail.square().sum((1, 2)) * self.elements.attention

    def errors_after(self, state: Tensor, sizes: Tensor) -> Tensor:
        """Polynomials may be smooth in each polytope, and yet miss the equations or each other."""
        elements, tails = self.elements, self.errors(state[0, -1], sizes)
        unit = elements.attention * (_MISFIT / (sizes / self.natural).max()) ** 2
        misfits = unit * elements.misfits([own[:, -1:] for own in self._rows])
        if misfits.sum() > tails.sum():  # Those rows were read before the last change.
            misfits = unit * elements.misfits([own[:, -1:] for own in elements.rows(state)])
        frame, x = self._frame, self.basis.inside.x[:, ::_SPARED]
        tables = {"X": frame.center + frame.scale * x, "t": x.new_full((1,), self._time)}
        values, left = self.basis.values(state[0, -1]), (frame.horizon or 1) - self._time
        growth = log_growth(self.system, tables, values[:, ::_SPARED], sizes, left)
        return (tails + misfits) * (2 * growth.mean(1)).exp()

    def finer(self, coefficients: Tensor, sizes: Tensor, errors: Tensor) -> "CellSpace | None":
        signs = refinement.signs_of(self.basis, coefficients / sizes[:, None], errors)
        cells, degree = refinement.finer(
            self.cells, self.basis.degree, signs, 1.7, self.plan["alone"]
        )
        growth = refinement.numbers(cells, degree) / refinement.numbers(
            self.cells, self.basis.degree
        )
        if growth <= 1 or growth * max(self._numbers, 2 * self._tables) > _MOST_NUMBERS:
            return None
        return CellSpace(cells.body, self.plan | {"degree": degree}, cells)

    def coarser(self, errors: Tensor) -> "CellSpace | None":
        growth = min(4.0 ** (self.basis.degree - 1), 1e5)
        tree = self.cells.partition.pruned(errors * len(errors), growth, self.plan["kept"])
        if len(tree) > _FEWER * len(self.cells):
            return None
        return CellSpace(self.cells.body, self.plan | {"tree": tree.describe()})

    def taken_from(self, other: "CellSpace", coefficients: Tensor) -> Tensor:
        return torch.stack([self.basis.taken_from(other.basis, each) for each in coefficients])

    def model(self, steps: Tensor, knots: Sequence[float]) -> CellSeries:
        return self.basis.model(steps, knots)
