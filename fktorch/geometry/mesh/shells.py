"""Sort the faces of a surface into shells that are closed, and turn them to look outwards."""

from typing import NamedTuple

import numpy as np
import scipy

from fktorch.geometry.mesh.mending import TOLERANCE, areas, components, is_closed
from fktorch.geometry.mesh.surface import Surface, dot, edge_ends, edge_keys, face_vectors, unit


class Shells(NamedTuple):
    faces: np.ndarray  # [F, 3], each looking out of its own shell
    piece: np.ndarray  # [F] the shell of each face
    inverted: np.ndarray  # [P] whether the faces of a shell looked into it, as they were given
    inner: np.ndarray  # [K, 3] faces with the solid on both sides
    loose: np.ndarray  # [K, 3] faces with it on neither


def separate_bodies(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each run of faces that is closed by itself its own copies of the vertices.

    Programs write one body after another, and where bodies share edges nothing else tells whose
    face is whose. A run ends where every edge so far has come an even number of times.
    """
    keys, which = np.unique(edge_keys(faces), return_inverse=True)
    marks = np.random.default_rng(0).integers(1, 2**63, len(keys))[which]
    ends = np.bitwise_xor.accumulate(marks)[2::3] == 0
    ends[1:] &= ~ends[:-1] & ~np.r_[True, ends[:-2]]  # A face and its back are no body.
    run = ends.cumsum() - ends
    copies, own = np.unique(run[:, None] * len(vertices) + faces, return_inverse=True)
    return vertices[copies % len(vertices)], own.reshape(-1, 3)


def find_shells(vertices: np.ndarray, faces: np.ndarray) -> Shells:
    """The faces that part solid from air, where any number of them may meet at an edge.

    They cut space into cells. A cell is solid if it borders the outside. One further in is air if
    its faces look into it, as those of a cavity do.
    """
    count, vectors = len(faces), face_vectors(vertices, faces)
    # Side f is the front of face f, and side count + f its back.
    cell = components(2 * count, *_facing_sides(vertices, faces, vectors))
    front, back = cell.reshape(2, -1)
    group = components(cell.max() + 1, front, back)
    origin = vertices[faces[np.unique(group[front], return_index=True)[1], 0]]
    cone = dot(vertices[faces[:, 0]] - origin[group[front]], vectors) / 6
    area = areas(vertices, faces)
    volume, rim = np.bincount(cell, np.r_[-cone, cone]), np.bincount(cell, np.r_[area, area])
    order = np.lexsort((volume, group))
    outside = order[np.unique(group[order], return_index=True)[1]][group]
    is_outside = outside == np.arange(len(group))
    # For each cell, the share of the faces that look into it, less that of those that look away.
    looking = np.bincount(cell, np.r_[area, -area]) / rim
    sense = np.where(looking[outside] < 0, -1, 1)
    bordering = np.bincount(cell, np.r_[is_outside[back], is_outside[front]]) > 0
    air = is_outside | (~bordering & (sense * looking > 0.99) & (volume > TOLERANCE * rim))
    kept = air[front] != air[back]
    _, first, piece = np.unique(group[front[kept]], return_index=True, return_inverse=True)
    return Shells(
        turned(faces[kept], air[back[kept]]),
        piece,
        sense[front[kept][first]] < 0,
        faces[~air[front] & ~air[back]],
        faces[air[front] & air[back]],
    )


def as_given(vertices: np.ndarray, faces: np.ndarray) -> Shells | None:
    """The connected pieces, if their faces are closed and agree on which side is out."""
    if not is_closed(faces):
        return None
    label = components(len(vertices), *edge_ends(faces))
    piece = np.unique(label[faces[:, 0]], return_inverse=True)[1]
    volume = np.bincount(piece, dot(vertices[faces[:, 0]], face_vectors(vertices, faces))) / 6
    kept = (np.abs(volume) > TOLERANCE * np.bincount(piece, areas(vertices, faces)))[piece]
    if not kept.any():
        return None
    solid, piece = np.unique(piece[kept], return_inverse=True)
    inverted = volume[solid] < 0
    return Shells(turned(faces[kept], inverted[piece]), piece, inverted, faces[:0], faces[~kept])


def _facing_sides(
    vertices: np.ndarray, faces: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of sides [3F] that face each other across a wedge of space at an edge."""
    tail, head = edge_ends(faces)
    _, first, which, uses = np.unique(
        edge_keys(faces), return_index=True, return_inverse=True, return_counts=True
    )
    # About the axis from the lower vertex to the higher, the front of these faces leads.
    leading, angle = tail < head, np.zeros(len(tail))
    edge = np.flatnonzero(uses[which] > 2)
    ahead, zero = (
        unit(vectors[each // 3]) * np.where(leading[each], 1, -1)[:, None]
        for each in (edge, first[which[edge]])
    )
    axis = unit(vertices[np.maximum(tail, head)[edge]] - vertices[np.minimum(tail, head)[edge]])
    angle[edge] = np.arctan2(dot(np.cross(zero, ahead), axis), dot(zero, ahead))
    # Faces that lie on each other are taken to have a gap between them.
    angle[edge] = (angle[edge] - np.where(leading[edge], 1e-4, -1e-4) + 1) % (2 * np.pi)
    order = np.lexsort((angle, which))
    following = np.arange(1, len(order) + 1)
    following[uses.cumsum() - 1] -= uses
    a, b = order, order[following]
    return a // 3 + len(faces) * ~leading[a], b // 3 + len(faces) * leading[b]


def turned(faces: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return np.where(turn[:, None], faces[:, ::-1], faces)


def depths(vertices: np.ndarray, faces: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """[P] how many other pieces enclose each piece. Those at an odd depth bound cavities."""
    faces = faces[np.argsort(piece, kind="stable")]
    bounds = np.r_[0, np.bincount(piece).cumsum()]
    corners = vertices[faces.ravel()]
    low, high = (f.reduceat(corners, 3 * bounds[:-1]) for f in (np.minimum, np.maximum))
    probes = vertices[faces[bounds[:-1]]].mean(1)
    tree = scipy.spatial.cKDTree(probes)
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
