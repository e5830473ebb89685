"""What every stepper provides, and what it declares."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, plain
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.problems.scales import default_dt
from fktorch.walks.transition import Transition


class ControlStep(NamedTuple):
    """One step of walks with a control variate: they follow `move`, and add factor × TD error."""

    move: Transition
    #: Transitions from the states in `rows`, whose TD errors count `factor` times.
    checks: list[tuple[Tensor | slice, Tensor | float, Transition]]


class Stepper(ABC):
    """An immutable rule that turns states into transitions.

    Its attributes that are plain data are its settings, which a checkpoint keeps.
    """

    #: The `TERMS` that it can do. A problem with any other is refused.
    terms: ClassVar[Collection[str]] = ()
    #: Whether a training walker goes on until it exits. If not, it takes one step from each fresh
    #: state, and the walls get rows of their own; that suits steps that shrink near a wall.
    exits: ClassVar[bool] = False
    #: The values that `successors` may take.
    successor_rules: ClassVar[Collection[str]] = ()
    #: None leaves the choice to whoever uses the stepper; on its own, it takes one successor.
    successors: str | None = None
    #: The time step, of a stepper that has this setting. None asks for a default.
    dt: float | None = None

    @abstractmethod
    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        """One transition from each of `state` [B, D]. Call it on a resolved stepper."""

    def refusal(self, scaled: ScaledProblem) -> str | None:
        """Why it cannot do this problem, if it cannot."""
        if missing := [TERMS[term] for term in scaled.terms if term not in self.terms]:
            return f"{type(self).__name__} cannot do an equation with {missing[0]}; use Euler steps"
        return None

    def resolved(self, scaled: ScaledProblem, coarser: float = 1.0) -> Self:
        """A copy with its time step filled in; an error if it cannot do this problem.

        A default step is `coarser` times that of Monte Carlo.
        """
        if reason := self.refusal(scaled):
            raise InputError(reason)
        wanted = self.dt is None and "dt" in self.settings()
        return self.changed(dt=default_dt(scaled, coarser)).resolved(scaled) if wanted else self

    def control_step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator
    ) -> ControlStep:
        """One step of walks that add up a model's TD errors."""
        transition = self.step(scaled, state, generator)
        return ControlStep(transition, [(slice(None), 1.0, transition)])

    def exact_degree(self) -> int:
        """Polynomials up to this degree are averaged over the successors with no noise."""
        return 0

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        """The precision in which its walkers move."""
        return torch.float64

    def settings(self) -> dict[str, Any]:
        given = {name: plain(value) for name, value in vars(self).items() if name[0] != "_"}
        return {k: v for k, v in given.items() if isinstance(v, int | float | str | None)}

    def changed(self, **settings: Any) -> Self:
        """A copy with these settings."""
        twin = copy.copy(self)
        vars(twin).update(settings)
        return twin

    def label(self) -> str:
        """Its name and settings, in words."""
        settings = (f"{name} {value}" for name, value in self.settings().items())
        return ", ".join([type(self).__name__, *settings])

    def __post_init__(self) -> None:
        # NumPy's numbers, as from a sweep over dt, would make a checkpoint unreadable.
        vars(self).update(self.settings())


def walker_dtype(scaled: ScaledProblem) -> torch.dtype:
    """The cheapest precision in which walkers resolve the domain."""
    return torch.float32 if scaled.domain.bounded and scaled.thickness > 0.05 else torch.float64


def check_stepper(given: Any) -> Stepper:
    if not isinstance(given, Stepper):
        raise InputError(f"stepper must be an fk.Stepper, such as fk.Euler(), not {given!r:.60}")
    return given
