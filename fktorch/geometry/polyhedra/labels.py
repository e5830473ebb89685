"""Split facets where a label changes, such as the part of the boundary that applies."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.geometry.polyhedra.simplices import area_vectors, corner_pairs, longest_edges, split_at
from fktorch.geometry.vectors import length

#: From points [N, w] and the facets [N] that they lie on, to integers [N].
Label = Callable[[Tensor, Tensor], Tensor]
#: The most facets that are added to follow borders, and the points that are read along an edge.
_MOST, _PROBES = 2500, 7
#: The most facets that are halved at once. A thin feature along a whole face would take millions.
_MOST_HALVED = 30_000
#: Points that are labelled at once, so that they stay in the cache.
_BLOCK = 32_768


def split_by_labels(
    corners: Tensor, label: Label, spacing: Callable[[Tensor], Tensor], inset: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Parts [S′, w, w] of the facets that each have one label, their sources [S′], and the labels.

    Facets are halved down to their `spacing` to be searched; halves that agree are joined again.
    Labels are read `inset` within the edges. A straight border is followed exactly, and a curved
    one by chords.
    """
    source = torch.arange(len(corners), device=corners.device)
    nodes, sources, halved = [corners], [source], []
    while True:
        size, edge = longest_edges(nodes[-1])
        long = size > spacing(nodes[-1])
        long = long & (long.sum() < _MOST_HALVED)
        halved.append(long)
        rows = long.nonzero()[:, 0]
        if not len(rows):
            break
        middle = (nodes[-1][rows, edge[rows, 0]] + nodes[-1][rows, edge[rows, 1]]) / 2
        nodes.append(split_at(nodes[-1][rows], edge[rows], middle))
        sources.append(sources[-1][rows].repeat(2))
    leaves = (~torch.cat(halved)).nonzero()[:, 0]
    origin = torch.cat(sources)
    parts, leaf, labels = _followed(
        torch.cat(nodes)[leaves], lambda x, n: label(x, origin[leaves[n]]), inset
    )
    low, high = (
        torch.zeros_like(origin).scatter_reduce(0, leaves[leaf], labels, how, include_self=False)
        for how in ("amin", "amax")
    )
    mixed = (low != high)[leaves[leaf]]
    found = [(parts[mixed], origin[leaves[leaf[mixed]]], labels[mixed])]
    lows, highs = (list(values.split([len(level) for level in nodes])) for values in (low, high))
    for level in reversed(range(len(nodes))):
        whole = lows[level] == highs[level]
        if level:
            above = halved[level - 1]
            lows[level - 1][above] = lows[level].view(2, -1).amin(0)
            highs[level - 1][above] = highs[level].view(2, -1).amax(0)
            whole &= (lows[level - 1] != highs[level - 1])[above].repeat(2)
        found.append((nodes[level][whole], sources[level][whole], lows[level][whole]))
    parts, origins, labels = map(torch.cat, zip(*found, strict=True))
    return parts, origins, labels


def _followed(corners: Tensor, label: Label, inset: float) -> tuple[Tensor, Tensor, Tensor]:
    """The same, for facets so small that points along their edges show every label."""
    source, most = torch.arange(len(corners), device=corners.device), _MOST
    done: list[tuple[Tensor, Tensor, Tensor]] = []
    count, pairs = corners.shape[1], corner_pairs(corners)
    steps = torch.arange(1, _PROBES + 1, device=corners.device).to(corners) / (_PROBES + 1)
    while True:
        middle, size = corners.mean(1, keepdim=True), longest_edges(corners)[0]
        share = (3 * inset * size ** (count - 2) / length(area_vectors(corners))).nan_to_num(1)
        tips = corners.lerp(middle, share.clamp_max(1)[:, None, None])
        # These lie further in, so that a border along an edge does not show on it.
        inner = corners.lerp(middle, (10 * share + 1e-4).clamp_max(1)[:, None, None])
        along = inner[:, pairs[:, 0], None].lerp(inner[:, pairs[:, 1], None], steps[:, None])
        probes = torch.cat([tips, along.flatten(1, 2), middle], 1)
        asked = probes.flatten(0, 1), source.repeat_interleave(probes.shape[1])
        labels = torch.cat([*map(label, *(part.split(_BLOCK) for part in asked))])
        labels = labels.view(probes.shape[:2])
        mixed = (labels != labels[:, -1:]).any(1) & (share < 0.03) & (len(done) < 60)
        mixed &= (most := most - int(mixed.sum())) >= 0
        done.append((corners[~mixed], source[~mixed], labels[~mixed, -1]))
        rows = mixed.nonzero()[:, 0]
        if not len(rows):
            parts, sources, labels = map(torch.cat, zip(*done, strict=True))
            return parts, sources, labels
        corners, tips, labels, source = corners[rows], tips[rows], labels[rows], source[rows]
        each = torch.arange(len(rows), device=rows.device)
        # An edge whose ends differ is split at the border, and any other where it is odd.
        differs = labels[:, pairs[:, 0]] != labels[:, pairs[:, 1]]
        odd = (labels[:, count:-1] != labels[:, -1:]).view(len(rows), len(pairs), -1)
        spans = length(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]])
        chosen = (spans * (1e6 * differs + 1e3 * odd.any(2) + 1)).argmax(1)
        edge, odd = pairs[chosen], odd[each, chosen]
        place = (odd * (1 - (steps - 0.5).abs())).argmax(1)
        start, way = tips[each, edge[:, 0]], tips[each, edge[:, 1]] - tips[each, edge[:, 0]]
        border = torch.zeros_like(spans[:, 0])
        for halving in range(1, 26):
            there = label(start + (border + 2**-halving)[:, None] * way, source)
            border += (there == labels[each, edge[:, 0]]) * 2**-halving
        border = 0.5 + (border - 0.5) * (1 - share[rows])
        border = border.where(differs[each, chosen], steps[place].where(odd.any(1), 0.5))
        point = corners[each, edge[:, 0]].lerp(corners[each, edge[:, 1]], border[:, None])
        corners, source = split_at(corners, edge, point), source.repeat(2)
