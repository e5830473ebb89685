"""The singular part of u at point sources."""

import math

import torch
from torch import Tensor, nn

from fktorch.problems.body import Body
from fktorch.problems.medium import widened


class Potentials(nn.Module):
    """For each of S sources, the G with −∇·(k∇G) = δ in free space, in the walkers' coordinates.

    Args:
        at: [S, d] the sources.
        conductivity: [S, d, d] k there, times the frame's scale to the power d − 2.
        reach: [S, solids] 1 in those that take it. In a far better conductor, where u is much
            smaller than G, polynomials would only have to cancel it.
    """

    at: Tensor
    conductivity: Tensor
    reach: Tensor
    _inverse: Tensor
    _factor: Tensor

    def __init__(self, at: Tensor, conductivity: Tensor, reach: Tensor) -> None:
        super().__init__()
        factor = conductivity.det().rsqrt() / (2, 2 * math.pi, 4 * math.pi)[at.shape[1] - 1]
        tables = {"at": at, "conductivity": conductivity, "reach": reach}
        tables |= {"_inverse": conductivity.inverse(), "_factor": factor}
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    @classmethod
    def of(cls, body: Body) -> "Potentials":
        scaled, dim = body.scaled, body.scaled.dim
        frame, medium = scaled.frame, scaled.statement.medium
        at = torch.stack([source.at for source in scaled.statement.point_sources])
        # On a flat interface, the mean of the two sides gives the right singularity.
        steps = 1e-5 * frame.scale * (at.new_ones(dim).diag() + 0.37)
        x = (at[:, None] + torch.cat([steps, -steps])).flatten(0, 1)
        t = None if frame.horizon is None else torch.full_like(x[:, 0], frame.horizon / 2)
        k = widened(medium.conductivity(x, t), 3, dim).unflatten(0, (len(at), -1)).mean(1)
        inner = body.facets.corners.mean(1)[:, :dim] * frame.scale + frame.center
        sizes = []
        for solid, material in enumerate(body.materials):
            x = inner[body.facets.shard == solid][:64]
            t = None if frame.horizon is None else torch.zeros_like(x[:, 0])
            there = medium.conductivity(x, t, None, torch.full_like(x[:, 0], material).long())
            sizes.append(widened(there, 3, dim).amax((1, 2)).min())
        reach = torch.stack(sizes) <= 4.5 * k.amax((1, 2))[:, None]
        return cls((at - frame.center) / frame.scale, k * frame.scale ** (dim - 2), reach.double())

    def forward(self, x: Tensor, solid: Tensor, strengths: Tensor) -> Tensor:
        """[N] Σ strength·G at positions [N, d] in these solids [N]. Strengths are [N or 1, S]."""
        total = torch.zeros_like(x[:, 0])
        for source in range(self.at.shape[0]):
            square, factor = self._terms(source, x, solid, strengths)[2:]
            dim = x.shape[1]
            shape = (
                square.rsqrt() if dim == 3 else -square.log() / 2 if dim == 2 else -square.sqrt()
            )
            total = total + factor * shape
        return total

    def slopes(self, x: Tensor, solid: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor]:
        """[N, d] the gradient of that sum, and the same with each term times its own k."""
        gradient, flux = torch.zeros_like(x), torch.zeros_like(x)
        for source in range(len(self.at)):
            offset, pulled, square, factor = self._terms(source, x, solid, strengths)
            factor = (factor * square ** (-x.shape[1] / 2))[:, None]
            gradient, flux = gradient - factor * pulled, flux - factor * offset
        return gradient, flux

    def describe(self) -> dict[str, Tensor]:
        return {name: table.cpu() for name, table in self.named_buffers() if name[0] != "_"}

    def _terms(self, source: int, x: Tensor, solid: Tensor, strengths: Tensor) -> list[Tensor]:
        offset = x - self.at[source]
        pulled = offset @ self._inverse[source]
        least = 1e-24 * self._inverse[source, 0, 0]
        factor = strengths[:, source] * self._factor[source] * self.reach[source][solid]
        return [offset, pulled, (offset * pulled).sum(1).maximum(least), factor]
