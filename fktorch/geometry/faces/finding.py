"""The faces of any domain that has some."""

import functools

import torch

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.domain import Union
from fktorch.geometry.csg.tree import Combination, outer_and_holes
from fktorch.geometry.domain import Domain
from fktorch.geometry.faces.base import Faces
from fktorch.geometry.faces.edges import Edges
from fktorch.geometry.faces.patches import Patches, smooth_patches
from fktorch.geometry.mesh.cad import CadSolid
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.polyhedra.solids import Faceter, as_domain, corners_of


@functools.lru_cache(4)
def faces_of(domain: Domain) -> Faces:
    if domain.dim == 2 and (outline := domain.outline()) is not None:
        return Edges(outline)
    outer, holes = outer_and_holes(domain)
    outside = (
        bool(holes)
        and isinstance(outer, Box)
        and bool(outer.low.isinf().all() & outer.high.isinf().all())
    )
    solid = (Union(*holes) if len(holes) > 1 else holes[0]) if outside else domain
    if domain.dim not in (2, 3):
        raise InputError(f"a domain has faces in two or three dimensions, and not in {domain.dim}")
    if not solid.bounded or (outside and domain.dim == 2):
        raise InputError("an unbounded domain has faces only if it is the space around 3-D solids")
    shapes = shapes_of(solid)
    if domain.dim == 2 or not all(isinstance(s, Mesh | Box | Ball | Shell) for s in shapes):
        raise InputError("a shape that is given by its distance has no edges, and so no faces")
    if isinstance(solid, CadSolid):
        return Patches(solid, solid.labels, ordered=True, outside=outside)
    if isinstance(solid, Mesh):
        return Patches(solid, smooth_patches(solid), ordered=False, outside=outside)
    mesh = _faceted(solid)
    return Patches(mesh, smooth_patches(mesh, _known(mesh, shapes)), ordered=False, outside=outside)


def shapes_of(domain: Domain) -> list[Domain]:
    """Those that it is combined from, or else itself."""
    return domain.leaves(lambda _: True) if isinstance(domain, Combination) else [domain]


def has_triangles(domain: Domain) -> bool:
    return any(isinstance(shape, Mesh) for shape in shapes_of(domain))


def _faceted(domain: Domain) -> Mesh:
    center, scale = (domain.low + domain.high) / 2, float(domain.size().max()) / 2
    solid = Faceter(center, scale, Box(-2, 2, dim=3), simplifies=False).solid(domain)
    mesh = as_domain(corners_of(solid), center, scale)
    assert isinstance(mesh, Mesh)
    return mesh


def _known(mesh: Mesh, shapes: list[Domain]) -> torch.Tensor:
    """[F] for each triangle, a number for the face of a shape that it lies on."""
    x = mesh.vertices[mesh.faces].mean(1)
    nearest = torch.stack([shape.distance(x).abs() for shape in shapes]).argmin(0)
    known, count = torch.zeros_like(nearest), 0
    for number, shape in enumerate(shapes):
        rows = nearest == number
        if isinstance(shape, Mesh):
            known[rows], count = count + faces_of(shape).at(x[rows]), count + len(faces_of(shape))
        elif isinstance(shape, Box):
            known[rows], count = count + shape.walls(x[rows]).argmax(1), count + shape.dim
        else:
            known[rows], count = count, count + 1
    return known
