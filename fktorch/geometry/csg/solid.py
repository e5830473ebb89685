"""A combination in any dimension and of any parts, where no exact outline exists."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.algebra import cells_of
from fktorch.geometry.csg.cells import Cells
from fktorch.geometry.csg.sampling import Boundary, Interior, Source, cell_bounds, sources_of
from fktorch.geometry.csg.tree import Combination, window
from fktorch.geometry.domain import Domain, Projection
from fktorch.geometry.vectors import bisect, format_point, length, nearest, tolerance_of
from fktorch.randomness import directions, make_generator, uniform

#: Relative to a part: a shallower overlap would stop walkers as a wall does.
_THIN = 1e-4


class Solid(Domain):
    """The shape of `whole`: the distance is that to the nearest cell of the other side."""

    def __init__(self, whole: Combination) -> None:
        self._whole, dim = whole, whole.dim
        leaves = whole.leaves(lambda part: part.outline() is None or _plain(part))
        frame = window(whole.low, whole.high, leaves)
        curved = [leaf for leaf in leaves if not isinstance(leaf, Box)]
        exact = 4 * max(tolerance_of(shape.low, shape.high) for shape in [frame, *curved])
        coarse = [leaf.rounding * float(leaf.size().max()) for leaf in curved if not _plain(leaf)]
        self._tolerance = max([exact, *coarse])
        self.rounding = max(self.rounding, self._tolerance / float(frame.size().max()))
        sides = cells_of(whole, leaves, exact)
        self._inside, self._outside = (Cells(cells, dim, self._tolerance) for cells in sides)
        if not self._inside.cells:
            raise whole.empty()
        self.exact_distance = self._inside.exact and self._outside.exact
        self._rough = any(not leaf.exact_distance for leaf in leaves)
        lows, highs = zip(*map(cell_bounds, self._inside.cells), strict=True)
        self.low, self.high = torch.stack(lows).amin(0), torch.stack(highs).amax(0)
        if (self.low >= self.high).any():
            raise whole.empty()

        frame, generator = window(self.low, self.high, leaves), make_generator(0, "combination")
        self._interior = Interior(self._inside, frame)
        inside = self._interior.sample(256, generator)
        probes = directions(generator, 32, dim)
        self._probes, self._ghosts = torch.cat([probes, -probes]), False
        sources = sources_of(leaves, frame)
        trials = [source.by_piece(max(2**13 // len(sources), 128), generator) for source in sources]
        if not self.exact_distance:
            contacts = [_contacts(source, leaves, generator) for source in sources]
            points = [torch.cat([x, *more]) for x, more in zip(trials, contacts, strict=True)]
            self._check_seams(sources, points)
        if not all(map(_plain, leaves)):
            # A ball that only touches a mesh leaves a cell that is a single point.
            (point, _), _ = self._inside.project(frame.sample_boundary(64, generator))
            self._ghosts |= bool(self._stranded(point[point.isfinite().all(1)]).any())
        self._boundary = Boundary(sources, trials, self._exposed, 2 * self._tolerance)
        deepest = inside[self.distance(inside).argsort(stable=True)[:16]]
        self.thickness = math.inf
        if self._outside.cells:
            self.thickness = float(length(self.project(deepest).point - deepest).max())

    def distance(self, x: Tensor) -> Tensor:
        return self._signed(x.detach().double(), False).to(x.dtype)

    def walls(self, x: Tensor) -> Tensor:
        return self._signed(x.detach().double(), self._rough).to(x.dtype)[:, None]

    def project(self, x: Tensor) -> Projection:
        target = x.detach().double()
        (point, normal), doubt = self._project(target)
        if self._ghosts:
            stray = (~doubt).nonzero()[:, 0]
            stray = stray[~self._exposed(point[stray])]
            point[stray], doubt[stray] = math.inf, True
        if doubt.any():
            rows = doubt.nonzero()[:, 0]
            found = torch.cat([self._search(batch) for batch in target[rows].split(1024)])
            closer = length(found - target[rows]) < length(point[rows] - target[rows])
            point[rows[closer]] = found[closer]
            normal[rows[closer]] = self._project(found[closer])[0].normal
        return Projection(point.to(x.dtype), normal.to(x.dtype))

    def sample(self, count: int, generator: Generator) -> Tensor:
        self.size()  # refuses an unbounded domain
        return self._interior.sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        self.size()
        return self._boundary.sample(count, generator, by_piece=False)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        self.size()
        return self._boundary.sample(count, generator, by_piece=True)

    def describe(self) -> dict[str, Any]:
        return self._whole.describe()

    def _signed(self, x: Tensor, sharp: bool) -> Tensor:
        distance = -self._outside.distance(x, sharp)
        outside = (distance == 0).nonzero()[:, 0]
        if len(outside):
            distance[outside] = self._inside.distance(x[outside], sharp)
        if self._ghosts:
            # Where a cut is flush with a face, that face is gone although both distances are 0.
            rows = (distance.abs() <= 2 * self._tolerance).nonzero()[:, 0]
            for batch in rows.split(4096):
                distance[batch[self._stranded(x[batch])]] = 4 * self._tolerance
        return distance

    def _exposed(self, x: Tensor) -> Tensor:
        return self.distance(x).abs() <= 2 * self._tolerance

    def _stranded(self, x: Tensor) -> Tensor:
        """[N] whether nothing of the domain lies around points at distance 0."""
        alone = torch.ones_like(x[:, 0], dtype=torch.bool)
        for probes in self._probes.to(x).split([2, 6, 56]):
            rows = alone.nonzero()[:, 0]
            around = (x[rows, None] + 64 * self._tolerance * probes).flatten(0, 1)
            depth = self._outside.distance(around, self._rough).view(len(rows), len(probes))
            alone[rows] = (depth <= 2 * self._tolerance).all(1)
        return alone

    def _project(self, x: Tensor) -> tuple[Projection, Tensor]:
        point, normal = torch.empty_like(x), torch.empty_like(x)
        outside = self._inside.distance(x) > 0
        outside &= self._outside.distance(x) == 0
        doubt = torch.zeros_like(outside)
        for cells, rows, sign in ((self._inside, outside, 1), (self._outside, ~outside, -1)):
            if rows.any():
                (point[rows], unit), doubt[rows] = cells.project(x[rows])
                normal[rows] = sign * unit
        return Projection(point, normal), doubt

    def _search(self, x: Tensor) -> Tensor:
        """[N, d] boundary points close to x, from probes at growing distances and bisection."""
        known = self._boundary.points.to(x)
        best = known[nearest(x, known)[1]]
        start = self.distance(x)
        radius = start.abs().clamp_min(8 * self._tolerance)
        across, limit, probes = x.clone(), length(best - x), self._probes.to(x)
        met = torch.zeros_like(start, dtype=torch.bool)
        while len(rows := (~met & (radius < limit)).nonzero()[:, 0]):
            radius[rows] *= 1.5
            around = x[rows, None] + radius[rows, None, None] * probes
            values = self.distance(around.flatten(0, 1)).view(len(rows), -1)
            furthest, probe = torch.where(start[rows, None] < 0, values, -values).max(1)
            met[rows], across[rows] = furthest > 0, x[rows] + radius[rows, None] * probes[probe]
        rows = met.nonzero()[:, 0]
        if not len(rows):
            return best
        inside, way = start[rows] < 0, (across - x)[rows]
        point = bisect(lambda y: (self._outside.distance(y) > 0) == inside, x[rows], way, 44)
        closer = length(point - x[rows]) < limit[rows]
        best[rows[closer]] = point[closer]
        return best

    def _check_seams(self, sources: list[Source], points: list[Tensor]) -> None:
        """Refuse parts whose boundaries, sampled at `points`, would stop walkers deep inside."""
        limits, normals = [], []
        for source, x in zip(sources, points, strict=True):
            size = (source.shape.high - source.shape.low).minimum(self.high - self.low)
            limits.append((_THIN * size.nan_to_num(posinf=0).max()).expand(len(x)))
            normals.append(source.shape.project(x).normal)
        x, thin = torch.cat(points), torch.cat(limits).clamp_min(2 * self._tolerance)
        depth = self._outside.distance(x, self._rough)
        close = (depth <= thin) & (self._inside.distance(x, self._rough) <= 2 * self._tolerance)
        x, thin, flush = x[close], thin[close], depth[close] <= 2 * self._tolerance
        step = 16 * self._tolerance * torch.cat(normals)[close]
        front, back = (self._outside.distance(x + side, self._rough) > 0 for side in (step, -step))
        self._ghosts |= int((~front & ~back).sum()) > 2
        seam = front & back
        # Near a crease the depth is small because the true boundary is near.
        doubtful = (seam & ~flush).nonzero()[:, 0]
        around = (x[doubtful, None] + 30 * thin[doubtful, None, None] * self._probes).flatten(0, 1)
        seam[doubtful] = (self._outside.distance(around) > 0).view(-1, len(self._probes)).all(1)
        if seam.sum() > 2:
            raise InputError(
                f"parts of the {self._whole.kind} touch, or barely overlap, at "
                f"{format_point(x[seam][0])}, which would leave a false wall; "
                f"let them overlap by {100 * thin[seam][0]:.1g} or more"
            )


def _plain(part: Domain) -> bool:
    """Whether the part is made of boxes and balls alone."""
    if isinstance(part, Combination):
        return all(map(_plain, part.parts))
    return isinstance(part, Box | Ball | Shell)


def _contacts(source: Source, leaves: list[Domain], generator: Generator) -> list[Tensor]:
    """More points of the source, where its bounds meet those of a part that it might touch."""
    shape, found = source.shape, []
    for leaf in leaves:
        if leaf is shape or (_plain(leaf) and _plain(shape)):
            continue
        low, high = shape.low.maximum(leaf.low), shape.high.minimum(leaf.high)
        if (high - low).min() >= -_THIN * (high - low).max():
            x = low + (high - low) * uniform(generator, 1024, shape.dim)
            found.append(shape.project(x).point)
    return found
