"""Cover a domain with boxes, so that sampling wastes little and seldom needs a distance."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import rejection_sample
from fktorch.geometry.vectors import length
from fktorch.randomness import choose_by_total, uniform

_MAX_SPLITS = 120


class Cover:
    """Boxes that together hold every point of [low, high] where `distance` is negative.

    `distance` may be a lower bound in size. Boxes that the boundary may cross are halved until
    there are `budget` of them; the others are dropped or known to lie inside.
    """

    def __init__(
        self, distance: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, budget: int = 4096
    ) -> None:
        self._distance = distance
        corner, size = low[None], high - low
        corners, sizes = [], []
        for _ in range(_MAX_SPLITS):
            if not 0 < len(corner) < budget or (size < 1e-9 * (high - low)).all():
                break
            step = torch.zeros_like(size)
            step[size.argmax()] = size.max() / 2
            corner, size = torch.cat([corner, corner + step]), size - step
            value, radius = distance(corner + size / 2), length(size) / 2
            corners.append(corner[value <= -radius])
            sizes.append(size.expand_as(corners[-1]))
            corner = corner[value.abs() < radius]
        self._corner = torch.cat([*corners, corner])
        self._size = torch.cat([*sizes, size.expand_as(corner)])
        self._sure = len(self._corner) - len(corner)
        self._total = (self._size / (high - low)).prod(1).cumsum(0)
        #: The logarithm of the boxes' total volume.
        self.log_volume = float(self._total[-1:].sum().log() + (high - low).log().sum())

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The corners [d] of a box that holds all the boxes."""
        return self._corner.amin(0), (self._corner + self._size).amax(0)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, d] uniform interior points."""
        return rejection_sample(self.propose, count, self._corner.shape[1], generator)

    def propose(self, count: int, generator: Generator) -> Tensor:
        """Those of `count` uniform points in the boxes that lie in the domain."""
        if not len(self._total):
            return self._corner.to(generator.device)
        box = choose_by_total(generator, self._total, count)
        corner, size = (t.to(box.device).index_select(0, box) for t in (self._corner, self._size))
        x = corner.addcmul_(size, uniform(generator, *size.shape))
        inside = box < self._sure
        unsure = (~inside).nonzero()[:, 0]
        inside[unsure] = self._distance(x[unsure]) < 0
        return x[inside]
