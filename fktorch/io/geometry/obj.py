"""Wavefront OBJ files: faces as a solid, or flat faces or `l` segments as a 2-D outline.

trimesh drops `l` segments and covers the notches and holes of faces that are not convex. It also
counts negative indices from the file's last vertex, which misplaces all objects but the last.
"""

from array import array

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.mesh.domain import check_face_count
from fktorch.geometry.mesh.mending import TOLERANCE
from fktorch.geometry.planar.polygon import Polygon
from fktorch.io.geometry.areas import as_polygon, filled, union
from fktorch.io.geometry.parts import Reading, check_edge_count, join_lines, solid_of, triangulate
from fktorch.storage.text import decode, lines_of


def read_obj(data: bytes) -> Reading:
    text = decode(data, "the file")
    check_face_count(text.count("\nf "))
    vertices, corners, sizes, ends = _parse(text)
    if len(sizes):
        faces = triangulate(vertices, corners, sizes)
        extent = np.ptp(vertices[corners], axis=0)
        if extent[2] <= TOLERANCE * extent.max() < np.inf:
            return Reading(as_polygon(union(filled([face]) for face in vertices[faces, :2])))
        if extent.min() <= TOLERANCE * extent.max() < np.inf:
            raise InputError(
                "the faces lie in an upright plane; export them in the x-y plane, with z up"
            )
        return solid_of(vertices, faces)
    if not len(ends):
        raise InputError("the file has no faces (f) or segments (l); export a solid or an outline")
    check_edge_count(len(ends) // 2)
    extent = np.ptp(vertices[ends], axis=0)
    if extent[2] > TOLERANCE * extent.max():
        raise InputError(
            f"z varies by {extent[2]:g} along the outline; export it in the x-y plane, with z up"
        )
    return Reading(Polygon.from_loops(join_lines(list(vertices[ends, :2].reshape(-1, 2, 2)))))


def _parse(text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Vertices [V, 3], the corners of all faces, each face's size, and the ends of all segments."""
    coordinates, corners, sizes, ends = array("d"), array("q"), array("q"), array("q")
    highest, highest_line = 0, 0
    carried: list[str] = []
    for number, line in enumerate(lines_of(text), 1):
        words = line.partition("#")[0].split()
        # A name may be a Windows path, so only among numbers need no space come before it.
        numeric = (carried or words or [""])[0] in ("v", "f", "l")
        if words and (words[-1] == "\\" or (numeric and words[-1].endswith("\\"))):
            carried += [*words[:-1], *words[-1][:-1].split()]
            continue
        if carried:
            words, carried = carried + words, []
        kind = words[0] if words else ""
        try:
            if kind == "v":
                x, y, z = map(float, (*words[1:4], "0")[:3])
                coordinates.extend((x, y, z))
            elif kind in ("f", "l"):
                # Indices count from 1, or back from the latest vertex.
                indices = [int(word.partition("/")[0]) for word in words[1:]]
                if min(indices) < 0:
                    indices = [i + len(coordinates) // 3 + 1 if i < 0 else i for i in indices]
                if min(indices) < 1 or len(indices) < 2:
                    raise ValueError
                if max(indices) > highest:
                    highest, highest_line = max(indices), number
                if kind == "f":
                    corners.extend(indices)
                    sizes.append(len(indices))
                else:
                    ends.extend([i for i in indices for _ in range(2)][1:-1])
            elif kind in ("curv", "surf"):
                raise ValueError
        except (ValueError, OverflowError):
            raise InputError(
                f"line {number}: cannot read {line.strip()[:60]!r}; write vertices as 'v x y z', "
                "and faces or segments as vertex numbers from 1"
            ) from None
    vertices = np.array(coordinates).reshape(-1, 3)
    if highest > len(vertices):
        raise InputError(
            f"line {highest_line}: there is no vertex {highest}, only {len(vertices)}; "
            "export the file again"
        )
    return vertices, np.array(corners) - 1, np.array(sizes), np.array(ends) - 1
