"""One step of Radau's collocation for a system, of the first or the second order in time."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.marching.radau import radau
from fktorch.estimators.systems.space import Solve, Space

#: The most iterations of a step, and how many earlier ones Anderson's method (1965) mixes.
_MOST, _MEMORY = 24, 5


class Solved(NamedTuple):
    #: [K, s, P, m, n] the unknowns, and their derivatives in time, at the stages.
    state: Tensor
    iterations: int


class Stages:
    """A `start` [K − 1, P, m, n] holds the unknowns, and for the second order their rates."""

    def __init__(self, space: Space, degree: int, span: float) -> None:
        self.space, self.rule, self.span = space, radau(degree), span
        self._slopes = self.rule.slopes / span
        self.ready: Solve | None = None

    def linearise(self, time: float, start: Tensor, change: Tensor, sizes: Tensor) -> None:
        """About the middle of a step that makes this `change` [s, P, m, n]."""
        middle, self.ready = slice(len(change) // 2, len(change) // 2 + 1), None
        self.space.at(time + self.span * self.rule.nodes[middle])
        state = self._state(start, change)[:, middle]
        self.ready = self.space.factorised(state, sizes, self._slopes)

    def solve(
        self, time: float, start: Tensor, change: Tensor, weights: Tensor, aim: float
    ) -> Solved | None:
        """From this guess, until a change times the `weights` [m] is below the `aim`."""
        space, times = self.space, time + self.span * self.rule.nodes
        assert self.ready is not None
        space.at(times)
        guesses, moves, sizes = list[Tensor](), list[Tensor](), list[float]()
        for iteration in range(1, _MOST + 1):
            state = self._state(start, change)
            move = -self.ready(space.residual(state))
            move = space.levelled(state[0] + move, times) - state[0]
            if iteration == 1:  # A step from rest is measured by what it makes itself.
                weights = weights.minimum(1 / space.sizes(change[-1] + move[-1]))
            scaled = (move * weights[:, None]).flatten()
            size = float(scaled.norm()) / len(move) ** 0.5
            sizes.append(size)
            rate = size / sizes[-2] if iteration > 2 else 1.0
            stalled = iteration > 2 and size > 0.7 * min(sizes[:-2])
            if size * min(1, 3 * rate) < aim or (stalled and size < max(30 * aim, 1e-11)):
                return Solved(self._state(start, change + move), iteration)
            if not size < 10 * sizes[0] or (stalled and iteration > _MEMORY):
                return None
            guesses, moves = [*guesses[-_MEMORY:], change + move], [*moves[-_MEMORY:], scaled]
            change = _mixed(guesses, moves)
        return None

    def _state(self, start: Tensor, change: Tensor) -> Tensor:
        found = [start[0] + change]
        for later in (*start[1:], None):
            found.append(torch.tensordot(self._slopes, change, 1))
            change = found[-1] if later is None else found[-1] - later
        return torch.stack(found)


def _mixed(guesses: list[Tensor], moves: list[Tensor]) -> Tensor:
    """The mixture of the guesses whose move is least."""
    if len(moves) == 1:
        return guesses[0]
    gaps = torch.stack([moves[-1] - move for move in moves[:-1]])
    norms = gaps.norm(dim=1).clamp_min(1e-300)
    gram = gaps @ gaps.T / norms.outer(norms) + 1e-12 * torch.ones_like(norms).diag()
    shares = (torch.linalg.solve(gram, gaps @ moves[-1] / norms) / norms).tolist()
    found = guesses[-1] * (1 - sum(shares))
    for share, guess in zip(shares, guesses, strict=False):
        found.add_(guess, alpha=share)
    return found
