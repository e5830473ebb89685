"""How a model's coefficients change in time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: By the degree, from the powers of a number in [−1, 1] to the weights of even nodes there.
_LAGRANGE = [
    np.linalg.inv(np.vander(np.linspace(-1, 1, degree + 1), increasing=True)).tolist()
    for degree in range(9)
]


class History(nn.Module):
    """Polynomials of degree s between the `knots` [T + 1], by their values at sT + 1 even nodes.

    A steady model has one node.

    Attributes:
        amplitudes, modes: [nodes, R] and [P, R, n], whose product gives the coefficients.
        strengths: [nodes, S] of the point sources.
        flows: [nodes, parts + 1] what flows in through each part of the boundary, and from afar.
    """

    _NAMES = ("knots", "amplitudes", "modes", "strengths", "flows")
    knots: Tensor
    amplitudes: Tensor
    modes: Tensor
    strengths: Tensor
    flows: Tensor

    def __init__(self, sources: int) -> None:
        super().__init__()
        for name, shape in zip(
            self._NAMES, [(0,), (1, 0), (0,), (1, sources), (1, 0)], strict=True
        ):
            blank = torch.zeros(shape, dtype=torch.float64, device="cpu")
            self.register_buffer(name, blank, persistent=False)

    def record(self, knots: Tensor, coefficients: Tensor, accuracy: float, weights: Tensor) -> None:
        """Keep `coefficients` [nodes, P, n], in as few modes as this relative `accuracy` allows.

        `weights` [P] say what an error in each polytope counts for.
        """
        last = coefficients[-1].flatten()
        change = coefficients.flatten(1) - last
        weighted = change * weights.repeat_interleave(coefficients.shape[2])
        triangle = torch.linalg.qr(weighted.T, mode="r").R
        _, sizes, ways = torch.linalg.svd(triangle, full_matrices=False)
        ways = ways[sizes > accuracy * sizes[0]]
        self.knots, self.amplitudes = knots, torch.cat([torch.ones_like(change[:, :1]), ways.T], 1)
        modes = torch.cat([last[None], ways @ change]).view(-1, *coefficients.shape[1:])
        self.modes = modes.transpose(0, 1).contiguous()

    def at(self, table: Tensor, time: Tensor | None) -> Tensor:
        """[N, ...] from a `table` [nodes, ...], at times [N] from 0 to 1; [1, ...] if steady."""
        if time is None or table.shape[0] == 1:
            return table[-1:]
        step = (time.detach()[:, None] > self.knots[1:-1]).sum(1)
        share = 2 * (time - self.knots[step]) / (self.knots[step + 1] - self.knots[step]) - 1
        degree, powers = (table.shape[0] - 1) // (self.knots.shape[0] - 1), [torch.ones_like(share)]
        for _ in range(degree):
            powers.append(powers[-1] * share)
        weights = torch.stack(powers, 1) @ share.new_tensor(_LAGRANGE[degree])
        nodes = degree * step[:, None] + torch.arange(degree + 1, device=step.device)
        return (weights[:, None] @ table[nodes])[:, 0]

    # Their sizes are known only after a fit, so they cannot be saved as buffers are.
    def get_extra_state(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).cpu() for name in self._NAMES}

    def set_extra_state(self, state: Any) -> None:
        for name in self._NAMES:
            setattr(self, name, state[name].to(self.knots))
