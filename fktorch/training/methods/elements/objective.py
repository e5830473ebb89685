"""The objective of a piecewise model, whose rows are sparse and whose points are fixed."""

from typing import Any

import torch
from torch import Tensor

from fktorch.equations.feynman_kac import linearised_rate
from fktorch.estimators.residuals import Residuals
from fktorch.estimators.sparse_least_squares import SparseRows, solve_sparse
from fktorch.models.value import Value
from fktorch.problems.scales import dwell_time, telling_size
from fktorch.samplers.pieces import ElementPoints
from fktorch.samplers.points import Points
from fktorch.training.solvers.objective import Objective
from fktorch.walks.paths import is_metastable

#: How much more the mean of a cell's rows counts than the rest. At 40, graded cells lost heat.
_BALANCE = 120
#: About what the rounding of its stencils leaves of a perfect model's residuals, as a share of u.
_ROUNDING = 1e-8
#: Points in a block of the Jacobian, so that its tables stay in the cache.
_BLOCK = 1024


class SparseObjective(Objective):
    """Further ranks have nothing to add, and repeat the first.

    Attributes:
        rounding: A sum of squares this small is as good as 0.
    """

    def __init__(self, value: Value, points: ElementPoints) -> None:
        super().__init__(value, points.scaled, high_order=True)
        self.points, self.rounding = points, 0.0
        self._model: Any = value.model
        # At a shock that is not yet resolved, it would spread the misfit far and wide.
        self._balance = 0 if "grad" in self.scaled.statement.forcing.reads else _BALANCE

    def take(self, batch: dict[str, Points], theta: Tensor, step: int) -> None:
        super().take(batch, theta, step)
        interior, values = self.groups["interior"], self.values(theta)[0]
        size = float(values.abs().max()) + abs(self.value.level)
        self.rounding = self.points.capacity * (_ROUNDING * size) ** 2
        if "u" in self.scaled.statement.forcing.reads:
            interior.points = interior.points.weighted(self._damping(interior, values))
        self._sets, self._flows = self._balance_sets()

    def errors(self, theta: Tensor) -> Tensor:
        return self._balanced(super().errors(theta)[:, None], self._sets)[:, 0]

    def jacobian(self, theta: Tensor) -> SparseRows:
        firsts, seconds, count = [], [], 0
        for rows, values in zip(self.groups.values(), self.values(theta), strict=True):
            cells = _cells(rows)
            factors = rows.sensitivities(values)[0][..., 0] * self.value.spread
            number = count + torch.arange(len(cells), device=cells.device)
            sides = zip(
                *(part.chunk(cells.shape[1], 1) for part in (rows.states, cells, factors)),
                strict=True,
            )
            own, *far = (self._sums(states, cell[:, 0], weight) for states, cell, weight in sides)
            for sums in far:
                # Across a period, a cell may be its own neighbour.
                same = cells[:, 0] == cells[:, 1]
                own[same] += sums[same]
                seconds.append((number[~same], cells[~same, 1], sums[~same]))
            firsts.append((number, cells[:, 0], own))
            count += len(cells)
        row, cell, entries = map(torch.cat, zip(*firsts, *seconds, strict=True))
        entries = self._balanced(entries, 2 * self._sets[row] + (cell != cell[row]))
        return SparseRows(row, cell, entries, (count, len(self._model.partition)))

    def newton_step(self, jacobian: SparseRows, errors: Tensor) -> Tensor:
        partition = self._model.partition
        places = torch.cat([partition.middle, partition.reach.prod(1, keepdim=True)], 1)
        return solve_sparse(jacobian, -errors, places).flatten()

    def total(self, errors: Tensor) -> Tensor:
        return errors @ errors

    def loss(self, errors: Tensor) -> Tensor:
        return self.total(errors) / self.points.capacity

    def record(self, errors: Tensor) -> None:
        cell = torch.cat([_cells(rows)[:, 0] for rows in self.groups.values()])
        counts = self._sets.bincount()[self._sets]
        sums = self._sets.bincount(errors * self._flows)[self._sets]
        parts = torch.stack([errors**2, sums.abs() / counts**1.5 / (1 + self._balance)])
        self._model.misfits.zero_().index_add_(1, cell, parts)

    @torch.no_grad()
    def norm(self, value: Value, less: Value | None = None) -> float:
        """The L2 norm of a model, or of its difference from another."""
        parts = self.points.inside.state.split(8192)
        values = torch.cat([value(x) if less is None else value(x) - less(x) for x in parts])
        return float(values.square() @ self.points.volumes) ** 0.5

    def misfit(self, misfits: Tensor, size: float) -> float:
        """The relative L2 error that a model's `misfits` stand for, if it has this L2 norm.

        Most of a misfit is felt only in its own cell. But a fit can hide a source in a tiny one, at
        almost no cost, and that is felt everywhere.
        """
        scaled, points, size = self.scaled, self.points, size or 1e-100
        root, near = (
            float(points.volumes.sum()) ** 0.5,
            float((misfits[0] / points.rates).sum()) ** 0.5,
        )
        # Within flux walls, heat that was gained or lost stays so to the end.
        lasting = 1.0 if scaled.timed and scaled.walls.reflects else 4 * dwell_time(scaled)
        # Sources mostly cancel, but in a trap they may be what holds the fit down.
        sources = (misfits[1] * points.conductances).norm(1 if is_metastable(scaled) else 2)
        far = float(sources) * lasting / root
        found = max(near / size, far / (root * telling_size(scaled, size / root)))
        return found if near + far < torch.inf else torch.inf

    def _is_linear(self) -> bool:
        return True

    def _read(self, weights: Tensor, rows: Residuals) -> Tensor:
        """A stencil keeps to its own cell's polynomial, wherever it reaches."""
        shape, cells = rows.states.shape[:2], _cells(rows)
        if not weights.any():
            return weights.new_zeros(*shape, 1)
        self.tangent.set(weights)
        cells = cells.repeat_interleave(shape[1] // cells.shape[1], 1)
        values = self._model.within(rows.states.flatten(0, 1), cells.flatten())
        return values.view(*shape, 1) * self.value.spread

    def _damping(self, rows: Residuals, values: Tensor) -> Tensor:
        """[B]. Where the forcing is steep in u, a residual stands for a far smaller error."""
        equation: Any = rows.equation
        jet, state = rows.jet(values), rows.points.state
        slope = equation.slope(rows.points, jet)
        steepness = linearised_rate(self.scaled, state, jet.value[:, 0], slope)[0].abs()
        return (1 + steepness / self.points.rates[_cells(rows)[:, 0]] / 4).rsqrt()

    def _balance_sets(self) -> tuple[Tensor, Tensor]:
        """[N] a number that the rows of one kind share, within a cell or between the same two;
        and [N] whether each row is of heat that flows, and not of a value.
        """
        keys, flows, count = [], [], len(self._model.partition)
        for number, (kind, rows) in enumerate(self.groups.items()):
            cells, points = _cells(rows), rows.points
            flow = torch.full_like(cells[:, 0], kind != "facets", dtype=torch.bool)
            if kind == "boundary":
                flow = ~self.equations[kind].condition(points).absorbing
            elif kind == "facets" and self.scaled.timed and points.normal is not None:
                flow = self.scaled.frame.time(points.normal) != 0
            keys.append(
                ((cells[:, 0] * count + cells[:, -1]) * len(self.groups) + number) * 2 + flow
            )
            flows.append(flow)
        return torch.cat(keys).unique(return_inverse=True)[1], torch.cat(flows)

    def _sums(self, *arguments: Tensor) -> Tensor:
        return torch.cat(
            list(map(self._model.sums, *(values.split(_BLOCK) for values in arguments)))
        )

    def _balanced(self, values: Tensor, sets: Tensor) -> Tensor:
        """Rows [N, n], with the mean of each of their `sets` [N] magnified.

        Plain least squares would let a cell lose heat, which is felt far away, to gain a little at
        a jump in the data. This nearly enforces the balance that the TD fixed point would.
        """
        counts = sets.bincount()
        sums = values.new_zeros(len(counts), values.shape[1]).index_add_(0, sets, values)
        return values.add_(
            sums.mul_(self._balance / counts.clamp_min(1)[:, None]).index_select(0, sets)
        )


def _cells(rows: Residuals) -> Tensor:
    assert rows.points.cells is not None
    return rows.points.cells
