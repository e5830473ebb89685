"""The boundary of any set, from the signs of a function on a grid (marching simplices)."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.geometry.vectors import bisect


def march(
    distance: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, counts: list[int]
) -> tuple[Tensor, Tensor]:
    """Vertices [V, w] and outward facets [F, w] around where `distance` is negative.

    The grid has about `counts` cells between `low` and `high` [w], and a margin that is outside.
    """
    width, step = len(low), (high - low) / low.new_tensor(counts)
    # The odd shift keeps nodes off flat walls.
    places = (low.new_tensor(range(count + 3)) - 0.5863 for count in counts)
    ticks = [low[axis] + step[axis] * place for axis, place in enumerate(places)]
    nodes = torch.cartesian_prod(*ticks)
    inside = ((nodes > low) & (nodes < high)).all(1)
    inside[inside.clone()] = torch.cat([distance(x) < 0 for x in nodes[inside].split(2**16)])
    numbers = torch.arange(len(nodes), device="cpu").view([count + 3 for count in counts])
    strides, first = numbers.new_tensor(numbers.stride()), numbers[(slice(-1),) * width].flatten()
    around = torch.cartesian_prod(*[numbers.new_tensor([0, 1])] * width) @ strides
    first = first[inside[first[:, None] + around].sum(1) % 2**width > 0]
    paths = [
        [0, *strides[list(p)].cumsum(0).tolist()] for p in itertools.permutations(range(width))
    ]
    simplices = (first[:, None, None] + first.new_tensor(paths)).flatten(0, 1)
    held = inside[simplices].sum(1)
    simplices = simplices.gather(1, (~inside[simplices]).long().argsort(dim=1, stable=True))
    found = []
    for count in range(1, width + 1):
        edges = list(itertools.product(range(count), range(count, width + 1)))
        for facet in [edges] if len(edges) == width else [edges[:3], edges[1:]]:
            found.append(simplices[held == count][:, first.new_tensor(facet)])
    ends = torch.cat(found)  # [F, w, 2] the inner and the outer node of each corner's edge
    outward = nodes[ends[:, 0, 1]] - nodes[ends[:, 0, 0]]
    wrong = (area_vectors(nodes[ends].mean(2)) * outward).sum(1) < 0
    ends[wrong] = ends[wrong].flip(1)
    keys, facets = (ends[..., 0] * len(nodes) + ends[..., 1]).unique(return_inverse=True)
    point, way = nodes[keys // len(nodes)], nodes[keys % len(nodes)] - nodes[keys // len(nodes)]
    halvings = 14 if width == 3 else 30
    point = bisect(lambda x: distance(x.clamp(low, high)) < 0, point, way, halvings)
    return (point + way / 2 ** (halvings + 1)).clamp(low, high), facets


def intervals(distance: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """[n, 2, 1] the ends of those on a line in which `distance` is negative."""
    step = (high - low) / 2**16
    nodes = low + step * (torch.arange(2**16 + 2, device="cpu")[:, None] - 0.5).double()
    inside = ((nodes > low) & (nodes < high))[:, 0] & (distance(nodes) < 0)
    rows = inside.diff().nonzero()[:, 0]
    point = bisect(lambda x: (distance(x) < 0) == inside[rows], nodes[rows], step, 33)
    return point.clamp(low, high).view(-1, 2, 1)
