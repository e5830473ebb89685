"""A problem's materials, in up to three dimensions, as closed surfaces of labelled facets."""

import functools

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.polyhedra.labels import split_by_labels
from fktorch.geometry.polyhedra.shards import FAR, IDLE, WALL, ShardFacets
from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.geometry.polyhedra.solids import Faceter, corners_of
from fktorch.geometry.vectors import length
from fktorch.problems.exterior import core as core_of
from fktorch.problems.faces import on_faces
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.small_shapes import small_shapes

MOST_DIMENSIONS = 3
#: An unbounded domain is cut off at this many times the walkers' reach: in time, and if steady.
_TIMED, _STEADY = 2, {1: 8, 2: 256, 3: 8}
#: Labels are read about this far apart, and more closely at the survey's spots.
_SPACING = 0.12
#: So far from an edge, a search in float32 is sure which face a point is on.
_CLEAR_OF_EDGES = 4e-6


class Body:
    """All of it is in the walkers' coordinates. A 1-D domain is a strip of height 1.

    Args:
        region: Keep only what lies in this domain.
        window: One in place of the usual.

    Attributes:
        materials: The numbers of those that hold any of the domain. Each is one solid.
        facets: Their `shard` is the solid, and their `label` the boundary part or else −1.
        window: The box beyond which an unbounded domain is left out.
        core: The box around the walls and sources, if that window is far larger.
        margin: A point this close to a material belongs to it.
        tolerance: Corners this close to a plane lie on it.
        deviation: How far the facets lie from curved boundaries, in the root mean square.
        excess: The share by which their area exceeds the true one.
        coarseness: The share by which a CAD model's own triangles miss its volume or area.
        area_error: About the share by which a part of the boundary may have the wrong area.
        step: One that surely leads from a facet across the true boundary.
        incomplete: Whether a shape has parts so thin that they were missed.
    """

    def __init__(
        self, scaled: ScaledProblem, region: Domain | None = None, window: Box | None = None
    ) -> None:
        self.scaled, self.region = scaled, region
        self.window, self.core = _window(scaled) if window is None else (window, None)
        frame, statement = scaled.frame, scaled.statement
        faceter = Faceter(frame.center, frame.scale, self.window, len(small_shapes(scaled)[0]) + 1)
        self._thinnest = scaled.thickness
        rest, surfaces = faceter.solid(statement.domain), {}
        rest = rest if region is None else rest ^ faceter.solid(region)
        for number, (shape, _) in enumerate(statement.medium.materials):
            own = rest if shape is None else rest ^ (tool := faceter.solid(shape))
            rest = rest if shape is None else rest - tool
            corners = corners_of(own)
            vectors = area_vectors(corners)
            # What rounding leaves between two flush shapes has an area but no volume.
            thickness = float(
                (corners[:, 0] * vectors).sum() / length(vectors).sum().clamp_min(1e-300)
            )
            if thickness > 1e-6:
                self._thinnest = min(self._thinnest, thickness)
                surfaces[number] = corners[length(vectors) > 0]
        self.materials = list(surfaces)
        self.deviation, self.incomplete = faceter.deviation, faceter.incomplete
        self.excess, self.coarseness = faceter.excess, faceter.coarseness
        self.tolerance = max(1e-9, 0.4 * scaled.domain.rounding)
        self.margin = statement.medium.tolerance / frame.scale
        self.step = max(faceter.furthest, 4 * self.margin, 1e-7)
        self.area_error = 0.0
        self.facets = ShardFacets.joined(
            [self._labelled(n, c) for n, c in enumerate(surfaces.values())]
        )

    @property
    def blur(self) -> float:
        """About what share of u's variation is lost to the flat facets and to the window."""
        # A CAD model's triangles all lie on one side of it, while other facets keep the volume.
        lost = max(0.1 * self.excess, 0.1 * self.deviation / self._thinnest, 0.5 * self.coarseness)
        if self.core is None or self.scaled.dim == 1:
            return lost
        return (
            lost + 0.1 * float(self.core.size().max() / self.window.size().max()) ** self.scaled.dim
        )

    def solid_at(self, x: Tensor) -> Tensor:
        """[N] the solid that holds each position [N, d] by the true shapes, or `WALL` or `FAR`."""
        frame, statement = self.scaled.frame, self.scaled.statement
        user = frame.center + frame.scale * x
        table = torch.full((len(statement.medium.materials),), WALL, device=x.device)
        table[self.materials] = torch.arange(len(self.materials), device=x.device)
        solid = table[statement.medium.which(user)].where(self.window.distance(x) < 0, FAR)
        if self.region is not None:
            solid = solid.where(self.region.distance(user) < 0, FAR)
        return solid.where(statement.domain.distance(user) < 0, WALL)

    def on_walls(self, x: Tensor) -> Tensor:
        """The user's positions on the true boundary, for positions [N, d] on the facets."""
        scaled = self.scaled
        if not any("X" in field.reads for field in scaled.statement.boundary.fields()):
            return scaled.frame.center + scaled.frame.scale * x
        x = scaled.domain.project(x).point if self.deviation and len(x) else x
        return scaled.walls.user(torch.cat([x, x[:, :1]], 1) if scaled.timed else x)[0]

    def tilt(self, x: Tensor, normal: Tensor) -> Tensor:
        """[N] the true wall's area per that of a facet, at its positions and normals [N, d]."""
        if not self.deviation or not len(x):
            return torch.ones_like(x[:, 0])
        cosine = (self.scaled.domain.project(x).normal * normal).sum(1)
        return cosine.where(cosine > 0.95, 1)  # Beside an edge, it may be the other wall's normal.

    def _labelled(self, solid: int, corners: Tensor) -> ShardFacets:
        scaled, vectors = self.scaled, area_vectors(corners)
        normals, boundary = vectors / length(vectors)[:, None], scaled.statement.boundary
        alone = len(self.materials) == 1 and scaled.domain.bounded

        def beyond(points: Tensor, source: Tensor) -> Tensor:
            x, step = points[:, : scaled.dim], self.step * normals[source, : scaled.dim]
            found = torch.full_like(source, WALL) if alone else self.solid_at(x + step)
            if len(self.materials) > 1:
                found = found.where(self.solid_at(x - step) == solid, IDLE)
            # Beside an edge a step can end in the same solid, and the nearest wall must decide.
            unsure = found == solid
            if unsure.any():
                near = scaled.domain.distance(x[unsure]).abs() < 2 * self.step
                found[unsure] = torch.where(near, WALL, IDLE)
            # Of two periodic faces, the high one stands for both.
            across = scaled.frame.wrapped(x + step)
            joined = self._on_joined_face(x, step)
            if joined.any():
                other = self.solid_at(across[joined])
                found[joined] = other.where((other >= 0) & (step[joined].sum(1) > 0), IDLE)
            return found.where(step.any(1), IDLE)

        def part(points: Tensor, source: Tensor) -> Tensor:
            x = self.on_walls(points[:, : scaled.dim])
            return boundary.which(x, 0 * x[:, 0] + (scaled.frame.horizon or 0) / 2)

        if len(self.materials) > 1:
            corners, source, other = split_by_labels(corners, beyond, self._spacing, self.step)
        else:
            source = torch.arange(len(corners), device=corners.device)
            other = beyond(corners.mean(1), source)
        facets = ShardFacets(corners, normals[source], 0 * source + solid, other, 0 * source - 1)
        walls = facets.take(other == WALL)
        wheres = [own.fields["where"] for own in boundary.parts if "where" in own.fields]
        picked = [bool(on_faces(where)) for where in wheres]
        if picked and all(picked) and not self.deviation and scaled.dim == 3:
            # The borders of faces are edges of these very facets.
            walls = walls._replace(label=part(walls.corners.mean(1), walls.shard))
        elif len(boundary.parts) > 1 and len(walls.shard):
            inset = max(self.step, _CLEAR_OF_EDGES * any(picked))
            corners, source, parts = split_by_labels(walls.corners, part, self._spacing, inset)
            # A straight border needs few facets, and chords cut a curved one short.
            if len(source) > len(walls.shard) + 300:
                self.area_error = 3e-4
            walls = walls.take(source)._replace(corners=corners, label=parts)
            if picked and all(picked) and alone and self.region is None:
                self.area_error = max(self.area_error, self._off_faces(walls, wheres[0]))
        return ShardFacets.joined([walls, facets.take(other != WALL)])

    def _off_faces(self, walls: ShardFacets, where: Field) -> float:
        """The largest share by which simplified facets miss the area of a part's own faces."""
        scaled, picked = self.scaled, on_faces(where)
        assert picked is not None
        if scaled.dim < 3 or scaled.frame.periodic or scaled.focus is not None:
            return 0.0
        x, count = picked.faces.point, len(scaled.statement.boundary.parts) + 1
        true = (scaled.statement.boundary.which(x, None) + 1).bincount(picked.faces.area, count)
        found = (walls.label + 1).bincount(walls.area, count) * scaled.frame.scale**2
        return float((found / true - 1)[true > 0].abs().max())

    def _on_joined_face(self, x: Tensor, step: Tensor) -> Tensor:
        """[N] whether a `step` from a facet at `x` [N, d] leads straight through such a face."""
        period = self.scaled.frame.position(self.scaled.frame.period)
        flush = (x * step.sign() > period / 2 - 4 * self.tolerance) & (period > 0)
        return (flush & (step.abs() > 0.999 * self.step)).any(1)

    def _spacing(self, corners: Tensor) -> Tensor:
        middle = corners.mean(1)[:, : self.scaled.dim]
        allowed = _SPACING * length(middle).clamp_min(1) ** (not self.scaled.domain.bounded)
        state = torch.cat([middle, 0 * middle[:, :1]], 1)
        for spot, gap, width in self.scaled.survey.gaps(state, 0 * allowed):
            allowed = allowed.minimum(gap + width / 2) if spot.datum.on_wall else allowed
        return allowed + 2 * (self.scaled.dim == 1)


@functools.lru_cache(2)
def body_of(scaled: ScaledProblem) -> Body:
    return Body(scaled)


def _window(scaled: ScaledProblem) -> tuple[Box, Box | None]:
    frame, statement = scaled.frame, scaled.statement
    reach = frame.position(frame.reach)
    if scaled.timed or scaled.domain.bounded:
        return Box(-_TIMED * reach, _TIMED * reach), None
    core = core_of(statement).rescaled(frame.center, frame.scale)
    size = _STEADY[scaled.dim] * max(float(torch.stack([core.low, core.high]).abs().max()), 1)
    return Box(-size, size, dim=scaled.dim), core
