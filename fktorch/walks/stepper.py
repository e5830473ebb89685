"""What every stepper provides, and what it declares."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, plain
from fktorch.geometry.ball import Ball
from fktorch.geometry.box import Box
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.problems.scales import default_dt
from fktorch.randomness import make_generator
from fktorch.samplers.uniform import Sampler
from fktorch.walks.transition import Transition, fault_in

UNEVEN_JUMPS = (
    "the conductivity jumps across a surface that walkers cannot find from its formula, as it is "
    "no fixed plane along the axes; state the regions with `materials`"
)


class ControlStep(NamedTuple):
    """One step of walks with a control variate: they follow `move`, and add factor × TD error."""

    move: Transition
    #: Transitions from the states in `rows`, whose TD errors count `factor` times.
    checks: list[tuple[Tensor | slice, Tensor | float, Transition]]


class Stepper(ABC):
    """An immutable rule that turns states into transitions.

    Its attributes that are plain data are its settings, which a checkpoint keeps. A subclass writes
    `step`, for float64 states, and draws only from the generator that it is given. The names
    `resolved`, `control_step`, `exact_degree`, `dtype`, `sampler`, `settings`, `changed`,
    `identity`, `infinitesimal`, `meets_sources` and `label` are taken.

    Attributes:
        terms: What it can do beyond a·Δu = f with Dirichlet walls: any of "time", "drift",
            "absorption", "nonlinear", "varying-diffusion", "singular-diffusion",
            "anisotropic-diffusion", "flux", "parameters", "obstacle", "materials",
            "jumping-conductivity", "nonlinear-conduction", "conormal", "point-sources", "infinity"
            and "jumps".
        exits: If true, a training walker goes on until its `survival` is 0, which unbounded
            domains need. Otherwise it takes one step from each fresh state, and fktorch adds rows
            for the walls.
        dt: Its time step, if it has one, in the units of `Euler`'s. None is filled in, and Monte
            Carlo doubles it to measure the bias.
    """

    #: The `TERMS` that it can do. A problem with any other is refused.
    terms: ClassVar[Collection[str]] = ()
    #: Whether a training walker goes on until it exits. If not, it takes one step from each fresh
    #: state, and the walls get rows of their own; that suits steps that shrink near a wall.
    exits: ClassVar[bool] = False
    #: Whether its steps are too short to walk with. Their TD errors then have no noise for any
    #: smooth model, and are the equation's residual times their duration.
    infinitesimal: ClassVar[bool] = False
    #: Whether a walker earns from a small source only by coming close, although it does not exit.
    meets_sources: ClassVar[bool] = False
    #: The values that `successors` may take.
    successor_rules: ClassVar[Collection[str]] = ()
    #: None leaves the choice to whoever uses the stepper; on its own, it takes one successor.
    successors: str | None = None
    #: The time step, of a stepper that has this setting. None asks for a default, and 0 says
    #: that it does the work of time steps without their bias.
    dt: float | None = None

    @abstractmethod
    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        """One transition from each of `state` [B, D]. Call it on a resolved stepper."""

    def refusal(self, scaled: ScaledProblem) -> str | None:
        """Why it cannot do this problem, if it cannot."""
        if scaled.statement.system is not None:
            return f"a stepper cannot do {TERMS['equations']}; use fk.solve or fk.plan without one"
        if "nonlinear-conduction" in set(scaled.terms) - set(self.terms):
            return (
                f"{type(self).__name__} cannot do {TERMS['nonlinear-conduction']}, and nor can "
                "Monte Carlo; use `fktorch train` or fk.solve, and leave the stepper to it"
            )
        if scaled.frame.ranges and (rough := scaled.rough_terms):
            return f"walkers cannot do ranges together with {rough[0]}; use fk.solve or fk.plan"
        missing = [TERMS[term] for term in scaled.terms if term not in self.terms]
        if missing:
            if scaled.jump_planes is None:
                return UNEVEN_JUMPS
            if missing[-1] in ("controls", "dates") or missing[0] in ("controls", "dates"):
                return (
                    "controls and dates need a value to decide by, which a stepper does not have; "
                    "use fk.solve or fk.plan without one"
                )
            return f"{type(self).__name__} cannot do an equation with {missing[0]}; use Euler steps"
        return None

    def resolved(self, scaled: ScaledProblem, coarser: float = 1.0) -> Self:
        """A copy with its time step filled in; an error if it cannot do this problem.

        A default step is `coarser` times that of Monte Carlo.
        """
        reason = self.refusal(scaled)
        if reason:
            raise InputError(reason)
        if self.dt is None and ("dt" in self._attributes() or "dt" in vars(type(self))):
            return self.changed(dt=default_dt(scaled, coarser)).resolved(scaled)
        inner = {k: v for k, v in self._attributes().items() if isinstance(v, Stepper)}
        made = self.changed(**{k: v.resolved(scaled, coarser) for k, v in inner.items()})
        state = scaled.probes[:3].to(made.dtype(scaled), copy=True)
        step = made.step(scaled, state, make_generator(0))
        fault = fault_in(step, state, scaled.statement.nonlinear)
        if fault:
            raise InputError(f"{type(self).__name__}: {fault}")
        return made

    def control_step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator
    ) -> ControlStep:
        """One step of walks that add up a model's TD errors."""
        transition = self.step(scaled, state, generator)
        return ControlStep(transition, [(slice(None), 1.0, transition)])

    def exact_degree(self) -> float:
        """Polynomials up to this degree are averaged over the successors with no noise."""
        return 0

    def sampler(self, scaled: ScaledProblem) -> Sampler:
        """Uniform starts cover all the boundary of a convex domain, and paths find it anywhere."""
        hidden = not self.exits and not isinstance(scaled.statement.domain, Ball | Box)
        return Sampler(scaled, near_walls=0.25 * hidden)

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        """The precision in which its walkers move."""
        return torch.float64

    def settings(self) -> dict[str, Any]:
        given = self._attributes().items()
        return {name: value for name, value in given if isinstance(value, int | float | str | None)}

    def changed(self, **settings: Any) -> Self:
        """A copy with these settings."""
        twin = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(twin, name, value)
        return twin

    def identity(self) -> str:
        """Its class and data as text, by which a resumed run knows it again."""
        data = {k: v for k, v in self._attributes().items() if isinstance(v, tuple | list | Tensor)}
        parts = [f"{name}={value!r}" for name, value in (self.settings() | data).items()]
        parts += [v.identity() for v in self._attributes().values() if isinstance(v, Stepper)]
        return f"{type(self).__name__}({', '.join(parts)})"

    def label(self) -> str:
        """Its name and settings, in words."""
        settings = (f"{name} {value}" for name, value in self.settings().items())
        return ", ".join([type(self).__name__, *settings])

    def _attributes(self) -> dict[str, Any]:
        names = [*vars(self), *getattr(self, "__slots__", ())]
        # NumPy's numbers, as from a sweep over dt, would make a checkpoint unreadable.
        return {name: plain(getattr(self, name)) for name in names if name[0] != "_"}


def coarsened(stepper: Stepper, scaled: ScaledProblem) -> Stepper | None:
    """The same with twice the time step, if it has one and its steps follow it."""
    if not stepper.dt:
        return None
    coarse, state = stepper.changed(dt=2 * stepper.dt), scaled.probes[:64]
    fine, long = (s.step(scaled, state.clone(), make_generator(0)) for s in (stepper, coarse))
    return None if torch.equal(fine.next_state, long.next_state) else coarse


def walker_dtype(scaled: ScaledProblem) -> torch.dtype:
    """The cheapest precision in which walkers resolve the domain."""
    coarse = scaled.domain.bounded and scaled.thickness > 0.05 and scaled.thinnest_wall > 1e-3
    simple = not scaled.survey.spots and not len(scaled.survey.events)
    simple &= scaled.interfaces is None and not scaled.statement.point_sources
    simple &= scaled.roots is None
    return torch.float32 if coarse and simple else torch.float64


def as_stepper(given: Any) -> Stepper:
    if not isinstance(given, Stepper):
        raise InputError(f"stepper must be an fk.Stepper, such as fk.Euler(), not {given!r:.60}")
    return given
