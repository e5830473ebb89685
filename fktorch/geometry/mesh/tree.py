"""libigl's bounding volume hierarchy, over any triangles of about unit size."""

import numpy as np

from fktorch.geometry.extra import require

# libigl's ray test ignores a face if its area times the ray's speed is below 1e-6.
_SPEED = 2.0**60
_FAR = 1e100


class TriangleTree:
    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        # Every query takes these again, and would copy them if they had other types.
        self._mesh = np.ascontiguousarray(vertices, float), np.ascontiguousarray(faces, np.int64)
        self._tree = require("igl").AABB()
        self._tree.init(*self._mesh)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """[N] the closest face to each point [N, 3]."""
        # A NaN, or a square that overflows, would leave the index unset.
        x = np.fmax(np.fmin(x, _FAR, dtype=float), -_FAR)
        return self._tree.squared_distance(*self._mesh, x)[1]

    def cast(
        self, origin: np.ndarray, direction: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rays that hit within `reach`, the first face each hits, and how far along."""
        velocity = direction * (_SPEED * reach[:, None])
        face, time, _ = self._tree.intersect_ray_first(*self._mesh, origin, velocity, 1 / _SPEED)
        rays = np.flatnonzero((face >= 0) & (time <= 1 / _SPEED))
        return rays, face[rays], time[rays] * _SPEED * reach[rays]
