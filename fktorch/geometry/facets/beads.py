"""Small balls that cover a curve, or stand for points."""

from torch import Tensor

from fktorch.geometry.facets.base import Targets, View
from fktorch.geometry.facets.pairs import Pairs


class Beads(Targets):
    """Solid balls with the `centers` [M, d] and `radii` [M]."""

    few = 32

    def __init__(self, centers: Tensor, radii: Tensor) -> None:
        self._centers, self._radii, self.size = centers.T.contiguous(), radii, 2 * radii

    def view(self, pairs: Pairs, x: Tensor) -> View:
        away = (pairs.of_points(x) - pairs.of_facets(self._centers.to(x))).square_().sum(0).sqrt_()
        gap = away.sub_(pairs.of_facets(self._radii.to(x))).clamp_min_(0)
        return View(gap, gap)
