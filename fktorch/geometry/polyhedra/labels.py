"""Split facets where a label changes, such as the part of the boundary that applies."""

from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.geometry.polyhedra.simplices import area_vectors, corner_pairs, longest_edges, split_at
from fktorch.geometry.vectors import length

#: From points [N, w] and the facets [N] that they lie on, to integers [N].
Label = Callable[[Tensor, Tensor], Tensor]
#: The most facets that are added to follow borders.
_MOST = 2500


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
        halved.append(long := size > spacing(nodes[-1]))
        if not len(rows := long.nonzero()[:, 0]):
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
    """The same, for facets so small that their corners and middles show every label."""
    most = _MOST
    source, done = torch.arange(len(corners), device=corners.device), []
    count, pairs = corners.shape[1], corner_pairs(corners)
    for _ in range(40):
        middle = corners.mean(1, keepdim=True)
        size, longest = longest_edges(corners)
        share = (inset * size ** (count - 2) / length(area_vectors(corners))).nan_to_num(1)
        probes = torch.cat(
            [corners.lerp(middle, (3 * share).clamp_max(1)[:, None, None]), middle], 1
        )
        labels = label(probes.flatten(0, 1), source.repeat_interleave(count + 1)).view(
            -1, count + 1
        )
        mixed = (labels != labels[:, -1:]).any(1) & (share < 0.03)
        mixed &= (most := most - int(mixed.sum())) >= 0
        done.append((corners[~mixed], source[~mixed], labels[~mixed, -1]))
        if not len(rows := mixed.nonzero()[:, 0]):
            break
        differs = labels[rows][:, pairs[:, 0]] != labels[rows][:, pairs[:, 1]]
        spans = length(corners[rows][:, pairs[:, 0]] - corners[rows][:, pairs[:, 1]]) * differs
        edge = pairs[spans.argmax(1)].where(differs.any(1, keepdim=True), longest[rows])
        start, way = probes[rows, edge[:, 0]], probes[rows, edge[:, 1]] - probes[rows, edge[:, 0]]
        along = torch.zeros_like(size[rows, None])
        for halving in range(1, 26):
            same = (
                label(start + (along + 2**-halving) * way, source[rows]) == labels[rows, edge[:, 0]]
            )
            along += same[:, None] * 2**-halving
        # From the inset edge back to the true one.
        kept = 1 - 3 * share[rows, None]
        along = (0.5 + (along - 0.5) * kept).where(differs.any(1, keepdim=True), 0.5)
        point = corners[rows, edge[:, 0]].lerp(corners[rows, edge[:, 1]], along)
        corners, source = split_at(corners[rows], edge, point), source[rows].repeat(2)
    else:
        done.append((corners, source, label(corners.mean(1), source)))
    parts, sources, labels = map(torch.cat, zip(*done, strict=True))
    return parts, sources, labels
