"""What the readers of geometry files share: features, polygonal faces and loose lines."""

import difflib
import numbers
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import manifold3d
import numpy as np

from fktorch.errors import InputError, counted
from fktorch.geometry.domain import Domain
from fktorch.geometry.extra import require
from fktorch.geometry.mesh.domain import Mesh, check_face_count
from fktorch.geometry.mesh.mending import TOLERANCE, weld
from fktorch.geometry.mesh.shells import turned
from fktorch.geometry.mesh.surface import face_vectors
from fktorch.geometry.planar.polygon import MAX_EDGES
from fktorch.geometry.vectors import format_point

_MAX_LISTED = 12


class Reading(NamedTuple):
    """A file's domain, and what the user should know of how it was read."""

    domain: Domain
    notes: Sequence[str] = ()


def solid_of(vertices: np.ndarray, faces: np.ndarray) -> Reading:
    mesh = Mesh.quietly(vertices, faces)
    return Reading(mesh, [mesh.note] if mesh.note else [])


def pick_feature(
    feature: str | int | None, names: list[list[str]], ids: list[list[str]] | None = None
) -> int:
    """The index of `feature`. `names` holds what each one may be called, its main name first.

    `ids` holds those of the names that a number could be meant as; by default, all.
    """
    ids, listed = ids or names, list(range(len(names)))
    if feature is None:
        if len(names) == 1:
            return 0
        cause = f"there are {len(names)} features"
    elif isinstance(feature, str):
        wanted, main = _plain(feature), [_plain(known[0]) for known in names]
        found = _called(wanted, ids) if wanted.isdecimal() else []
        found = found or [i for i in listed if main[i] == wanted] or _called(wanted, names)
        if len(found) == 1:
            return found[0]
        if not found and wanted.isdecimal() and len(wanted) < 10:
            return pick_feature(int(wanted), names, ids)
        close = [*difflib.get_close_matches(wanted, main), *(n for n in main if wanted in n)]
        cause = f"{len(found)} features are" if found else "no feature is"
        cause = f"{cause} called {feature!r}"
        listed = found or sorted(listed, key=lambda i: main[i] not in close)
    else:
        whole = isinstance(feature, numbers.Integral) and not isinstance(feature, bool)
        found = _called(str(feature), ids) if whole else []
        if whole and 0 <= feature < len(names):
            if not found or feature in found:
                return int(feature)
            raise InputError(
                f"feature {feature} is ambiguous: it is the index from 0 of "
                f"{_label(feature, names)}, but the id of {_label(found[0], names)}; "
                f'write "{feature}" in quotes for the id, or give the name or id of the other'
            )
        if len(found) == 1:
            return found[0]
        cause = f"there is no feature {feature!r} among 0 to {len(names) - 1}"
    shown = [f"{i} {_label(i, names)}" for i in listed[:_MAX_LISTED]]
    more = f" and {len(listed) - _MAX_LISTED} more" if len(listed) > _MAX_LISTED else ""
    raise InputError(f"{cause}; set `feature` to a name or an index: {', '.join(shown)}{more}")


def _called(wanted: str, names: list[list[str]]) -> list[int]:
    return [i for i, known in enumerate(names) if wanted in map(_plain, known)]


def _label(index: int, names: list[list[str]]) -> str:
    return repr(" ".join(names[index][0].split())[:40])


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_edge_count(count: float) -> None:
    if count > MAX_EDGES:
        raise InputError(f"the outline is over the limit of {MAX_EDGES:,} edges; simplify it")


def join_lines(lines: list[np.ndarray], tolerance: float = TOLERANCE) -> list[np.ndarray]:
    """Closed loops [n, 2] from polylines [m, 2] that meet end to end, in any order or direction.

    Ends meet if they are within `tolerance` of the size of the whole.
    """
    points = np.concatenate(lines)
    check_edge_count(len(points) - len(lines))
    if not (np.abs(points) < 1e300).all():
        raise InputError("the outline has a coordinate that is not finite; correct it")
    size = np.ptp(points, axis=0).max() or 1.0
    ends = np.array([(line[0], line[-1]) for line in lines]).reshape(-1, 2)
    nodes = weld((ends - points.min(0)) / size, tolerance).reshape(-1, 2).tolist()
    loops, seen = [], set()
    leaving: dict[int, dict[int, None]] = defaultdict(dict)  # Sets that keep their order.
    for index, (line, (a, b)) in enumerate(zip(lines, nodes, strict=True)):
        if a == b:
            if np.ptp(line, axis=0).max() > 2 * tolerance * size:
                loops.append(line[:-1])
        elif len(line) > 2 or (min(a, b), max(a, b)) not in seen:
            leaving[a][index] = leaving[b][index] = None
            if len(line) == 2:
                seen.add((min(a, b), max(a, b)))
    loose = [node for node, at in leaving.items() if len(at) % 2]
    if loose:
        raise InputError(
            f"the outline is not closed: it has {counted(len(loose), 'open end')}, one at "
            f"{format_point(ends[loose[0]])}; join them, or remove stray lines"
        )
    for start in leaving:
        while leaving[start]:
            node = start
            pieces: list[np.ndarray] = []
            while node != start or not pieces:
                index, _ = leaving[node].popitem()
                forward = nodes[index][0] == node
                pieces.append(lines[index][:-1] if forward else lines[index][:0:-1])
                node = nodes[index][forward]
                del leaving[node][index]
            loops.append(np.concatenate(pieces))
    return loops


def triangulate(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Triangles [T, 3] for faces of `sizes` [F] corners, whose indices run on in `corners`."""
    check_face_count(int((sizes - 2).clip(0).sum()))
    starts, triangles = sizes.cumsum() - sizes, [np.empty((0, 3), dtype=np.int64)]
    for size in np.unique(sizes[sizes > 2]):
        faces = corners[starts[sizes == size, None] + np.arange(size)]
        fans = faces[:, np.arange(1, size - 1)[:, None] * [0, 1, 1] + [0, 0, 1]]
        if size > 3 and np.isfinite(vertices).all():
            arms = vertices[faces[:, 1:]] - vertices[faces[:, :1]]
            areas = np.cross(arms[:, :-1], arms[:, 1:])
            normals = areas.sum(1)
            # A fan from the first corner folds over itself in some faces that are not convex.
            folded = ((areas * normals[:, None]).sum(2) < 0).any(1)
            for face, normal in zip(faces[folded], normals[folded], strict=True):
                triangles.append(_concave(vertices, face, normal))
            fans = fans[~folded]
        triangles.append(fans.reshape(-1, 3))
    return np.concatenate(triangles)


def _concave(vertices: np.ndarray, face: np.ndarray, normal: np.ndarray) -> np.ndarray:
    shapely = require("shapely")
    flat = np.delete(vertices[face], np.abs(normal).argmax(), axis=1)
    polygon = shapely.Polygon(flat)
    if polygon.is_valid:
        index = dict(zip(map(tuple, flat), range(len(face)), strict=True))
        rings = shapely.get_coordinates(shapely.constrained_delaunay_triangles(polygon))
        own = np.array([index[tuple(point)] for point in rings]).reshape(-1, 4)[:, :3]
    else:  # A face with a hole runs to it and back along one line.
        axis = np.abs(normal).argmax()
        mirror = [1, np.sign(normal[axis]) * (-1) ** axis]
        own = np.array(manifold3d.triangulate([(flat - flat[0]) * mirror]), dtype=np.int64)
    vectors = face_vectors(vertices, triangles := face[own]) @ normal
    if np.abs(vectors).sum() > (1 + 1e-4) * (normal @ normal) and not polygon.is_valid:
        place = format_point(vertices[face[0]])
        raise InputError(f"the face at {place} crosses itself; export triangles")
    return turned(triangles, vectors < 0) if polygon.is_valid else triangles
