"""Evenly spread states in the cells of a partition: inside, on the walls, and where cells meet."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.quasirandom import SobolEngine

from fktorch.geometry.partition import Partition
from fktorch.problems.scaled import ScaledProblem

#: What lies beyond a facet is looked for at a few times this share of the cell.
SPACING = 1e-5


class Sites(NamedTuple):
    """N states in their cells."""

    state: Tensor  # [N, D]
    cell: Tensor  # [N]
    share: Tensor  # [N]    of the cell's box, or of a whole face of it, that each stands for
    normal: Tensor  # [N, D]  outward; 0 inside

    def take(self, rows: Tensor) -> "Sites":
        return Sites._make(values[rows] for values in self)


def joined(*parts: Sites) -> Sites:
    return Sites._make(map(torch.cat, zip(*parts, strict=True)))


class CellSites:
    """The same arguments always give the same states.

    Args:
        inner: States in a full cell.
        across: States along each axis of a face, or of a wall.
        cells: [n] those that are wanted; by default all.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        partition: Partition,
        inner: int,
        across: int,
        cells: Tensor | None = None,
    ) -> None:
        self._scaled, self._partition, self._across = scaled, partition, across
        self._middle, self._half = partition.middle, partition.reach
        self._frame, self._domain, width = scaled.frame, scaled.domain, self._half.shape[1]
        cells = torch.arange(len(partition), device="cpu") if cells is None else cells
        self._on_face = across ** (width - 1)
        engine = SobolEngine(width, scramble=True, seed=inner)
        self._unit = 2 * engine.draw(4 * max(inner, self._on_face), dtype=torch.float64) - 1

        inside = self._inside(cells, inner)
        faces = self._faces(cells)
        self.walls = self._walls(cells, faces)
        step = SPACING * self._depth(faces) * faces.normal
        rows = self._holds(faces.state - 3 * step, faces.cell)
        faces = faces.take(rows)
        ahead = faces.state + 3 * step[rows]
        beyond = self._frame.wrapped(ahead)
        other = (partition(beyond) != faces.cell) | (beyond != ahead).any(1)
        self.seams = faces.take(self._within(beyond) & other)
        if scaled.timed:
            early = faces.take((self._frame.time(faces.state) < 1e-15) & (faces.normal[:, -1] < 0))
            self._frame.time(early.state).zero_()
            self.walls = joined(self.walls, early)
        self.inside = joined(inside, self._slivers(inside, inner))

    def _inside(self, cells: Tensor, count: int) -> Sites:
        """Cells that the walls cut get more tries."""
        first = self._kept(self._spread(cells, self._unit[:count]))
        cut = cells[first.cell.bincount(minlength=len(self._half))[cells] < 0.75 * count]
        more = self._kept(self._spread(cut, self._unit[: 4 * count]))
        found = more.cell.bincount(minlength=len(self._half))
        rank = torch.arange(len(more.cell), device="cpu") - (found.cumsum(0) - found)[more.cell]
        more = more._replace(share=more.share * (found / count).clamp_min(1)[more.cell])
        return joined(first.take(~torch.isin(first.cell, cut)), more.take(rank < count))

    def _slivers(self, inside: Sites, count: int) -> Sites:
        """States just within the walls of cells that have too few others."""
        few = inside.cell.bincount(minlength=len(self._half)) < count // 2
        walls = self.walls.take(few[self.walls.cell])
        depth = self._depth(walls).clamp_max(self._scaled.thickness) * walls.normal
        parts = (walls._replace(state=walls.state - share * depth) for share in (0.01, 0.05, 0.2))
        found = self._kept(joined(*parts))
        return found._replace(share=0.03 * found.share, normal=0 * found.normal)

    def _faces(self, cells: Tensor) -> Sites:
        cell, plane = self._partition.faces()
        cell, plane = (values[torch.isin(cell, cells)] for values in (cell, plane))
        sites = self._spread(cell, self._unit[: self._on_face])
        plane = plane.repeat_interleave(self._on_face, 0)
        normal = plane[:, :-1]
        way = normal * self._half[sites.cell].square()
        gap = (plane[:, -1] - (sites.state * normal).sum(1)) / (way * normal).sum(1)
        return sites._replace(state=sites.state + gap[:, None] * way, normal=normal)

    def _walls(self, cells: Tensor, faces: Sites) -> Sites:
        """Project many states onto the walls, and keep one for each patch of a grid."""
        frame, domain, probes = self._frame, self._domain, self._scaled.walls.probes[:4096]
        radius = frame.position(self._half).norm(dim=1)
        near = domain.distance(frame.position(self._middle)) > -1.001 * radius
        owner = self._partition(probes)
        known = Sites(probes, owner, 0 * probes[:, 0], 0 * probes).take(torch.isin(owner, cells))
        inner = self._spread(cells[near[cells]], self._unit[: 4 * self._on_face])
        # A wall often reaches furthest at a corner of the box.
        signs = self._unit.new_tensor([-0.99, 0.99]).expand(self._unit.shape[1], 2)
        corners = self._spread(
            cells[near[cells]], torch.cartesian_prod(*signs).view(-1, len(signs))
        )
        state, cell, _, _ = joined(corners, inner, faces.take(near[faces.cell]), known)
        if not len(state):
            return known
        low, high = self._partition.boxes[cell].unbind(1)
        state = frame.moved(state, domain.project(frame.position(state)).point)
        # One that has left its box gets a second try, from just inside.
        start = state.clamp(low.lerp(high, 1e-3), high.lerp(low, 1e-3))
        point, normal = domain.project(frame.position(start))
        state, normal = frame.moved(start, point), pad(normal, (0, int(self._scaled.timed)))

        unit = (state - self._middle[cell]) / self._half[cell]
        facing = normal * self._half[cell]
        axis = facing.abs().argmax(1, keepdim=True)
        grid = ((unit + 1) / 2 * self._across).long().clamp(0, self._across - 1)
        grid.scatter_(1, axis, grid.gather(1, axis) * 2 // self._across)
        key = (cell * unit.shape[1] + axis[:, 0]) * 2 + (facing.gather(1, axis)[:, 0] > 0)
        for column in grid.T:
            key = key * self._across + column
        rows = (unit.abs().amax(1) < 1.001).nonzero()[:, 0]
        keys, order = key[rows].sort(stable=True)
        rows = rows[order[keys.diff(prepend=keys[:1] - 1) != 0]]
        sites = Sites(state, cell, torch.full_like(unit[:, 0], 1 / self._on_face), normal).take(
            rows
        )
        return sites.take((self._partition(sites.state) == sites.cell) & self._is_flat(sites))

    def _is_flat(self, sites: Sites) -> Tensor:
        """[N] false on a corner or an edge, where there is no normal for a flux to follow."""
        if not self._scaled.walls.reflects or not len(sites.state):
            return sites.share > 0
        x, normal = (self._frame.position(values) for values in (sites.state, sites.normal))
        size = 1e-3 * self._frame.position(self._half[sites.cell]).amin(1, keepdim=True)
        aside = self._frame.position(self._unit[:1]) - normal * 1.5
        flat = [
            (self._domain.project(x + size * way).normal * normal).sum(1) > 0.97
            for way in (aside, -3 * normal - aside)
        ]
        return flat[0] & flat[1]

    def _depth(self, sites: Sites) -> Tensor:
        """[N, 1] each cell's half-width along the site's normal."""
        return 1 / (sites.normal / self._half[sites.cell]).norm(dim=1, keepdim=True)

    def _spread(self, cells: Tensor, unit: Tensor) -> Sites:
        state = (self._middle[cells, None] + self._half[cells, None] * unit).flatten(0, 1)
        share = torch.full_like(state[:, 0], 1 / len(unit))
        return Sites(state, cells.repeat_interleave(len(unit)), share, torch.zeros_like(state))

    def _kept(self, sites: Sites) -> Sites:
        return sites.take(self._holds(sites.state, sites.cell))

    def _holds(self, state: Tensor, cell: Tensor) -> Tensor:
        return self._within(state) & (self._partition(state) == cell)

    def _within(self, state: Tensor) -> Tensor:
        x, frame = self._frame.position(state), self._frame
        bounded = ((state - frame.middle).abs() < frame.reach).all(1)
        return bounded & (self._domain.distance(x) < 0) if len(x) else bounded
