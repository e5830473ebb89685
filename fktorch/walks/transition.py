"""The record of the steps that walkers take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.problems.frame import Frame


class Transition(NamedTuple):
    """u(state) = E[reward + Σₖ weight[k] · u(next_state[k])], for B states with K successors.

    States are in the walkers' centred, scaled coordinates (`WalkerPool.to_user` converts them).
    Rewards are float64, in the units of u.

    Later releases may add fields at the end, so read them by name.

    Attributes:
        state: [B, D] the position, then any time, then any ranged parameters.
        next_state: [B, K, D] the successors, before any respawn. A model can always take them.
        weight: [B, K] survival times quadrature weight; 0 once absorbed.
        reward: [B] from the forcing, the boundary value and the wall's flux.
        survival: [B] the discount of the walker itself, which goes on from successor 0.
        elapsed: [B] the clock time that the walker spent.
        forcing_weight: [B, 1 + K] the weights of a nonlinear forcing, at the state and at its
            successors.
        importance: [B] a factor on each TD error in a fit, where states are not drawn evenly.
        on_wall: [B] whether a row is a boundary condition, and no step of a walker.
    """

    state: Tensor
    next_state: Tensor
    weight: Tensor
    reward: Tensor
    survival: Tensor
    elapsed: Tensor
    forcing_weight: Tensor | None = None
    importance: Tensor | None = None
    on_wall: Tensor | None = None

    @property
    def inside(self) -> Tensor:
        """[B] whether a row is a walker's step."""
        return torch.ones_like(self.reward).bool() if self.on_wall is None else ~self.on_wall

    def map(self, change: Callable[[Tensor], Tensor]) -> "Transition":
        """Apply `change` to every field."""
        return Transition._make(None if field is None else change(field) for field in self)

    def take(self, rows: Tensor | slice) -> "Transition":
        return self.map(lambda values: values[rows])

    def wrapped(self, frame: Frame) -> "Transition":
        """The same with its successors within the period, so that any model can be asked there."""
        return self._replace(next_state=frame.wrapped(self.next_state))

    def widened(self, successors: int) -> "Transition":
        """The same, padded to `successors` with copies of the state that weigh nothing."""
        extra = successors - self.weight.shape[1]
        if not extra:
            return self
        names = ("weight", "forcing_weight")
        weights: Any = {n: pad(w, (0, extra)) for n in names if (w := getattr(self, n)) is not None}
        copies = self.state[:, None].expand(-1, extra, -1)
        return self._replace(next_state=torch.cat([self.next_state, copies], 1), **weights)


def interleave(one: Transition, other: Transition, batches: int) -> Transition:
    """Join two transitions so that each of `batches` equal slices holds its share of both."""
    successors = max(one.weight.shape[1], other.weight.shape[1])
    pair = one.widened(successors), other.widened(successors)

    def join(name: str, *pair: Tensor | None) -> Tensor | None:
        given = next((field for field in pair if field is not None), None)
        if given is None:
            return None
        shapes = ((len(part.state), *given.shape[1:]) for part in (one, other))
        filled = [
            given.new_full(shape, name == "importance") if field is None else field
            for field, shape in zip(pair, shapes, strict=True)
        ]
        slices = [field.to(filled[0]).unflatten(0, (batches, -1)) for field in filled]
        return torch.cat(slices, 1).flatten(0, 1)

    return Transition._make(map(join, Transition._fields, *pair))


def fault_in(step: Any, state: Tensor, nonlinear: bool) -> str | None:
    """What is wrong with the form of what a stepper returned for `state` [B, D], if anything."""
    if not isinstance(step, Transition) or not all(isinstance(v, Tensor) for v in step[:6]):
        return "step must return an fk.Transition of tensors"
    sizes = {"B": len(state), "D": state.shape[1], "K": step.weight.numel() // len(state)}
    for name, axes in zip(step._fields, ["BD", "BKD", "BK", "B", "B", "B"], strict=False):
        shape = list(getattr(step, name).shape)
        if shape != [sizes[axis] for axis in axes]:
            return f"{name} must have the shape [{', '.join(axes)}], not {shape}"
    if nonlinear and step.forcing_weight is None:
        return "a forcing that depends on u needs forcing_weight"
    return None if step.reward.dtype == torch.float64 else "reward must be float64"
