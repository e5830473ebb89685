"""What all kinds of faces provide."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

#: The cosine below which an edge is sharp. A bend of 30°, as of a bore with 12 sides, is not.
SHARP = math.cos(math.radians(31))
#: Areas and places that differ by less than this share are equal, when faces are put in order.
_TIE = 1e-4


class Faces(ABC):
    """K faces, made of S triangles or stretches of an outline. Users number them from 1.

    Attributes:
        label: [S] the face of each element, from 0.
        area: [K], which in the plane is a length.
        center: [K, d] the centroids. That of a curved face lies off it.
        normal: [K, d] the mean of the outward unit normal, which is 0 for a whole bore.
        point: [K, d] one on each face, away from its edges.
    """

    def __init__(self, label: Tensor, area: Tensor, center: Tensor, normal: Tensor) -> None:
        """From each element's label [S], area [S], centroid and mean normal [S, d]."""
        self.label, self.area = label, label.bincount(area)
        share = (area / self.area[label])[:, None]
        blank = center.new_zeros(len(self.area), center.shape[1])
        self.center, self.normal = (blank.index_add(0, label, share * v) for v in (center, normal))
        order = area.argsort(stable=True)
        places = torch.arange(len(order), device="cpu")
        last = label.new_zeros(len(self.area)).scatter_reduce(0, label[order], places, "amax")
        self.point = self._middles(order[last])

    def __len__(self) -> int:
        return len(self.area)

    def at(self, x: Tensor) -> Tensor:
        """[N] the face that is nearest to each point [N, d]."""
        return self.label[self._nearest(x.detach().double().cpu())].to(x.device)

    @abstractmethod
    def bounds(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The corners [d] of a box around the `chosen` [K] faces."""

    @abstractmethod
    def _nearest(self, x: Tensor) -> Tensor:
        """[N] elements."""

    @abstractmethod
    def _middles(self, elements: Tensor) -> Tensor:
        """[N, d] a point in the middle of each."""

    def _sort(self) -> None:
        """Put the largest first, and equal ones by their centres' x, y and z.

        Numbers then depend on the shape alone, and not on the order within a file.
        """
        low, high = self.bounds(torch.ones_like(self.area, dtype=torch.bool))
        keys = [-self.area.log(), *(self.center / (high - low).max()).T, *self.normal.T]
        order = torch.from_numpy(np.lexsort([_ranks(key) for key in reversed(keys)]))
        self.label = order.argsort()[self.label]
        self.area, self.center = self.area[order], self.center[order]
        self.normal, self.point = self.normal[order], self.point[order]


def _ranks(values: Tensor) -> np.ndarray:
    rising, order = values.sort(stable=True)
    return (rising.diff(prepend=rising[:1]) > _TIE).cumsum(0)[order.argsort()].numpy()
