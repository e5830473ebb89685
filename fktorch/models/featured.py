"""A network with further inputs, for shapes of u that its layers would be slow to learn."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.equations.taylor import joined
from fktorch.errors import InputError
from fktorch.models.basis import frame_of
from fktorch.models.mlp import MLP
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem


class FeaturedMLP(MLP):
    """All places and lengths are in the walkers' coordinates.

    Args:
        peaks: [P, d + 1] the place and the width of each bump.
        ridges: For each length, the depth within the bounds, with its ridges rounded over that.
        roots: [R, 2] the axis and the place of each face whose distance enters by its cube root.
    """

    bumps: Tensor
    reach: Tensor

    def __init__(
        self,
        problem: Problem | Frame,
        *arguments: Any,
        peaks: Sequence[Sequence[float]],
        ridges: Sequence[float],
        roots: Sequence[Sequence[float]],
        **options: Any,
    ) -> None:
        frame = frame_of(problem)
        self.peaks, self.roots = ([list(row) for row in rows] for rows in (peaks, roots))
        self.ridges = list(ridges)
        sound = all(len(row) == frame.dim + 1 and row[-1] > 0 for row in self.peaks)
        sound &= all(len(row) == 2 and row[0] in range(frame.dim) for row in self.roots)
        if not (sound and all(length > 0 for length in self.ridges)):
            raise InputError("the network's peaks, ridges or roots do not suit its dimension")
        super().__init__(problem, *arguments, **options)
        bumps = torch.tensor(self.peaks, dtype=torch.float32, device="cpu")
        self.register_buffer("bumps", bumps.view(len(self.peaks), frame.dim + 1))
        self.register_buffer("reach", frame.position(frame.reach).float()[:, None])

    def inputs(self, state: Tensor) -> Tensor:
        inputs = [super().inputs(state)]
        x = state[:, : self.dim].to(self.mean.dtype).T
        for bump in self.bumps.unbind() if self.peaks else ():
            offset = x.sub(bump[:-1, None]).div(bump[-1])
            inputs.append(3 * (1 + offset.square().sum(0, keepdim=True) / 2) ** -1)
        for length in self.ridges:
            beyond = joined([x.sub(self.reach), x.mul(-1).sub(self.reach)]) / length
            inputs.append(beyond.logsumexp(0, keepdim=True).mul(4 * length / self.reach.min()) + 1)
        for axis, place in self.roots:
            depth = (place - x[None, int(axis)]) * math.copysign(1, place)
            inputs.append(3 * (depth.div(self.reach[int(axis)]) + 1e-4).abs() ** (1 / 3) - 3)
        return joined(inputs)

    def label(self) -> str:
        names = [name for name in ("peaks", "ridges", "roots") if getattr(self, name)]
        return super().label() + (f", with {' and '.join(names)}" if names else "")

    def describe(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("peaks", "ridges", "roots")}
        return super().describe() | own | {"kind": "featured-mlp"}

    def _further_inputs(self) -> int:
        return len(self.peaks) + len(self.ridges) + len(self.roots)
