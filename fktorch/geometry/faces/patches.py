"""The faces of a solid: patches of triangles between sharp edges, or a CAD model's own."""

import numpy as np
import torch
from torch import Tensor

from fktorch.geometry.faces.base import SHARP, Faces
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.mesh.mending import components
from fktorch.geometry.mesh.surface import dot
from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.geometry.vectors import length


class Patches(Faces):
    """Those of `mesh`, with the `label` [F] of each triangle.

    Args:
        ordered: Whether the labels already are the faces' numbers.
        outside: Whether the domain lies around the mesh.
    """

    def __init__(self, mesh: Mesh, label: Tensor, ordered: bool, outside: bool) -> None:
        self.mesh, self.corners = mesh, mesh.vertices[mesh.faces]
        vectors = area_vectors(self.corners) * (-1 if outside else 1)
        area = length(vectors).clamp_min(1e-300)
        super().__init__(label, area, self.corners.mean(1), vectors / area[:, None])
        if not ordered:
            self._sort()

    def bounds(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.corners[chosen[self.label]].flatten(0, 1).aminmax(dim=0)
        return low, high

    def _nearest(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.mesh.surface.nearest(self.mesh.inward(x.numpy())))

    def _middles(self, elements: Tensor) -> Tensor:
        return self.corners[elements].mean(1)


def smooth_patches(mesh: Mesh, known: Tensor | None = None) -> Tensor:
    """[F] labels that change at sharp edges, or else where a face that is `known` [F] ends."""
    surface = mesh.surface
    own, other = np.arange(len(surface.twin)) // 3, surface.twin // 3
    cosine = dot(surface.normal(own), surface.normal(other))
    joined = cosine > SHARP
    if known is not None:
        one, another = known.numpy()[own], known.numpy()[other]
        # A plane that two shapes share is one face, which flush facets alone can show.
        joined = (one == another) | (cosine > 1 - 1e-10)
    return torch.from_numpy(components(len(mesh.faces), own[joined], other[joined]))
