"""Mend the harmless defects of a triangle surface of about unit size, and orient it."""

from itertools import chain

import numpy as np

from fktorch.errors import counted
from fktorch.geometry.extra import require
from fktorch.geometry.mesh.surface import (
    Surface,
    chunks,
    dot,
    edge_ends,
    edge_keys,
    face_vectors,
    norm,
    twin_edges,
)

#: Lengths below this, relative to the mesh, are rounding: most files and the tree hold float32.
TOLERANCE = 2e-7
_MAX_SPLIT_ROUNDS = 32
_MAX_PAIRS = 5_000_000


class Defect(Exception):
    """Why a surface bounds no solid. `{}` in the message stands for the place [3]."""

    def __init__(self, message: str, place: np.ndarray) -> None:
        self.message, self.place = message, place


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[count] labels from 0, equal for items joined by a chain of links a[i] to b[i]."""
    graph = require("scipy.sparse").coo_matrix((np.ones(len(a), bool), (a, b)), (count, count))
    labels = require("scipy.sparse.csgraph").connected_components(graph, directed=False)[1]
    return np.asarray(labels, dtype=np.int64)


def weld(points: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """[N] for each point, the index of the first point at the same place, to `tolerance`."""
    # One point for each tiny cell first: an STL file repeats every vertex about six times.
    cells = np.round(points / (tolerance / 4))
    order = np.argsort(cells @ np.sqrt([2, 3, 5])[: points.shape[1]])
    fresh = np.r_[True, np.diff(cells[order], axis=0).any(1)]
    distinct = np.minimum.reduceat(order, np.flatnonzero(fresh))
    tree = require("scipy.spatial").cKDTree(points[distinct], balanced_tree=False)
    label = components(len(distinct), *tree.query_pairs(tolerance, output_type="ndarray").T)
    first = np.full(len(distinct), len(points))
    np.minimum.at(first, label, distinct)
    result = np.empty(len(points), dtype=np.int64)
    result[order] = first[label][fresh.cumsum() - 1]
    return result


def close(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Faces [F, 3] of the same surface, none flat or repeated, and two along every edge."""
    faces = weld(vertices)[faces]
    faces = _distinct(faces[~_flat(vertices, faces)])
    if not len(faces):
        raise Defect("every face has zero area, as at {}; export a solid", vertices[0])
    for remaining in range(_MAX_SPLIT_ROUNDS, -1, -1):
        _, edges, uses = np.unique(edge_keys(faces), return_index=True, return_counts=True)
        split = _split_at_junctions(vertices, faces, edges[uses == 1]) if remaining else None
        if split is None:
            break
        faces = _distinct(split[~_flat(vertices, split)])
    for wrong, message in (
        (uses == 1, "the surface is not closed: it has #, one at {}; fill the holes"),
        (uses > 2, "more than two faces meet at #, one at {}; join the parts into one solid"),
    ):
        if wrong.any():
            count = counted(wrong.sum(), "open edge" if uses[wrong][0] == 1 else "edge")
            ends = [end[edges[wrong][0]] for end in edge_ends(faces)]
            raise Defect(message.replace("#", count), vertices[ends].mean(0))
    return faces


def _flat(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    flat = np.empty(len(faces), dtype=bool)
    for part in chunks(len(faces)):
        corners = vertices[faces[part]]
        longest = norm(corners - corners[:, [1, 2, 0]]).max(1)
        flat[part] = norm(face_vectors(vertices, faces[part])) <= TOLERANCE / 2 * longest
    return flat


def _distinct(faces: np.ndarray) -> np.ndarray:
    corners = np.sort(faces, axis=1)
    order = np.lexsort((corners[:, 2], corners[:, 0] << 32 | corners[:, 1]))
    return np.delete(faces, order[1:][~np.diff(corners[order], axis=0).any(1)], axis=0)


def _split_at_junctions(
    vertices: np.ndarray, faces: np.ndarray, edges: np.ndarray
) -> np.ndarray | None:
    """Split faces where a vertex lies on one of the open `edges`; None if none does.

    Such a seam has no width. It is what remains where a zero-area face was taken out.
    """
    if not len(edges):
        return None
    tail, head = (end[edges] for end in edge_ends(faces))
    loose = np.unique([tail, head])
    start, side = vertices[tail], vertices[head] - vertices[tail]
    tree = require("scipy.spatial").cKDTree(vertices[loose])
    balls = start + side / 2, norm(side) / 2
    counts = tree.query_ball_point(*balls, return_length=True)
    if counts.sum() > _MAX_PAIRS:
        return None
    row = np.arange(len(edges)).repeat(counts)
    vertex = loose[np.fromiter(chain.from_iterable(tree.query_ball_point(*balls)), np.int64)]
    offset, side = vertices[vertex] - start[row], side[row]
    along = dot(offset, side) / dot(side, side)
    own = (faces[edges[row] // 3] == vertex[:, None]).any(1)
    on = np.flatnonzero(~own & (norm(offset - along[:, None] * side) <= TOLERANCE))
    if not len(on):
        return None
    # One split a face in each round, nearest the middle of the edge so that few rounds are needed.
    on = on[np.argsort(np.abs(along[on] - 0.5), kind="stable")]
    on = on[np.unique(edges[row[on]] // 3, return_index=True)[1]]
    face, corner = np.divmod(edges[row[on]], 3)
    faces, halves = faces.copy(), faces[face]
    faces[face, corner] = halves[np.arange(len(on)), (corner + 1) % 3] = vertex[on]
    return np.concatenate([faces, halves])


def orient(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The faces turned to look out of the solid, and the connected piece [F] of each."""
    count, twin = len(faces), twin_edges(faces)
    edge = np.flatnonzero(np.arange(len(twin)) < twin)
    a, b = edge // 3, twin[edge] // 3
    clash = faces.ravel()[edge] == faces.ravel()[twin[edge]]
    # Link the sides of neighbouring faces: f is the front of face f, and count + f its back.
    links = np.r_[a, a + count], np.r_[b + count * clash, b + count * ~clash]
    front, back = components(2 * count, *links).reshape(2, -1)
    if (front == back).any():
        raise Defect(
            f"the surface crosses itself: a piece of {(front == back).sum()} faces at {{}} has "
            "only one side; repair it in a mesh editor",
            vertices[faces[(front == back).argmax(), 0]],
        )
    _, first, piece = np.unique(np.minimum(front, back), return_index=True, return_inverse=True)
    faces = _turned(faces, front > back)
    arm = vertices[faces[:, 0]] - vertices[faces[first, 0]][piece]
    volume = np.bincount(piece, dot(arm, face_vectors(vertices, faces)))
    faces = _turned(faces, volume[piece] < 0)
    if len(first) > 1:
        faces = _turned(faces, _depth(vertices, faces, piece)[piece] % 2 == 1)
    return faces, piece


def _turned(faces: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return np.where(turn[:, None], faces[:, ::-1], faces)


def _depth(vertices: np.ndarray, faces: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """[P] how many other pieces enclose each piece. Those at an odd depth bound cavities."""
    faces = faces[np.argsort(piece, kind="stable")]
    bounds = np.r_[0, np.bincount(piece).cumsum()]
    corners = vertices[faces.ravel()]
    low, high = (f.reduceat(corners, 3 * bounds[:-1]) for f in (np.minimum, np.maximum))
    probes = vertices[faces[bounds[:-1]]].mean(1)
    tree = require("scipy.spatial").cKDTree(probes)
    depth = np.zeros(len(probes), dtype=np.int64)
    middle, reach = (low + high) / 2, (high - low).max(1) / 2
    crowded = tree.query_ball_point(middle, reach + TOLERANCE, p=np.inf, return_length=True) > 1
    for outer in np.flatnonzero(crowded):
        near = np.array(tree.query_ball_point(middle[outer], reach[outer], p=np.inf), dtype=int)
        within = ((low[near] >= low[outer]) & (high[near] <= high[outer])).all(1)
        near = near[within & (near != outer)]
        if len(near):
            used, own = np.unique(faces[bounds[outer] : bounds[outer + 1]], return_inverse=True)
            depth[near] += Surface(vertices[used], own.reshape(-1, 3)).closest(probes[near]) < 0
    return depth
