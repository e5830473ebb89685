"""What every domain provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.planar.outline import Outline
from fktorch.geometry.vectors import length
from fktorch.randomness import make_generator, uniform

_MAX_REJECTIONS = 4_000_000


class Projection(NamedTuple):
    """The closest boundary points [N, d], and the outward unit normals there [N, d]."""

    point: Tensor
    normal: Tensor


class Domain(ABC):
    """An open set in d dimensions.

    Queries take points [N, d] and answer in their dtype and on their device. Samples are float64,
    on the generator's device. `low` and `high` [d] bound the domain; they are float64, on the CPU,
    and may be infinite.
    """

    low: Tensor
    high: Tensor
    #: False where `distance` may be smaller in size than the true distance.
    exact_distance: bool = True
    #: How far `project` may land from the boundary, relative to the domain's size.
    rounding: float = 1e-12
    #: How far a file's float32 moved the walls from where they were drawn, relative to each side.
    grain: float = 0.0

    @abstractmethod
    def distance(self, x: Tensor) -> Tensor:
        """[N] signed distance to the boundary: negative inside, and zero only on the boundary."""

    @abstractmethod
    def project(self, x: Tensor) -> Projection:
        """The boundary point closest to each point, from inside or outside."""

    @abstractmethod
    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        """[count, d] boundary points, uniform by area."""

    @abstractmethod
    def rescaled(self, center: Tensor, scale: float) -> "Domain":
        """The same domain in the coordinates (x - center) / scale."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """`{kind: arguments}` in plain data and tensors, from which `build_domain` rebuilds it."""

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def bounded(self) -> bool:
        return bool((self.high - self.low).isfinite().all())

    @cached_property
    def thickness(self) -> float:
        """About the radius of the largest ball inside: the length that steps must resolve."""
        x = self.sample(1024, make_generator(0, "thickness"))
        depth = -self.distance(x)
        if not self.exact_distance:
            x = x[depth.argsort(stable=True)[-16:]]
            depth = length(self.project(x).point - x)
        return float(depth.max())

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, d] uniform interior points; by default, by rejection from the bounds."""
        low, size = self.low.to(generator.device), self.size().to(generator.device)

        def propose(count: int, generator: Generator) -> Tensor:
            x = low + size * uniform(generator, count, self.dim)
            return x[self.distance(x) < 0]

        return rejection_sample(propose, count, self.dim, generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        """[count, d] boundary points, as many on a small separate piece as on a large one.

        A domain that does not know its pieces, such as an `Sdf`, draws them by area.
        """
        return self.sample_boundary(count, generator)

    def walls(self, x: Tensor) -> Tensor:
        """[N, F] signed distances to F walls that a step can cross independently of each other.

        Close to a wall its entry is the true distance to first order, even if `distance` is not.
        """
        return self.distance(x)[:, None]

    def project_wall(self, x: Tensor, wall: Tensor) -> Projection:
        """Like `project`, but onto the given column [N] of `walls`."""
        return self.project(x)

    def outline(self) -> Outline | None:
        """The exact boundary of a bounded 2-D domain, if it is made of segments and arcs."""
        return None

    def log_area(self) -> float | None:
        """The logarithm of the boundary's area, if known; a combination samples its parts by it."""
        return None

    def size(self) -> Tensor:
        """[d] side lengths of the bounds."""
        if not self.bounded:
            raise InputError("an unbounded domain cannot be sampled; give the problem a `region`")
        return self.high - self.low

    # The combinations are themselves domains, so they can only be imported late.
    def __or__(self, other: "Domain") -> "Domain":
        from fktorch.geometry.csg.domain import Union

        return Union(self, other)

    def __and__(self, other: "Domain") -> "Domain":
        from fktorch.geometry.csg.domain import Intersection

        return Intersection(self, other)

    def __sub__(self, other: "Domain") -> "Domain":
        from fktorch.geometry.csg.domain import Difference

        return Difference(self, other)


def rejection_sample(
    propose: Callable[[int, Generator], Tensor], count: int, dim: int, generator: Generator
) -> Tensor:
    """[count, dim] points from `propose(tries, generator)`, which returns the tries it accepts."""
    kept, found, tried = [uniform(generator, 0, dim)], 0, 0
    while found < count:
        wanted = 1.1 * (count - found) * (tried + 1) / (found + 1) + 16
        tries = int(min(wanted, 2**21 / dim + 1))
        kept.append(propose(tries, generator))
        found, tried = found + len(kept[-1]), tried + tries
        if not found and tried * dim > _MAX_REJECTIONS:
            raise InputError(
                f"the domain is empty, or too small a part of its bounds: none of {tried} "
                "points drawn within them lies inside"
            )
    return torch.cat(kept)[:count]
