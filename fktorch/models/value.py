"""A model with its output in the units of u."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.models.model import declared

#: Autograd keeps several numbers for each state and term; this many pairs take about 60 MB.
_PAIRS = 2**21


class Value(nn.Module):
    """û = level + spread · model(state), in float64, at the walkers' states [B, D].

    Its values are [B], or [B, m] if there are several `unknowns`.
    """

    def __init__(
        self, model: nn.Module, level: float = 0.0, spread: float = 1.0, unknowns: int | None = None
    ) -> None:
        super().__init__()
        self.model, self.level, self.spread = model, level, spread
        self.unknowns = unknowns or declared(model).outputs

    def forward(self, state: Tensor) -> Tensor:
        # Read each time, since `.double()` may have changed it.
        dtype = torch.float64
        for weights in self.model.parameters():  # torch 2.6 cannot trace `next` with a default.
            dtype = weights.dtype
            break
        output = self.model(state.to(dtype))
        shape = () if self.unknowns == 1 else (self.unknowns,)
        if output.shape[1:] not in (shape, (self.unknowns,)) or output.shape[:1] != state.shape[:1]:
            raise InputError(
                f"the model must map [B, D] to [B], but gave {list(output.shape)} "
                f"for {list(state.shape)}"
            )
        return output.reshape(-1, *shape).double() * self.spread + self.level

    def frozen(self) -> "Value":
        """A float64 copy for inference, which later training leaves alone."""
        model = copy.deepcopy(self.model).double().eval()
        return Value(model, self.level, self.spread, self.unknowns)

    def around(self, model: nn.Module) -> "Value":
        """Another model, such as its second fit, at the same level and spread."""
        return Value(model, self.level, self.spread)

    def with_slope(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Detached values [B], and their gradients [B, D] in the state."""
        terms = sum(basis.count for basis in declared(self.model).bases)
        if terms * len(state) <= _PAIRS:
            return self._with_slope(state)
        values, slopes = zip(*map(self._with_slope, state.split(_PAIRS // terms)), strict=True)
        return torch.cat(values), torch.cat(slopes)

    def _with_slope(self, state: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            state = state.detach().clone().requires_grad_()
            values = self(state)
            if not values.requires_grad:
                return values, torch.zeros_like(state)
            (slope,) = torch.autograd.grad(values.sum(), state, materialize_grads=True)
        return values.detach(), slope


class Floored(Value):
    """û, lifted wherever its errors leave it below the `obstacle`, a function of the states."""

    def __init__(self, value: Value, obstacle: Callable[[Tensor], Tensor]) -> None:
        super().__init__(value.model, value.level, value.spread)
        self.obstacle = obstacle

    def forward(self, state: Tensor) -> Tensor:
        own, floor = super().forward(state), self.obstacle(state)
        return floor.where(floor > own, own)
