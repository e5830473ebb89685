"""Solids cut by planes into shards, each of which is known by the edges of its own faces.

Nothing is shared between shards, so any number are cut at once. A face may have holes and several
parts: its edges are a signed chain, in no order. In the plane, each edge is a face.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.polyhedra.simplices import area_vectors, split_by_heights

#: What lies beyond a face, if not the solid of that number: the outside; nothing that matters;
#: the far field; and another shard of the same solid, ahead of the cut or behind it.
WALL, IDLE, FAR, AHEAD, BEHIND = -1, -2, -3, -4, -5


class Grazed(Exception):
    """The planes of these `shards` pass through a gap that rounding left between two edges."""

    def __init__(self, shards: Tensor) -> None:
        self.shards = shards


class ShardFacets(NamedTuple):
    """S simplices. A face that is not convex is a sum of them, of which some count negatively."""

    corners: Tensor  # [S, w, w]
    normal: Tensor  # [S, w]  outward, that of the face
    shard: Tensor  # [S]
    beyond: Tensor  # [S]
    label: Tensor  # [S]  the caller's own

    @property
    def area(self) -> Tensor:
        return (area_vectors(self.corners) * self.normal).sum(1)

    def take(self, rows: Tensor) -> "ShardFacets":
        return ShardFacets._make(column[rows] for column in self)

    @classmethod
    def joined(cls, parts: list["ShardFacets"]) -> "ShardFacets":
        return cls._make(map(torch.cat, zip(*parts, strict=True)))


class Shards(NamedTuple):
    """E directed edges, each with the facts of its face."""

    ends: Tensor  # [E, 2, w]
    normal: Tensor
    shard: Tensor
    beyond: Tensor
    label: Tensor
    face: Tensor

    @classmethod
    def whole(cls, facets: ShardFacets) -> "Shards":
        """The shards that these closed surfaces bound."""
        face = torch.arange(len(facets.shard), device=facets.shard.device)
        if facets.corners.shape[1] == 2:
            return cls(*facets, face)
        ends = torch.stack([facets.corners, facets.corners.roll(-1, 1)], 2).flatten(0, 1)
        return cls._make([ends, *(v.repeat_interleave(3, 0) for v in (*facets[1:], face))])

    def take(self, rows: Tensor) -> "Shards":
        return Shards._make(column[rows] for column in self)

    def facets(self) -> ShardFacets:
        """Each face as a fan of triangles from one of its corners."""
        corners = self.ends
        if corners.shape[2] == 3:
            rows = torch.arange(len(self.face), device=self.face.device)
            first = rows.new_full((int(self.face.max()) + 1,), len(rows))
            apex = corners[first.scatter_reduce_(0, self.face, rows, "amin")[self.face], :1]
            corners = torch.cat([apex, corners], 1)
        facets = ShardFacets(corners, *self[1:5])
        size = (corners - corners[:, :1]).abs().amax((1, 2))
        return facets.take(facets.area.abs() > 1e-12 * size ** (corners.shape[2] - 1))

    def cut(self, planes: Tensor, new: Tensor, tolerance: float) -> "Shards":
        """Shard p keeps what is behind `planes[p]` [w + 1], and shard `new[p]` gets the rest.

        Those with a negative `new` stay whole. Corners within `tolerance` of a plane are on it.
        """
        chosen = new[self.shard] >= 0
        edges, parts = self.take(chosen), [self.take(~chosen)]
        plane = planes[edges.shard]
        heights = _heights(edges.ends, plane, tolerance)
        faces = int(self.face.max()) + 1
        for side, sign in enumerate((1, -1)):
            half = _behind(
                edges, sign * heights, sign * planes[:, :-1], (AHEAD, BEHIND)[side], faces
            )
            face = half.face + side * (faces + len(new)) + faces
            parts.append(half._replace(shard=new[half.shard] if side else half.shard, face=face))
        whole = Shards._make(map(torch.cat, zip(*parts, strict=True)))
        return whole._replace(face=whole.face.unique(return_inverse=True)[1])


def descend(
    facets: ShardFacets, node: Tensor, planes: Tensor, branches: Tensor, tolerance: float
) -> tuple[ShardFacets, Tensor]:
    """Split facets by a tree's planes, from these nodes [S] down, and find the leaf beyond each."""
    done = []
    while True:
        ended = branches[node, 0] == node
        done.append((facets.take(ended), node[ended]))
        if ended.all():
            return ShardFacets.joined([part for part, _ in done]), torch.cat([n for _, n in done])
        facets, node = facets.take(~ended), node[~ended]
        heights = _heights(facets.corners, planes[node], tolerance)
        flush = ~heights.any(1, keepdim=True)
        heights = heights + flush * (facets.normal * planes[node, :-1]).sum(1, keepdim=True)
        corners, source, above = split_by_heights(facets.corners, heights)
        facets = ShardFacets(corners, *(column[source] for column in facets[1:]))
        node = branches[node[source], above.long()]


def _heights(points: Tensor, planes: Tensor, tolerance: float) -> Tensor:
    """[N, k] of points [N, k, w], with the same rounding wherever the same point comes again."""
    heights = -planes[:, -1:]
    for axis in range(points.shape[2]):
        heights = heights + points[..., axis] * planes[:, axis, None]
    return heights * (heights.abs() > tolerance)


def _behind(edges: Shards, heights: Tensor, outward: Tensor, beyond: int, faces: int) -> Shards:
    """The closed parts where `heights` [E, 2] are negative. Caps face `outward` [P, w]."""
    spatial = edges.ends.shape[2] == 3
    off_plane = heights.abs().amax(1)
    if spatial:
        off_plane = off_plane.new_zeros(faces).index_add_(0, edges.face, off_plane)[edges.face]
    flush = (off_plane == 0) & ((edges.normal * outward[edges.shard]).sum(1) > 0)
    rows = ((heights.amin(1) < 0) | flush).nonzero()[:, 0]
    kept, heights, flush = edges.take(rows), heights[rows], flush[rows]
    (start, end), (first, last) = kept.ends.unbind(1), heights[..., None].unbind(1)
    # This form gives the same bits for an edge and its reverse, so that chains stay closed.
    crossing = (start * last - end * first) / (last - first)
    kept = kept._replace(ends=crossing[:, None].where(heights[..., None] > 0, kept.ends))
    normal = outward[kept.shard]
    if spatial:
        owner, along = kept.face, torch.linalg.cross(kept.normal, normal)
        open_ends = (heights >= 0) & ~flush[:, None]
    else:
        owner, along = kept.shard, normal.flip(1) * normal.new_tensor([-1, 1])
        open_ends = heights >= 0
    # Along its line, each face's k-th exit leads to its k-th entry.
    entries, exits = (open_ends[:, side].nonzero()[:, 0] for side in (0, 1))
    balance = [owner[found].bincount(minlength=faces + len(outward)) for found in (entries, exits)]
    uneven = (balance[0] != balance[1])[owner]
    if uneven.any():
        raise Grazed(kept.shard[uneven].unique())
    ordered = []
    for side, found in ((1, exits), (0, entries)):
        found = found[(kept.ends[found, side] * along[found]).sum(1).argsort()]
        ordered.append(found[owner[found].argsort(stable=True)])
    ends = torch.stack([kept.ends[ordered[0], 1], kept.ends[ordered[1], 0]], 1)
    chords = kept.take(ordered[0])._replace(ends=ends).take((ends[:, 0] != ends[:, 1]).any(1))
    parts, cap = [kept], chords
    if spatial:
        parts.append(chords)
        cap = Shards._make(map(torch.cat, zip(chords, kept.take(flush), strict=True)))
        cap = _cancelled(cap._replace(ends=cap.ends.flip(1)))
    marks = torch.full_like(cap.shard, beyond)
    parts.append(Shards(cap.ends, outward[cap.shard], cap.shard, marks, marks, faces + cap.shard))
    return Shards._make(map(torch.cat, zip(*parts, strict=True)))


def mixed(keys: Tensor) -> Tensor:
    """Integers with every bit spread over all the others, for use as hashes."""
    for _ in range(3):
        keys = (keys ^ ((keys >> 31) & (2**33 - 1))) * 0x2545F4914F6CDD1D
    return keys


def _cancelled(edges: Shards) -> Shards:
    """Without the pairs of edges that run between the same two corners in opposite directions."""
    # Unmixed, the next shard's number would make up for a corner that is one rounding lower.
    bits, keys = (edges.ends + 0.0).view(torch.int64), mixed(edges.shard[:, None] + 1)
    for axis in range(bits.shape[2]):
        keys = mixed(keys + bits[..., axis])
    group, sign = keys.sum(1).unique(return_inverse=True)[1], 2 * (keys[:, 0] < keys[:, 1]) - 1
    return edges.take(torch.zeros_like(group).index_add_(0, group, sign)[group] != 0)
