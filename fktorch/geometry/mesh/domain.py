"""Solids bounded by triangles."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, warn
from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.mesh.mending import areas, compact
from fktorch.geometry.mesh.solid import Solid, mend, restore
from fktorch.geometry.vectors import as_typed
from fktorch.randomness import choose_by_total, uniform

MAX_FACES = 2_000_000


class Mesh(Domain):
    """The solid inside a closed surface: `vertices` [V, 3] and `faces` [F, 3] that index them.

    A closed piece within another is a cavity. Bodies that touch or overlap are joined, and cracks
    and small holes closed, with a warning. A surface with no clear inside is refused. Queries run
    on the CPU, whatever the device of the points, and carry no gradient.
    """

    rounding = 1e-6

    def __init__(self, vertices: Any, faces: Any) -> None:
        self._take(mend(*compact(*_checked(vertices, faces))))
        if self.note:
            warn(self.note)

    @classmethod
    def quietly(cls, vertices: Any, faces: Any, *, mended: bool = False) -> "Mesh":
        """With no warning. The arrays of a mesh or of a polyhedron are `mended` already."""
        mesh = cls.__new__(cls)
        mesh._take((restore if mended else mend)(*compact(*_checked(vertices, faces))))
        return mesh

    def _take(self, solid: Solid) -> None:
        #: What was mended, if anything was.
        self.note = f"the mesh was mended: {'; '.join(solid.notes)}" if solid.notes else ""
        # The surface is kept in the coordinates (x - center) / scale, whatever the user's units.
        self._center, self._scale, self.surface = solid.center, solid.scale, solid.surface
        area, piece = areas(solid.surface.vertices, solid.surface.faces), solid.piece
        self._by_area, self._by_piece = (
            area.cumsum(),
            (area / np.bincount(piece, area)[piece]).cumsum(),
        )
        vertices, faces = solid.vertices, solid.surface.faces
        self.vertices, self.faces = torch.from_numpy(vertices), torch.from_numpy(faces)
        self.low, self.high = self.vertices.amin(0), self.vertices.amax(0)
        narrow = vertices.clip(-1e38, 1e38).astype(np.float32)
        if np.array_equal(narrow, vertices):
            self.grain = float((np.abs(as_typed(narrow) - vertices) / self.size().numpy()).max())

    def distance(self, x: Tensor) -> Tensor:
        distance = self.surface.closest(self.inward(x.numpy(force=True)))
        return torch.from_numpy(self._scale * distance).to(x)

    def project(self, x: Tensor) -> Projection:
        points = self.inward(x.numpy(force=True))
        normals = np.empty(points.shape)
        points -= self.surface.closest(points, normals)[:, None] * normals
        return Projection(self._outward(points).to(x), torch.from_numpy(normals).to(x))

    def sample(self, count: int, generator: Generator) -> Tensor:
        x = self.surface.cover.sample(count, generator)
        return self._outward(x.numpy(force=True)).to(x)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self._sample_faces(self._by_area, count, generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._sample_faces(self._by_piece, count, generator)

    def log_area(self) -> float:
        return math.log(areas(self.vertices.numpy(), self.faces.numpy()).sum())

    def rescaled(self, center: Tensor, scale: float) -> "Mesh":
        mesh = copy.copy(self)  # Shares the tree.
        vars(mesh).pop("thickness", None)
        mesh._center = (self._center - center.numpy(force=True)) / scale
        mesh._scale = self._scale / scale
        mesh.vertices = (self.vertices - center.cpu()) / scale
        mesh.low, mesh.high = mesh.vertices.amin(0), mesh.vertices.amax(0)
        return mesh

    def describe(self) -> dict[str, Any]:
        return {"mesh": {"vertices": self.vertices, "faces": self.faces}}

    def _sample_faces(self, total: np.ndarray, count: int, generator: Generator) -> Tensor:
        """Uniform within faces, which are drawn by the running `total` [F] of their weights."""
        face = choose_by_total(generator, torch.from_numpy(total), count).cpu().numpy()
        across, along = uniform(generator, 2, count, 1).cpu().numpy()
        a, b, c = self.surface.vertices.take(self.surface.faces.take(face, 0).T, 0)
        return self._outward(a + np.sqrt(across) * (b - a + along * (c - b))).to(generator.device)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """Points [N, 3] in the coordinates of `surface`."""
        return np.subtract(x, self._center, order="C") / self._scale

    def _outward(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(self._center + self._scale * x)


def check_face_count(count: int) -> None:
    if count > MAX_FACES:
        raise InputError(
            f"the mesh has {count:,} faces, and the limit is {MAX_FACES:,}; decimate it"
        )


def _checked(vertices: Any, faces: Any) -> tuple[np.ndarray, np.ndarray]:
    """float64 [V, 3] and int64 [F, 3] that index them."""
    vertices, faces = _rows("vertices", vertices), _rows("faces", faces)
    check_face_count(len(faces))
    wrong = ~((faces >= 0) & (faces < len(vertices)) & (faces == np.round(faces))).all(1)
    if wrong.any():
        raise InputError(
            f"face {wrong.argmax()} is {faces[wrong.argmax()].tolist()}, but the vertices are "
            f"numbered from 0 to {len(vertices) - 1}"
        )
    wrong = ~(np.abs(vertices) < 1e300).all(1)
    if wrong.any():
        raise InputError(
            f"vertex {wrong.argmax()} is {vertices[wrong.argmax()].tolist()}; give finite numbers"
        )
    return vertices.astype(np.float64), faces.astype(np.int64)


def _rows(name: str, value: Any) -> np.ndarray:
    try:
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.dtype.kind not in "fiu" or array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise InputError(f"a mesh's {name} must be one or more rows of three numbers")
    return array.astype(np.float64, copy=False) if name == "vertices" else array
