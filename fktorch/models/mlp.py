"""A small residual network."""

from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import gelu, silu

from fktorch.errors import check_count
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator, uniform


class MLP(nn.Module):
    """`depth` residual layers of `width` units, in float32.

    Like every model it takes the walkers' scaled states; call the `Solution` that wraps it.

    Args:
        problem: Gives the dimension and the bounds.
        width: Units in a layer; by default it follows the dimension.
        depth: Layers; by default it follows the dimension.
        gated: Use silu(Wx)·(Vx), which holds products of its inputs, rather than gelu(Wx).
        seed: Fixes the initial weights.
    """

    middle: Tensor
    reach: Tensor

    def __init__(
        self,
        problem: Problem | Frame,
        width: int | None = None,
        depth: int | None = None,
        *,
        gated: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        frame = problem if isinstance(problem, Frame) else problem.scaled.frame
        inputs = len(frame.reach)
        usual = (32, 4) if inputs <= 4 else (48, 2) if inputs <= 24 else (128, 1)
        self.width = check_count("width", usual[0] if width is None else width)
        self.depth = check_count("depth", usual[1] if depth is None else depth)
        self.gated = gated
        self.register_buffer("middle", frame.middle.float(), persistent=False)
        self.register_buffer("reach", frame.reach.float(), persistent=False)
        generator = make_generator(seed, "weights")
        sizes = [inputs] + [self.width] * self.depth
        self.layers = nn.ParameterList(
            _affine(size, self.width * (2 if gated else 1), generator) for size in sizes[:-1]
        )
        self.output = _affine(self.width, 1, generator, gain=0.1)

    def forward(self, state: Tensor) -> Tensor:
        """[B] values at states [B, D]."""
        hidden = (state.to(self.reach.dtype) - self.middle) / self.reach
        for number, layer in enumerate(self.layers):
            mixed = torch.addmm(layer[-1], hidden, layer[:-1])
            if self.gated:
                gate, value = mixed.chunk(2, 1)
                change = silu(gate) * value
            else:
                change = gelu(mixed)
            hidden = hidden + change if number else change
        return torch.addmm(self.output[-1], hidden, self.output[:-1])[:, 0]

    def describe(self) -> dict[str, Any]:
        return {"kind": "mlp", "width": self.width, "depth": self.depth, "gated": self.gated}


def _affine(inputs: int, outputs: int, generator: Generator, gain: float = 1.0) -> nn.Parameter:
    """[inputs + 1, outputs] weights whose last row is the bias.

    As one matrix they share a preconditioner in SOAP, which also then has half as many tensors
    to step.
    """
    drawn = 2 * uniform(generator, inputs + 1, outputs, dtype=torch.float32) - 1
    return nn.Parameter(drawn * gain / inputs**0.5)
