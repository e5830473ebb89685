"""A solution beside the readings: its residuals, and their normal equations."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.inverse.layout import Layout
from fktorch.estimators.inverse.misfit import pull
from fktorch.estimators.inverse.posterior import Normal
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator

#: Points at which the solution's own uncertainty is noted.
_WATCHED = 1024


class Sizes(NamedTuple):
    """Root mean squares over the readings, in one unit."""

    #: Of the change between two solutions, of the solver's error and of the readings' spread.
    change: float
    error: float
    spread: float
    #: Of the residuals of the first solution, and of the second.
    before: float
    after: float


class Comparison:
    """A solution's *values* [N + K, m] are those at the readings, and then at the watched points.

    Tables [N, C] have a column for each one of the readings.

    Attributes:
        weights: [N, C] the inverse of any stated noise, and 0 where there is no reading.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.inference is not None
        self.readings, self._own = problem.inference.readings, problem.inference.columns
        scaled, readings = problem.scaled, self.readings
        self.watched = scaled.frame.to_user(
            scaled.support.sample(_WATCHED, make_generator(0, "watched"))
        )
        self.points, self._dim = torch.cat([readings.points, self.watched]), problem.dim
        self.taken, self.stated = readings.values.isfinite(), readings.stderr.isfinite().any(0)
        self.weights = self.taken / readings.stderr.nan_to_num(1).clamp_min(1e-300)
        self.counts, self._data = self.taken.sum(0).double(), readings.values.nan_to_num(0)
        #: [C] the root mean square of the weighted readings, and the same about their mean.
        self.sizes = self.rms(self._data)
        self.spreads = self.rms(self._data - self._data.sum(0) / self.counts).maximum(
            1e-3 * self.sizes
        )

    @property
    def reads_fields(self) -> bool:
        return not set(self.readings.columns) <= set(self._own)

    def spread_out(self, errors: Tensor) -> Tensor:
        """[N, C] from the solver's errors [m]."""
        return self.picked(errors[None]).expand(len(self._data), -1)

    def pull(self, errors: Tensor, noise: Tensor) -> float:
        """That of the solver's errors [m], in units of the noise [C]."""
        return pull((self.spread_out(errors) * self.weights / noise).flatten())

    def sizes_of(self, before: Tensor, after: Tensor, errors: Tensor) -> Sizes:
        """From the residuals of two solutions, and the solver's errors [m]."""
        change, error, first, second = map(
            self.rms, (after - before, self.spread_out(errors), before, after)
        )
        unit = self.spreads.maximum(first).clamp_min(1e-300)
        return Sizes(
            *(float((each / unit).norm()) for each in (change, error, self.spreads, first, second))
        )

    def rms(self, table: Tensor) -> Tensor:
        """[C] of the weighted entries where there are readings."""
        return ((table * self.weights).square().sum(0) / self.counts).sqrt()

    def picked(self, values: Tensor) -> Tensor:
        """[n, C, ...] from [n, m, ...], with 0 for the readings of fields."""
        zero, own = torch.zeros_like(values[:, 0]), self._own
        return torch.stack(
            [values[:, own.index(c)] if c in own else zero for c in self.readings.columns], 1
        )

    def residuals(self, values: Tensor, estimates: Mapping[str, Any]) -> Tensor:
        """[N, C] readings less the solution, or less a field."""
        found = self._data - self.picked(values[: len(self._data)])
        for number, name in enumerate(self.readings.columns):
            if name in estimates:
                found[:, number] -= estimates[name](self.readings.points[:, : self._dim])
        return found * self.taken

    def normal(
        self,
        layout: Layout,
        theta: Tensor,
        values: Tensor,
        changes: Iterable[tuple[Tensor, Tensor]],
    ) -> tuple[Normal, Tensor]:
        """With the changes [K, m, P] at the watched points.

        `changes` gives rows [n] of the values, and their derivatives [n, m, P] in the numbers.
        """
        estimates, count = layout.estimates(theta), len(self._data)
        residuals, fields = (
            self.residuals(values, estimates),
            {p.sought.name: p for p in layout.pieces},
        )
        grams = values.new_zeros(len(self.counts), layout.size + 1, layout.size + 1)
        watched = values.new_zeros(len(self.watched), values.shape[1], layout.size)
        for rows, slopes in changes:
            watched[rows[rows >= count] - count] = slopes[rows >= count]
            for number, name in enumerate(self.readings.columns):
                kept = (rows < count) & self.taken[rows.clamp_max(count - 1), number]
                own = rows[kept]
                if name in fields:
                    x, field, piece = self.points[own, : self._dim], estimates[name], fields[name]
                    assert not isinstance(field, float)
                    table = slopes.new_zeros(len(own), layout.size)
                    table[:, piece.place] = 1 if piece.is_single else field.table(x)
                    table *= field(x)[:, None] if piece.positive else 1
                else:
                    table = slopes[kept, self._own.index(name)]
                table = torch.column_stack([table, residuals[own, number]])
                table *= self.weights[own, number, None]
                grams[number] += table.T @ table
        return Normal(grams, self.counts, self.stated), watched
