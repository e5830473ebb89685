"""Warn of a `where` that follows the triangles of a curved face, and not the face.

A formula for a bore, such as |r − 22| < 0.001, holds on the true cylinder. The triangles touch that
only along their creases, so the formula catches a stripe at each. No border that was meant runs
along both sides of most creases of a face.
"""

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.geometry.faces.finding import faces_of, has_triangles
from fktorch.geometry.faces.patches import Patches
from fktorch.geometry.mesh.surface import dot, norm
from fktorch.problems.boundary import Boundary
from fktorch.problems.faces import on_faces
from fktorch.problems.scaled import ScaledProblem

#: The most creases that are read, and the radians below which a bend is rounding.
_MOST, _FLAT = 6000, 2e-3
#: Where each is read. On a doubly curved face, only its ends touch the true surface.
_ALONG = (0.01, 0.5, 0.99)
#: A face is in scraps if so many of its creases, and this share of them, stand out. A narrow band
#: that was meant follows a few.
_LEAST, _SHARE = 6, 0.3


def warn_of_scraps(scaled: ScaledProblem) -> None:
    domain, boundary = scaled.statement.domain, scaled.statement.boundary
    wheres = [part.fields.get("where") for part in boundary.parts]
    if not has_triangles(domain) or all(w is None or on_faces(w) for w in wheres):
        return
    try:
        faces = faces_of(domain)
    except InputError:  # There are none to offer instead.
        return
    assert isinstance(faces, Patches)
    x, face = _across_creases(faces)
    if not len(face):
        return
    x = domain.project(x.flatten(0, -2)).point
    times = scaled.walls.user(scaled.walls.probes[:1])[1]
    t = None if times is None else times.expand(len(x), *times.shape[1:])
    parts = boundary.which(x, t).view(3, len(_ALONG), -1)
    parts = parts.where(parts >= 0, len(wheres))
    # Of the two parts that alternate, the earlier one's `where` has drawn the border.
    on, left, right = parts
    blamed = on.minimum(left).where((left == right) & (on != left), len(wheres)).amin(0)
    creases = face.bincount(minlength=len(faces))
    for number in blamed[blamed < len(wheres)].unique().tolist():
        count = face[blamed == number].bincount(minlength=len(faces))
        ragged = ((count >= _LEAST) & (count > _SHARE * creases)).nonzero()[:, 0].tolist()
        if ragged:
            warn(_message(boundary, number, [face + 1 for face in ragged]))


def _message(boundary: Boundary, number: int, faces: list[int]) -> str:
    listed = ", ".join(map(str, faces[:8])) + (", ..." if len(faces) > 8 else "")
    noun = "faces" if len(faces) > 1 else "face"
    return (
        f"{boundary.parts[number].label}: `where` catches only ragged scraps of "
        f"{noun} {listed}, whose flat triangles lie off the curved surface. "
        f"Pick whole faces with `face: [{listed}]` or `near`; `fktorch faces` shows their numbers"
    )


def _across_creases(faces: Patches) -> tuple[Tensor, Tensor]:
    """Points [3, A, C, 3] on C creases and amid the facets on either side, and their faces [C]."""
    surface, label = faces.mesh.surface, faces.label.numpy()
    edge = np.flatnonzero(np.arange(len(surface.twin)) < surface.twin)
    bend = norm(surface.normal(edge // 3) - surface.normal(surface.twin[edge] // 3))
    edge = edge[(bend > _FLAT) & (label[edge // 3] == label[surface.twin[edge] // 3])]
    edge = np.random.default_rng(0).permutation(edge)[:_MOST]
    vertices, triangles = faces.mesh.vertices.numpy(), surface.faces
    start = vertices[surface.tail[edge]]
    way = vertices[surface.head[edge]] - start
    on = start + np.array(_ALONG)[:, None, None] * way
    sides = []
    for own in (edge, surface.twin[edge]):
        height = vertices[triangles[own // 3, (own + 2) % 3]] - start
        sides.append(on + (height - way * (dot(height, way) / dot(way, way))[:, None]) / 2)
    return torch.from_numpy(np.stack([on, *sides])), torch.from_numpy(label[edge // 3])
