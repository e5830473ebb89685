"""A conductivity or a capacity as a function of u alone, and its integral."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.antiderivative import Antiderivative
from fktorch.formulas.intervals import Interval, as_interval
from fktorch.problems.fields import Field
from fktorch.problems.validity import Range, tabulated, valid_range

#: Formulas are read at so many values of u, out to sinh(`_FAR`) times the range of the data.
_KNOTS, _FAR = 2**12, 16.0
#: Beyond its range, a law keeps its mean over this share of the data's range.
_EDGE = 1e-3
#: u is not expected beyond so many times that range.
_NEAR = 300.0


class Knots(NamedTuple):
    """The middle of the data's values of u, about their range, and where formulas are read."""

    middle: float
    width: float
    all: Tensor

    @classmethod
    def about(cls, middle: float, width: float) -> "Knots":
        steps = torch.linspace(-_FAR, _FAR, _KNOTS + 1, dtype=torch.float64, device="cpu").sinh()
        # Off round numbers, where a formula may be 0/0.
        return cls(middle, width, middle + width * (steps + 1e-4 * math.pi))


class Law:
    """It is read at that of the places [M, d] where u matters most, over its value at `level`."""

    def __init__(self, field: Field, x: Tensor, t: Tensor, level: float, knots: Knots) -> None:
        self.field, self._knots, self._places = field, knots, (x, t)
        self.range = valid_range(field, x[:1], t[:1], level, knots.all, least=0.0)
        reach = knots.all.new_tensor([-_NEAR, _NEAR]) * knots.width + knots.middle
        self._near = reach.clamp(*self.range[:2])
        usual = tabulated(field, x, t, x.new_tensor([level]))[:, 0]
        self._tops = self._greatest()
        best = int(((self._tops / usual).nan_to_num(0, 0, 0).log1p() * (usual > 0)).argmax())
        self._best, self._place, self._usual = best, (x[best, None], t[best, None]), usual[best]

    @cached_property
    def exact(self) -> Antiderivative:
        """Beyond its range it stays positive, so that it pushes an iterate back."""
        (low, high, _), knots = self.range, self._knots
        near = torch.linspace(_EDGE / 16, _EDGE, 16).to(knots.all) * knots.width
        ends = [
            self._shape(end + way * near).mean() if math.isfinite(end) else 0.0
            for end, way in ((low, 1), (high, -1))
        ]

        def shape(u: Tensor) -> Tensor:
            values = self._shape(u).nan_to_num(0, 0, 0).clamp_min(0)
            return values.where(u >= low, ends[0]).where(u <= high, ends[1])

        def bounds(low: Tensor, high: Tensor) -> Tensor:
            x, t = (v.expand(len(low), *v.shape[1:]) for v in self._place)
            found = self._enclosed(x, t, *(end.clamp(*self.range[:2]) for end in (low, high)))
            return (found.high - found.low) / self._usual

        return Antiderivative(shape, knots.all, knots.middle, bounds if self._encloses else None)

    @cached_property
    def mean(self) -> float:
        """Over the range of the data."""
        ends = self._knots.middle + self._knots.width * self._near.new_tensor([-0.5, 0.5])
        return float(self.exact(ends).diff() / ends.diff()) or 1.0

    @cached_property
    def extremes(self) -> tuple[Tensor, Tensor]:
        """[2] the values of u at which it is least and greatest, and [2] what it is there."""
        u = self.exact.knots.lerp(self.exact.knots.roll(-1), 0.5)[:-1].clamp(*self._near.tolist())
        values = self._shape(u).nan_to_num(1, 1, 1)
        rows = [int(values.argmin()), int(values.argmax())]
        return u[rows], values[rows]

    @cached_property
    def separable(self) -> bool:
        """Whether it is a scalar, and the same function of u everywhere, up to a factor."""
        (x, t), knots = self._places, self._knots.all[:: _KNOTS // 64]
        if self.field(x[:1], check=False, t=t[:1], u=t[:1]).ndim > 1:
            return False
        u = torch.cat([knots.clamp(*self._near.tolist()), self.extremes[0]])
        table = tabulated(self.field, x, t, u)
        table = table / table.amax(1, keepdim=True)
        return bool(((table - table[self._best]).nan_to_num(0).abs() < 1e-10).all())

    def check_peaks(self) -> None:
        """Refuse a peak that lies at different values of u in different places."""
        seen = tabulated(self.field, *self._places, self.extremes[0]).amax(1)
        x, t = self._place
        jumps = self._encloses and self._enclosed(x, t, *self._near[:, None]).sharp
        tight = self._tops[self._best] < 1.5 * seen[self._best]
        if jumps and tight and (self._tops > 3 * seen).any():
            raise InputError(
                f"{self.field.name} has its peak at different values of u in different places or "
                "times; give each region its own, in `materials`"
            )

    def smoothed(self, width: float, within: Range) -> Antiderivative:
        """With its mean over u ± `width` in its place, which neither jumps nor vanishes."""
        exact, knots = self.exact, self._knots
        width = max(width, 1e-6 * knots.width)
        low = within.low if within.steep[0] else -math.inf
        high = within.high if within.steep[1] else math.inf

        def shape(u: Tensor) -> Tensor:
            u = u.clamp(low, high)
            # Far away, so short a difference would be mostly rounding.
            half = width + 1e-4 * ((u - knots.middle).abs() - _NEAR * knots.width).clamp_min(0)
            ends = (u - half).clamp_min(low), (u + half).clamp_max(high)
            return (exact(ends[1]) - exact(ends[0])) / (ends[1] - ends[0]) + 1e-14

        fine = exact.knots[exact.knots.diff(append=exact.knots[-1:] + width) < width / 4]
        fine = (fine / width * 4).round().unique() * width / 4
        more = torch.cat([knots.all, fine - width, fine, fine + width]).unique()
        made = Antiderivative(shape, more, knots.middle)
        # Away from any peak the two must agree, or a march would start with the wrong enthalpy.
        u = knots.middle + max(knots.width, 8 * width) * torch.linspace(-0.5, 0.5, 255).to(more)
        made.raise_by(
            float((exact(u) - made(u))[(u >= low) & (u <= high)].nanmedian().nan_to_num(0))
        )
        return made

    @property
    def _encloses(self) -> bool:
        return self.field.formula is not None

    def _shape(self, u: Tensor) -> Tensor:
        return tabulated(self.field, *self._place, u.clamp(*self.range[:2]))[0] / self._usual

    def _greatest(self) -> Tensor:
        """[M] the most that it may be at each place."""
        x, t = self._places
        if self._encloses:
            return self._enclosed(x, t, *self._near[:, None].expand(-1, len(x))).high
        u = self._knots.all[:: _KNOTS // 128].clamp(*self._near.tolist())
        return tabulated(self.field, x, t, u).nan_to_num(0).amax(1)

    def _enclosed(self, x: Tensor, t: Tensor, low: Tensor, high: Tensor) -> Interval:
        assert self.field.formula is not None
        return self.field.formula.enclose(as_interval(x), t=as_interval(t), u=Interval(low, high))
