"""A network in the coordinates in which an option's value is smooth."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.equations.taylor import joined
from fktorch.models.mlp import MLP
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem

#: Added to the time, so that its root has a slope at 0.
_EARLIEST = 1e-6


class WarpedMLP(MLP):
    """Its inputs are √t, in which a kink spreads evenly, and the logarithms of prices.

    Args:
        logs: For each such column of the state: its number, an origin and a knee. The input is
            asinh((state − origin) / knee), which is a logarithm but for the last stretch to 0.
        root_time: Whether the time enters by its root.
        turned: Whether the inputs are mixed by a matrix, which `turn_to` sets.
    """

    columns: Tensor
    origins: Tensor
    knees: Tensor
    mixing: Tensor

    def __init__(
        self,
        problem: Problem | Frame,
        *arguments: Any,
        logs: Sequence[Sequence[float]],
        root_time: bool,
        turned: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(problem, *arguments, **options)
        self.logs, self.root_time = [list(entry) for entry in logs], bool(root_time)
        table = torch.tensor(self.logs, dtype=torch.float64, device="cpu").view(-1, 3)
        self.register_buffer("columns", table[:, 0].long(), persistent=False)
        self.register_buffer("origins", table[:, 1].clone(), persistent=False)
        self.register_buffer("knees", table[:, 2].clone(), persistent=False)
        self.turned = bool(turned)
        if turned:
            self.register_buffer("mixing", torch.eye(len(self.mean), device="cpu").to(self.mean))

    def inputs(self, state: Tensor) -> Tensor:
        inputs = super().inputs(self.warped(state))
        return inputs.T.matmul(self.mixing.T).T if self.turned else inputs

    def turn_to(self, directions: Tensor, states: Tensor) -> None:
        """Take these mixtures [d, d] of the positions' inputs. Faint ones are learned last."""
        self.mixing[: self.dim, : self.dim] = directions
        self.mixing[-1, -1] = self.inputs(states)[1].std()
        variances = self.inputs(states).var(1)
        self.layers[0].data[:, : self.dim] /= min(1.0, 16 / self.dim)
        self.layers[0].data /= variances.mean().sqrt()

    def warped(self, state: Tensor) -> Tensor:
        """[B, D] from states [B, D]."""
        x = state.T
        if self.logs:
            ratio = x[self.columns].sub(self.origins[:, None]).div(self.knees[:, None])
            # torch's own asinh is several times slower.
            x = x.index_copy(
                0, self.columns, (ratio + (ratio.square() + 1).sqrt()).log().to(x.dtype)
            )
        if self.root_time:
            root = (x[self.dim, None] + _EARLIEST).abs().sqrt()
            x = joined([x[: self.dim], root, x[self.dim + 1 :]])
        return x.T

    def label(self) -> str:
        inputs = (["√t"] if self.root_time else []) + (["logarithms"] if self.logs else [])
        return super().label() + (f", in {' and '.join(inputs)}" if inputs else "")

    def describe(self) -> dict[str, Any]:
        own = {"kind": "warped-mlp", "logs": self.logs, "root_time": self.root_time}
        return super().describe() | own | {"turned": self.turned}
