"""Products of Legendre's polynomials up to a total degree, and their derivatives."""

import functools
import math

import torch
from torch import Tensor

from fktorch.samplers.monomials import total_degree


def along_axis(y: Tensor, degree: int) -> Tensor:
    """[..., degree + 1] at `y` [...] in [−1, 1], where each has the mean square 1."""
    table = [torch.ones_like(y), y]
    for k in range(1, degree):
        table.append(((2 * k + 1) * y * table[k] - k * table[k - 1]) / (k + 1))
    sizes = y.new_tensor([math.sqrt(2 * k + 1) for k in range(degree + 1)])
    return torch.stack(table[: degree + 1], -1) * sizes


def products(y: Tensor, degree: int) -> Tensor:
    """[..., n] at points [..., d], in the order of `total_degree`."""
    table, indices = (
        along_axis(y, degree),
        list(zip(*total_degree(y.shape[-1], degree), strict=True)),
    )
    found = table[..., 0, list(indices[0])]
    for axis in range(1, y.shape[-1]):
        found = found * table[..., axis, list(indices[axis])]
    return found


@functools.cache
def differentiation(width: int, degree: int) -> Tensor:
    """[d, n, n] from a sum's coefficients to those of its derivative along each axis."""
    numbers = {tuple(index): n for n, index in enumerate(total_degree(width, degree))}
    table = torch.zeros(width, len(numbers), len(numbers), dtype=torch.float64, device="cpu")
    for index, column in numbers.items():
        for axis, k in enumerate(index):
            for lower in range(k - 1, -1, -2):
                row = numbers[(*index[:axis], lower, *index[axis + 1 :])]
                table[axis, row, column] = math.sqrt((2 * k + 1) * (2 * lower + 1))
    return table
