"""Meshes that were made from a CAD model, and know its faces."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.mesh.domain import Mesh


class CadSolid(Mesh):
    """The solid of `mesh`, whose triangles lie on the model's faces with these `labels` [F].

    Args:
        sag: The furthest that a triangle lies from its face.
        coarseness: About the share by which the volume or a face's area differs from the model's.
    """

    def __init__(self, mesh: Mesh, labels: Any, sag: float, coarseness: float) -> None:
        vars(self).update(vars(mesh))
        if np.shape(labels) != (len(mesh.faces),):
            raise InputError("a CAD solid needs one face for each of its triangles")
        self.labels = torch.as_tensor(labels, device="cpu").unique(return_inverse=True)[1]
        self.sag, self.coarseness = float(sag), float(coarseness)

    def rescaled(self, center: Tensor, scale: float) -> Mesh:
        solid = super().rescaled(center, scale)
        solid.sag = self.sag / scale
        return solid

    def describe(self) -> dict[str, Any]:
        own = {"labels": self.labels, "sag": self.sag, "coarseness": self.coarseness}
        return {"cad": super().describe()["mesh"] | own}

    @classmethod
    def restored(cls, vertices: Any, faces: Any, **own: Any) -> "CadSolid":
        """The inverse of `describe`."""
        return cls(Mesh.quietly(vertices, faces, mended=True), **own)
