"""Monomials of bounded total degree, and their derivatives."""

import functools
import itertools

import torch
from torch import Tensor


@functools.lru_cache(8)
def total_degree(width: int, degree: int) -> list[list[int]]:
    """The indices of every product up to this degree, lowest first. Its callers share the list."""
    if degree < 0:
        return []
    indices, level = [[0] * width], [([0] * width, 0)]
    for _ in range(degree):
        # Each product is one of the level below, times its last coordinate or a later one.
        level = [
            ([*index[:axis], index[axis] + 1, *index[axis + 1 :]], axis)
            for index, last in level
            for axis in range(last, width)
        ]
        indices += [index for index, _ in level]
    return indices


def monomials(x: Tensor, degree: int) -> Tensor:
    """[..., n] at points [..., d], in the order of `total_degree`."""
    columns, width = x.movedim(-1, 0).contiguous(), x.shape[-1]
    levels, starts = [torch.ones_like(columns[:1])], [0] * width
    for _ in range(degree):
        # An axis multiplies those of the last level that hold no earlier axis.
        parts = [levels[-1][start:] * columns[axis] for axis, start in enumerate(starts)]
        starts = [0, *itertools.accumulate(part.shape[0] for part in parts[:-1])]
        levels.append(torch.cat(parts))
    return torch.cat(levels).movedim(0, -1)


@functools.cache
def derivatives(width: int, degree: int) -> Tensor:
    """[d, m, n] each monomial's derivative along each axis, in the m of a lower degree."""
    indices = total_degree(width, degree)
    lower = total_degree(width, degree - 1)
    table = torch.zeros(width, len(lower), len(indices), dtype=torch.float64, device="cpu")
    for (column, index), axis in itertools.product(enumerate(indices), range(width)):
        if index[axis]:
            row = lower.index([power - (a == axis) for a, power in enumerate(index)])
            table[axis, row, column] = index[axis]
    return table
