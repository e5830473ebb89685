"""Gauss-Newton for a steady system on polytopes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.cgls import Rows, cgls, squares
from fktorch.estimators.systems.balance import floored
from fktorch.estimators.systems.elements import Elements
from fktorch.estimators.systems.levels import Levels

_MOST_ROUNDS = 16
#: The share of each pin that stays, so that rounding cannot make the preconditioner indefinite.
_LEFT_IN = 1e-8
#: A step is short enough if each correction with the same factors is this much below the last.
_CONTRACTION, _MOST_CHORDS = 0.6, 10
#: The least share of Newton's step, of which a nearly singular equation gives a huge one; and a
#: change that is rounding.
_SHORTEST, _ROUNDING = 1e-12, 1e-13


class Linearised:
    """The least-squares problem for a change in the coefficients of the first so many `terms`."""

    def __init__(self, elements: Elements, levels: Levels, gram: BlockMatrix, terms: int) -> None:
        self.elements, self.levels, self._terms, (_, size, whole) = (
            elements,
            levels,
            terms,
            elements.shape,
        )

        def kept(blocks: Tensor) -> Tensor:
            blocks = blocks.unflatten(-1, (size, whole)).unflatten(-3, (size, whole))
            return blocks[..., :terms, :, :terms].flatten(-4, -3).flatten(-2)

        gram = BlockMatrix(gram.pairs, kept(gram.own).clone(), kept(gram.shared))
        self._rounds = _MOST_ROUNDS
        self.weights, pins = levels.pin(gram.own)
        self.factors = gram.definite_factors(elements.cells.center)
        # Woodbury's formula puts the levels' whole rows in place of the pins.
        ways = torch.cat([levels.table[..., :terms].flatten(2) * self.weights[:, None, None], pins])
        self._solved = torch.stack([0 * gram.own[:, 0], *map(self.factors.solve, ways)])[
            1:
        ].flatten(1)
        signs = ways.new_tensor([1, -1 - _LEFT_IN]).repeat_interleave(len(pins))
        self._mixing = torch.linalg.pinv(signs.diag() + self._solved @ ways.flatten(1).T, rtol=0)

    def rows(self, coefficients: Tensor) -> list[Tensor]:
        lack = self.levels.table.flatten(1) @ coefficients.flatten() - self.levels.wanted(None)[0]
        return [*self.elements.rows(coefficients[None, None]), lack * self.weights]

    def times(self, change: Tensor) -> list[Tensor]:
        moved = self.levels.table.flatten(1) @ change.flatten()
        return [*self.elements.times(change[None, None]), moved * self.weights]

    def solve(self, rows: Rows, rough: bool = False) -> Tensor:
        """The change that leaves the least of these rows; if `rough`, to about three digits."""
        first = 0.0

        def goes_on(turn: int, gain: float, x: Tensor, left: Rows) -> bool:
            nonlocal first
            first = first or gain
            if gain < 1e-6 * first:
                self._rounds = min(self._rounds, turn)
            return gain > max(1e-22 * first, 1e-9 * min(first, squares(left)))

        zero = rows[0].new_zeros(self.elements.shape)
        rounds = self._rounds if rough else _MOST_ROUNDS
        return zero - cgls(self.times, self._gradients, rows, zero, rounds, goes_on)

    def _gradients(self, rows: Rows) -> tuple[Tensor, Tensor]:
        gradient = self.elements.tested(rows[:-1])[0]
        gradient = gradient + torch.tensordot(rows[-1] * self.weights, self.levels.table, 1)
        own, guess = gradient[..., : self._terms], gradient.new_zeros(self.elements.shape)
        guess[..., : self._terms] = self._preconditioned(own.flatten(1)).view(own.shape)
        return gradient, guess

    def _preconditioned(self, gradient: Tensor) -> Tensor:
        correction = self._mixing @ (self._solved @ gradient.flatten()) @ self._solved
        return self.factors.solve(gradient) - correction.view_as(gradient)


class Step(NamedTuple):
    coefficients: Tensor
    #: The share of Newton's step that was taken, and what it left to do, as one of the unknowns.
    stride: float
    left: float
    #: The rows, less what the linearised equations could still remove.
    rows: list[Tensor]


def newton_step(problem: Linearised, coefficients: Tensor, sizes: Tensor, aim: float) -> Step:
    """As much of Newton's step as further ones with the same factors correct (Deuflhard, 2004).

    Those keep it on the path along which all rows shrink alike. From rest, that is continuation in
    the data, as in a flow's Reynolds number. They end at a change of `aim` times the `sizes` [m].
    """
    rows = problem.rows(coefficients)
    if not math.isfinite(squares(rows)):
        raise TrainingError("the equations are not finite at the start; give a `guess`")
    change, elements, stride = problem.solve(rows), problem.elements, 1.0
    rest = list(map(torch.add, rows, problem.times(change)))
    if elements.system.linear:
        return Step(coefficients + change, 1.0, 0.0, rest)
    units = floored(sizes.maximum(elements.sizes(change)), elements.natural, 0.1)
    whole = _share(change, units)
    while stride > _SHORTEST:
        found, last, chords = coefficients + stride * change, stride * whole, 0
        enough = max(aim, _ROUNDING) if stride == 1 else 0.02 * last
        while last > enough and chords < _MOST_CHORDS:
            now = problem.rows(found)
            lack = [own - (1 - stride) * old for own, old in zip(now, rows, strict=True)]
            more = (
                problem.solve(lack, rough=True)
                if math.isfinite(squares(lack))
                else change * math.inf
            )
            ratio = _share(more, units) / last
            if not ratio < _CONTRACTION:
                break
            found, last, chords = found + more, ratio * last, chords + 1
        # One correction may shrink by chance, and rounding may stop them all.
        if chords > 1 or last <= enough or last < 1e-9:
            rest = problem.rows(found) if stride == 1 and last < 1e-3 else rest
            return Step(found, stride, last + (1 - stride) * whole, rest)
        stride *= 0.6 if chords else min(0.6, max(0.4 / ratio, 0.1)) if ratio > 0 else 0.1
    return Step(coefficients, 0.0, whole, rest)


def _share(change: Tensor, sizes: Tensor) -> float:
    return float((change.square().sum((0, 2)).sqrt() / sizes).max())
