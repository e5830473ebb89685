"""Gauss-Newton for a steady system on polytopes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.systems.elements import Elements
from fktorch.estimators.systems.levels import Levels

#: Shares of Newton's step, in the order tried. A nearly singular equation gives a huge one.
_STRIDES = [2.0**-halvings for halvings in (*range(7), 8, 10, 13, 16, 20, 25, 30)]
#: Further steps with the same factors go on while each is this much shorter than the last.
_CONTRACTION, _MOST_CHORDS = 0.4, 12
#: A step this small, beside the first of its fit or beside the unknowns, is the last.
_SETTLED, _ROUNDING = 1e-4, 1e-13


class Linearised:
    """The least-squares problem for a change in the coefficients of the first so many `terms`.

    Cholesky's factors of the normal equations lose half the digits, and lack most of each level's
    row. So they only precondition conjugate gradients on the rows themselves (CGLS).
    """

    def __init__(self, elements: Elements, levels: Levels, gram: BlockMatrix, terms: int) -> None:
        self.elements, self.levels, self._terms, (_, size, whole) = elements, levels, terms, elements.shape

        def kept(blocks: Tensor) -> Tensor:
            blocks = blocks.unflatten(-1, (size, whole)).unflatten(-3, (size, whole))
            return blocks[..., :terms, :, :terms].flatten(-4, -3).flatten(-2)

        gram = BlockMatrix(gram.pairs, kept(gram.own).clone(), kept(gram.shared))
        self.weights = levels.pin(gram.own)
        self.factors = gram.definite_factors(elements.cells.center)

    def rows(self, coefficients: Tensor) -> list[Tensor]:
        lack = self.levels.table.flatten(1) @ coefficients.flatten() - self.levels.wanted(None)[0]
        return [*self.elements.rows(coefficients[None, None]), lack * self.weights]

    def times(self, change: Tensor) -> list[Tensor]:
        moved = self.levels.table.flatten(1) @ change.flatten()
        return [*self.elements.times(change[None, None]), moved * self.weights]

    def solve(self, rows: Sequence[Tensor]) -> Tensor:
        """The change that leaves the least of these rows."""
        rows, found = list(rows), rows[0].new_zeros(self.elements.shape)
        way, before, first = torch.zeros_like(found), 1.0, None
        for _ in range(16):
            gradient = self.elements.tested(rows[:-1])[0]
            gradient = gradient + torch.tensordot(rows[-1] * self.weights, self.levels.table, 1)
            own, guess = gradient[..., : self._terms], torch.zeros_like(found)
            guess[..., : self._terms] = self.factors.solve(own.flatten(1)).view(own.shape)
            gain = float((guess * gradient).sum())
            first = first or gain
            if not gain > max(1e-22 * first, 1e-9 * min(first, squares(rows))):
                break
            way, before = guess + gain / before * way, gain
            image = self.times(way)
            length = gain / squares(image)
            found = found - length * way
            rows = [own - length * moved for own, moved in zip(rows, image, strict=True)]
        return found


class Step(NamedTuple):
    coefficients: Tensor
    #: The sum of squares of the rows, before and after.
    before: float
    after: float
    #: The size of its first change and of its last, as shares of the unknowns.
    first: float
    last: float


def newton_step(problem: Linearised, coefficients: Tensor, sizes: Tensor, aim: float) -> Step:
    """A step that is halved until it gains, and then more with the same factors (chord steps).

    They end at a change of the share `aim` of the `sizes` [m], or one far below the first.
    """
    rows = problem.rows(coefficients)
    if not math.isfinite(before := squares(rows)):
        raise TrainingError("the equations are not finite at the start; give a `guess`")
    change = problem.solve(rows)
    sizes = sizes.maximum(problem.elements.sizes(change))
    first = last = _share(change, sizes)
    for stride in _STRIDES:
        rows = problem.rows(coefficients + stride * change)
        if (after := squares(rows)) <= before * (1 + 1e-9) or first < _ROUNDING:
            break
    else:
        return Step(coefficients, before, before, first, first)
    coefficients = coefficients + stride * change
    if problem.elements.system.linear:
        return Step(coefficients, before, after, first, 0.0)
    for _ in range(_MOST_CHORDS * (stride == 1)):
        if last < max(aim, _SETTLED * first * (aim == 0), _ROUNDING):
            break
        change = problem.solve(rows)
        tried = problem.rows(coefficients + change)
        if not (_share(change, sizes) < _CONTRACTION * last and squares(tried) < 1.01 * after):
            break
        coefficients, rows, after, last = coefficients + change, tried, squares(tried), _share(change, sizes)
    return Step(coefficients, before, after, first, last)


def squares(rows: Sequence[Tensor]) -> float:
    return sum(float(own.square().sum()) for own in rows)


def _share(change: Tensor, sizes: Tensor) -> float:
    return float((change.square().sum((0, 2)).sqrt() / sizes).max())
