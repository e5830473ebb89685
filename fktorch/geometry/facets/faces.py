"""The faces of a box, in any dimension."""

import torch
from torch import Tensor

from fktorch.geometry.facets.base import INSET, Facets, View
from fktorch.geometry.facets.pairs import Pairs


class Faces(Facets):
    """The d lower faces of the box between the corners [d], and then the d upper ones."""

    roomy = True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self._low, self._high, self._dim = low, high, len(low)
        self.size = (high - low).norm().expand(2 * len(low))

    def view(self, pairs: Pairs, x: Tensor) -> View:
        height = self._heights(x)
        return View(height, height)

    def cast(self, pairs: Pairs, x: Tensor, way: Tensor) -> Tensor:
        # abs turns a speed of −0 into 0, and so the distance into +inf.
        return self._heights(x).div_(torch.cat([-way, way]).clamp_min_(0).abs_())

    def normal(self, facet: Tensor, point: Tensor) -> Tensor:
        sign = (facet >= self._dim).to(point).mul_(2).sub_(1)
        return torch.zeros_like(point).scatter_(1, facet[:, None] % self._dim, sign[:, None])

    def foot(self, facet: Tensor, x: Tensor) -> Tensor:
        low, high = self._low.to(x), self._high.to(x)
        inner = x.clamp(low.lerp(high, INSET), high.lerp(low, INSET))
        return inner.scatter_(1, facet[:, None] % self._dim, torch.cat([low, high])[facet, None])

    def point(self, facet: Tensor, place: Tensor) -> Tensor:
        others = (facet[:, None] + torch.arange(1, self._dim, device=facet.device)) % self._dim
        share = place.new_zeros(len(place), self._dim).scatter_(1, others, place)
        return self.foot(facet, self._low.to(place).lerp(self._high.to(place), share))

    def _heights(self, x: Tensor) -> Tensor:
        low, high = self._low.to(x)[:, None], self._high.to(x)[:, None]
        return torch.cat([x - low, high - x]).clamp_min_(1e-300)
