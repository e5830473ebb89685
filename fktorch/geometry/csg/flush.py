"""Meshes that lie flush against a box."""

import numpy as np
import torch
from torch import Tensor

from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.mesh.surface import Surface


class MeshInBox:
    """A mesh as seen from within the box [low, high], where only some of its `faces` [F, 3] are.

    A face that lies on a side of the box separates nothing within the box, so it is left out of
    the distance, and the sign is read just inside the box.
    """

    def __init__(self, mesh: Mesh, faces: Tensor, low: Tensor, high: Tensor, margin: float) -> None:
        self._mesh, self._low, self._high = mesh, low + 2 * margin, high - 2 * margin
        self._center, self._scale = (mesh.low + mesh.high) / 2, float(mesh.size().max())
        corners = ((mesh.vertices[faces] - self._center) / self._scale).reshape(-1, 3).numpy()
        # Each triangle with its own back is a closed surface, which is what the search needs.
        front = np.arange(len(corners)).reshape(-1, 3)
        self._surface = Surface(corners, np.concatenate([front, front[:, ::-1]]))

    def distance(self, x: Tensor) -> Tensor:
        size = torch.from_numpy(self._surface.closest(self._inward(x))).to(x)
        return size.mul_(self._scale).copysign_(self._mesh.distance(self._clamp(x)))

    def walls(self, x: Tensor) -> Tensor:
        return self.distance(x)[:, None]

    def project(self, x: Tensor) -> Projection:
        normals = np.empty(x.shape)
        size = torch.from_numpy(self._surface.closest(self._inward(x), normals)).to(x)
        point = x - self._scale * size[:, None] * torch.from_numpy(normals).to(x)
        return Projection(point, self._mesh.project(self._clamp(point)).normal)

    def _clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self._low.to(x), self._high.to(x))

    def _inward(self, x: Tensor) -> np.ndarray:
        return np.ascontiguousarray(((x.cpu() - self._center) / self._scale).numpy())


#: The shapes in a cell's conditions, of which it asks `distance`, `walls` and `project`.
Atom = Domain | MeshInBox


def seen_from(mesh: Mesh, low: Tensor, high: Tensor) -> Atom | int:
    """The mesh within a box; or, if it has no face there, the sign of its distance."""
    margin = mesh.rounding * float(mesh.size().max())
    corners = mesh.vertices[mesh.faces]
    first, last = corners.amin(1), corners.amax(1)
    beyond = (last <= low + margin) | (first >= high - margin)
    if beyond.any(1).all():
        middle = (low.maximum(mesh.low) + high.minimum(mesh.high)) / 2
        thin = (high.minimum(mesh.high) - low.maximum(mesh.low)).min() <= margin
        return 1 if thin or mesh.distance(middle[None]) > 0 else -1
    flush = beyond & (first >= low - margin) & (last <= high + margin)
    return MeshInBox(mesh, mesh.faces[~beyond.any(1)], low, high, margin) if flush.any() else mesh
