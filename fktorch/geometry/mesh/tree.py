"""fcpw's bounding volume hierarchy, over any triangles of about unit size. It works in float32."""

from typing import Any

import numpy as np

from fktorch.geometry.extra import require

# fcpw's ray test ignores triangles below an absolute area, so its copy is enlarged.
_ZOOM = 4096.0
# A bulk query starts a thread for each core, which costs more than this many single queries.
_FEW = 48


class TriangleTree:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        fcpw = require("fcpw")
        self._tree = tree = fcpw.scene_3D()
        tree.set_object_count(1)
        tree.set_object_vertices(np.asfortranarray(vertices * _ZOOM, dtype=np.float32), 0)
        tree.set_object_triangles(np.asfortranarray(faces, dtype=np.int32), 0)
        tree.build(fcpw.aggregate_type.bvh_surface_area, True, False, True)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """[N] the closest face to each point [N, 3]."""
        # fmin and fmax keep NaN and float32 overflow from the tree.
        return self._search((np.fmax(np.fmin(x, 1e4), -1e4) * _ZOOM).astype(np.float32, order="C"))

    def cast(
        self, origin: np.ndarray, direction: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rays that hit within `reach`, the first face each hits, and how far along."""
        hits = require("fcpw").interaction_3D_list()
        self._tree.intersect(
            np.asfortranarray(origin * _ZOOM, dtype=np.float32),
            np.asfortranarray(direction, dtype=np.float32),
            (reach * _ZOOM).astype(np.float32),
            hits,
            False,
        )
        face = _faces_of(hits)
        rays = np.flatnonzero(face >= 0)
        return rays, face[rays], np.array([hits[ray].d for ray in rays.tolist()]) / _ZOOM

    def _search(self, x: np.ndarray) -> np.ndarray:
        """All of the library's query time is spent here."""
        fcpw = require("fcpw")
        if len(x) <= _FEW:
            hit, find = fcpw.interaction_3D(), self._tree.find_closest_point
            return np.array([hit.primitive_index if find(p, hit) else -1 for p in x], np.int64)
        hits = fcpw.interaction_3D_list()
        reach = np.full(len(x), np.inf, dtype=np.float32)
        self._tree.find_closest_points(np.asfortranarray(x), reach, hits, False)
        return _faces_of(hits)


def _faces_of(hits: Any) -> np.ndarray:
    face_of = require("fcpw").interaction_3D.primitive_index.fget
    return np.fromiter(map(face_of, hits), np.int64, len(hits))
