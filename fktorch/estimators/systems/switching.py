"""Walks for coupled diffusions: a walker moves as one unknown does, and may turn into another.

With ∂uᵢ/∂t = Lᵢuᵢ + Σⱼ Cᵢⱼuⱼ + fᵢ, it turns into j at the rate |Cᵢⱼ|, and its weight makes up the
rest (Yin and Zhu, 2010). Moves and turns alternate, as in Strang's splitting.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.problems.problem import Problem
from fktorch.problems.regimes import regimes_of
from fktorch.problems.scales import default_dt
from fktorch.randomness import uniform
from fktorch.walks.euler import Euler

#: From the user's points [N, D] to [N, m].
Function = Callable[[Tensor], Tensor]
#: A step is at most this share of the time in which the coupling acts.
_SHARE = 0.1
#: Residuals are read at one step in so many. Lighter walkers play roulette.
_SPARSE, _LIGHT = 4, 0.05


class Walked(NamedTuple):
    #: [N] what each walker earned, and whether it was cut off.
    totals: Tensor
    cut: Tensor
    steps: int


class Switching:
    """Args:
    control: At which the coupling is linearised, and whose TD errors the walks add up.
    residual: That of the control in each equation. Walks then add up that, with far less noise,
        and need walls with values.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float | None = None,
        control: Function | None = None,
        residual: Function | None = None,
    ) -> None:
        self._regimes, self._control, self._residual = regimes_of(problem), control, residual
        self._scaled, self._system = problem.scaled, self._regimes.system
        if control is None and not self._regimes.coupling.linear:
            raise InputError(
                "the coupling is not linear, so walks need a trained solution as their control"
            )
        own = self._regimes.problems
        #: The equation's time in one unit of each one's `dt`.
        self._units = [each.timed or 0.5 for each in own]
        probes = self._scaled.frame.to_user(self._scaled.probes[:256])
        rate = float(self._coupling(probes)[0].abs().sum(2).max())
        longest = _SHARE / rate / self._units[0] if rate else torch.inf
        coarser = 1 if residual is None else 2
        self.dt = dt or float(f"{min(longest, *(default_dt(each, coarser) for each in own)):.2g}")
        successors = "antithetic" if control and not residual else "single"
        self.steppers = [Euler(self.dt, successors=successors).resolved(each) for each in own]

    @torch.no_grad()
    def __call__(self, points: Tensor, regime: Tensor, generator: Generator, most: int) -> Walked:
        """One walk from each of the user's points [N, D], as each component [N]."""
        frame, span, steps = self._scaled.frame, self.dt * self._units[0], 0
        totals, rows = (
            torch.zeros_like(points[:, 0]),
            torch.arange(len(points), device=points.device),
        )
        weight, ahead = torch.ones_like(totals), torch.zeros_like(totals)
        for number in range(most):
            if not len(rows):
                break
            # The coupling runs half a step ahead, and in the last step to the end.
            left = frame.time(points) if self._scaled.timed else torch.full_like(weight, torch.inf)
            wanted = left.where(left < 1.001 * span, span / 2)
            if self._residual is not None and len(
                some := (uniform(generator, len(rows)) * _SPARSE < 1).nonzero()[:, 0]
            ):
                own = self._residual(points[some]) * self._regimes.factors(
                    self._tables(points[some])
                )
                length = left[some].clamp_max(span) * _SPARSE * (1 if number else 0.5)
                totals[rows[some]] += weight[some] * length * _pick(own, regime[some])
            gain, regime, factor = self._turned(points, regime, wanted - ahead, generator)
            totals[rows], weight = totals[rows] + weight * gain, weight * factor
            gain, points, survival, elapsed = self._moved(points, regime, generator)
            totals[rows] += weight * gain
            weight, ahead, steps = weight * survival, wanted - elapsed, steps + len(rows)
            chance = (weight.abs() / _LIGHT).clamp_max(1)
            kept = uniform(generator, len(rows)) < chance
            points, regime, rows, ahead, weight = (
                v[kept] for v in (points, regime, rows, ahead, weight / chance)
            )
        return Walked(totals, torch.zeros_like(totals).index_fill(0, rows, 1), steps)

    def _tables(self, points: Tensor) -> dict[str, Tensor]:
        frame = self._scaled.frame
        return self._system.tables(*frame.split(frame.wrapped_points(points)))

    def _coupling(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """C [N, m, m], the control [N, m], and the whole coupling [N, m] at that."""
        size, tables, coupling = len(self._system), self._tables(points), self._regimes.coupling
        values = (
            points.new_zeros(len(points), size) if self._control is None else self._control(points)
        )
        matrix = points.new_zeros(len(points), size, size)
        for (row, key), slope in coupling.slopes(tables, lambda k: values[:, k.component]).items():
            matrix[:, row, key.component] = slope
        return matrix, values, coupling(tables, lambda key: values[:, key.component])

    def _turned(
        self, points: Tensor, regime: Tensor, span: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gain, the next regime and the factor on the weight, to the third order."""
        matrix, _, rates = self._coupling(points)
        first = torch.nn.functional.one_hot(regime, rates.shape[1]).to(points)[:, None]
        step = span[:, None, None] * matrix
        mean = first + (first + first @ step / 3) @ step / 2
        row = (first + mean @ step)[:, 0]
        gain = span * (mean[:, 0] * rates).sum(1) * (self._residual is None)
        sizes = row.abs().cumsum(1)
        chosen = (sizes[:, :-1] < uniform(generator, len(row), 1) * sizes[:, -1:]).sum(1)
        return gain, chosen, _pick(row, chosen).sign() * sizes[:, -1]

    def _moved(self, points: Tensor, regime: Tensor, generator: Generator) -> list[Tensor]:
        """The gain, the next points, the discount and the equation's time that has passed."""
        found = [
            torch.zeros_like(each) for each in (points[:, 0], points, points[:, 0], points[:, 0])
        ]
        for number in regime.unique().tolist():
            scaled, rows = self._regimes.problems[number], (regime == number).nonzero()[:, 0]
            step = self.steppers[number].step(
                scaled, scaled.frame.to_state(points[rows]), generator
            )
            ends, gain = scaled.frame.to_user(step.next_state), step.reward
            if self._residual is not None:
                gain = self._misfit(number, step.next_state[:, 0], step.survival == 0)
            elif self._control is not None:
                later = self._control(ends.flatten(0, 1))[:, number].view_as(step.weight)
                gain = gain + (step.weight * later).sum(1) - self._control(points[rows])[:, number]
            elapsed = step.elapsed * scaled.dt_unit * self._units[number]
            for whole, own in zip(found, (gain, ends[:, 0], step.survival, elapsed), strict=True):
                whole[rows] = own.to(whole)
        return found

    def _misfit(self, number: int, state: Tensor, ended: Tensor) -> Tensor:
        """[N] the data less the control, where walks have ended."""
        scaled, found = self._regimes.problems[number], torch.zeros_like(state[:, 0])
        assert self._control is not None
        early = ended & (scaled.frame.time(state) < 1e-9) if scaled.timed else ended & False
        for rows, read in (
            (early, scaled.initial),
            (ended & ~early, lambda s: scaled.walls.condition(s).data),
        ):
            if rows.any():
                found[rows] = (
                    read(state[rows]) - self._control(scaled.frame.to_user(state[rows]))[:, number]
                )
        return found


def _pick(table: Tensor, column: Tensor) -> Tensor:
    return table.gather(1, column[:, None])[:, 0]
