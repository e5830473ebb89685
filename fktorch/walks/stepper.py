"""What every stepper provides."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, plain
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.transition import Transition


class Audit(NamedTuple):
    """One step of walks that add up TD errors: they follow `move`, and add factor × error."""

    move: Transition
    #: Transitions from the states in `rows`, whose TD errors count `factor` times.
    checks: list[tuple[Tensor | slice, Tensor | float, Transition]]


class Stepper(ABC):
    """An immutable rule that turns states into transitions."""

    #: None leaves the choice to whoever uses the stepper; on its own, it takes one successor.
    successors: str | None

    @abstractmethod
    def resolved(self, scaled: ScaledProblem) -> Self:
        """A copy with its defaults filled in; an error if it cannot do this problem."""

    @abstractmethod
    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        """One transition from each of `state` [B, D]. Call it on a resolved stepper."""

    def audit(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Audit:
        """One step of walks that add up a model's TD errors."""
        transition = self.step(scaled, state, generator)
        return Audit(transition, [(slice(None), 1.0, transition)])

    def __post_init__(self) -> None:
        # NumPy's numbers, as from a sweep over dt, would make a checkpoint unreadable.
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, plain(value))

    def exact_degree(self) -> int:
        """Polynomials up to this degree are averaged over the successors with no noise."""
        return 0

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        """The cheapest precision in which walkers resolve the domain."""
        coarse = scaled.domain.bounded and scaled.thickness > 0.05
        return torch.float32 if coarse else torch.float64


def check_stepper(stepper: Any, kinds: Any = Stepper) -> Any:
    """Return `stepper` if it is of one of these `kinds`."""
    if not isinstance(stepper, kinds):
        raise InputError(f"stepper must be fk.Euler(...) or fk.Spheres(...), not {stepper!r}")
    return stepper
