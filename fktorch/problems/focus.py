"""Where a problem that was cut out of an unbounded one is wanted, and what matters to that."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.chart import Chart
from fktorch.problems.far_condition import far_rates
from fktorch.problems.statement import Statement
from fktorch.problems.support import Support
from fktorch.randomness import normal

#: The size of the cloud that stands for a point, as a share of how far walkers spread from it.
_CLOUD = 0.02


class Focus(NamedTuple):
    """
    Attributes:
        stated, outer: Those of the unbounded problem.
        window: What is kept of it, in the chart.
        table: [ages, bins, …] the logarithm of what an error counts for, so long before the end.
        spread: A rough one of u about the region.
    """

    stated: Statement
    outer: Support
    chart: Chart
    window: Box
    table: Tensor
    spread: float

    def beyond(self, y: Tensor, share: float = 0.0) -> Tensor:
        """[N] whether each position [N, d] is on a face of the window that cuts the domain off.

        With a `share`, it may lie so much of the way from that face to the middle.
        """
        low, high, chart = self.window.low, self.window.high, self.chart
        near, middle = 1e-8 * (high - low), chart.to_chart(self.outer.frame.center).clamp(low, high)
        first, last = low.lerp(middle, share) + near, high.lerp(middle, share) - near
        below = (y < first.to(y)) & (low > chart.to_chart(chart.least) + near).to(y.device)
        above = (y > last.to(y)) & (high < chart.to_chart(chart.most) - near).to(y.device)
        return (below | above).any(1)

    def far_rates(self, y: Tensor, normal: Tensor) -> Tensor:
        """[N] those of the unbounded problem, for a flux in the chart."""
        rates = far_rates(self.stated, self.chart.to_user(y), self.outer.frame.center, normal)
        return rates / (self.chart.stretch(y) * normal).norm(dim=1)

    def weights(self, y: Tensor, time: float) -> Tensor:
        """[...] from 0 to 1, at positions [..., d] and this share of the horizon."""
        ages, bins = self.table.shape[:2]
        table = self.table[min(ages - 1, int((1 - time) * (ages - 1)) + 1)]
        place = ((y - self.window.low) / self.window.size() * bins - 0.5).clamp(0, bins - 1.001)
        first, total = place.long(), 0 * place[..., 0]
        for corner in torch.cartesian_prod(*[first.new_tensor([0, 1])] * y.shape[-1]):
            share = (1 - (place - first - corner).abs()).prod(-1)
            total = total + share * table[(first + corner).unbind(-1)]
        return total.exp()

    def holds(self, y: Tensor) -> Tensor:
        """[...] how near positions [..., d] are to the region, from 0 to 1."""
        region, chart = self.outer.region, self.chart
        assert region is not None
        ends = (region[0], region[0]) if isinstance(region, Tensor) else (region.low, region.high)
        low, high = map(chart.to_chart, ends)
        gaps = (low - y).maximum(y - high).clamp_min(0) * chart.unit / chart.knee
        return (-8 * gaps.norm(dim=-1)).exp()

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, D] points in the chart, over the region and with any time."""
        outer = self.outer
        state = outer.sample(count, generator)
        if outer.at_points:
            x = outer.frame.position(state)
            x += _CLOUD * outer.frame.position(outer.frame.reach) * normal(generator, *x.shape)
        x, t = outer.user(state)
        y = self.chart.to_chart(x).clamp(self.window.low, self.window.high)
        return y if t is None else torch.cat([y, t[:, None]], 1)
