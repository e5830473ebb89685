"""What a field may look like before any reading: Gaussian processes on its coefficients."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.formulas.tables.profile import Profile

#: Matérn's ν, of which the last is the squared exponential (Rasmussen and Williams, 2006).
SMOOTHNESS = (1.5, 2.5, math.inf)
#: Correlation lengths fall by this factor, from so many widths down to one spacing of the knots.
_RATIO, _LONGEST = 1.4, 2.0
#: The variance that is left on a wall with a value, since a spline cannot follow a curved one.
_NUGGET = 1e-5
#: The share of the width over which the readings are asked whether they say anything.
_DETAIL = 0.15


class Shape(NamedTuple):
    """A place in `SMOOTHNESS`, and the number of a length."""

    smoothness: int
    length: int


class Prior:
    """The coefficients [P] are `mean`, plus any free level, plus a multiple of a shape's process.

    Args:
        guess: The field, in the spline's terms, about which it varies.
        walls: Positions [W, d] and the spline's values [W] there, if any are given.
        periods: [d] with 0 for an axis that does not repeat.
    """

    def __init__(
        self, guess: Profile, walls: tuple[Tensor, Tensor] | None, periods: Tensor
    ) -> None:
        self.profile, self._periods = guess, periods
        self.mean, spline = guess.spline.coefficients.flatten(), guess.spline
        self._width = float((spline.high - spline.low).max())
        self.lengths = 1 + int(math.log(_LONGEST * self._width / guess.spacing, _RATIO))
        self._roots: dict[Shape, Tensor] = {}
        self._walls = None if walls is None else guess.table(walls[0])
        if walls is not None and self._walls is not None:
            wide = self._covariance(Shape(1, 1)) + 100  # which leaves the level free
            gains = torch.linalg.solve(self._on_walls(wide, 1e-3 * _NUGGET), self._walls @ wide)
            self.mean = self.mean + (walls[1] - self._walls @ self.mean) @ gains

    @property
    def has_free_level(self) -> bool:
        return self._walls is None

    @property
    def detail(self) -> Shape:
        """That which stands for what the readings may have missed."""
        number = round(math.log(_LONGEST / _DETAIL, _RATIO))
        return Shape(1, max(min(number, self.lengths - 2), 0))

    def length(self, shape: Shape) -> float:
        return _LONGEST * self._width / _RATIO**shape.length

    def root(self, shape: Shape) -> Tensor:
        """[P, r] L, for which L·Lᵀ is the covariance. It is about 1 away from any walls."""
        if shape not in self._roots:
            covariance = self._covariance(shape)
            if self._walls is not None:
                cross = self._walls @ covariance
                covariance -= cross.T @ torch.linalg.solve(
                    self._on_walls(covariance, _NUGGET), cross
                )
            sizes, ways = torch.linalg.eigh(covariance)
            kept = sizes > 1e-13 * len(sizes)
            kept[-1] = True
            self._roots[shape] = ways[:, kept] * sizes[kept].abs().sqrt()
        return self._roots[shape]

    @cached_property
    def _distances(self) -> Tensor:
        """[P, P] between the coefficients. Along a periodic axis they are those of a circle."""
        columns = []
        for x, period in zip(self.profile.centres.T, self._periods.tolist(), strict=True):
            radius = period / (2 * math.pi)
            columns += [radius * (x / radius).cos(), radius * (x / radius).sin()] if period else [x]
        places = torch.stack(columns, 1)
        return torch.cdist(places, places, compute_mode="donot_use_mm_for_euclid_dist")

    def _covariance(self, shape: Shape) -> Tensor:
        order, r = SMOOTHNESS[shape.smoothness], self._distances / self.length(shape)
        if order == math.inf:
            return (-r.square() / 2).exp()
        r = r * math.sqrt(2 * order)
        return (1 + r + r.square() / 3 * (order > 2)) * (-r).exp()

    def _on_walls(self, covariance: Tensor, nugget: float) -> Tensor:
        assert self._walls is not None
        found = self._walls @ covariance @ self._walls.T
        return found + nugget * found.new_ones(len(found)).diag()
