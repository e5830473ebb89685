"""Triangles that follow the faces of a STEP file, made by Open CASCADE through cascadio.

Of the packages that hold that kernel, cascadio alone needs neither X11 nor OpenGL.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.extra import require
from fktorch.geometry.mesh.mending import areas, components
from fktorch.geometry.mesh.surface import dot, edge_ends, face_vectors, norm, unit
from fktorch.io.geometry.step.units import MILLIMETRE

#: The kernel's angular deflection. It gives a circle at least 50 sides, and so 99.74% of its area.
_ANGLE = 0.25
#: Its linear deflection, as a share of the part's diagonal. This one binds on large curves.
_DEFLECTION = 5e-4
#: Both are tightened while the volume is off by over this share, as that of a wire or a thin
#: curved wall is, unless there are already so many triangles.
_VOLUME_ERROR, _MANY, _REFINEMENTS = 2e-3, 150_000, 2
#: At a pole or an apex the kernel's normal is arbitrary, and further from a triangle's than this.
_LEAST_COSINE = 0.9
# The kernel prints to the terminal, and a damaged file can crash it, so it gets its own process.
# That has no use for trimesh, which cascadio would take half a second to import.
_PROGRAM = """
import sys
sys.modules["trimesh"] = None
import cascadio
sys.exit(cascadio.step_to_glb(*sys.argv[1:3], *map(float, sys.argv[3:]), use_parallel=False))
"""


class Tessellation(NamedTuple):
    """In metres. Each of the file's faces has vertices of its own, which lie on its surface."""

    vertices: np.ndarray  # [V, 3]
    normals: np.ndarray  # [V, 3]  the surface's own, or 0 where it has none
    triangles: np.ndarray  # [F, 3]
    body: np.ndarray  # [F]  the placed part of an assembly that each belongs to

    def faces(self) -> np.ndarray:
        """[V] the file's face of each vertex, numbered from 0 in the file's order."""
        return components(len(self.vertices), *edge_ends(self.triangles))

    def sagittas(self) -> np.ndarray:
        """[F, 3] how far the surface lies outside the middle of each edge."""
        x, n = self.vertices[self.triangles], self.normals[self.triangles]
        known = n.any(2) & np.roll(n, 1, 1).any(2)
        return dot(x - np.roll(x, 1, 1), n - np.roll(n, 1, 1)) / 8 * known

    def volume_error(self) -> float:
        """The share of the volume that the triangles gain or lose, were it all in one body."""
        vectors = face_vectors(self.vertices, self.triangles) / 2
        volume = dot(self.vertices[self.triangles[:, 0]] - self.vertices.mean(0), vectors).sum() / 3
        # The midpoints of the edges integrate a quadratic gap exactly.
        return float(abs(self.sagittas().mean(1) @ norm(vectors)) / max(abs(volume), 1e-300))

    def area_error(self) -> float:
        """The share of its area that one of the coarser curved faces loses.

        A chord is shorter than its arc by θ²/24, and two edges of a triangle span that angle.
        """
        n = self.normals[self.triangles]
        squares = (norm(n - np.roll(n, 1, 1)) ** 2).sum(1) * n.any(2).all(1)
        order = np.argsort(squares)
        curved = (areas(self.vertices, self.triangles) * (squares > 1e-10))[order].cumsum()
        return float(squares[order][np.searchsorted(curved, 0.9 * curved[-1])]) / 48


def tessellate(data: bytes) -> Tessellation:
    require("cascadio", "cad")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.step")
        path.write_bytes(data)
        # The deflection is a length, so the coarsest triangles must first tell the part's size.
        outline = _converted(path, 1e12, 2 * _ANGLE).vertices
        deflection = _DEFLECTION * float(norm(np.ptp(outline, axis=0))) / MILLIMETRE
        for halvings in range(_REFINEMENTS + 1):
            found = _converted(path, deflection / 2**halvings, _ANGLE / 2 ** (halvings / 2))
            if found.volume_error() < _VOLUME_ERROR or len(found.triangles) > _MANY:
                break
    return found


def _converted(path: Path, deflection: float, angle: float) -> Tessellation:
    trimesh, out = require("trimesh", "cad"), path.with_suffix(".glb")
    command = [sys.executable, "-P", "-c", _PROGRAM, *map(str, (path, out, deflection, angle))]
    if subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL).returncode:
        raise InputError("Open CASCADE can read no shape from it; export it again")
    scene, count = trimesh.load_scene(out, process=False), 0
    parts: list[tuple[np.ndarray, ...]] = []
    # The nodes of a scene come in no fixed order, and the faces' numbers must.
    order = {name: place for place, name in enumerate(scene.geometry)}
    placed = [scene.graph[node] for node in scene.graph.nodes_geometry]
    for matrix, name in sorted(placed, key=lambda each: (order[each[1]], each[0].tolist())):
        mesh = scene.geometry[name]
        if isinstance(mesh, trimesh.Trimesh) and len(mesh.faces):
            turn, faces = matrix[:3, :3], np.asarray(mesh.faces)
            faces = faces[:, ::-1] if np.linalg.det(turn) < 0 else faces
            vertices, normals = mesh.vertices @ turn.T + matrix[:3, 3], mesh.vertex_normals @ turn.T
            parts.append((vertices, unit(normals), faces + count, np.full(len(faces), len(parts))))
            count += len(vertices)
    if not parts:
        raise InputError("it has no faces, and so no solid; export the part as a solid")
    found = Tessellation._make(map(np.concatenate, zip(*parts, strict=True)))
    vectors = face_vectors(found.vertices, found.triangles)
    around = np.zeros_like(found.normals)
    np.add.at(around, found.triangles, vectors[:, None])
    found.normals[dot(unit(around), found.normals) < _LEAST_COSINE] = 0
    return found
