"""What each choice of the controls gains against a smooth value, from that value's derivatives."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.estimators.decisions.optimum import improved
from fktorch.problems.decisions.jumps import Jump
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform

#: The draws that stand for the law of a jump.
_DRAWS = 12


class Hamiltonian:
    """At N states. All of it is in the user's units.

    Args:
        generator: Without one there are no second derivatives.
        probes: In more dimensions than this, the Hessian is estimated along so many random
            directions (Hutchinson, 1990).
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        value: Callable[[Tensor], Tensor],
        state: Tensor,
        generator: Generator | None,
        probes: int,
    ) -> None:
        self._scaled, self._value, self._state = scaled, value, state
        self._dynamics, frame, dim = scaled.dynamics, scaled.frame, scaled.dim
        self._generator, self._draws = generator, dict[int, dict[str, Tensor]]()
        self._x, self._t = scaled.support.user(state)
        #: [N, K, d] the Hessian times each of the K directions, and those.
        self._products: tuple[Tensor, Tensor] | None = None
        with torch.inference_mode(False), torch.enable_grad():
            state = state.clone().requires_grad_()
            u = value(state)
            (slope,) = torch.autograd.grad(u.sum(), state, create_graph=generator is not None)
            if generator is not None:
                ways = torch.eye(dim).to(state).expand(len(state), -1, -1)
                if dim > probes:
                    ways = (uniform(generator, len(state), probes, dim) - 0.5).sign() / probes**0.5
                rows = [
                    torch.autograd.grad(slope[:, :dim], state, way, retain_graph=True)[0][:, :dim]
                    for way in ways.unbind(1)
                ]
                self._products = torch.stack(rows, 1) / frame.scale**2, ways
        self.u, slope = u.detach().double(), slope.detach() / frame.unit.to(state)
        self._grad = slope[:, :dim]
        self._ageing = frame.time(slope) if scaled.timed else 0.0
        if self._products is not None:
            self._bends = (self._products[0] * self._products[1]).sum(1)

    def reward(self, controls: Tensor) -> Tensor:
        """[N] −f."""
        return -self._dynamics.terms(self._x, self._t, controls, u=self.u, grad=self._grad).forcing

    def residual(self, controls: Tensor) -> Tensor:
        """[N] of the equation with these controls [N, m]."""
        return self._rate(controls[None], whole=True)[0] - self._ageing

    def gain(self, tries: Tensor) -> Tensor:
        """[C, N] for controls [C, N, m], but for terms that no control changes."""
        return self._dynamics.controls.sign * self._rate(tries)

    def greedy(self, controls: Tensor) -> Tensor:
        """[N, m] controls that do better than these."""
        return improved(self.gain, self._dynamics.controls, controls, scan=True)

    def _rate(self, tries: Tensor, whole: bool = False) -> Tensor:
        dynamics = self._dynamics
        terms = dynamics.terms(self._x, self._t, tries, u=self.u, grad=self._grad)
        total = (terms.drift * self._grad).sum(-1) - terms.absorption * self.u - terms.forcing
        if self._products is not None and terms.matrix is None:
            total = total + (terms.diagonal * self._bends).sum(-1)
        elif self._products is not None and terms.matrix is not None:
            total = total + (self._products[1] @ terms.matrix * self._products[0]).sum((-2, -1))
        for jump, rate in zip(dynamics.jumps, terms.rates, strict=True):
            moves = dynamics.decisions.steers(jump.to)
            if whole or moves or dynamics.decisions.steers(jump.rate):
                future = torch.stack(
                    [self._after(jump, own) for own in tries[: None if moves else 1]]
                )
                total = total + rate * (future - self.u)
        return total

    def _after(self, jump: Jump, controls: Tensor) -> Tensor:
        """[N] the mean of the value after a jump."""
        dynamics, frame = self._dynamics, self._scaled.frame
        draws, shares = dynamics.rule(jump, _DRAWS)
        if len(jump.laws) > 1 and self._generator is not None:  # A rule so small would be biased.
            draws, shares = (
                jump.drawn(_DRAWS, self._generator),
                shares.new_full((_DRAWS,), 1 / _DRAWS),
            )
            draws = self._draws.setdefault(dynamics.jumps.index(jump), draws)
        place, ended, beyond = dynamics.landings(jump, draws, self._x, self._t, controls)
        state = self._state.repeat_interleave(len(shares), 0)
        u = self._value(frame.moved(state, (place - frame.center.to(place)) / frame.scale))
        return beyond.where(ended, u).view(len(controls), -1) @ shares
