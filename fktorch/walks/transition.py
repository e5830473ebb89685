"""The record that steppers produce and every estimator consumes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Transition(NamedTuple):
    """u(state) = E[reward + Σₖ weight[k] · u(next_state[k])], for B states with K successors.

    States are in the walkers' centred, scaled coordinates (`WalkerPool.to_user` converts them).
    Rewards are float64, in the units of u.
    """

    state: Tensor  # [B, D]     position, then time if there is one
    next_state: Tensor  # [B, K, D]  before any respawn; always safe to evaluate
    weight: Tensor  # [B, K]     survival and quadrature weight; 0 once absorbed
    reward: Tensor  # [B]        forcing, boundary value and wall flux
    #: [B] discount of the walker itself, which goes on from successor 0; 0 once absorbed.
    survival: Tensor
    #: [B] clock time that the walker spent; 0 for a transition that starts on a wall.
    elapsed: Tensor
    #: [B, 1 + K] weights of a nonlinear forcing at the state and at its successors.
    forcing_weight: Tensor | None = None
    #: [B] factor on each TD error in a fit, where states are not drawn evenly.
    importance: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Transition":
        """Apply `change` to every field."""
        return Transition._make(None if field is None else change(field) for field in self)

    def widened(self, successors: int) -> "Transition":
        """The same, padded to `successors` with copies of the state that weigh nothing."""
        extra = successors - self.weight.shape[1]
        if not extra:
            return self
        return self._replace(
            next_state=torch.cat([self.next_state, self.state[:, None].expand(-1, extra, -1)], 1),
            weight=pad(self.weight, (0, extra)),
            forcing_weight=None
            if self.forcing_weight is None
            else pad(self.forcing_weight, (0, extra)),
        )


def interleave(one: Transition, other: Transition, batches: int) -> Transition:
    """Join two transitions so that each of `batches` equal slices holds its share of both."""
    successors = max(one.weight.shape[1], other.weight.shape[1])
    pair = [one.widened(successors), other.widened(successors)]
    if any(part.importance is not None for part in pair):
        pair = [
            part._replace(importance=torch.ones_like(part.reward))
            if part.importance is None
            else part
            for part in pair
        ]

    def join(first: Tensor | None, second: Tensor | None) -> Tensor | None:
        if first is None:
            return None
        if second is None:
            second = first.new_zeros(len(other.state), *first.shape[1:])
        return torch.cat(
            [f.unflatten(0, (batches, -1)) for f in (first, second.to(first))], 1
        ).flatten(0, 1)

    return Transition._make(map(join, *pair))
