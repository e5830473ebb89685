"""Any domain as a polyhedron or a polygon of manifold3d, which does their set operations."""

import functools
import math
import operator
from typing import Any

import manifold3d
import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.domain import Union
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain
from fktorch.geometry.mesh.cad import CadSolid
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.mesh.manifolds import explaining_refusals, indexed, polyhedron
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.polyhedra.marching import intervals, march
from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.geometry.vectors import length, nearest
from fktorch.randomness import make_generator

#: The segments of a circle, and those around a sphere.
_CIRCLE, _SPHERE = 2048, 96
#: A mesh is simplified to so many faces, as far as this share of its thickness allows.
_MANY, _SLACK = 6000, 1e-2
#: One of up to so many is kept. With a small heated bore, simplifying cost such parts a digit.
_KEPT = 25_000
_OPERATIONS = {"union": operator.add, "intersection": operator.xor, "difference": operator.sub}


class Faceter:
    """Makes solids in the coordinates (x − center) / scale, of what lies in the box `window`.

    A 1-D domain becomes a strip of height 1.

    Attributes:
        deviation: How far, in the root mean square, the facets of any one shape lie from it.
        furthest: The same at the worst place.
        excess: The share by which their area exceeds the true one.
        coarseness: The share by which a CAD model's own triangles miss its volume or area.
        incomplete: Whether some shape has parts too thin to be found.
    """

    def __init__(
        self, center: Tensor, scale: float, window: Box, shapes: int = 1, simplifies: bool = True
    ) -> None:
        self._simplifies = simplifies
        # So many `shapes` share the facets that a few would get.
        self._circle = max(_CIRCLE // 16, _CIRCLE // 2 ** max(0, round(math.log2(shapes / 6))))
        self._center, self._scale, self._window, self._dim = center, scale, window, len(center)
        self.deviation = self.furthest = self.excess = self.coarseness = 0.0
        self.incomplete = False
        #: For each axis, the places of the walls so far, to which later ones are snapped.
        self._walls = [torch.zeros_like(center[:0]) for _ in center]

    @explaining_refusals()
    def solid(self, domain: Domain) -> Any:
        """It has `+`, `-` and `^` for union, difference and intersection."""
        solid = self._solid(domain)
        solid.is_empty()  # Does the pending operations, so that none fails in the caller's hands.
        return solid

    def _solid(self, domain: Domain) -> Any:
        if isinstance(domain, Combination) and domain.outline() is None:
            return functools.reduce(_OPERATIONS[domain.kind], map(self._solid, domain.parts))
        if isinstance(domain, Box):
            return self._box(self._here(domain.low), self._here(domain.high))
        if isinstance(domain, Ball | Shell):
            center, radii = self._here(domain.center), (domain.outer, domain.inner)
            balls = (self._ball(center, radius / self._scale) for radius in radii if radius)
            return functools.reduce(operator.sub, balls)
        if isinstance(domain, Mesh):
            return self._mesh(domain)
        if domain.outline() is not None:
            return self._outlined(domain)
        return self._marched(domain)

    def _here(self, x: Tensor) -> Tensor:
        return (x - self._center) / self._scale

    def _box(self, low: Tensor, high: Tensor) -> Any:
        ends = torch.stack([low, high]).clamp(self._window.low, self._window.high)
        for axis, known in enumerate(self._walls):
            gap, index = nearest(ends[:, axis, None], known[:, None])
            if len(known):  # A seam that rounding leaves open would be a wall.
                ends[:, axis] = known[index].where(gap < 1e-7, ends[:, axis])
        if (ends[1] <= ends[0]).any():
            return manifold3d.Manifold() if self._dim == 3 else manifold3d.CrossSection()
        self._note_walls(ends)
        if self._dim == 3:
            return manifold3d.Manifold.hull_points(torch.cartesian_prod(*ends.T).numpy())
        (left, right), (bottom, top) = [*ends.T.tolist(), [0.0, 1.0]][:2]
        corners = [[left, bottom], [right, bottom], [right, top], [left, top]]
        return manifold3d.CrossSection([np.array(corners)])

    def _note_walls(self, vertices: Tensor) -> None:
        self._walls = [torch.cat(pair) for pair in zip(self._walls, vertices.T, strict=True)]

    def _ball(self, center: Tensor, radius: float) -> Any:
        """One of the same volume."""
        if self._dim == 1:
            return self._box(center - radius, center + radius)
        if self._dim == 2:
            shape = manifold3d.CrossSection.circle(1.0, self._circle)
            size, turn = (math.pi / shape.area()) ** 0.5, math.tau / self._circle
        else:
            count = 4 * round(_SPHERE / 4 * min(1.0, max(0.3, (4 * radius) ** 0.5)))
            shape = manifold3d.Manifold.sphere(1.0, count)
            size, turn = (4 * math.pi / 3 / shape.volume()) ** (1 / 3), 1.5 * math.tau / count
        self._note_gaps(
            center.new_tensor([radius * turn**2 / 27]), radius * turn**2 / 8, turn**2 / 24
        )
        return shape.scale([radius * size] * self._dim).translate(center.tolist())

    def _outlined(self, domain: Domain) -> Any:
        outline = domain.outline()
        assert outline is not None
        outline = outline.rescaled(self._center, self._scale)
        steps = (outline.sweep.abs() * self._circle / math.tau).ceil().long().clamp_min(1)
        piece = torch.repeat_interleave(steps)
        step = torch.arange(len(piece), device="cpu") - (steps.cumsum(0) - steps)[piece]
        points = outline.point(piece, step.double() / steps[piece])
        # Chords through points this far out leave an arc's area as it is.
        bulge = (outline.sweep / steps)[piece] ** 2 / 12 * (step > 0)
        points += bulge[:, None] * (points - outline.center[piece])
        gaps = bulge * outline.radius[piece]
        self._note_gaps(gaps / 2, 1.5 * float(gaps.max()), float(bulge.max()) / 2)
        self._note_walls(outline.start)
        loops = points.split(outline.loop[piece].bincount().tolist())
        return manifold3d.CrossSection([loop.numpy() for loop in loops])

    def _mesh(self, domain: Mesh) -> Any:
        vertices = self._here(domain.vertices)
        self._note_walls(vertices)
        shape = _polyhedron(vertices, domain.faces)
        if isinstance(domain, CadSolid):
            self.coarseness = max(self.coarseness, domain.coarseness)
        kept = shape.num_tri() <= _KEPT or not self._simplifies
        return shape if kept else self._simplified(shape, domain)

    def _simplified(self, shape: Any, domain: Domain) -> Any:
        """So that the work to come does not grow with the faces."""
        limit, fine = _SLACK * domain.thickness / self._scale, shape
        for tolerance in (1e-8, *(limit / 2**halvings for halvings in range(6, -1, -1))):
            if shape.num_tri() <= _MANY:
                break
            coarse = shape.as_original().simplify(tolerance)
            # A thin fin or gap that collapses takes its area with it.
            if abs(coarse.surface_area() / fine.surface_area() - 1) > 3e-3:
                break
            shape = coarse
            fine = shape if tolerance < 1e-7 else fine
        if shape is fine and isinstance(domain, Mesh):
            return shape
        return _polyhedron(*self._balanced(*_indexed(shape), domain))

    def _marched(self, domain: Domain) -> Any:
        low = self._here(domain.low).maximum(self._window.low)
        high = self._here(domain.high).minimum(self._window.high)

        def distance(x: Tensor) -> Tensor:
            return domain.distance(self._center + self._scale * x)

        if self._dim == 1:
            boxes = (self._box(*ends) for ends in intervals(distance, low, high))
            return functools.reduce(operator.add, boxes, manifold3d.CrossSection())
        known = self._here(domain.sample_boundary(512, make_generator(0, "facets")))
        known = known[self._window.distance(known) < 0]
        for cells in (6e4, 4e5, 3e6) if self._dim == 3 else (4e5, 3e6):
            side = float((high - low).prod() / cells) ** (1 / self._dim)
            counts = [max(12, round(size / side)) for size in (high - low).tolist()]
            vertices, facets = march(distance, low, high, counts)
            missed = (nearest(known, vertices)[0] > 1.5 * side).double().mean() > 0.003
            if not missed and side < domain.thickness / self._scale / 6:
                break
        self.incomplete |= bool(missed)
        if self._dim == 3:
            return self._simplified(_polyhedron(vertices, facets), domain)
        vertices, facets = self._balanced(vertices, facets, domain)
        return manifold3d.CrossSection([vertices[loop].numpy() for loop in _loops(facets)])

    def _balanced(self, vertices: Tensor, facets: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
        """Move the vertices until the facets lie as much outside the true boundary as inside."""
        width = facets.shape[1]
        # These points integrate a gap that is quadratic on each facet.
        shares = vertices.new_ones(width).diag() * (0.5 if width == 3 else 3**-0.5)
        shares += (1 - shares.sum(1, keepdim=True)) / width
        for moves in (1, 0):
            vectors = area_vectors(vertices[facets])
            x = self._center + self._scale * (shares @ vertices[facets]).flatten(0, 1)
            point, normal = domain.project(x)
            gaps = ((x - point) * normal).sum(1).view(-1, width) / self._scale
            # Where the window cuts a shape off, its facets follow no wall.
            lid = (self._window.distance(self._here(x)).view_as(gaps) > -1e-3) & (gaps < -1e-3)
            real = ~lid.any(1, keepdim=True)
            gaps, own = gaps * real, vectors.repeat_interleave(width, 0)
            areas = length(own)
            normal = normal.where(real.repeat_interleave(width, 0), own / areas[:, None])
            pull = (vectors[:, None] * gaps[..., None]).flatten(0, 1)
            total = torch.zeros_like(vertices).index_add_(0, facets.flatten(), pull)
            share = torch.zeros_like(vertices[:, 0]).index_add_(0, facets.flatten(), areas)
            vertices = vertices - moves * total / share.clamp_min(1e-300)[:, None]
        gaps = gaps.flatten()
        excess = 1 - (own * normal).nansum() / areas.sum()
        furthest = 2 * float(gaps.abs().quantile(0.99))
        self._note_gaps(gaps * (areas / areas.mean()).sqrt(), furthest, float(excess))
        return vertices, facets

    def _note_gaps(self, gaps: Tensor, furthest: float, excess: float) -> None:
        self.deviation = max(self.deviation, float(gaps.square().mean().sqrt()))
        self.furthest, self.excess = max(self.furthest, furthest), max(self.excess, excess)


def corners_of(solid: Any) -> Tensor:
    """[F, w, w] the corners of its segments or triangles, which face outwards."""
    if isinstance(solid, manifold3d.Manifold):
        vertices, faces = _indexed(solid)
        return vertices[faces]
    loops = [torch.from_numpy(np.array(loop)) for loop in solid.to_polygons()]
    pairs = [torch.stack([loop, loop.roll(-1, 0)], 1) for loop in loops]
    return torch.cat([torch.zeros(0, 2, 2, dtype=torch.float64, device="cpu"), *pairs])


def as_domain(corners: Tensor, center: Tensor, scale: float) -> Domain:
    """What these facets [F, w, w] bound, back in the user's coordinates."""
    dim = len(center)
    points = center + scale * corners[..., :dim]
    if dim == 1:
        ends = points[area_vectors(corners)[:, 0] != 0, 0, 0].unique().view(-1, 2, 1)
        return Union(*(Box(low, high) for low, high in ends))
    vertices, facets = points.flatten(0, 1).unique(dim=0, return_inverse=True)
    if dim == 3:
        return Mesh.quietly(vertices, facets.view(-1, 3), mended=True)
    return Polygon.from_loops([vertices[loop] for loop in _loops(facets.view(-1, 2))])


def _indexed(solid: Any) -> tuple[Tensor, Tensor]:
    vertices, faces = indexed(solid)
    return torch.from_numpy(vertices), torch.from_numpy(faces)


def _polyhedron(vertices: Tensor, faces: Tensor) -> Any:
    solid = polyhedron(vertices.numpy(), faces.numpy())
    if solid.is_empty():
        raise InputError("the shape has no volume that can be cut up; check that it is not empty")
    return solid


def _loops(segments: Tensor) -> list[list[int]]:
    following, loops = dict(segments.tolist()), []
    while following:
        loop = [next(iter(following))]
        loops.append(loop)
        while (vertex := following.pop(loop[-1])) != loop[0]:
            loop.append(vertex)
    return loops
