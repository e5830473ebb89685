"""A solution at one time: its values at points, and others that it might as well have."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fktorch.problems.frame import Frame

#: Without a second fit, the error in ∇u is taken as this many times that in u, over the thickness.
_STEEPER = 5.0


class Reading(NamedTuple):
    """At N of the user's positions."""

    x: Tensor  # [N, d]
    t: Tensor | None
    u: Tensor
    grad: Tensor  # [N, d]
    rate: Tensor  # ∂u/∂t


class Reader:
    """`value` maps states to u, and so does the `rival`, if the model keeps a second fit.

    Attributes:
        error: With no rival, the most that the root mean square of u's error should be.
    """

    def __init__(
        self,
        value: nn.Module,
        rival: nn.Module | None,
        frame: Frame,
        time: float | None,
        thickness: float,
    ) -> None:
        self.value, self.rival, self.frame, self.time = value, rival, frame, time
        self.error, self._steepness = math.nan, _STEEPER / thickness

    def __call__(self, x: Tensor, sloped: bool, rival: bool = False) -> Reading:
        t = None if self.time is None else torch.full_like(x[:, 0], self.time)
        state = self.frame.to_state(x if t is None else torch.cat([x, t[:, None]], 1))
        model = self.rival if rival and self.rival is not None else self.value
        device = next(model.parameters(), state).device
        # Autograd's tables, and those of a network in many dimensions, must stay in the cache.
        batch = 2048 if sloped or self.frame.dim > 3 else 8192
        parts = [
            _evaluated(model, part.to(device), sloped) for part in state.split(batch) if len(part)
        ]
        table = torch.cat([state.new_zeros(0, 1 + state.shape[1]), *(part.cpu() for part in parts)])
        slope = table[:, 1:] / self.frame.unit
        return Reading(
            x, t, table[:, 0], self.frame.position(slope), slope[:, -1] * (t is not None)
        )

    def others(self, own: Reading, sloped: bool, on_wall: bool) -> list[Reading]:
        """Readings that differ from this one as the true solution might."""
        if self.rival is not None:
            return [self(own.x, sloped, rival=True)]
        error = self.error * (4 if on_wall else 1)
        found = [
            own._replace(u=own.u + error, rate=own.rate + error / (self.frame.horizon or math.inf))
        ]
        ways = own.x.new_ones(self.frame.dim).diag()[:3] if sloped else ()
        return found + [own._replace(grad=own.grad + error * self._steepness * way) for way in ways]


def _evaluated(model: nn.Module, state: Tensor, sloped: bool) -> Tensor:
    """[N, 1 + D] values, and slopes in the state or else 0."""
    with torch.inference_mode(False), torch.set_grad_enabled(sloped):
        state = state.clone().requires_grad_(sloped)
        u, slope = model(state), torch.zeros_like(state)
        if sloped and u.requires_grad:
            (slope,) = torch.autograd.grad(u.sum(), state, materialize_grads=True)
    return torch.cat([u.detach()[:, None], slope], 1)
