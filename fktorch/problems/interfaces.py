"""The surfaces across which a medium changes, in the walkers' coordinates."""

import math
from functools import cached_property

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.lookup import first_holding
from fktorch.geometry.periodic import Repeated
from fktorch.problems.fields import Field
from fktorch.problems.medium import Medium
from fktorch.problems.support import Support
from fktorch.randomness import make_generator, uniform

#: A tangent ball fits if this share of it is clear, so that a finely drawn curve has no corners.
_CLEAR = 0.9
#: The least room at a corner, and at one with a wall, as shares of the most that is asked for.
_AT_CORNERS, _BY_WALLS = 1 / 32, 1 / 5
#: The slope of a conductivity is a difference over less than this share of the medium's size.
_SLOPE_STEP = 3e-6


class Interfaces:
    """The boundaries of S `shapes`: materials, and half-spaces at whose planes a formula jumps.

    A part of one that is hidden by an earlier material has equal sides, and so does no harm.

    Args:
        planes: For each axis, the scaled coordinates [J] of those planes.

    Attributes:
        offset: How far from a surface its sides' properties are read.
    """

    def __init__(self, medium: Medium, support: Support, planes: list[Tensor]) -> None:
        frame, self._support, self.domain = support.frame, support, support.domain
        self._tolerance = medium.tolerance / frame.scale + support.rounding
        self.shapes: list[Domain] = [
            self._opened(shape.rescaled(frame.center, frame.scale))
            for shape, _ in medium.materials
            if shape is not None
        ]
        if frame.periodic:
            self.shapes = [Repeated(shape, frame.position(frame.period)) for shape in self.shapes]
        self._materials = len(self.shapes)
        self.offset = 4 * self._tolerance
        for axis, places in enumerate(planes):
            for place in places.tolist():
                high = [place if other == axis else math.inf for other in range(frame.dim)]
                self.shapes.append(Box([-math.inf] * frame.dim, high))
                self.offset = max(self.offset, _SLOPE_STEP * medium.size / frame.scale)

    def distances(self, x: Tensor) -> Tensor:
        """[N, S] signed distances from positions [N, d]; they may be too small in size."""
        return torch.stack([shape.distance(x) for shape in self.shapes], 1)

    def sides(self, x: Tensor) -> Tensor:
        """[N, S] whether each shape holds each position."""
        return self.distances(x) <= self._tolerance

    def material(self, x: Tensor) -> Tensor:
        """[N] the number of the material at each position, as `Medium.which` has it."""
        return first_holding(self.shapes[: self._materials], x, self._tolerance)

    def table(self, field: Field) -> Tensor | None:
        """The user's positions [M, d], one in each material, if `field` is constant in each.

        Looking its values up is several times faster than working them out at every step.
        """
        if any(leaf.constant is None for leaf in field.leaves()):
            return None
        numbers = torch.arange(self._materials + 1, device="cpu")[:, None]
        found, rows = (self.material(self.inside) == numbers).max(1)
        frame = self._support.frame
        # The last may be covered by the others, and is then never read.
        return frame.center + frame.scale * self.inside[rows] if found[:-1].all() else None

    def project(self, x: Tensor, shape: Tensor) -> Projection:
        """Each position [N, d] onto its own `shape` [N]. At a corner the normal runs through it."""
        if len(self.shapes) == 1 and len(x):
            point, normal = self.shapes[0].project(x)
        else:
            point, normal = torch.empty_like(x), torch.empty_like(x)
            for number in shape.unique().tolist():
                rows = (shape == number).nonzero()[:, 0]
                point[rows], normal[rows] = self.shapes[number].project(x[rows])
        if x.shape[1] == 1:
            return Projection(point, normal)
        way = x - point
        length = way.norm(dim=1, keepdim=True)
        way = way / length.copysign((way * normal).sum(1, keepdim=True))
        return Projection(point, way.where(length > 100 * self.offset, normal))

    def is_inner(self, point: Tensor) -> Tensor:
        """[N] whether points of the surfaces have the domain on both sides, and are on no wall."""
        return self.domain.distance(point) < -2 * self.offset

    def room(self, point: Tensor, toward: Tensor, most: Tensor) -> Tensor:
        """[N] the length, up to `most` [N], over which a surface is one flat interface.

        That is as seen from the side of its points [N, d] to which the normals `toward` point. It
        is the radius of the tangent balls that fit on both sides, which corners, curvature, walls
        and other surfaces all limit. But a thin layer behind the surface only limits it by its end.
        """
        least = (_AT_CORNERS * most).clamp_max(self.finest).clamp_min(8 * self.offset).minimum(most)
        inner = self.is_inner(point)
        if point.shape[1] == 1:
            return self._ball(toward, point, least, most, inner, self.finest)
        points, low, high = (torch.cat([v, v]) for v in (point, least, most))
        walled = torch.cat([inner, torch.zeros_like(inner)])
        ways = torch.cat([toward, -toward])
        own, behind = self._ball(ways, points, low, high, walled, self.finest).chunk(2)
        room = own.minimum(behind).where(inner, own)
        rows = (2 * room < own).nonzero()[:, 0]
        if len(rows):
            room[rows] = self._extent(point[rows], -toward[rows], behind[rows], own[rows])
        return room

    @cached_property
    def samples(self) -> list[Projection]:
        """For each shape, points of its surface that lie in the domain or on its walls."""
        generator, frame, found = make_generator(0, "interfaces"), self._support.frame, []
        probes = frame.position(self._support.probes[:512])
        for shape in self.shapes:
            low, high = shape.low.maximum(self.domain.low), shape.high.minimum(self.domain.high)
            tries = [probes, low + (high - low) * uniform(generator, 512, frame.dim)]
            tries += [shape.sample_pieces(512, generator)] if shape.bounded else []
            x = torch.cat(tries)
            point, normal = shape.project(shape.project(x[x.isfinite().all(1)]).point)
            rows = self.domain.distance(point) <= 2 * self.offset
            found.append(Projection(point[rows], normal[rows]))
        return found

    @cached_property
    def inside(self) -> Tensor:
        """[M, d] positions in the domain just beside the surfaces, so in every material."""
        sides = [p + s * self.offset * n for p, n in self.samples for s in (-2, 2)]
        x = torch.cat([self._support.frame.position(self._support.probes[:256]), *sides])
        return x[self.domain.distance(x) < 0]

    @cached_property
    def finest(self) -> float:
        """The room in the thinnest layer or smallest shape. Less is found only at corners."""
        found = [1.0]
        for point, normal in self.samples:
            ones, inner = torch.ones_like(point[:, 0]), self.is_inner(point)
            for toward in (normal, -normal) if len(point) else ():
                room = self._ball(toward, point, 8 * self.offset * ones, ones, inner, 0.0)
                # Points that were projected onto a corner have none at all.
                rows = (room > 8 * self.offset) & self.is_inner(point + 4 * self.offset * toward)
                room = room[rows]
                if not len(room):
                    continue
                layer = torch.ones_like(room, dtype=torch.bool)
                # Beside a corner, the room ends about as soon as it is deep.
                if point.shape[1] > 1:
                    layer = self._extent(point[rows], toward[rows], room, 8 * room) > 7 * room
                found += [float(room.median()), float(room.where(layer, 1).quantile(0.005))]
        return min(found)

    @cached_property
    def ample(self) -> Tensor:
        """[S, 2] a room that few points of each surface exceed, outside it and inside it.

        A step that asks for no more mostly gets it at the first try.
        """
        found = torch.ones(len(self.shapes), 2, dtype=torch.float64, device="cpu")
        for number, (point, normal) in enumerate(self.samples):
            for side, toward in enumerate((normal, -normal) if len(point) else ()):
                most = torch.ones_like(point[:, 0])
                for _ in range(3):
                    room = self.room(point, toward, most)
                    most = (1.25 * room).clamp_max(1)
                found[number, side] = max(float(room.quantile(0.9)), self.finest)
        return found

    def _opened(self, shape: Domain) -> Domain:
        """A box without the faces that lie on or beyond the domain's bounds, and part nothing."""
        if not isinstance(shape, Box):
            return shape
        joined = self._support.frame.position(self._support.frame.period) > 0
        low = shape.low.where(joined | (shape.low > self.domain.low + self._tolerance), -math.inf)
        high = shape.high.where(
            joined | (shape.high < self.domain.high - self._tolerance), math.inf
        )
        if joined.any():  # What lies beyond a periodic face is no part of the cell.
            low, high = (
                low.maximum(self.domain.low).where(joined, low),
                high.minimum(self.domain.high).where(joined, high),
            )
        return Box(low, high) if low.isfinite().any() or high.isfinite().any() else shape

    def _ball(
        self,
        toward: Tensor,
        point: Tensor,
        least: Tensor,
        most: Tensor,
        inner: Tensor,
        finest: float,
    ) -> Tensor:
        """[N] the radius up to which tangent balls are clear of surfaces and, if `inner`, walls.

        With `finest` 0, as while that is not yet known, the search is thorough.
        """
        own = self.sides(point + self.offset * toward)

        def fit(rows: Tensor | slice, radii: Tensor) -> Tensor:
            # With few coordinates, each must be contiguous for the arithmetic to vectorise.
            base, way = (v[rows].T.contiguous()[..., None] for v in (point, toward))
            centers = (base + radii * way).flatten(1).T
            needed = _CLEAR * radii.flatten()
            signed = torch.stack([_distance(s, centers, needed) for s in self.shapes], 1)
            signed = signed.view(*radii.shape, -1)
            clear = (signed.where(~own[rows, None], -signed).amin(2)).flatten() >= needed
            walled = _distance(self.domain, centers, needed) > -needed
            # Steps meet walls by themselves, so a corner with one needs less care than others.
            minded = inner[rows, None] & (radii > (_BY_WALLS * most[rows, None]).clamp_max(finest))
            return clear.view_as(radii) & ~(walled.view_as(radii) & minded)

        room, rows = most.clone(), torch.arange(len(most), device=most.device)
        if finest and len(rows) > 128:
            # The small ball sees a layer that hides in the large one's slack.
            rows = rows[~fit(slice(None), torch.stack([most, least.maximum(most / 12)], 1)).all(1)]
        if len(rows):
            radii = _ladder(least[rows], most[rows], 8 if finest else 30)
            room[rows] = _last_good(radii, fit(rows, radii[:, 1:]))
        return room

    def _extent(self, point: Tensor, toward: Tensor, depth: Tensor, most: Tensor) -> Tensor:
        """[N] how far along the surface the layer that lies `depth` deep goes on."""
        dim, radii = point.shape[1], _ladder(depth, most, 8)
        # A Householder reflection takes the first axis to the normal, and the rest to tangents.
        mirror = toward.clone()
        mirror[:, 0] += torch.ones_like(depth).copysign(toward[:, 0])
        mirror /= mirror.norm(dim=1, keepdim=True)
        tangents = point.new_ones(dim).diag()[1:] - 2 * mirror[:, 1:, None] * mirror[:, None]
        tangents, middle = torch.cat([tangents, -tangents], 1), point + depth[:, None] * toward
        probes = middle[:, None, None] + radii[:, 1:, None, None] * tangents[:, None]
        flat = probes.flatten(0, 2).T.contiguous().T
        same = self.sides(flat).view(*probes.shape[:3], -1) == self.sides(middle)[:, None, None]
        inside = (self.domain.distance(flat) < 0).view(probes.shape[:3])
        return _last_good(radii, (same.all(3) & inside).all(2))


def _distance(shape: Domain, x: Tensor, needed: Tensor) -> Tensor:
    """[N] signed distances, which are true wherever they are smaller in size than `needed`."""
    signed = shape.distance(x)
    if not shape.exact_distance and len(rows := (signed.abs() < needed).nonzero()[:, 0]):
        signed[rows] = (shape.project(x[rows]).point - x[rows]).norm(dim=1).copysign(signed[rows])
    return signed


def _ladder(least: Tensor, most: Tensor, levels: int) -> Tensor:
    """[N, 1 + levels] lengths that rise geometrically."""
    share = torch.linspace(0, 1, levels + 1, dtype=most.dtype, device=most.device)
    return least[:, None] * (most / least)[:, None] ** share


def _last_good(ladder: Tensor, good: Tensor) -> Tensor:
    """[N] the last rung before the first that is not `good` [N, levels]; rung 0 always is."""
    return ladder.gather(1, good.long().cumprod(1).sum(1, keepdim=True))[:, 0]
