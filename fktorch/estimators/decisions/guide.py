"""Steps of walkers that follow a solution's policy, and their TD errors."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.equations.conditions import condition_at
from fktorch.estimators.decisions.hamiltonian import Hamiltonian
from fktorch.problems.decisions.dates import SAME
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.steered import Steered
from fktorch.walks.transition import Transition

#: Of states [N, D].
Function = Callable[[Tensor], Tensor]
_CHUNK = 2**12


class Arrival(NamedTuple):
    """N walkers at their new times, where there may be dates, or an obstacle to stop at."""

    #: [N, D] from which they go on.
    state: Tensor
    #: From the values [N] of going on, to u where they arrived.
    settle: Function

    def slope(self, going: Tensor) -> Tensor:
        """[N] the share of a change in going on that reaches u; 0 where a walker stops."""
        with torch.inference_mode(False), torch.enable_grad():
            going = going.clone().requires_grad_()
            u = self.settle(going)
            return torch.autograd.grad(u.sum(), going)[0] if u.requires_grad else 0 * u


class Guide:
    """A value and a policy, as functions of the states of `scaled`.

    A walker's state stands just before any date at its time, so its value is that of going on.
    """

    def __init__(self, scaled: ScaledProblem, value: Function, policy: Function) -> None:
        self.scaled, self._value, self._policy = scaled, value, policy
        self.dynamics, self.frame = scaled.dynamics, scaled.frame

    def going(self, state: Tensor) -> Tensor:
        """[N] the value of going on."""
        return torch.cat([self._value(own) for own in self._earlier(state).split(_CHUNK)]).double()

    def controls(self, state: Tensor) -> Tensor:
        """[N, m]."""
        if not self.dynamics.controls:
            return state[:, :0]
        return self.dynamics.controls.allowed(self._policy(self._earlier(state)).double())

    def step(self, stepper: Steered, state: Tensor, pairs: int, generator: Generator) -> Transition:
        step = stepper.successors_of(self.scaled, state, self.controls(state), pairs, generator)
        return step.wrapped(self.frame)

    def arrive(self, state: Tensor) -> Arrival:
        frame, dynamics = self.frame, self.dynamics
        if not (dynamics.decisions.dates or dynamics.statement.obstacle):
            return Arrival(state, lambda going: going)
        x, t = self.scaled.support.user(state)
        moved, settle = dynamics.crossing(x, t)
        if moved is not x:
            state = frame.moved(state, (moved - frame.center.to(x)) / frame.scale)
        return Arrival(state, settle)

    def errors(self, step: Transition) -> Tensor:
        """[N] TD errors. A forcing that depends on u is read at the start of each step."""
        live = step.weight.flatten().nonzero()[:, 0]
        future = torch.zeros_like(step.weight).flatten()
        if len(live):
            state, settle = self.arrive(step.next_state.flatten(0, 1)[live])
            future[live] = settle(self.going(state))
        found = step.reward + (future.view_as(step.weight) * step.weight).sum(1)
        if step.forcing_weight is not None:
            rate = self.hamiltonian(step.state, None).reward(self.controls(step.state))
            found += step.forcing_weight.sum(1) * self.scaled.duration * rate
        return found - self.going(step.state)

    def residual_errors(self, step: Transition, hamiltonian: Hamiltonian) -> Tensor:
        """[N] the same from the equation's residual, for a smooth problem whose walls absorb.

        They vanish as the value becomes right, and so have neither its noise nor a step's bias.
        """
        found = (
            hamiltonian.residual(self.controls(step.state)) * self.scaled.duration * step.elapsed
        )
        rows, successors = (step.weight == 0).nonzero().T
        ends = step.next_state[rows, successors]
        if len(ends):
            misses = condition_at(self.scaled, ends)[1] - self.going(ends)
            found.index_add_(0, rows, misses / step.weight.shape[1])
        return found

    def hamiltonian(
        self, state: Tensor, generator: Generator | None, probes: int = 0
    ) -> Hamiltonian:
        """With a `generator` it has second derivatives too, along at most so many `probes`."""
        return Hamiltonian(self.scaled, self._value, self._earlier(state), generator, probes)

    def _earlier(self, state: Tensor) -> Tensor:
        if not self.dynamics.decisions.dates:
            return state
        return self.frame.moved(state, self.frame.position(state), 3 * SAME)
