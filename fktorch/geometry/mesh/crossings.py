"""Find where a closed surface crosses or touches itself."""

import numpy as np

from fktorch.errors import counted
from fktorch.geometry.mesh.mending import TOLERANCE, Defect
from fktorch.geometry.mesh.surface import Surface, chunks, dot, norm, unit

# Well above float32 rounding, so that a ray clears the faces that it runs along.
_CLEARANCE = 2e-6
_MAX_HITS = 8


def check_crossings(surface: Surface) -> None:
    """Raise `Defect` if an edge meets a face with which it shares no vertex.

    Rays run along each edge, just inside and just outside, and a little past its ends. They only
    propose faces: each is then checked against the edge itself, in float64.
    """
    edges = np.flatnonzero(surface.tail < surface.head)
    found = [meeting for part in chunks(len(edges)) for meeting in _meetings(surface, edges[part])]
    count = len(np.unique(np.concatenate([edge for edge, _ in found])))
    if count:
        raise Defect(
            f"the surface crosses or touches itself at {counted(count, 'edge')}, one at {{}}; "
            "merge overlapping parts with a boolean union before exporting",
            np.concatenate([place for _, place in found])[0],
        )


def _meetings(surface: Surface, edges: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups of those `edges` [K] that meet another face, with the places [K, 3]."""
    tail, head = surface.tail[edges], surface.head[edges]
    start = surface.vertices[tail]
    side = surface.vertices[head] - start
    direction, outward = unit(side), surface.edge_normal(edges)
    folded = norm(outward) < TOLERANCE  # The faces on either side lie on each other.
    found = [(edges[folded], (start + side / 2)[folded])]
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
            found.append((edges[row[meets]], place[meets]))
            step = travelled + _CLEARANCE / 4
            origin[row] += step[:, None] * direction[row]
            reach[row] -= step
            row = row[~meets & (reach[row] > 0)]
            if not len(row):
                break
    return found
