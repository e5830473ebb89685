"""Close the cracks and small holes of a triangle surface of about unit size."""

from collections import defaultdict
from collections.abc import Iterator

import manifold3d
import numpy as np
import scipy

from fktorch.geometry.mesh.mending import TOLERANCE, areas, components, edge_uses, flat, tidy
from fktorch.geometry.mesh.surface import dot, edge_ends, face_vectors, norm, unit

#: The widths of crack that are tried in turn, so that each rim finds the one nearest to it.
_WIDTHS = (1e-6, 1e-5, 1e-4, 1e-3, 5e-3)
#: The most of the whole area that one hole may take, and that all may.
_SMALL, _IN_ALL = 0.05, 0.2
#: A hole of at most this many corners is filled in the best of all ways.
_FEW = 16


def close_cracks(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, float]:
    """Faces [F, 3] whose open edges are sewn to those beside them, and the last width that did."""
    widest, opened = 0.0, (edge_uses(faces) == 1).sum()
    for width in _WIDTHS:
        if not opened:
            break
        sewn, uses = tidy(vertices, _merged_rims(vertices, faces, width)[faces], width)
        if len(sewn) and (left := (uses == 1).sum()) < opened:
            faces, opened, widest = sewn, left, width
    return faces, widest


def _merged_rims(vertices: np.ndarray, faces: np.ndarray, width: float) -> np.ndarray:
    """[V] for each vertex, the one that takes its place."""
    tail, head = (end[edge_uses(faces) == 1] for end in edge_ends(faces))
    # Or the rim of a fine hole would shrink to a point.
    reach, length = np.full(len(vertices), width), norm(vertices[head] - vertices[tail])
    np.minimum.at(reach, np.r_[tail, head], np.maximum(np.r_[length, length] / 4, _WIDTHS[1]))
    rim = np.unique([tail, head])
    _, near = scipy.spatial.cKDTree(vertices[rim]).query(vertices[rim], min(9, len(rim)))
    a, b = rim.repeat(near.shape[1]), rim[near.ravel()]
    close = norm(vertices[a] - vertices[b]) <= np.minimum(reach[a], reach[b])
    label = components(len(vertices), a[close], b[close])
    return np.unique(label, return_index=True)[1][label]


def fill_holes(
    vertices: np.ndarray, faces: np.ndarray, corners: float = np.inf
) -> tuple[np.ndarray, int]:
    """Faces [F, 3] with the small holes of so many `corners` or fewer filled, and their count."""
    edges = np.flatnonzero(edge_uses(faces) == 1)
    tail, head = edge_ends(faces)
    normals = unit(face_vectors(vertices, faces[edges // 3]))
    beside = dict(
        zip(zip(tail[edges].tolist(), head[edges].tolist(), strict=True), normals, strict=True)
    )
    rim = np.isin(tail, tail[edges]) & np.isin(head, np.r_[tail[edges], head[edges]])
    taken = set(map(frozenset, zip(tail[rim].tolist(), head[rim].tolist(), strict=True)))
    whole, patches, filled = areas(vertices, faces).sum(), [], 0.0
    for loop in _loops(list(beside)):
        if len(loop) > corners:
            continue
        patch = _best_patch(vertices, loop, beside, taken) if len(loop) <= _FEW else None
        patch = _flat_patch(vertices, loop) if patch is None else patch
        area = areas(vertices, patch).sum()
        # Two faces that an export lost among a hundred leave no doubt, however large they were.
        if area <= _SMALL * whole or len(patch) <= min(2, len(faces) // 50):
            patches.append(patch)
            filled += area
        if filled > _IN_ALL * whole:
            return faces, 0
    return np.concatenate([faces, *patches]), len(patches)


def _loops(edges: list[tuple[int, int]]) -> Iterator[list[int]]:
    """The simple cycles among the `edges`, each running against most of its own."""
    given = set(edges)
    leaving: dict[int, list[int]] = defaultdict(list)
    for a, b in edges:
        # The way against an edge is tried first, so that holes which share a corner stay apart.
        leaving[a].insert(0, b)
        leaving[b].append(a)
    for start in list(leaving):
        path = {start: None}  # A set that keeps its order.
        while path:
            here = next(reversed(path))
            if not leaving[here]:
                del path[here]
                continue
            leaving[there := leaving[here].pop()].remove(here)
            if there not in path:
                path[there] = None
                continue
            loop = [there]
            while next(reversed(path)) != there:
                loop.append(path.popitem()[0])
            along = sum(pair in given for pair in zip(loop, loop[1:] + loop[:1], strict=True))
            yield loop[::-1] if 2 * along > len(loop) else loop


def _best_patch(
    vertices: np.ndarray,
    loop: list[int],
    beside: dict[tuple[int, int], np.ndarray],
    taken: set[frozenset[int]],
) -> np.ndarray | None:
    """The triangles [n − 2, 3] that bend least against each other and the faces `beside` the hole.

    This is the dynamic programme of Liepa (2003), "Filling holes in meshes", on the sum of the
    angles. It uses no edge that is `taken`, and gives None if it cannot do without.
    """
    count, points = len(loop), vertices[loop]
    # For the part of the hole from corner i to corner j: its cost, its outer normal, its triangles.
    best: dict[tuple[int, int], tuple[float, np.ndarray, list[list[int]]]] = {}

    def rim(a: int, b: int) -> np.ndarray:
        return beside[b, a] if (b, a) in beside else -beside[a, b]

    for i in range(count - 1):
        best[i, i + 1] = 0.0, rim(loop[i], loop[i + 1]), []
    for span in range(2, count):
        for i in range(count - span):
            j, last = i + span, span == count - 1
            if not last and frozenset((loop[i], loop[j])) in taken:
                continue
            for k in range(i + 1, j):
                corners = [loop[i], loop[k], loop[j]]
                if (
                    (i, k) not in best
                    or (k, j) not in best
                    or flat(vertices, np.array([corners]))[0]
                ):
                    continue
                normal = unit(np.cross(points[k] - points[i], points[j] - points[i]))
                (left, one, first), (right, other, second) = best[i, k], best[k, j]
                others = [one, other, rim(loop[j], loop[i])] if last else [one, other]
                cost = (
                    left + right + float(np.arccos(dot(np.array(others), normal).clip(-1, 1)).sum())
                )
                if (i, j) not in best or cost < best[i, j][0]:
                    best[i, j] = cost, normal, [*first, *second, corners]
    return np.array(best[0, count - 1][2]) if (0, count - 1) in best else None


def _flat_patch(vertices: np.ndarray, loop: list[int]) -> np.ndarray:
    """Triangles [n − 2, 3] that fill the hole as it is seen along its mean normal."""
    points = vertices[loop] - vertices[loop].mean(0)
    normal = np.cross(points, np.roll(points, -1, 0)).sum(0)
    axes = np.linalg.svd(normal[None])[2][1:]
    axes[1] *= 1 if np.cross(*axes) @ normal > 0 else -1
    return np.array(loop)[manifold3d.triangulate([points @ axes.T], TOLERANCE, False)]
