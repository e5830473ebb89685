"""Importance sampling of whole walks: push their noise, and weigh them by Girsanov's formula."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.walks.euler import Euler
from fktorch.walks.transition import Transition


class Tilt(ABC):
    """It keeps a memory [N, R] of each walker, whose first column is the walker's weight."""

    @abstractmethod
    def start(self, point: Tensor) -> Tensor:
        """The memory of walkers that set out from these of the starts [N]."""

    @abstractmethod
    def step(
        self,
        scaled: ScaledProblem,
        stepper: Euler,
        state: Tensor,
        point: Tensor,
        memory: Tensor,
        generator: Generator,
    ) -> tuple[Transition, Tensor]:
        """A pushed step, and the memory after it."""

    def usual(self, point: Tensor) -> Tensor | float:
        """[N] what most walks earn. Weights need not act on that part, and would add noise."""
        return 0.0


class Mixture(Tilt):
    """For each of P starts, a mixture of K fixed pushes. With P = 1 it serves any start.

    One push is 0, so no weight exceeds the inverse of its share (Hesterberg, 1995).

    Args:
        pushes: [P, K, m, d] the coefficients of m cosines that are orthonormal over the duration.
        shares: [P, K].
        duration: [P] the clock time after which nothing pushes.
        usual: [P].
    """

    def __init__(self, pushes: Tensor, shares: Tensor, duration: Tensor, usual: Tensor) -> None:
        self.pushes, self.shares, self.duration, self._usual = pushes, shares, duration, usual

    def start(self, point: Tensor) -> Tensor:
        """The weight, the age, and the chance of each push given the path so far."""
        shares = self.shares.to(point.device)[self._rows(point)]
        return torch.cat([torch.ones_like(shares[:, :1]), 0 * shares[:, :1], shares], 1)

    def usual(self, point: Tensor) -> Tensor:
        return self._usual[self._rows(point)]

    def step(
        self,
        scaled: ScaledProblem,
        stepper: Euler,
        state: Tensor,
        point: Tensor,
        memory: Tensor,
        generator: Generator,
    ) -> tuple[Transition, Tensor]:
        rows, weight, age, chances = self._rows(point), memory[:, :1], memory[:, 1:2], memory[:, 2:]
        share = age[:, 0] / self.duration[rows]
        waves = cosines(share, self.pushes.shape[2]) * (share < 1)[:, None]
        waves = waves / self.duration[rows, None].sqrt()
        if len(self.pushes) == 1:
            pushes = torch.einsum("nm,kmd->nkd", waves, self.pushes[0])
        else:
            terms = (w[:, None, None] * self.pushes[rows, :, m] for m, w in enumerate(waves.T))
            pushes = functools.reduce(torch.add, terms)
        drawn = (chances.cumsum(1)[:, :-1] < uniform(generator, len(state), 1)).sum(1)
        own = pushes[torch.arange(len(state), device=state.device), drawn]
        move, noise, span = stepper.pushed(scaled, state, own, generator)
        exponent = (pushes * (noise[:, None] - span[:, None, None] / 2 * pushes)).sum(2)
        chances = chances * exponent.exp()
        total = chances.sum(1, keepdim=True)
        return move, torch.cat([weight / total, age + span[:, None], chances / total], 1)

    def _rows(self, point: Tensor) -> Tensor:
        return point.clamp_max(len(self.shares) - 1)


class Guided(Tilt):
    """Doob's transform by a function h, whose `slope` maps states [N, D] to ∇ log h [N, D]."""

    def __init__(self, slope: Callable[[Tensor], Tensor]) -> None:
        self._slope = slope

    def start(self, point: Tensor) -> Tensor:
        return torch.ones(len(point), 1, dtype=torch.float64, device=point.device)

    def step(
        self,
        scaled: ScaledProblem,
        stepper: Euler,
        state: Tensor,
        point: Tensor,
        memory: Tensor,
        generator: Generator,
    ) -> tuple[Transition, Tensor]:
        slope = scaled.frame.position(self._slope(state)).nan_to_num(0, 0, 0)
        push = (scaled.volatility(state).columns(scaled.dim) @ slope[..., None])[..., 0]
        # Beside a front, the slope holds for only a part of the step.
        most = (scaled.dim * scaled.dt_unit / (stepper.dt or 1.0)) ** 0.5
        push = push * (most / push.norm(dim=1, keepdim=True)).clamp_max(1)
        move, noise, span = stepper.pushed(scaled, state, push, generator)
        exponent = (push * (noise - span[:, None] / 2 * push)).sum(1, keepdim=True)
        return move, memory * (-exponent).exp()


def cosines(share: Tensor, count: int) -> Tensor:
    """[N, count] at shares [N] of a duration, over which their mean squares are 1."""
    order = torch.arange(count, device=share.device)
    return (math.pi * order * share[:, None]).cos() * (1 + (order > 0).to(share)).sqrt()
