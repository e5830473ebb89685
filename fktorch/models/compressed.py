"""A network for a u that spans many orders of magnitude."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.models.warped import WarpedMLP

#: After a kink or a jump, it is fitted to walks for this share of the horizon.
EARLY = 0.03
#: The largest size of w, since far from all rows a network may give anything.
CAP = 300.0


class CompressedMLP(WarpedMLP):
    """It learns w, where u = floor · sinh w: a logarithm, but for values below the floor.

    Args:
        floor: 0 for u = exp w, which suits a u that is positive everywhere.
        shift: With `gain`, it turns the layers' output into w.
    """

    in_units = True

    def __init__(
        self, *arguments: Any, floor: float, shift: float = 0.0, gain: float = 1.0, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self.floor, self.shift, self.gain = float(floor), float(shift), float(gain)
        if not (self.floor >= 0 and math.isfinite(self.floor + self.shift + self.gain)):
            raise InputError("the network's floor, shift and gain must be finite")

    def forward(self, state: Tensor) -> Tensor:
        w = self.logarithm(state)
        return self.floor * w.sinh() if self.floor else w.exp()

    def logarithm(self, state: Tensor) -> Tensor:
        """[B] w."""
        return (self.shift + self.gain * super().forward(state)).clamp(-CAP, CAP)

    def compressed(self, u: Tensor) -> Tensor:
        """The w that gives these values."""
        return (u / self.floor).asinh() if self.floor else u.clamp_min(1e-300).log()

    def size(self, w: Tensor) -> Tensor:
        """du/dw, to which errors are relative."""
        return self.floor * w.cosh() if self.floor else w.exp()

    def share(self, w: Tensor) -> Tensor:
        """u over its `size`."""
        return w.tanh() if self.floor else torch.ones_like(w)

    def guide(self, state: Tensor) -> Tensor:
        """[B, D] the gradient of the logarithm of its `size`."""
        with torch.inference_mode(False), torch.enable_grad():
            state = state.detach().clone().requires_grad_()
            w = self.logarithm(state)
            return torch.autograd.grad(w, state, self.share(w.detach()))[0]

    def tangent(self) -> None:
        """That of the layers would give w, and not u."""

    def label(self) -> str:
        return f"the {'sinh' if self.floor else 'exponential'} of an {super().label()}"

    def describe(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("floor", "shift", "gain")}
        return super().describe() | own | {"kind": "compressed-mlp"}
