"""How a solution changes with a few numbers, from solving again with each of them moved.

That serves any equation and any method. Between two such rounds, Broyden's update (1965) keeps the
derivatives in step with the search.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fktorch.estimators.inverse.comparison import Sizes
from fktorch.estimators.inverse.layout import Layout
from fktorch.formulas.tables.profile import Profile

#: The first step, as a share of a number, and the longest of a logarithm.
_FIRST, _LONGEST = 0.05, 0.2
#: A step is to change the readings by this share of their spread, and by so many solver's errors.
_SHARE, _CLEAR = 0.01, 20.0
#: Where the unit columns have a singular value below the first, differences are taken to both
#: sides. No value counts that is below the second, and any does that is above the third.
_SUSPECT, _NEVER, _ALWAYS = 0.1, 3e-4, 0.03


@dataclass
class Differences:
    """It holds only plain data. F of the numbers are varied, one solve after another."""

    #: Their places among all the numbers.
    places: list[int]
    logarithmic: list[bool]
    #: Whether each stands for a whole unknown. A field's coefficients keep their steps.
    whole: list[bool]
    steps: Tensor  # [F]
    doubts: Tensor  # [F]  the share of each column that may be wrong
    columns: Tensor | None = None  # [R, m, F]
    origin: Tensor | None = None  # [F]  where they were taken
    two_sided: bool = False
    #: The number that is being varied, and to which side.
    number: int = 0
    side: int = 1

    @classmethod
    def of(cls, layout: Layout, theta: Tensor, fields: bool) -> "Differences":
        """Those of the constants and the fields' levels and, with `fields`, of all the numbers."""
        made, estimates, steps = cls([], [], [], theta, theta), layout.estimates(theta), []
        for piece in (piece for piece in layout.pieces if piece.is_single or fields):
            own = estimates[piece.sought.name]
            size = float(own.spline.coefficients.abs().max()) if isinstance(own, Profile) else own
            for place in range(piece.place.start, piece.place.stop):
                made.places.append(place)
                made.logarithmic.append(piece.positive)
                made.whole.append(piece.is_single)
                steps.append(_FIRST * (1 if piece.positive else abs(size) or 1))
        made.steps = theta.new_tensor(steps)
        made.doubts = 0 * made.steps
        return made

    @property
    def pending(self) -> bool:
        return self.number < len(self.places)

    def restart(self) -> None:
        self.number, self.side = 0, 1

    def moved_far(self, theta: Tensor) -> bool:
        """Whether the numbers have moved by more than twice their steps since these were taken."""
        gaps = 0 * self.steps if self.origin is None else theta[self.places] - self.origin
        return bool((gaps.abs() > 2 * self.steps).any())

    def is_fresh(self, theta: Tensor) -> bool:
        return self.origin is None or theta[self.places].equal(self.origin)

    def trial(self, theta: Tensor) -> Tensor:
        """The numbers [P] at which to solve next."""
        moved = theta.clone()
        moved[self.places[self.number]] += self.side * self.steps[self.number]
        return moved

    def take(self, theta: Tensor, change: Tensor, sizes: Sizes | None) -> None:
        """The change [R, m] at the `trial`, with no `sizes` if there was no solution there."""
        number, step, blank = (
            self.number,
            float(self.steps[self.number]),
            (*change.shape, len(self.places)),
        )
        # Copies, since a stage that is over may still hold the old ones.
        self.columns = change.new_zeros(blank) if self.columns is None else self.columns.clone()
        self.steps, self.doubts = self.steps.clone(), self.doubts.clone()
        self.origin, column, slope = (
            theta[self.places],
            self.columns[..., number],
            change / (self.side * step),
        )
        if self.side < 0:
            if sizes and column.any():
                bend = (column - slope).norm() / (column + slope).norm()
                self.doubts[number] = self.doubts[number].maximum(2 * bend**2)
            column.lerp_(slope, (0.5 if column.any() else 1.0) * bool(sizes))
            self.number, self.side = number + 1, 1
            return
        column.copy_(slope)
        if sizes is not None and self.whole[number]:
            self.doubts[number] = 0.5 * sizes.error / (sizes.change or 1e-300)
            factor = max(_SHARE * sizes.spread, _CLEAR * sizes.error) / (sizes.change or 1e-300)
            size = (
                1 if self.logarithmic[number] else max(abs(float(self.origin[number])), 25 * step)
            )
            better = min(step * max(factor, 0.01), _LONGEST * size)
            if better < step / 10 or not self.two_sided:
                self.steps[number] = better
            if better < step / 10:  # It was far too long, and is taken again.
                return
        self.number, self.side = (number, -1) if self.two_sided or not sizes else (number + 1, 1)

    def follow(self, step: Tensor, change: Tensor) -> None:
        """Make the columns give this change [R, m] for a step [P] in their numbers alone."""
        assert self.columns is not None
        own = step[self.places]
        way = own * self.columns.square().sum((0, 1))
        if (own.abs() > self.steps).any() and (size := float(way @ own)) > 0:
            self.columns = self.columns + (change - self.columns @ own)[..., None] * way / size

    def blind(self, table: Tensor) -> Tensor:
        """[F, B] the directions, among whole unknowns, that the weighted columns [N, F] do not see.

        Unless differences were taken to both sides, the suspicion of one starts them again.
        """
        norms = table.norm(dim=0)
        own = (table.new_tensor(self.whole).bool() & (norms > 0)).nonzero()[:, 0]
        unit = table[:, own] / norms[own]
        sizes, ways = torch.linalg.eigh(unit.T @ unit)
        if len(own) and sizes[0] < _SUSPECT**2 and not self.two_sided:
            self.two_sided = True
            self.restart()
        least = min(max([_NEVER, *self.doubts[own].tolist()]), _ALWAYS)
        found = table.new_zeros(len(norms), int((sizes < least**2).sum()))
        found[own] = ways[:, sizes < least**2]
        return found
