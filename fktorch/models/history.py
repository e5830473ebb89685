"""How a model's coefficients change in time."""

from typing import Any

import torch
from torch import Tensor, nn

#: The cubic through values at 0, 1/3, 2/3 and 1: each row has the coefficients of one power.
_CUBIC = [[1, 0, 0, 0], [-5.5, 9, -4.5, 1], [9, -22.5, 18, -4.5], [-4.5, 13.5, -13.5, 4.5]]


class History(nn.Module):
    """Cubics between the `knots` [T + 1], by their values at 3T + 1 nodes. Steady, it has one node.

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

    def record(self, knots: Tensor, coefficients: Tensor, accuracy: float) -> None:
        """Keep `coefficients` [nodes, P, n], in as few modes as this relative `accuracy` allows."""
        last = coefficients[-1].flatten()
        change = coefficients.flatten(1) - last
        triangle = torch.linalg.qr(change.T, mode="r").R
        _, sizes, ways = torch.linalg.svd(triangle, full_matrices=False)
        ways = ways[sizes > accuracy * sizes[0]]
        self.knots, self.amplitudes = knots, torch.cat([torch.ones_like(change[:, :1]), ways.T], 1)
        modes = torch.cat([last[None], ways @ change]).view(-1, *coefficients.shape[1:])
        self.modes = modes.transpose(0, 1).contiguous()

    def at(self, table: Tensor, time: Tensor | None) -> Tensor:
        """[N, ...] from a `table` [nodes, ...], at times [N] from 0 to 1; [1, ...] if steady."""
        if time is None or not self.knots.shape[0]:
            return table[-1:]
        step = (time.detach()[:, None] > self.knots[1:-1]).sum(1)
        share = (time - self.knots[step]) / (self.knots[step + 1] - self.knots[step])
        powers = torch.stack([torch.ones_like(share), share, share**2, share**3], 1)
        weights = powers @ powers.new_tensor(_CUBIC)
        return sum(weights[:, k, None] * table[3 * step + k] for k in range(4))  # type: ignore[return-value]

    # Their sizes are known only after a fit, so they cannot be saved as buffers are.
    def get_extra_state(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).cpu() for name in self._NAMES}

    def set_extra_state(self, state: Any) -> None:
        for name in self._NAMES:
            setattr(self, name, state[name].to(self.knots))
