"""An unknown field as a cubic spline of the position, on even knots."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.formulas.tables.spline import Spline
from fktorch.formulas.tables.table import Table

_DEGREE = 3
_LOG, _PLAIN = "_log_", "_own_"


class Profile(NamedTuple):
    """The `spline` is the field itself or, for a `positive` one, its logarithm.

    In a problem it is a table, whose name says which, and a definition that calls that.
    """

    spline: Spline

    @classmethod
    def blank(cls, name: str, low: Tensor, high: Tensor, size: int, positive: bool) -> "Profile":
        """With about so many coefficients, on cells of like sides, from `low` [d] to `high`."""
        widths, dim = high - low, len(low)

        def cells(count: int) -> Tensor:
            return (count * widths / widths.max()).round().clamp_min(1)

        count = max(n for n in range(1, size) if n == 1 or (cells(n) + _DEGREE).prod() <= size)
        knots = [
            low[axis] + widths[axis] / own * torch.arange(-_DEGREE, own + _DEGREE + 1).to(low)
            for axis, own in zip(range(dim), cells(count).long().tolist(), strict=True)
        ]
        zeros = low.new_zeros([len(own) - _DEGREE - 1 for own in knots])
        return cls(Spline((_LOG if positive else _PLAIN) + name, knots, zeros, smooth=True))

    @property
    def name(self) -> str:
        return self.spline.name.removeprefix(_LOG if self.positive else _PLAIN)

    @property
    def positive(self) -> bool:
        return self.spline.name.startswith(_LOG)

    @property
    def size(self) -> int:
        return self.spline.coefficients.numel()

    @property
    def formula(self) -> str:
        call = f"{self.spline.name}(X)"
        return f"exp({call})" if self.positive else call

    @property
    def centres(self) -> Tensor:
        """[P, d] where each coefficient counts most."""
        return _grid([knots[2:-2] for knots in self.spline.knots])

    @property
    def spacing(self) -> float:
        return max(float(knots[1] - knots[0]) for knots in self.spline.knots)

    def __call__(self, x: Tensor) -> Tensor:
        """[N] the field at positions [N, d]."""
        values = self.spline(*x.unbind(1))
        return values.exp() if self.positive else values

    def having(self, coefficients: Tensor) -> "Profile":
        own = self.spline
        shaped = coefficients.reshape(own.coefficients.shape).clone()
        return Profile(Spline(own.name, own.knots, shaped, smooth=True))

    def fitted(self, function: Callable[[Tensor], Tensor]) -> "Profile":
        """With the spline that is nearest to a function from [N, d] to [N], over its whole box."""
        axes = self.axes(2)
        values = function(_grid(axes)).view([len(own) for own in axes])
        for number, (knots, nodes) in enumerate(zip(self.spline.knots, axes, strict=True)):
            line = Profile(Spline("", [knots], nodes.new_zeros(len(knots) - _DEGREE - 1)))
            inverse = torch.linalg.pinv(line.table(nodes[:, None]))
            values = (values.movedim(number, -1) @ inverse.T).movedim(-1, number)
        return self.having(values)

    def axes(self, each: int) -> list[Tensor]:
        """The nodes of a grid over its box, with so many in each cell."""
        ends = zip(self.spline.low, self.spline.high, self.spline.coefficients.shape, strict=True)
        return [
            torch.linspace(0, 1, max(each * (n - _DEGREE), 3) + 1).to(low) * (high - low) + low
            for low, high, n in ends
        ]

    def table(self, x: Tensor, taken: tuple[int, ...] = ()) -> Tensor:
        """[N, P] what each coefficient adds to the spline, or to a derivative, at `x` [N, d]."""
        places, weights = self.spline.basis(x.clamp(self.spline.low, self.spline.high), taken)
        return x.new_zeros(len(x), self.size).scatter_(1, places, weights)

    @contextmanager
    def moved(self, change: Tensor) -> Iterator[None]:
        """Meanwhile, every formula that uses it sees this change [P] in its coefficients."""
        own = self.spline.coefficients
        self.spline.coefficients = own + change.view_as(own)
        try:
            yield
        finally:
            self.spline.coefficients = own


def profiles_in(tables: Mapping[str, Table] | Sequence[Any]) -> dict[str, Profile]:
    """By their fields' names."""
    given = tables.values() if isinstance(tables, Mapping) else tables
    found = (Profile(each) for each in given if isinstance(each, Spline) and each.name[0] == "_")
    return {each.name: each for each in found}


def _grid(axes: Sequence[Tensor]) -> Tensor:
    return torch.cartesian_prod(*axes).view(math.prod(map(len, axes)), len(axes))
