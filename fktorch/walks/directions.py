"""Randomly rotated, symmetric sets of directions.

Each direction alone is uniform on the sphere, so averaging over a set is unbiased; its symmetry
cancels the low-order terms that make up most of the noise.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from fktorch.randomness import directions, normal, uniform

SUCCESSORS = ("single", "antithetic", "cross-polytope", "high-order")


def draw_directions(
    kind: str, order: int, count: int, dim: int, generator: Generator, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Unit vectors [count, K, dim], and their weights [K], which sum to 1."""
    if kind == "high-order":
        return _high_order(order, count, dim, generator, dtype)
    if kind == "cross-polytope":
        unit = _rotations(count, dim, generator, dtype)
    else:
        unit = directions(generator, count, dim, dtype)[:, None]
    if kind != "single":
        unit = torch.cat([unit, -unit], 1)
    return unit, unit.new_full(unit.shape[1:2], 1 / unit.shape[1])


def _rotations(count: int, dim: int, generator: Generator, dtype: torch.dtype) -> Tensor:
    """[count, dim, dim] uniformly random orthogonal matrices."""
    q, r = torch.linalg.qr(normal(generator, count, dim, dim, dtype=dtype))
    # QR's own sign convention would make the distribution lopsided.
    return q.mT * torch.where(r.diagonal(dim1=1, dim2=2) < 0, -1, 1)[..., None]


def _high_order(
    order: int, count: int, dim: int, generator: Generator, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """A rule that is exact for polynomials of degree below `order`, in 1 to 3 dimensions."""
    if dim == 1:
        return draw_directions("antithetic", order, count, 1, generator, dtype)
    angle = torch.arange(order, dtype=dtype, device=generator.device) * (2 * math.pi / order)
    if dim == 2:
        angle = angle + 2 * math.pi * uniform(generator, count, 1, dtype=dtype)
        return torch.stack([angle.cos(), angle.sin()], 2), angle.new_full((order,), 1 / order)
    height, weight = map(angle.new_tensor, np.polynomial.legendre.leggauss((order + 1) // 2))
    ring = (1 - height.square()).sqrt()[:, None]
    nodes = torch.stack(
        [ring * angle.cos(), ring * angle.sin(), height[:, None].expand(-1, order)], 2
    )
    unit = nodes.flatten(0, 1) @ _rotations(count, 3, generator, dtype)
    return unit, weight.repeat_interleave(order) / (2 * order)
