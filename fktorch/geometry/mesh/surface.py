"""Closest points and signs on a closed triangle surface of about unit size, in NumPy.

The tree names the closest face. The sign comes from that face, or from an edge if the point lies
beside it.

Edge 3f + k runs from corner k of face f to the next corner.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fktorch.geometry.cover import Cover
from fktorch.geometry.mesh.manifolds import polyhedron
from fktorch.geometry.mesh.tree import TriangleTree

_CHUNK = 2**15
_NOISE = 1e-13
# Closer than this, a point keeps its face's normal, whichever side the winding number says.
_ON_SURFACE = 1e-9


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def unit(a: np.ndarray) -> np.ndarray:
    return a / np.maximum(norm(a), 1e-300)[..., None]


def face_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """[F, 3] along each face's normal, with the length of twice its area."""
    first = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - first, vertices[faces[:, 2]] - first)


def edge_ends(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices [3F] at which each edge starts, and those at which it ends."""
    return faces.ravel(), faces[:, [1, 2, 0]].ravel()


def edge_keys(faces: np.ndarray) -> np.ndarray:
    """[3F] numbers that are equal for edges between the same two vertices."""
    tail, head = edge_ends(faces)
    return np.minimum(tail, head) << 32 | np.maximum(tail, head)


def twin_edges(faces: np.ndarray) -> np.ndarray:
    """[3F] for each edge of a closed surface, the same edge in the neighbouring face."""
    pairs = np.argsort(edge_keys(faces)).reshape(-1, 2)
    twin = np.empty(faces.size, dtype=np.int64)
    twin[pairs] = pairs[:, ::-1]
    return twin


def chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


class Surface:
    """`vertices` [V, 3] and `faces` [F, 3], closed and with normals that point outwards.

    Attributes:
        touches: Whether it touches or crosses itself. The nearest face then does not tell inside
            from outside, so the winding number does.
    """

    def __init__(self, vertices: np.ndarray, faces: np.ndarray, touches: bool = False) -> None:
        self.vertices, self.faces, self.touches = vertices, faces, touches
        self.tail, self.head = edge_ends(faces)
        self.twin = twin_edges(faces)
        self.low, self.high = vertices.min(0), vertices.max(0)
        # For each face four planes (normal, offset): one through each edge, facing in, and its own.
        self._planes = np.empty((len(faces), 4, 4))
        for part in chunks(len(faces)):
            corners, planes = vertices[faces[part]], self._planes[part]
            planes[:, 3, :3] = unit(face_vectors(vertices, faces[part]))
            planes[:, :3, :3] = unit(np.cross(planes[:, 3:, :3], corners[:, [1, 2, 0]] - corners))
            planes[:, :, 3] = -dot(planes[:, :, :3], corners[:, [0, 1, 2, 0]])
            # Every point lies beside a face that has no area.
            planes[~planes[:, 3].any(1), :3, 3] = -1
        self._by_tail = np.argsort(self.tail)
        self._degree = np.bincount(self.tail, minlength=len(vertices))
        self._first = self._degree.cumsum() - self._degree

    def __reduce__(self) -> tuple[Any, ...]:
        return Surface, (self.vertices, self.faces, self.touches)  # The tree does not pickle.

    def normal(self, face: np.ndarray) -> np.ndarray:
        return self._planes[face, 3, :3]

    def edge_normal(self, edge: np.ndarray) -> np.ndarray:
        """[N, 3] the sum of the normals on either side, which tells inside from outside there."""
        return self.normal(edge // 3) + self.normal(self.twin[edge] // 3)

    def closest(self, x: np.ndarray, normals: np.ndarray | None = None) -> np.ndarray:
        """[N] signed distances from x [N, 3]. Outward normals go into `normals` [N, 3], if given.

        The closest point is x - distance * normal.
        """
        distance = np.empty(len(x))
        for part in chunks(len(x)):
            self._measure(x[part], distance[part], None if normals is None else normals[part])
        return distance

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """[N] the face that is closest to each point."""
        return self._tree.nearest(x)

    def gap(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        """[N] unsigned distance from each point to its own face."""
        heights = self._heights(x, face)
        edges = 3 * face[:, None] + np.arange(3)
        to_edge = norm(self._from_edge(x[:, None], edges)[0]).min(1)
        return np.where(heights[:, :3].min(1) >= 0, np.abs(heights[:, 3]), to_edge)

    def cast(
        self, origin: np.ndarray, direction: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rays that hit within `reach`, the first face each hits, and how far along."""
        return self._tree.cast(origin, direction, reach)

    def encloses(self, x: np.ndarray) -> np.ndarray:
        """[N] whether the surface winds around each point."""
        return np.array(self._polyhedron.winding_number(np.ascontiguousarray(x)), dtype=int) > 0

    @cached_property
    def cover(self) -> Cover:
        """Boxes around the solid, from which to draw points with few queries of the tree."""
        low, high = map(torch.from_numpy, (self.low, self.high))
        return Cover(lambda x: x.new_tensor(self.closest(x.numpy(force=True))), low, high, 2**14)

    @cached_property
    def _polyhedron(self) -> Any:
        return polyhedron(self.vertices, self.faces)

    @cached_property
    def _tree(self) -> TriangleTree:
        return TriangleTree(self.vertices, self.faces)

    def _measure(self, x: np.ndarray, distance: np.ndarray, normals: np.ndarray | None) -> None:
        face = self._tree.nearest(x)
        heights = self._heights(x, face)
        distance[:] = heights[:, 3]
        if normals is not None:
            normals[:] = self.normal(face)
        lowest = np.minimum(np.minimum(heights[:, 0], heights[:, 1]), heights[:, 2])
        beside = np.flatnonzero(lowest < -_NOISE)
        if len(beside):
            offset, edge = self._on_rim(x.take(beside, 0), face[beside])
            distance[beside] = np.copysign(norm(offset), dot(offset, self.edge_normal(edge)))
            if normals is not None:
                normals[beside] = offset / distance[beside, None]
        # From very far away, rounding hides which side of the solid is the nearer.
        wrong = distance < -1
        if self.touches:
            rows = np.flatnonzero(np.abs(distance) > _ON_SURFACE)
            wrong[rows] = self.encloses(x[rows]) != (distance[rows] < 0)
        distance[wrong] *= -1
        if normals is not None:
            normals[wrong] *= -1

    def _heights(self, x: np.ndarray, face: np.ndarray) -> np.ndarray:
        planes = self._planes.take(face, 0)
        return np.einsum("nki,ni->nk", planes[:, :, :3], x) + planes[:, :, 3]

    def _from_edge(self, x: np.ndarray, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offset of x from the closest point of `edge`, and that point's place in [0, 1]."""
        start = self.vertices.take(self.tail.take(edge), 0)
        side, offset = self.vertices.take(self.head.take(edge), 0) - start, x - start
        along = np.minimum(np.maximum(dot(offset, side) / dot(side, side), 0), 1)
        return offset - along[..., None] * side, along

    def _on_rim(self, x: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For points beside their face: the offset from its rim, and the edge for the sign."""
        offsets, alongs = self._from_edge(x[:, None], 3 * face[:, None] + np.arange(3))
        side = dot(offsets, offsets).argmin(1)
        chosen = 3 * np.arange(len(x)) + side
        offset, along = offsets.reshape(-1, 3).take(chosen, 0), alongs.take(chosen)
        edge = 3 * face + side
        corner = np.flatnonzero((along == 0) | (along == 1))
        if len(corner):
            vertex = self.tail[np.where(along == 0, edge, edge - side + (side + 1) % 3)[corner]]
            edge[corner] = self._leaning_edge(offset[corner], vertex)
        return offset, edge

    def _leaning_edge(self, offset: np.ndarray, vertex: np.ndarray) -> np.ndarray:
        """The edge from each vertex that points most along `offset`.

        Seen from the vertex no part of the surface is closer in angle to the point, so this edge
        gives the sign, even where two bodies share the vertex.
        """
        degree = self._degree[vertex]
        end = degree.cumsum()
        if end[-1] > 2**20 and len(vertex) > 1:  # The tip of a cone may have any number of edges.
            halves = map(self._leaning_edge, np.array_split(offset, 2), np.array_split(vertex, 2))
            return np.concatenate(list(halves))
        start, slot = end - degree, np.arange(end[-1])
        edge = self._by_tail[slot + (self._first[vertex] - start).repeat(degree)]
        side = self.vertices.take(self.head[edge], 0) - self.vertices[vertex].repeat(degree, 0)
        lean = dot(side, offset.repeat(degree, 0)) / norm(side)
        most = np.maximum.reduceat(lean, start)
        return edge[np.maximum.reduceat(slot * ~(lean < most.repeat(degree)), start)]
