"""What a drift, or a forcing that reads ∇u, carries across a jump in the model.

Each side gets the integral, from one value of u to the other, of the speed at which it is reached
(Engquist and Osher, 1980). So a term that is a divergence, as u·∂u/∂x is, loses nothing.
"""

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.energy import OnSeams
from fktorch.estimators.terms import Iterate, Side, Term, dot
from fktorch.estimators.wall_terms import WallData
from fktorch.samplers.quadrature import Rule

#: Gauss's two points on the way between the values.
_WAY = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def carries(side: Side) -> bool:
    return side.drifts or "grad" in side.medium.forcing.reads


def _reads(side: Side) -> frozenset[str]:
    forcing = side.medium.forcing.reads
    return side.drifting | (forcing if "grad" in forcing else frozenset())


def _speeds(term: Term, at: Iterate, own: Tensor, other: Tensor, gradient: Tensor) -> list[Tensor]:
    """[..., C, Q] the mean speeds against the normal and along it, between two values of u."""
    side, normal = term.side, term.normal
    speed = -dot(side.drift(at), normal) if side.drifts else 0 * term.weight
    if "grad" not in side.medium.forcing.reads:
        return [(-speed).clamp_min(0), speed.clamp_min(0)]
    steep = (own - other).abs().max() / side.trace.model.frame.scale + gradient.abs().max()
    step = 1e-5 * (float(steep) or 1.0)
    u = torch.stack([own.lerp(other, share) for share in _WAY]).expand(2, -1, *own.shape)
    moved = torch.stack([gradient + step * normal, gradient - step * normal])
    ahead, behind = side.forcing(at, u, moved[:, None].expand(*u.shape, -1))
    speed = speed + ((ahead - behind) / (2 * step)).nan_to_num(0, 0, 0)
    return [(-speed).clamp_min(0).mean(0), speed.clamp_min(0).mean(0)]


class AcrossSeams(OnSeams):
    symmetric = False

    def __init__(self, rows: Rule, sides: list[Side], pair: Tensor) -> None:
        super().__init__(rows, sides, pair)
        self.reads = _reads(self.side)

    def residual(self, at: Iterate) -> Tensor:
        jump, (back, ahead) = self._crossing(at)
        one, other = self.traces
        return one.tested(self.weight * back * jump) - other.tested(self.weight * ahead * jump)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        speeds = torch.stack(self._crossing(at)[1], -1) * self.weight[..., None]

        def products(block: slice) -> Tensor:
            jump = self._jumps(block)
            weighted = speeds[..., block, :, :].repeat_interleave(jump.shape[2] // 2, -1) * jump
            return weighted.mT @ jump

        self._add(products, matrix)

    def _crossing(self, at: Iterate) -> tuple[Tensor, list[Tensor]]:
        one, other = (trace.of(*at[:2], "grad" in self.reads) for trace in self.traces)
        gradient = (one.gradient + other.gradient) / 2
        return one.value - other.value, _speeds(self, at, one.value, other.value, gradient)


class FromWalls(Term):
    """The value of a held wall, wherever that is carried in."""

    symmetric = False

    def __init__(self, rows: Rule, side: Side, data: WallData) -> None:
        super().__init__(rows, side)
        self._data, self.reads, self.loads = data, _reads(side) | data.moving, data.reads("value")

    def crossing(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """[..., C, Q] the misfit, and the speed at which it comes in."""
        value, gradient, _ = self.trace.of(*at[:2], "grad" in self.reads)
        held, data, _ = self._data.stated(at)
        if self._data.statement.normalize:  # No density comes in from beyond a window.
            held, data = held | self._data.far, data * ~self._data.far
        data = data.where(held, value)
        return value - data, _speeds(self, at, value, data, gradient)[0] * held

    def residual(self, at: Iterate) -> Tensor:
        misfit, speed = self.crossing(at)
        return self.trace.tested(self.weight * speed * misfit)

    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        matrix.own.add_(self.trace.gram(self.weight * self.crossing(at)[1]))
