"""Gauss-Newton TD for a piecewise model, whose rows are sparse."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.estimators.residuals import Residuals, linearised_rate
from fktorch.estimators.sparse_least_squares import SparseRows, solve_sparse
from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition
from fktorch.walks.wall_steps import BEYOND, seam_kinds

#: How much more the mean of a cell's rows counts than the rest.
_BALANCE = 40
#: About what the rounding of its steps leaves of a perfect model's TD errors, as a share of u.
_ROUNDING = 1e-8
#: Shares of a step, in the order tried. A nearly singular equation gives a huge one.
_STRIDES = [2.0**-halvings for halvings in (*range(7), 8, 10, 13, 16, 20)] + [0.0]
#: Of a seam's state and its successors, those on the other side.
_FAR = slice(1 + BEYOND, None)
#: Rows of one kind, the cell [B, K] whose polynomial each value reads, and their factors [B].
Group = tuple[Residuals, Tensor, Tensor]


class PiecewiseGaussNewton(Update):
    """Each step solves the equation linearised at the model, and is halved until it gains.

    The model's states are fixed, so further ranks have nothing to add, and repeat the first.

    Attributes:
        misfits: [2, C] each cell's sum of squared TD errors after the last step, and the size of
            those of their means that stand for heat gained or lost.
        before, promised: The loss before that step, and by the linearised equation after it.
        rounding: A loss this small is as good as 0.
        stride: The share of its step that the last one took; 0 if none gained.
    """

    label, lockstep = "Gauss-Newton", True
    model: Any

    @property
    def _balance(self) -> float:
        # At a shock that is not yet resolved, it would spread the misfit far and wide.
        return _BALANCE * ("grad" not in self.scaled.statement.forcing.reads)

    def start(self, stepper: Stepper) -> None:
        if not stepper.infinitesimal:
            raise InputError("Gauss-Newton needs fk.Cubature() for a piecewise model")

    @torch.no_grad()
    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        groups, values, errors = self._measure(batch)
        coefficients = self.model.coefficients
        start, self.stride = coefficients.clone(), 1.0
        self.before = self.promised = self.loss
        # The states are the same as in the fit that left it there, so nothing would change.
        if abs(self.loss - self.model.misfits[0].sum()) < 0.01 * self.loss:
            return
        self.check_finite(budget)
        rows, partition = self._jacobian(groups, values), self.model.partition
        places = torch.cat([partition.middle, partition.reach.prod(1, keepdim=True)], 1)
        step = solve_sparse(rows, -errors, places)
        for self.stride in _STRIDES:
            coefficients.copy_(start + self.stride * step if self.stride else start)
            if self.scaled.statement.nonlinear:
                after = self._errors(groups, [self._values(group) for group in groups])
            else:
                after = errors + rows.times(coefficients - start)
            if after @ after < self.loss:
                break
        self.promised = float((errors + rows.times(step)).square().sum())
        self._record(groups, after)

    def _measure(self, batch: Transition) -> tuple[list[Group], list[Tensor], Tensor]:
        """Find `loss` and `misfits`. Returns the rows, the model's values, and the errors."""
        groups = [self._group(rows) for rows in self._kinds(batch)]
        values = [self._values(group) for group in groups]
        if "u" in self.scaled.statement.forcing.reads:
            groups[0] = self._reweighed(groups[0], values[0])
        self._sets = self._balance_sets(groups)
        sampler, size = self.model.sampler(self.scaled, 1), float(values[0].abs().max())
        self.rounding = sampler.capacity * (_ROUNDING * (size + abs(self.value.level))) ** 2
        self._record(groups, errors := self._errors(groups, values))
        return groups, values, errors

    def _record(self, groups: list[Group], errors: Tensor) -> None:
        cell, self.loss = torch.cat([cells[:, 0] for _, cells, _ in groups]), float(errors @ errors)
        counts = self._sets.bincount()[self._sets]
        sums = self._sets.bincount(errors * self._flows)[self._sets]
        parts = torch.stack([errors**2, sums.abs() / counts**1.5 / (1 + self._balance)])
        self.misfits = errors.new_zeros(2, len(self.model.partition)).index_add_(1, cell, parts)

    def _kinds(self, batch: Transition) -> list[Residuals]:
        """Steps, rows that hold a value, and the others, which read ever more successors."""
        held = ~batch.weight.any(1)
        kinds = (batch.inside, ~batch.inside & held, ~batch.inside & ~held)
        return [Residuals(self.scaled, batch.take(k), self.value.level) for k in kinds if k.any()]

    def _group(self, rows: Residuals) -> Group:
        """A step keeps to its own cell's polynomial. Another row may also read the next one's."""
        own = self.model.partition(rows.states[:, 0])[:, None]
        cells = own.expand(rows.states.shape[:2])
        if (across := seam_kinds(rows.step)[0]).any():
            cells = cells.clone()
            cells[across, _FAR] = self.model.partition(rows.states[across, _FAR][:, 1])[:, None]
        return rows, cells, rows.importance

    def _reweighed(self, group: Group, values: Tensor) -> Group:
        """Where the forcing is steep in u, a residual stands for a far smaller error."""
        rows, cells, factors = group
        u, state = values[:, 0] + self.value.level, rows.step.state
        steepness = linearised_rate(self.scaled, state, u, rows.slope_of(values))[0].abs()
        rates = self.model.sampler(self.scaled, 1).rates.to(u)[cells[:, 0]]
        return rows, cells, factors / (1 + steepness / rates / 4).sqrt()

    def _values(self, group: Group) -> Tensor:
        rows, cells, _ = group
        if not self.model.coefficients.any():
            return rows.states.new_zeros(cells.shape)
        values = self.model.within(rows.states.flatten(0, 1), cells.flatten())
        return values.view(cells.shape) * self.value.spread

    def _errors(self, groups: list[Group], values: list[Tensor]) -> Tensor:
        pairs = zip(groups, values, strict=True)
        errors = torch.cat([rows.errors(known) * factors for (rows, _, factors), known in pairs])
        return self._balanced(errors[:, None], self._sets)[:, 0]

    def _balance_sets(self, groups: list[Group]) -> Tensor:
        """[B] a number that the rows of one kind share, within a cell or between the same two."""
        keys, flows, count = [], [], len(self.model.partition)
        for number, (rows, cells, _) in enumerate(groups):
            sloped = seam_kinds(rows.step)[1]
            keys.append(((cells[:, 0] * count + cells[:, -1]) * 3 + number) * 2 + sloped)
            in_time = self.scaled.timed & (rows.states[:, 0, -1] != rows.states[:, -1, -1])
            flows.append(rows.step.inside | (rows.step.survival > 0) | sloped | in_time)
        self._flows = torch.cat(flows)
        return torch.cat(keys).unique(return_inverse=True)[1]

    def _jacobian(self, groups: list[Group], values: list[Tensor]) -> SparseRows:
        firsts, seconds, count = [], [], 0
        for (rows, cells, factors), known in zip(groups, values, strict=True):
            weight = rows.sensitivities(known.clone) * (factors * self.value.spread)[:, None]
            own = cells == cells[:, :1]
            number = count + torch.arange(len(cells), device=cells.device)
            firsts.append((number, cells[:, 0], self._sums(rows.states, cells[:, 0], weight * own)))
            if (two := ~own[:, -1]).any():
                sums = self._sums(rows.states[two, _FAR], cells[two, -1], weight[two, _FAR])
                seconds.append((number[two], cells[two, -1], sums))
            count += len(cells)
        row, cell, entries = map(torch.cat, zip(*firsts, *seconds, strict=True))
        entries = self._balanced(entries, 2 * self._sets[row] + (cell != cell[row]))
        return SparseRows(row, cell, entries, (count, len(self.model.partition)))

    def _sums(self, *arguments: Tensor) -> Tensor:
        return torch.cat(list(map(self.model.sums, *(values.split(1024) for values in arguments))))

    def _balanced(self, values: Tensor, sets: Tensor) -> Tensor:
        """Rows [B, n], with the mean of each of their `sets` [B] magnified.

        Plain least squares would let a cell lose heat, which is felt far away, to gain a little at
        a jump in the data. This nearly enforces the balance that the TD fixed point would.
        """
        counts = sets.bincount()
        sums = values.new_zeros(len(counts), values.shape[1]).index_add_(0, sets, values)
        return values.add_(
            sums.mul_(self._balance / counts.clamp_min(1)[:, None]).index_select(0, sets)
        )
