"""A STEP file's solids as one domain, in the file's own unit of length."""

import re

import numpy as np

from fktorch.errors import InputError, counted
from fktorch.geometry.mesh.cad import CadSolid
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.mesh.mending import areas, components, edge_uses, weld
from fktorch.geometry.mesh.surface import edge_ends, norm
from fktorch.geometry.mesh.tree import TriangleTree
from fktorch.io.geometry.parts import Reading
from fktorch.io.geometry.step.surfaces import whole_faces
from fktorch.io.geometry.step.tessellation import Tessellation, tessellate
from fktorch.io.geometry.step.units import length_units

#: The kernel hands over float32, which keeps this many digits of a length that was typed.
_DIGITS = 6
#: A shell is open, and not just cracked, if its rim is over this share of the root of its area.
_RIM = 0.5


def read_step(data: bytes) -> Reading:
    text = data.decode("latin-1")  # Only names may be other than ASCII.
    if "ISO-10303-21" not in text[:4096]:
        raise InputError("this is no STEP file: it does not start with ISO-10303-21")
    if "END-ISO-10303-21" not in text:
        raise InputError("the file is truncated: it has no END-ISO-10303-21; export it again")
    unit, *others = length_units(text)
    notes = [f"it mixes units of length; all are now in units of {unit:g} m"] if others else []
    given = tessellate(data)
    if re.search("OPEN_SHELL|SURFACE_MODEL|BOUNDED_SURFACE_SHAPE", text):
        given, loose = _without_sheets(given)
        if loose:
            notes.append(f"left out {counted(loose, 'open surface')} beside the solid")
    vertices = _as_typed(given.vertices / unit)
    try:
        mesh = Mesh.quietly(vertices, given.triangles)
    except InputError as error:
        raise InputError(f"its faces bound no solid: {str(error).rpartition(';')[0]}") from None
    source = _sources(mesh, vertices, given.triangles)
    labels = whole_faces(given, mesh.surface, given.faces()[given.triangles[source, 0]])
    sag = float(np.abs(given.sagittas()).max()) / unit
    solid = CadSolid(mesh, labels, sag, max(given.volume_error(), given.area_error()))
    return Reading(solid, [*notes, mesh.note] if mesh.note else notes)


def _without_sheets(given: Tessellation) -> tuple[Tessellation, int]:
    """Its closed shells, and how many open ones there were."""
    x = (given.vertices - given.vertices.min(0)) / np.ptp(given.vertices, axis=0).max()
    x[given.triangles] += 2 * given.body[:, None, None]  # apart, so that none is welded to another
    triangles = weld(x)[given.triangles]
    shell = components(len(x), *edge_ends(triangles))[triangles[:, 0]]
    tail, head = edge_ends(triangles)
    rim = np.bincount(shell.repeat(3), norm(x[head] - x[tail]) * (edge_uses(triangles) == 1))
    sheet = rim > _RIM * np.sqrt(np.bincount(shell, areas(x, triangles)))
    closed = ~sheet[shell]
    if not closed.any():
        raise InputError("it has only open surfaces, and no solid; export the part as a solid")
    kept = given._replace(triangles=given.triangles[closed], body=given.body[closed])
    return kept, int(sheet.sum())


def _as_typed(x: np.ndarray) -> np.ndarray:
    """With 56.000002 as 56 again, so that `z == 56` and a point on that wall mean what they say."""
    power = 10 ** (_DIGITS - 1 - np.floor(np.log10(np.abs(x).max())))
    short = np.round(x * power) / power
    return np.where(np.abs(short - x) <= 2**-24 * np.abs(x) + 1e-6 / power, short, x) + 0.0


def _sources(mesh: Mesh, vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """[F] the one of `triangles` that each of the mesh's lies on, since mending makes new ones."""
    real = np.flatnonzero(areas(vertices, triangles) > 0)
    surface, x = mesh.surface, mesh.inward(vertices)
    middles = surface.vertices[surface.faces].mean(1)
    return real[TriangleTree(x, triangles[real]).nearest(middles)]
