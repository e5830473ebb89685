"""Sines and cosines for steps in time, where every axis repeats (Gottlieb and Orszag, 1977).

The equations are met on a grid. Newton's matrix is taken with constant coefficients, which parts
the waves, and the iteration makes up for the rest.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fktorch.estimators.systems import balance
from fktorch.estimators.systems.levels import Levels
from fktorch.estimators.systems.space import Plan, Solve, Space, eigenbasis
from fktorch.formulas.symbolic.nodes import Jet, combination, terms, walk
from fktorch.formulas.symbolic.program import MOMENT, PLACE
from fktorch.models.series import FourierSeries
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import sketch_of
from fktorch.problems.system.relations import Jets, Relations, reading

#: Waves are kept up to this share of a grid's points, so that products alias into few of them.
_KEPT = 0.4
#: The highest waves, beyond this share of those kept, stand for the error by the second.
_BAND, _TAIL = 0.75, 0.3
#: Data may have this many times more power beyond the highest waves than in them, or the second
#: share of their size.
_HIDDEN, _ROUNDING = 30.0, 1e-11
_FEWEST = 16
MOST_POINTS = (2**14, 2**19, 2**20)


class FourierSpace(Space):
    """Its plan holds the "counts" of the grid's points. Coefficients are those of `rfftn`."""

    def __init__(self, scaled: ScaledProblem, plan: Plan) -> None:
        self.scaled, self.plan, frame = scaled, plan, scaled.frame
        self.sketch, self._counts = sketch_of(scaled), plan["counts"]
        self.system, self._axes = self.sketch.system, tuple(range(-scaled.dim, 0))
        ticks, numbers = [], []
        for axis, count in enumerate(self._counts):
            steps = torch.arange(count, dtype=torch.float64, device="cpu")
            ticks.append(frame.low[axis].lerp(frame.high[axis], steps / count))
            signed = steps.where(steps < count / 2, steps - count)
            numbers.append(steps[: count // 2 + 1] if axis == scaled.dim - 1 else signed)
        self._x = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        self._numbers = torch.stack(torch.meshgrid(*numbers, indexing="ij"), -1)
        self._most = self._x.new_tensor([int(_KEPT * count) for count in self._counts])
        self._periods = frame.high - frame.low
        self._waves = self._numbers * 2 * math.pi / self._periods
        kept = (self._numbers.abs() <= self._most).all(-1)
        # Most waves stand for their mirror images too.
        self._into = kept * (1.0 + (self._numbers[..., -1] > 0)).double().sqrt()
        self._back = (1 / self._into).where(kept, 0)
        self._factors = {
            key.axes: self._factor(key.axes) * self._back for key in self.system.inside.jets
        }
        # Terms with constant coefficients need no grid.
        self._plain: dict[tuple[int, int, int], Tensor] = {}
        parts = list(map(terms, self.system.inside.rows))
        for row, factor, key in (
            (n, f, t.data) for n, own in enumerate(parts) for f, t in own if t.op == "jet"
        ):
            place = row, key.component, key.time
            self._plain[place] = self._plain.get(place, 0) + factor * self._factor(key.axes)
        self._rest = Relations([combination(t for t in own if t[1].op != "jet") for own in parts])
        self._fixed = self._rest.program.run(PLACE, reading({"X": self._x}), {}, self._x)
        self.unit = self.projected(lambda x: torch.ones_like(x[:, :1]))[:, 0]
        self.natural = self._x.new_ones(len(self.system))

    @cached_property
    def _levels(self) -> Levels:
        frame, stated, size = self.scaled.frame, self.sketch.levels, len(self.system)
        table = self.unit.new_zeros(len(stated), 1, size, self.unit.shape[1])
        for row, level in zip(table, stated, strict=True):
            row[:, level.component] = self.unit
            if level.at is not None:
                phases = (-1j * (self._waves @ (level.at - frame.low))).exp() * self._into
                row[:, level.component] = torch.view_as_real(phases).flatten()
        volume = float(self._periods.prod())
        return Levels(
            stated, table, table.new_tensor([volume ** (v.kind == "integral") for v in stated])
        )

    def levels(self) -> Levels | None:
        return self._levels if self.sketch.levels else None

    def projected(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self._transformed(function(self._x.flatten(0, -2)).T.reshape(-1, *self._counts))

    def at(self, times: Tensor) -> None:
        self._times = times
        self._tables = {"X": self._x, "t": times.view(-1, *[1] * (1 + self.scaled.dim))}
        self._data = self._rest.program.run(MOMENT, reading(self._tables), self._fixed, self._x)

    def residual(self, state: Tensor) -> Tensor:
        found = self._transformed(self._varying(state))
        waves, total = self._complex(state), self._complex(found)
        for (row, component, order), factor in self._plain.items():
            total[:, 0, row].addcmul_(waves[order, :, 0, component], factor)
        return found

    def factorised(self, state: Tensor, sizes: Tensor, slopes: Tensor) -> Solve:
        found, size = self.system.inside.slopes(self._tables, self._jets(state)), len(self.system)
        values, into, back = eigenbasis(slopes)
        usual = {key: slope.abs().mean() for key, slope in found.items()}
        widest = 2 / self.scaled.frame.scale * self._x.new_ones(self.scaled.dim)
        gains = balance.gains(usual, widest, float(values.abs().mean()), (size, size))
        self.natural = balance.natural_sizes(self.system, gains, sizes)
        last = (self._most * 2 * math.pi / self._periods).diag().maximum(widest)
        self._gains = balance.gains(usual, last, 1 / (self.scaled.frame.horizon or 1), (size, size))
        matrix = values.new_zeros(len(values), self._into.numel(), size, size)
        for (row, key), slope in found.items():
            # With the middle of its range, a coefficient of one sign cannot spoil the iteration.
            own = (slope.max() + slope.min()) / 2 * self._factor(key.axes).flatten()
            matrix[..., row, key.component] += values[:, None] ** key.time * own
        scales = self.natural / (gains @ self.natural)[:, None].clamp_min(1e-300)
        inverse = torch.linalg.inv_ex(matrix).inverse.nan_to_num(0, 0, 0)
        # A level that is free leaves the constant wave with no inverse.
        inverse[:, 0] = torch.linalg.pinv(matrix[:, 0] * scales, rtol=1e-13) * scales.T
        inverse = inverse.permute(3, 0, 2, 1).contiguous()
        self.work += 1e-3 + 2e-7 * matrix[..., 0].numel()

        def solve(right: Tensor) -> Tensor:
            waves = torch.view_as_complex(right.reshape(len(right), -1, 2))
            parted = (into @ waves).view(len(right), size, 1, -1)
            found = inverse[0] * parted[:, 0]
            for column in range(1, size):
                found.addcmul_(inverse[column], parted[:, column])
            return torch.view_as_real(back @ found.flatten(1)).view(right.shape)

        return solve

    def errors(self, coefficients: Tensor, sizes: Tensor) -> Tensor:
        """[d] by axis."""
        squares = (coefficients[0] / sizes[:, None]).square().sum(0).view(-1, 2).sum(1)
        bands = (self._numbers.abs() > _BAND * self._most).flatten(0, -2)
        return _TAIL**2 * squares @ bands.to(squares.dtype)

    def errors_after(self, state: Tensor, sizes: Tensor) -> Tensor:
        """Products of a few waves may leap over the highest ones, which a wider grid shows."""
        found, wide = self.errors(state[0, -1], sizes), self._wide
        if wide is None:
            return found
        wide.at(self._times[-1:])
        squares = wide._squares(wide._varying(wide.taken_from(self, state[:, -1])[:, None])[0])
        lost = squares @ (wide._numbers.abs() > self._most).flatten(0, -2).to(squares.dtype)
        self.work, wide.work = self.work + wide.work, 0.0
        return found.maximum(_TAIL**2 * (lost.T / (self._gains @ sizes) ** 2).nan_to_num(0).sum(1))

    def counts_for_data(self) -> list[int]:
        """Those from which on a grid's highest waves show what it leaves out of the data."""
        system, horizon = self.system, self.scaled.frame.horizon or 1
        nodes = walk([*system.inside.rows, *system.initial.values()], lambda each: each.jets)
        data = Relations([each for each in nodes if "X" in each.reads and not each.jets])
        counts = [_FEWEST] * self.scaled.dim
        for share in (0, 0.37, 0.81) if len(data) else ():
            time = self._x.new_full((1,), share * horizon)
            squares = self._squares(data({"X": self._x, "t": time}, axis=0))
            squares = (squares / squares.sum(1, keepdim=True)).nan_to_num(0)
            for axis, numbers in enumerate(self._numbers.abs().long().flatten(0, -2).T):
                own = squares.new_zeros(len(squares), int(numbers.max()) + 2)
                above = own.index_add(1, numbers, squares).flip(1).cumsum(1).flip(1)[:, 1:]
                most = torch.arange(above.shape[1], device="cpu")
                band = above[:, (_BAND * most).long()] - above
                hidden = (above > (_HIDDEN * band).clamp_min(_ROUNDING**2)).any(0)
                least = (int((most * hidden).max()) + 1) / _KEPT
                counts[axis] = max(counts[axis], 2 * next_fast_len(math.ceil(least / 2), real=True))
        return counts

    def finer(self, coefficients: Tensor, sizes: Tensor, errors: Tensor) -> "FourierSpace | None":
        counts = [
            2 * next_fast_len(math.ceil(0.66 * count), real=True)
            if error > 0.1 * errors.max()
            else count
            for count, error in zip(self._counts, errors, strict=True)
        ]
        if math.prod(counts) > MOST_POINTS[self.scaled.dim - 1] or counts == self._counts:
            return None
        return FourierSpace(self.scaled, {"counts": counts})

    def taken_from(self, other: "FourierSpace", coefficients: Tensor) -> Tensor:
        kept = other._into > 0
        places = other._numbers[kept].long() % other._numbers.new_tensor(self._counts).long()
        found = coefficients.new_zeros(*coefficients.shape[:-1], *self._into.shape, 2)
        found[(..., *places.T, slice(None))] = coefficients.unflatten(-1, (*kept.shape, 2))[
            ..., kept, :
        ]
        return found.flatten(coefficients.ndim - 1)

    def model(self, steps: Tensor, knots: Sequence[float]) -> FourierSeries:
        counts = [2 * int(most) + 1 for most in self._most]
        made = FourierSeries(self.scaled.frame, [*steps.shape[:-1], *counts], knots)
        for own, step in zip(made.coefficients.data, steps, strict=True):
            found = self._on_grid(self._complex(step) * self._back)
            for axis, most in zip(self._axes, self._most.long().tolist(), strict=True):
                waves = torch.fft.rfft(found, dim=axis, norm="forward").narrow(axis, 0, most + 1)
                rest = 2 * waves.narrow(axis, 1, most)
                found = torch.cat([waves.narrow(axis, 0, 1).real, rest.real, -rest.imag], axis)
            own.copy_(found)
        return made

    @cached_property
    def _wide(self) -> "FourierSpace | None":
        """A grid that tells cubes of the kept waves from those, if any term has a product."""
        counts = [2 * next_fast_len(math.ceil(0.75 * count), real=True) for count in self._counts]
        return FourierSpace(self.scaled, {"counts": counts}) if self._rest.jets else None

    def _varying(self, state: Tensor) -> Tensor:
        """[s, m, *counts] the terms whose coefficients are not constant."""
        rest, shape = self._rest, (state.shape[1], *self._counts)
        self.work += 6e-4 + 1.2e-8 * math.prod(shape) * (len(rest.jets) + 4 * len(rest))
        tables = self._tables | {"X": self._x.expand(*shape, -1)}
        return rest(tables, self._jets(state), self._data, axis=1)

    def _squares(self, values: Tensor) -> Tensor:
        """[k, waves] the power in every wave of the grid, from values [k, *counts]."""
        waves = torch.fft.rfftn(values, dim=self._axes, norm="forward")
        return torch.view_as_real(waves).square().sum(-1).flatten(1)

    def _factor(self, axes: tuple[int, ...]) -> Tensor:
        return math.prod(
            (1j * self._waves[..., a] for a in axes), start=self._waves[..., 0] * 0j + 1
        )

    def _jets(self, state: Tensor) -> Jets:
        waves = self._complex(state)

        def read(key: Jet) -> Tensor:
            return self._on_grid(waves[key.time, :, 0, key.component] * self._factors[key.axes])

        return read

    def _complex(self, coefficients: Tensor) -> Tensor:
        return torch.view_as_complex(coefficients.unflatten(-1, (*self._into.shape, 2)))

    def _on_grid(self, waves: Tensor) -> Tensor:
        return torch.fft.irfftn(waves, self._counts, self._axes, norm="forward")

    def _transformed(self, values: Tensor) -> Tensor:
        """[..., 1, m, n] from values [..., m, *counts]."""
        waves = torch.fft.rfftn(values, dim=self._axes, norm="forward") * self._into
        return torch.view_as_real(waves).flatten(-1 - self.scaled.dim).unsqueeze(-3)
