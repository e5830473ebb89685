"""Mend the harmless defects of a triangle surface of about unit size."""

from itertools import chain

import numpy as np
import scipy

from fktorch.geometry.mesh.surface import chunks, dot, edge_ends, edge_keys, face_vectors, norm

#: Lengths below this, relative to the mesh, are rounding: most files hold float32.
TOLERANCE = 2e-7
_MAX_SPLIT_ROUNDS = 32
_MAX_PAIRS = 5_000_000


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[count] labels from 0, equal for items joined by a chain of links a[i] to b[i]."""
    graph = scipy.sparse.coo_matrix((np.ones(len(a), bool), (a, b)), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.asarray(labels, dtype=np.int64)


def weld(points: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """[N] for each point, the index of the first point at the same place, to `tolerance`."""
    # One point for each tiny cell first: an STL file repeats every vertex about six times.
    cells = np.round(points / (tolerance / 4))
    order = np.argsort(cells @ np.sqrt([2, 3, 5])[: points.shape[1]])
    fresh = np.r_[True, np.diff(cells[order], axis=0).any(1)]
    distinct = np.minimum.reduceat(order, np.flatnonzero(fresh))
    tree = scipy.spatial.cKDTree(points[distinct], balanced_tree=False)
    label = components(len(distinct), *tree.query_pairs(tolerance, output_type="ndarray").T)
    first = np.full(len(distinct), len(points))
    np.minimum.at(first, label, distinct)
    result = np.empty(len(points), dtype=np.int64)
    result[order] = first[label][fresh.cumsum() - 1]
    return result


def tidy(
    vertices: np.ndarray, faces: np.ndarray, reach: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray]:
    """Faces [F, 3] of the same surface, none flat or repeated, and the faces [3F] at each edge.

    A face is split where the end of one open edge lies within `reach` of another.
    """
    for remaining in range(_MAX_SPLIT_ROUNDS, -1, -1):
        faces = _distinct(faces[~flat(vertices, faces)])
        uses = edge_uses(faces)
        edges = np.flatnonzero(uses == 1)
        edges = edges[np.argsort(edge_keys(faces)[edges])]
        split = _split_at_junctions(vertices, faces, edges, reach) if remaining else None
        if split is None:
            break
        faces = split
    return faces, uses


def edge_uses(faces: np.ndarray) -> np.ndarray:
    """[3F] how many faces lie along each edge."""
    _, which, uses = np.unique(edge_keys(faces), return_inverse=True, return_counts=True)
    return uses[which]


def is_closed(faces: np.ndarray) -> bool:
    """Whether as many faces run along each edge one way as the other."""
    tail, head = edge_ends(faces)
    which = np.unique(edge_keys(faces), return_inverse=True)[1]
    return not np.bincount(which, np.sign(head - tail)).any()


def compact(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same faces, without the vertices that none of them uses."""
    used = np.zeros(len(vertices), dtype=bool)
    used[faces] = True
    return vertices[used], (used.cumsum() - 1)[faces]


def areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return norm(face_vectors(vertices, faces)) / 2


def flat(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """[F] whether each face is too narrow to have a normal."""
    narrow = np.empty(len(faces), dtype=bool)
    for part in chunks(len(faces)):
        corners = vertices[faces[part]]
        longest = norm(corners - corners[:, [1, 2, 0]]).max(1)
        narrow[part] = norm(face_vectors(vertices, faces[part])) <= TOLERANCE / 2 * longest
    return narrow


def _distinct(faces: np.ndarray) -> np.ndarray:
    corners = np.sort(faces, axis=1)
    order = np.lexsort((corners[:, 2], corners[:, 0] << 32 | corners[:, 1]))
    return np.delete(faces, order[1:][~np.diff(corners[order], axis=0).any(1)], axis=0)


def _split_at_junctions(
    vertices: np.ndarray, faces: np.ndarray, edges: np.ndarray, reach: float
) -> np.ndarray | None:
    """Split faces where a vertex lies on one of the open `edges`; None if none does.

    Such a seam has no width. It is what remains where a zero-area face was taken out.
    """
    if not len(edges):
        return None
    tail, head = (end[edges] for end in edge_ends(faces))
    loose = np.unique([tail, head])
    start, side = vertices[tail], vertices[head] - vertices[tail]
    tree = scipy.spatial.cKDTree(vertices[loose])
    balls = start + side / 2, norm(side) / 2
    counts = tree.query_ball_point(*balls, return_length=True)
    if counts.sum() > _MAX_PAIRS:
        return None
    row = np.arange(len(edges)).repeat(counts)
    vertex = loose[np.fromiter(chain.from_iterable(tree.query_ball_point(*balls)), np.int64)]
    offset, side = vertices[vertex] - start[row], side[row]
    along = dot(offset, side) / dot(side, side)
    own = (faces[edges[row] // 3] == vertex[:, None]).any(1)
    # A crack is narrow beside its length, and a vertex near the edge's end belongs to that end.
    reaches = np.clip(np.minimum(along, 1 - along) * norm(side) / 20, TOLERANCE, reach)
    on = np.flatnonzero(~own & (norm(offset - along[:, None] * side) <= reaches))
    if not len(on):
        return None
    # One split a face in each round, nearest the middle of the edge so that few rounds are needed.
    on = on[np.argsort(np.abs(along[on] - 0.5), kind="stable")]
    on = on[np.unique(edges[row[on]] // 3, return_index=True)[1]]
    face, corner = np.divmod(edges[row[on]], 3)
    faces, halves = faces.copy(), faces[face]
    faces[face, corner] = halves[np.arange(len(on)), (corner + 1) % 3] = vertex[on]
    return np.concatenate([faces, halves])
