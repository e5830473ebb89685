"""What steps in time ask of a system's discretisation in space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.systems.balance import by_unknown
from fktorch.models.series import Series
from fktorch.problems.sketch import Sketch
from fktorch.problems.system.system import System

Plan = dict[str, Any]
#: From tested residuals [s, P, m, n] to the change in the stages that would give them.
Solve = Callable[[Tensor], Tensor]


class Space(ABC):
    """Coefficients are [..., P, m, n], and their norm is the root mean square of the function.

    A state is [K, s, P, m, n], with K derivatives in time at each of s moments.

    Attributes:
        plan: Plain data from which it can be made again.
        natural: [m] the unknowns' `natural_sizes`, as of `factorised`.
        unit: [P, n] the coefficients of the constant 1.
        work: In nominal seconds, so far.
    """

    sketch: Sketch
    system: System
    plan: Plan
    natural: Tensor
    unit: Tensor
    work = 0.0

    def sizes(self, coefficients: Tensor) -> Tensor:
        """[..., m] the root mean square of each component's unknown."""
        return by_unknown(self.system, coefficients.square().sum((-3, -1)))

    def variations(self, coefficients: Tensor) -> Tensor:
        """The same about its mean."""
        means = (coefficients * self.unit[:, None]).sum((-3, -1), keepdim=True)
        return self.sizes(coefficients - means * self.unit[:, None])

    def levelled(self, stages: Tensor, times: Tensor) -> Tensor:
        """The stages [s, P, m, n], with the constants that `normalize` asks for."""
        levels = self.levels()
        if levels is None:
            return stages
        lack = levels.wanted(times) - stages.flatten(1) @ levels.table.flatten(1).T
        stages = stages.clone()
        for number, level in enumerate(levels.stated):
            stages[:, :, level.component] += lack[:, number, None, None] * self.unit
        return stages

    @abstractmethod
    def levels(self) -> Any:
        """Its `Levels`, if there are any."""

    @abstractmethod
    def projected(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The coefficients of a function from the user's positions [N, d] to [N, m]."""

    @abstractmethod
    def at(self, times: Tensor) -> None:
        """Read the data at these times [s]."""

    @abstractmethod
    def residual(self, state: Tensor) -> Tensor:
        """[s, P, m, n]."""

    @abstractmethod
    def factorised(self, state: Tensor, sizes: Tensor, slopes: Tensor) -> Solve:
        """Linearise at one moment. `slopes` [s, s] give the stages' derivatives in time."""

    @abstractmethod
    def errors(self, coefficients: Tensor, sizes: Tensor) -> Tensor:
        """Squares of errors in space, as shares of the `sizes` [m], by its own parts."""

    def errors_after(self, state: Tensor, sizes: Tensor) -> Tensor:
        """The same at the end of a step that has just been solved."""
        return self.errors(state[0, -1], sizes)

    @abstractmethod
    def finer(self, coefficients: Tensor, sizes: Tensor, errors: Tensor) -> "Space | None":
        """None if there is no room."""

    def coarser(self, errors: Tensor) -> "Space | None":
        """One that is worth a try, given `errors` as shares of what is allowed."""
        return None

    @abstractmethod
    def taken_from(self, other: Any, coefficients: Tensor) -> Tensor:
        """Coefficients [K, P, m, n] of another of its kind, as its own."""

    @abstractmethod
    def model(self, steps: Tensor, knots: Sequence[float]) -> Series:
        """From Legendre's terms in time [steps, s + 1, P, m, n]."""


def eigenbasis(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues [s], and the maps into their coordinates and back."""
    values, vectors = torch.linalg.eig(slopes)
    return values, vectors.inverse(), vectors
