"""Join closed shells that touch or overlap into one solid, with manifold3d."""

from typing import Any

import manifold3d
import numpy as np

from fktorch.geometry.mesh.crossings import CONTACT
from fktorch.geometry.mesh.manifolds import explaining_refusals, indexed, polyhedron
from fktorch.geometry.mesh.mending import compact
from fktorch.geometry.mesh.shells import Shells
from fktorch.geometry.mesh.surface import face_vectors, norm, unit


class Bodies:
    """Shells as bodies and cavities. `touched` [F] marks the faces that meet others.

    A shell within a body is a cavity of it. But one that touches something is a cavity only if its
    faces were given the other way round than the body's.
    """

    @explaining_refusals()
    def __init__(self, vertices: np.ndarray, shells: Shells, touched: np.ndarray) -> None:
        order = np.argsort(shells.piece, kind="stable")
        parts = np.split(shells.faces[order], np.bincount(shells.piece).cumsum()[:-1])
        self._parts = [compact(vertices, faces) for faces in parts]
        solids = [polyhedron(*part) for part in self._parts]
        volume = np.array([solid.volume() for solid in solids])
        low, high = (
            np.array([solid.bounding_box() for solid in solids])
            .reshape(-1, 2, 3)
            .transpose(1, 0, 2)
        )
        touching = np.bincount(shells.piece, touched) > 0
        inverted = shells.inverted != shells.inverted[volume.argmax()]
        #: [P] the body that each shell is a cavity of, or −1 if it is a body.
        self.owner = np.full(len(solids), -1)
        # Largest first, and a cavity before the insert that fills it.
        ranked = np.argsort(-volume * (1 + 1e-3 * inverted), kind="stable")
        for place, own in enumerate(ranked):
            larger = ranked[:place][::-1]
            around = (low[larger] < low[own] + CONTACT) & (high[larger] > high[own] - CONTACT)
            for other in larger[around.all(1)]:
                if (solids[own] - solids[other]).volume() < CONTACT * solids[own].surface_area():
                    differs = inverted[own] != inverted[other]
                    smaller = volume[own] < (1 - 1e-3) * volume[other]
                    if self.owner[other] < 0 and ((differs and smaller) or not touching[own]):
                        self.owner[own] = other
                    break

    @explaining_refusals()
    def joined(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and faces of their union, after each shell has grown by `margin`."""
        solids = [polyhedron(_grown(*part, margin), part[1]) for part in self._parts]
        # A cavity grows less, so that an insert which fills it overlaps its walls.
        for cavity in np.flatnonzero(self.owner >= 0):
            part, owner = self._parts[cavity], self.owner[cavity]
            solids[owner] -= polyhedron(_grown(*part, margin / 2), part[1])
        bodies = [solids[body] for body in np.flatnonzero(self.owner < 0)]
        whole: Any = manifold3d.Manifold.batch_boolean(bodies, manifold3d.OpType.Add)
        return indexed(whole.as_original().simplify(2 * margin).remove_degenerates())


def _grown(vertices: np.ndarray, faces: np.ndarray, margin: float) -> np.ndarray:
    """Vertices [V, 3] moved so that, by least squares, each face moves out by `margin`."""
    if not margin:
        return vertices
    normals = unit(face_vectors(vertices, faces))
    gram, pull = np.zeros((len(vertices), 3, 3)), np.zeros_like(vertices)
    np.add.at(gram, faces, (normals[:, :, None] * normals[:, None])[:, None])
    np.add.at(pull, faces, normals[:, None])
    move = np.linalg.solve(gram + 1e-3 * np.eye(3), pull[..., None])[..., 0]
    return vertices + margin * move / np.maximum(norm(move) / 3, 1)[:, None]
