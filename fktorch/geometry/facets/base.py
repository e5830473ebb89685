"""What every set of facets provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from torch import Tensor

from fktorch.geometry.facets.pairs import Pairs

#: Points on a facet keep this share of it from its rim, where a neighbour's condition may hold.
INSET = 1e-5
#: Rays hit this far beyond a rim, so that none slips between two facets.
OVERLAP = 1e-12


class View(NamedTuple):
    """How the facet of each pair looks from its point x.

    At a point y of the facet with the outward normal n, n·(y − x) ≥ height − bend·|y − x|².
    Where that is positive, x sees the facet's inner side.
    """

    gap: Tensor  # the distance, or a lower bound that is 0 only on the facet
    height: Tensor
    bend: Tensor | float = 0.0


class Targets(ABC):
    """M things in d dimensions whose distance can be measured. All is float64.

    Queries on pairs take points as columns, [d, N], which keeps their arithmetic contiguous.
    """

    #: [M] about the diameter of each.
    size: Tensor
    #: Up to this many are quicker to test all at once than to look up.
    few: ClassVar[int] = 2**31

    def __len__(self) -> int:
        return self.size.shape[0]

    @abstractmethod
    def view(self, pairs: Pairs, x: Tensor) -> View:
        """How they look from points [d, N]."""


class Facets(Targets):
    """The smooth pieces that make up the boundary of a bounded domain."""

    #: Whether a short step inwards from a facet can meet no other, as it can in a sharp corner.
    roomy: ClassVar[bool] = False

    @abstractmethod
    def cast(self, pairs: Pairs, x: Tensor, way: Tensor) -> Tensor:
        """How far rays from `x` along unit vectors [d, N] go to leave by each facet, or inf."""

    @abstractmethod
    def normal(self, facet: Tensor, point: Tensor) -> Tensor:
        """[Q, d] outward unit normals at points [Q, d] of the facets [Q]."""

    @abstractmethod
    def foot(self, facet: Tensor, x: Tensor) -> Tensor:
        """[Q, d] the point of each facet [Q] that is closest to `x` [Q, d], but for `INSET`."""

    @abstractmethod
    def point(self, facet: Tensor, place: Tensor) -> Tensor:
        """[Q, d] a map from the unit cube [Q, d − 1] onto each facet, continuous up to 3-D."""
