"""What every domain provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.descriptions import fingerprint
from fktorch.errors import InputError
from fktorch.geometry.outline import Outline
from fktorch.geometry.reprs import brief
from fktorch.geometry.vectors import as_bounds, length
from fktorch.randomness import make_generator, uniform

_MAX_REJECTIONS = 4_000_000
#: The set operations by name. They are domains themselves, so `csg` enters them here.
COMBINATIONS: dict[str, Callable[..., "Domain"]] = {}


class Projection(NamedTuple):
    """The closest boundary points [N, d], and the outward unit normals there [N, d]."""

    point: Tensor
    normal: Tensor


class Domain(ABC):
    """An open set in d dimensions, between the corners `low` and `high`.

    Queries take points [N, d] and answer in their dtype and on their device. Samples are float64,
    on the generator's device. The corners [d] are float64, on the CPU, and may be infinite.
    A subclass writes `distance`, `project` and `sample_boundary`.

    Attributes:
        dim: d.
        bounded: Whether both corners are finite. Samples need that.
        exact_distance: If false, a distance may be too small in size, and the projection of a far
            point not the closest.
    """

    low: Tensor
    high: Tensor
    #: False where `distance` may be smaller in size than the true distance.
    exact_distance: bool = True
    #: True where no straight line can leave the domain and enter it again.
    convex: bool = False
    #: How far `project` may land from the boundary, relative to the domain's size.
    rounding: float = 1e-12
    #: How far a file's float32 moved the walls from where they were drawn, relative to each side.
    grain: float = 0.0
    #: How far a CAD model's curved walls may lie beyond the triangles that stand for them.
    sag: float = 0.0

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = as_bounds(low, high, None, infinite=True)

    @abstractmethod
    def distance(self, x: Tensor) -> Tensor:
        """[N] signed distance to the boundary: negative inside, and zero only on the boundary."""

    @abstractmethod
    def project(self, x: Tensor) -> Projection:
        """The boundary point closest to each point, from inside or outside."""

    @abstractmethod
    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        """[count, d] boundary points, uniform by area."""

    def rescaled(self, center: Tensor, scale: float) -> "Domain":
        """The same domain in the coordinates (x - center) / scale."""
        return Rescaled(self, center, scale)

    def describe(self) -> dict[str, Any]:
        """`{kind: arguments}` in plain data and tensors, from which `build_domain` rebuilds it.

        A user's class is code, for which some of its distances stand.
        """
        low, high = self.low.nan_to_num(neginf=-1e3), self.high.nan_to_num(posinf=1e3)
        x = low + (high - low) * uniform(make_generator(0, "callables"), 2048, self.dim)
        return {"custom": {"formula": None, "callable": fingerprint(self.distance(x))}}

    @property
    def dim(self) -> int:
        return len(self.low)

    @cached_property
    def bounded(self) -> bool:
        return bool((self.high - self.low).isfinite().all())

    @cached_property
    def thickness(self) -> float:
        """About the radius of the largest ball inside: the length that steps must resolve."""
        if not self.bounded:
            return math.inf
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

    def __repr__(self) -> str:
        if not hasattr(self, "low"):  # A subclass has not called `__init__`, or not yet.
            return f"<{type(self).__name__}>"
        return f"<{type(self).__name__} in {self.dim}-D, {brief(self.low)} to {brief(self.high)}>"

    def __or__(self, other: "Domain") -> "Domain":
        return COMBINATIONS["union"](self, other)

    def __and__(self, other: "Domain") -> "Domain":
        return COMBINATIONS["intersection"](self, other)

    def __sub__(self, other: "Domain") -> "Domain":
        return COMBINATIONS["difference"](self, other)


class Rescaled(Domain):
    """`domain` in the coordinates (x - center) / scale. Queries go back to its own, in float64."""

    def __init__(self, domain: Domain, center: Tensor, scale: float) -> None:
        self._domain, self._center, self._scale = domain, center, float(scale)
        self.low, self.high = self._here(domain.low), self._here(domain.high)
        self.exact_distance, self.rounding = domain.exact_distance, domain.rounding
        self.thickness = domain.thickness / scale

    def distance(self, x: Tensor) -> Tensor:
        return (self._domain.distance(self._there(x)) / self._scale).to(x.dtype)

    def walls(self, x: Tensor) -> Tensor:
        return (self._domain.walls(self._there(x)) / self._scale).to(x.dtype)

    def project(self, x: Tensor) -> Projection:
        point, normal = self._domain.project(self._there(x))
        return Projection(self._here(point).to(x.dtype), normal.to(x.dtype))

    def project_wall(self, x: Tensor, wall: Tensor) -> Projection:
        point, normal = self._domain.project_wall(self._there(x), wall)
        return Projection(self._here(point).to(x.dtype), normal.to(x.dtype))

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample(count, generator))

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample_boundary(count, generator))

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._here(self._domain.sample_pieces(count, generator))

    def log_area(self) -> float | None:
        area = self._domain.log_area()
        return None if area is None else area - (self.dim - 1) * math.log(self._scale)

    def rescaled(self, center: Tensor, scale: float) -> Domain:
        return Rescaled(self._domain, self._center + self._scale * center, self._scale * scale)

    def describe(self) -> dict[str, Any]:
        return describe_rescaled(self._domain, self._center, self._scale)

    def _here(self, x: Tensor) -> Tensor:
        return (x - self._center.to(x)) / self._scale

    def _there(self, x: Tensor) -> Tensor:
        return torch.add(self._center.to(x.device), x.double(), alpha=self._scale)


def describe_rescaled(domain: Domain, center: Tensor, scale: float) -> dict[str, Any]:
    """The description of `domain.rescaled(center, scale)`, by way of that of `domain`."""
    arguments = {"domain": domain.describe(), "center": center.tolist(), "scale": float(scale)}
    return {"rescaled": arguments}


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
