"""Coordinates that reach far out in few units, axis by axis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Chart(NamedTuple):
    """y·unit is x itself between `low` and `high`, and goes on as knee·asinh(distance / knee).

    Each entry is [d]. Positions are kept within `least` and `most`, the bounds of the domain.
    """

    low: Tensor
    high: Tensor
    knee: Tensor
    unit: Tensor
    least: Tensor
    most: Tensor

    def to_chart(self, x: Tensor) -> Tensor:
        """y [..., d] from x."""
        low, high, knee, unit = (each.to(x) for each in self[:4])
        # A clamp's gradient would count twice where its two ends meet.
        core = x.where((x > low) & (x < high), x.detach().clamp(low, high))
        return (core + knee * ((x - core) / knee).asinh()) / unit

    def to_user(self, y: Tensor) -> Tensor:
        """x [..., d] from y. A point on a bound of the domain is exactly on it."""
        core, angle = self._split(y)
        x = core + self.knee.to(y) * angle.sinh()
        for bound in (self.least.to(y), self.most.to(y)):
            end = self.to_chart(bound)
            x = x.where(~((y - end).abs() < 1e-13 * (1 + end.abs())), bound)
        return x.clamp(self.least.to(y), self.most.to(y))

    def stretch(self, y: Tensor) -> Tensor:
        """[..., d] dx/dy."""
        return self.unit.to(y) * self._split(y)[1].cosh()

    def bend(self, y: Tensor) -> Tensor:
        """[..., d] the derivative of the stretch's logarithm."""
        return (self.unit / self.knee).to(y) * self._split(y)[1].tanh()

    def describe(self) -> dict[str, Any]:
        return self._asdict()

    def _split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        low, high, knee, unit = (each.to(y) for each in self[:4])
        core = torch.clamp(y * unit, low, high)
        return core, (y * unit - core) / knee
