"""Batches of segments, triangles or tetrahedra, as corners [S, k, w] in w dimensions."""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from fktorch.geometry.vectors import length

#: By order, a weight and the barycentric point whose permutations have it (Dunavant, 1985).
_SYMMETRIC = {
    2: [(1 / 3, 1 / 6, 1 / 6)],
    3: [
        (0.223381589678011, 0.445948490915965, 0.445948490915965),
        (0.109951743655322, 0.091576213509771, 0.091576213509771),
    ],
    4: [
        (0.116786275726379, 0.249286745170910, 0.249286745170910),
        (0.050844906370207, 0.063089014491502, 0.063089014491502),
        (0.082851075618374, 0.053145049844817, 0.310352451033784),
    ],
}


def area_vectors(corners: Tensor) -> Tensor:
    """[S, w] outward normals times areas, of segments in the plane or of triangles in space."""
    side = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return torch.stack([side[:, 1], -side[:, 0]], 1)
    return torch.linalg.cross(side, corners[:, 2] - corners[:, 0]) / 2


def longest_edges(corners: Tensor) -> tuple[Tensor, Tensor]:
    """The length [S] of each one's longest edge, and the two corners [S, 2] that it joins."""
    pairs = corner_pairs(corners)
    size, edge = length(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]]).max(1)
    return size, pairs[edge]


@functools.cache
def gauss_rule(corners: int, order: int) -> tuple[Tensor, Tensor]:
    """Barycentric points [Q, corners], and weights [Q] of sum 1.

    They are exact to the degree 2·order − corners + 1. At high orders, a triangle is a square
    with one side collapsed (Duffy, 1982).
    """
    if corners == 3 and order in _SYMMETRIC:
        rows = {
            (weight, *point)
            for weight, a, b in _SYMMETRIC[order]
            for point in itertools.permutations((a, b, 1 - a - b))
        }
        table = torch.from_numpy(np.array(sorted(rows)))
        return table[:, 1:].contiguous(), table[:, 0] / table[:, 0].sum()
    x, w = (torch.from_numpy(values) for values in np.polynomial.legendre.leggauss(order))
    line, w = torch.stack([1 + x, 1 - x], 1) / 2, w / 2
    if corners == 2:
        return line, w
    rest = (line[:, None, 1:] * line).flatten(0, 1)
    first = line[:, :1].repeat_interleave(order, 0)
    return torch.cat([first, rest], 1), torch.outer(2 * w * line[:, 1], w).flatten()


def split_at(corners: Tensor, edge: Tensor, point: Tensor) -> Tensor:
    """[2S, k, w] each as two, which meet at `point` [S, w] on the `edge` [S, 2] of corners."""
    halves, rows = corners.repeat(2, 1, 1), torch.arange(2 * len(corners), device=corners.device)
    halves[rows, edge.T.flatten()] = point.repeat(2, 1)
    return halves


def split_by_heights(corners: Tensor, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split them where the linear function with these `heights` [S, k] changes sign.

    Returns the parts, the row of each one's source, and whether it lies above.
    """
    source = torch.arange(len(corners), device=corners.device)
    table, done = torch.cat([corners, heights[..., None]], 2), []
    while True:
        (low, first), (high, last) = table[..., -1].min(1), table[..., -1].max(1)
        crossed = (low < 0) & (high > 0)
        done.append((table[~crossed, :, :-1], source[~crossed], high[~crossed] > 0))
        rows = crossed.nonzero()[:, 0]
        if not len(rows):
            parts, sources, above = map(torch.cat, zip(*done, strict=True))
            return parts, sources, above
        edge, share = torch.stack([first, last], 1)[rows], (low / (low - high))[rows, None]
        point = table[rows, edge[:, 0]].lerp(table[rows, edge[:, 1]], share)
        point[:, -1] = 0
        table, source = split_at(table[rows], edge, point), source[rows].repeat(2)


def subdivided(corners: Tensor, allowed: float) -> Tensor:
    """Halve them until no edge is longer than is `allowed`."""
    size, edge = longest_edges(corners)
    long = size > allowed
    if not long.any():
        return corners
    middle = (corners[long, edge[long, 0]] + corners[long, edge[long, 1]]) / 2
    halves = split_at(corners[long], edge[long], middle)
    return torch.cat([corners[~long], subdivided(halves, allowed)])


def corner_pairs(corners: Tensor) -> Tensor:
    pairs = list(itertools.combinations(range(corners.shape[1]), 2))
    return torch.tensor(pairs, device=corners.device)
