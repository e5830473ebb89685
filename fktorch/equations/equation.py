"""The one form in which every fit at points states what must vanish."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from fktorch.samplers.points import Points

T = TypeVar("T")


class Directions(NamedTuple):
    """Vectors in the space of states, at each of B points. Their lengths scale the derivatives."""

    #: [B, C, D] those along which the first and the second derivative are wanted.
    curved: Tensor | None = None
    #: [B, S, D] those along which only the first is. The model is read only behind the point, so
    #: such a vector may lead out of the domain.
    straight: Tensor | None = None
    #: [B] the share of the points' lengths over which u may bend, if it has thin layers.
    fineness: Tensor | float = 1.0
    #: Whether only the sum of the second derivatives is read. A jet may then share that out evenly.
    summed: bool = False


class Jet(NamedTuple):
    """m unknowns at B points, with their derivatives along some `Directions`."""

    value: Tensor  # [B, m]
    first: Tensor  # [B, C + S, m]  along the curved ones, and then the straight ones
    second: Tensor  # [B, C, m]


class Equation(nn.Module):
    """A map from a jet to residuals. Its parameters, if it has any, are fitted with the model.

    A residual should be about the error in u that it causes, so that equations weigh alike.

    Attributes:
        unknowns: The m of the jets that it takes.
        points: Any of its own, as those of readings are. They join every batch.
    """

    unknowns = 1
    points: Points | None = None

    def directions(self, points: Points) -> Directions:
        """By default none: it reads values alone."""
        return Directions()

    def forward(self, points: Points, jet: Jet) -> Tensor:
        """[B, r] residuals, each of its own point alone, and differentiable in the jet."""
        raise NotImplementedError


class PerPoints(Generic[T]):
    """Remembers what `compute` gave for the last points, at which a step asks many times."""

    def __init__(self, compute: Callable[[Points], T]) -> None:
        self._compute = compute
        self._last: tuple[Tensor, T] | None = None

    def __call__(self, points: Points) -> T:
        if self._last is None or self._last[0] is not points.state:
            self._last = points.state, self._compute(points)
        return self._last[1]
