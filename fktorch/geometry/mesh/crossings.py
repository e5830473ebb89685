"""Find where a closed surface crosses or touches itself."""

import numpy as np

from fktorch.geometry.mesh.mending import TOLERANCE, areas, edge_uses, flat
from fktorch.geometry.mesh.surface import Surface, chunks, dot, norm, unit

# Well above a file's rounding, so that a ray clears the faces that it runs along.
_CLEARANCE = 2e-6
_MAX_HITS = 8
#: A gap narrower than this is contact, as where the coordinates of touching bodies were rounded.
CONTACT = 4e-6
_PROBES = 100_000


def touched_faces(surface: Surface) -> np.ndarray:
    """[F] whether each face meets one that is not its neighbour, or has no area.

    Rays run along each edge, just inside and just outside, and a little past its ends. They only
    propose faces: each is then checked against the edge itself.
    """
    edges = np.flatnonzero(np.arange(len(surface.twin)) < surface.twin)
    touched = flat(surface.vertices, surface.faces)
    touched |= (edge_uses(surface.faces) > 2).reshape(-1, 3).any(1)
    for part in chunks(len(edges)):
        for edge, face in _meetings(surface, edges[part]):
            touched[np.r_[edge // 3, surface.twin[edge] // 3, face]] = True
    return touched


def buried_faces(surface: Surface) -> tuple[np.ndarray, float]:
    """[F] whether part of each face has the solid on both sides or on neither, and the share of
    the area that does."""
    vertices, faces = surface.vertices, surface.faces
    area = areas(vertices, faces)
    counts = np.ceil(area / area.sum() * _PROBES).astype(int).clip(1)
    face = np.arange(len(faces)).repeat(counts)
    # Points of a golden-ratio lattice, which cover each face evenly however few they are.
    index = np.arange(len(face)) - (counts.cumsum() - counts)[face]
    across, along = np.sqrt((index + 0.5) / counts[face]), (0.5 + index * 0.6180339887) % 1
    a, b, c = vertices[faces[face].T]
    x = a + across[:, None] * (b - a + along[:, None] * (c - b))
    step = CONTACT * surface.normal(face)
    wrong = surface.encloses(x + step) | ~surface.encloses(x - step)
    share = np.bincount(face, wrong) / counts * ~flat(vertices, faces)
    return share > 0, float(share @ area / area.sum())


def _meetings(surface: Surface, edges: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups of those `edges` [K] that meet another face, with those faces [K]."""
    tail, head = surface.tail[edges], surface.head[edges]
    start = surface.vertices[tail]
    side = surface.vertices[head] - start
    direction, outward = unit(side), surface.edge_normal(edges)
    folded = edges[norm(outward) < TOLERANCE]  # The faces on either side lie on each other.
    found = [(folded, folded // 3)]
    for offset in (_CLEARANCE, -_CLEARANCE):
        origin = start + offset * unit(outward) - _CLEARANCE * direction
        row, reach = np.arange(len(edges)), norm(side) + 2 * _CLEARANCE
        for _ in range(_MAX_HITS):
            rays, face, travelled = surface.cast(origin[row], direction[row], reach[row])
            row = row[rays]
            corners, normal = surface.faces[face], surface.normal(face)
            height = dot(surface.vertices[corners[:, 0]] - start[row], normal)
            slope = dot(side[row], normal)
            along = np.divide(height, slope, out=np.zeros(len(row)), where=slope != 0).clip(0, 1)
            place = start[row] + along[:, None] * side[row]
            adjacent = ((corners == tail[row, None]) | (corners == head[row, None])).any(1)
            meets = ~adjacent & (surface.gap(place, face) < TOLERANCE / 2)
            found.append((edges[row[meets]], face[meets]))
            step = travelled + _CLEARANCE / 4
            origin[row] += step[:, None] * direction[row]
            reach[row] -= step
            row = row[~meets & (reach[row] > 0)]
            if not len(row):
                break
    return found
