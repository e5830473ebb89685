"""How a solution changes with a few numbers, from solving again with each of them moved.

That serves any equation and any method. Between two such rounds, Broyden's update (1965) keeps the
derivatives in step with the search.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

#: The first step, as a share of a number, and the longest of a logarithm.
_FIRST, _LONGEST = 0.05, 0.2
#: A step is to change the readings by this share of their spread, and so many times the solver's error.
_SHARE, _CLEAR = 0.01, 20.0
#: Below this share of their spread, a change is not seen. Other powers of ten are tried then.
_UNSEEN, _DECADES = 1e-4, (-1, 1, -2, 2, -4, 4, -6, 6)
#: Where the unit columns have a singular value below the first, differences are taken to both
#: sides. No value counts that is below the second, and any does that is above the third.
_SUSPECT, _NEVER, _ALWAYS = 0.1, 3e-4, 0.03


class Sizes(NamedTuple):
    """Root mean squares over the readings, in one unit."""

    #: Of the change from a step, of the solver's error and of the readings' spread.
    change: float
    error: float
    spread: float
    #: The residuals before the step, and after it.
    before: float
    after: float


@dataclass
class Differences:
    """It holds only plain data. F of the numbers are varied, one solve after another."""

    #: Their places among all the numbers.
    places: list[int]
    logarithmic: list[bool]
    #: Whether each stands for a whole unknown. A field's coefficients keep their steps.
    whole: list[bool]
    steps: Tensor  # [F]
    #: Whether other powers of ten have been tried in vain.
    searched: list[bool]
    columns: Tensor | None = None  # [R, m, F]
    origin: Tensor | None = None  # [F]  where they were taken
    #: The share of each column that may be wrong.
    doubts: list[float] | None = None
    two_sided: bool = False
    #: The number that is being varied, and how: 0 for its step, −1 for the other side, and
    #: from 1 on for the `_DECADES`.
    number: int = 0
    turn: int = 0

    @classmethod
    def of(
        cls, places: list[int], logarithmic: list[bool], whole: list[bool], sizes: Tensor
    ) -> "Differences":
        """`sizes` [F] are those of the unknowns that the numbers belong to."""
        steps = _FIRST * sizes.where(~sizes.new_tensor(logarithmic).bool() & (sizes > 0), 1)
        return cls(places, logarithmic, whole, steps, [False] * len(places))

    @property
    def pending(self) -> bool:
        return self.number < len(self.places)

    def restart(self) -> None:
        self.number, self.turn = 0, 0

    def moved_far(self, theta: Tensor) -> bool:
        """Whether the numbers have moved by more than twice their steps since these were taken."""
        return self.origin is not None and bool(
            ((theta[self.places] - self.origin).abs() > 2 * self.steps).any()
        )

    def is_fresh(self, theta: Tensor) -> bool:
        return self.origin is None or theta[self.places].equal(self.origin)

    def trial(self, theta: Tensor) -> Tensor:
        """The numbers [P] at which to solve next."""
        moved, place, step = theta.clone(), self.places[self.number], self.steps[self.number]
        if self.turn <= 0:
            moved[place] += step * (1 + 2 * self.turn)
        elif self.logarithmic[self.number]:
            moved[place] += math.log(10) * _DECADES[self.turn - 1]
        else:
            moved[place] = (float(moved[place]) or 1.0) * 10.0 ** _DECADES[self.turn - 1]
        return moved

    def take(self, theta: Tensor, change: Tensor, sizes: Sizes | None) -> bool:
        """The change [R, m] at the `trial`, with no `sizes` if there was no solution there.

        Returns whether the search should move there, as a far better place to start.
        """
        number, step = self.number, float(self.steps[self.number])
        if self.columns is None or self.doubts is None:
            self.columns, self.doubts = (
                change.new_zeros(*change.shape, len(self.places)),
                [0.0] * len(self.places),
            )
        self.columns, self.steps, self.origin = (
            self.columns.clone(),
            self.steps.clone(),
            theta[self.places],
        )
        column = self.columns[..., number]
        if self.turn > 0:
            if sizes and sizes.after < min(0.999 * sizes.before, sizes.before - 3 * sizes.error):
                own = abs(float(self.trial(theta)[self.places[number]]))
                self.steps[number] = _FIRST * (1 if self.logarithmic[number] else own)
                self.restart()
                return True
            self.searched = (
                [done or n == number for n, done in enumerate(self.searched)]
                if self.turn == len(_DECADES)
                else self.searched
            )
            return self._then(None if self.searched[number] else self.turn + 1)
        if sizes is None:  # Then the other side must do alone.
            column *= self.turn < 0
            return self._then(-1 if self.turn == 0 else None)
        if self.turn < 0:
            other = -change / step
            bend = float((column - other).norm() / (column + other).norm().clamp_min(1e-300))
            self.doubts[number] = max(self.doubts[number], 2 * bend**2)
            column.lerp_(other, 0.5 if column.any() else 1.0)
            return self._then(None)
        column.copy_(change / step)
        self.doubts = [
            0.5 * sizes.error / (sizes.change or 1e-300) if n == number else own
            for n, own in enumerate(self.doubts)
        ]
        if not self.whole[number]:
            return self._then(None)
        unseen = sizes.change < max(_UNSEEN * max(sizes.spread, sizes.before), 0.3 * sizes.error)
        if unseen and not self.searched[number]:
            return self._then(1)
        factor = max(_SHARE * sizes.spread, _CLEAR * sizes.error) / (sizes.change or 1e-300)
        longest = _LONGEST * (
            1 if self.logarithmic[number] else max(abs(float(self.origin[number])), 25 * step)
        )
        better = min(step * max(factor, 0.01), longest)
        if better < step / 10:
            self.steps[number] = better
            return False
        if self.two_sided:
            return self._then(-1)
        self.steps[number] = step if unseen else better
        return self._then(None)

    def follow(self, step: Tensor, change: Tensor) -> None:
        """Make the columns give this change [R, m] for a step [P] in their numbers alone."""
        assert self.columns is not None
        own = step[self.places]
        way = own * self.columns.square().sum((0, 1))
        if (size := float(way @ own)) > 0:
            self.columns = self.columns + (change - self.columns @ own)[..., None] * way / size

    def blind(self, table: Tensor) -> Tensor:
        """[F, B] the directions, among whole unknowns, that the weighted columns [N, F] do not see.

        Unless differences were taken to both sides, the suspicion of one starts them again.
        """
        assert self.doubts is not None
        norms = table.norm(dim=0)
        own = (table.new_tensor(self.whole).bool() & (norms > 0)).nonzero()[:, 0]
        sizes, ways = torch.linalg.eigh((unit := table[:, own] / norms[own]).T @ unit)
        if len(own) and sizes[0] < _SUSPECT**2 and not self.two_sided:
            self.two_sided = True
            self.restart()
        least = min(max([_NEVER, *(self.doubts[n] for n in own.tolist())]), _ALWAYS)
        found = table.new_zeros(len(norms), int((sizes < least**2).sum()))
        found[own] = ways[:, sizes < least**2]
        return found

    def _then(self, turn: int | None) -> bool:
        self.number, self.turn = (self.number + 1, 0) if turn is None else (self.number, turn)
        return False
