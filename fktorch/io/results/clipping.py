"""The cells of a grid that the boundary crosses, as simplices that end on it."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.io.results.view import Grid, View
from fktorch.problems.extent import sample_region
from fktorch.randomness import make_generator

#: A flat wall with this share of the area gets a plane of the grid.
_FLAT = 0.002


def aligned(view: View, grid: Grid) -> Grid:
    """The grid with nodes on the large flat walls, of the domain and of its materials."""
    generator, ticks = make_generator(0, "walls"), list(grid.ticks)
    for shape in [view.domain, *view.materials] if view.dim <= 3 and view.point is None else ():
        if shape.bounded:
            x = shape.sample_boundary(8192, generator)
        else:
            x = sample_region(view.region or view.domain, view.domain, 8192, generator)
        point, normal = shape.project(x)
        for axis, own in enumerate(ticks):
            size = float(own[-1] - own[0])
            places = point[normal[:, axis].abs() > 1 - 1e-12, axis]
            rounded = (places / size * 1e7).round()
            _, group, counts = rounded.unique(return_inverse=True, return_counts=True)
            planes = places.new_zeros(len(counts)).index_put((group,), places)
            places = planes[counts > _FLAT * len(x)]
            places = places[(places > own[0] + 1e-6 * size) & (places < own[-1] - 1e-6 * size)]
            if len(places):
                near = (own[:, None] - places).abs().amin(1) < 0.3 * size / len(own)
                near[[0, -1]] = False
                ticks[axis] = torch.cat([own[~near], places]).sort().values
    return Grid(grid.axes, tuple(ticks), grid.base)


def clipped(
    nodes: Tensor, inside: Tensor, cells: Tensor, holds: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """New points [V, w] on the boundary, and simplices [S, w + 1] of the nodes and then those.

    Args:
        nodes, inside: [N, w] and [N].
        cells: [M, 2, …, 2] the nodes at the corners of each.
        holds: Whether points [n, w] are inside.
    """
    width, simplices = nodes.shape[1], []
    for order in itertools.permutations(range(width)):
        path = [[int(axis in order[:step]) for axis in range(width)] for step in range(width + 1)]
        simplices.append(torch.stack([cells.movedim(0, -1)[tuple(corner)] for corner in path], 1))
    whole = torch.cat(simplices)
    whole = whole.gather(1, (~inside[whole]).long().argsort(dim=1, stable=True))
    held, found = inside[whole].sum(1), []
    # What is left of a simplex is a product of two, which its staircases divide into simplices.
    for count in range(1, width + 2):
        for downs in itertools.combinations(range(width), count - 1):
            rows = [sum(step < taken for step in downs) for taken in range(width + 1)]
            pairs = [
                (row, count + taken - row - 1 if taken > row else row)
                for taken, row in enumerate(rows)
            ]
            found.append(whole[held == count][:, whole.new_tensor(pairs)])
    start, end = torch.cat(found).unbind(2)
    crossing = start != end
    keys, number = (start * len(nodes) + end)[crossing].unique(return_inverse=True)
    point, way = nodes[keys // len(nodes)], nodes[keys % len(nodes)] - nodes[keys // len(nodes)]
    moved = torch.zeros_like(keys, dtype=torch.bool)
    for halving in range(1, 19):
        ahead = holds(point + way / 2**halving)
        point, moved = point + ahead[:, None] * way / 2**halving, moved | (ahead & (halving < 12))
    # An edge that leaves at once, from a node on a wall, ends at that node.
    index = (len(nodes) + torch.arange(len(keys), device=keys.device)).where(
        moved, keys // len(nodes)
    )
    parts = start.masked_scatter(crossing, index[number])
    corners = torch.cat([nodes, point])[parts]
    volume = (corners[:, 1:] - corners[:, :1]).det()
    kept = volume.abs() > 1e-9 * (corners.amax(1) - corners.amin(1)).prod(1)
    # All corners of one in a re-entrant edge's gap lie on walls.
    kept &= ~(parts < len(nodes)).all(1) | holds(corners.mean(1))
    parts[volume < 0, :2] = parts[volume < 0, :2].flip(1)
    return point, parts[kept]
