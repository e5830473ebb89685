"""Which facets each of N points is tested against."""

import torch
from torch import Tensor


class Pairs:
    """Every point with every facet. Values of the pairs are [M, N]."""

    #: [N] how far each point is at least from the facets that it is not paired with.
    cover: Tensor | None = None

    def of_facets(self, table: Tensor) -> Tensor:
        """Each pair's entry of `table` [..., M], ready to broadcast."""
        return table[..., None]

    def of_points(self, table: Tensor) -> Tensor:
        """Each pair's entry of `table` [..., N], ready to broadcast."""
        return table[..., None, :]

    def least(self, values: Tensor) -> Tensor:
        """[N] the least of each point's values."""
        return values.amin(0)

    def where(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The points [Q] and the facets [Q] of the pairs in `mask`."""
        facet, row = mask.nonzero().unbind(1)
        return row, facet


class ListedPairs(Pairs):
    """The point `row` [P] with the facet `facet` [P]. Values of the pairs are [P]."""

    def __init__(self, row: Tensor, facet: Tensor, cover: Tensor) -> None:
        self.row, self.facet, self.cover, self._count = row, facet, cover, len(cover)

    def of_facets(self, table: Tensor) -> Tensor:
        return _taken(table, self.facet)

    def of_points(self, table: Tensor) -> Tensor:
        return _taken(table, self.row)

    def least(self, values: Tensor) -> Tensor:
        least = values.new_full((self._count,), torch.inf)
        return least.scatter_reduce_(0, self.row, values, "amin")

    def where(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        chosen = mask.nonzero()[:, 0]
        return self.row[chosen], self.facet[chosen]


def _taken(table: Tensor, index: Tensor) -> Tensor:
    return table.gather(-1, index.expand(*table.shape[:-1], -1))
