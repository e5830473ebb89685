"""Distances and closest points to a union of cells. Points are float64."""

import math

import torch
from torch import Tensor

from fktorch.geometry.csg.algebra import Cell
from fktorch.geometry.csg.flush import Atom, seen_from
from fktorch.geometry.domain import Projection
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.vectors import length
from fktorch.randomness import directions, make_generator

_BATCH = 2**22
_NEWTON_STEPS = 14


class Cells:
    """One side of a combination. Points within `tolerance` of a condition's wall are on it."""

    def __init__(self, cells: list[Cell], dim: int, tolerance: float) -> None:
        settled = [(cell, _conditions(cell)) for cell in cells]
        self.cells = [cell for cell, conditions in settled if conditions is not None]
        self._conditions = [conditions for _, conditions in settled if conditions is not None]
        self._tolerance = tolerance
        self.exact = not any(self._conditions)
        self._aside = directions(make_generator(0, "aside"), 1, dim)
        self._low = torch.cat([self._aside[:0], *(cell.low[None] for cell in self.cells)])
        self._high = torch.cat([self._aside[:0], *(cell.high[None] for cell in self.cells)])
        # Most cells have at most one wall, and are measured with one subtraction.
        limits = torch.cat([self._low, -self._high], 1)
        self._limit, self._wall = limits.max(1)
        self._boxes = (limits.isfinite().sum(1) > 1).nonzero()[:, 0]
        self._axes = limits[self._boxes].isfinite().view(-1, 2, dim).any(1).any(0).nonzero()[:, 0]
        rows = len(self.cells) + 2 * dim + len({atom for c in self._conditions for atom, _ in c})
        self._step = _BATCH // rows + 1

    def distance(self, x: Tensor, sharp: bool = False) -> Tensor:
        """[N] lower bounds, 0 within a cell. If `sharp`, estimates that are good near a wall."""
        if not self.cells:
            return torch.full_like(x[:, 0], math.inf)
        return torch.cat([self.each(batch, sharp).amin(0) for batch in x.split(self._step)])

    def each(self, x: Tensor, sharp: bool = False) -> Tensor:
        """[C, N] the same, for each cell."""
        columns = torch.cat([x.T, -x.T])
        gaps = (self._limit.to(x)[:, None] - columns[self._wall.to(x.device)]).clamp_min_(0)
        if len(self._boxes):
            low, high = self._low[self._boxes].to(x), self._high[self._boxes].to(x)
            squared = x.new_zeros(len(low), len(x))
            for axis in self._axes.tolist():
                gap = columns[axis].clamp(low[:, axis, None], high[:, axis, None]) - columns[axis]
                squared.addcmul_(gap, gap)
            gaps[self._boxes] = squared.sqrt_()
        values: dict[Atom, Tensor] = {}
        for gap, conditions in zip(gaps, self._conditions, strict=True):
            for atom, sign in conditions:
                if atom not in values:
                    values[atom] = atom.walls(x).amax(1) if sharp else atom.distance(x)
                torch.maximum(gap, sign * values[atom], out=gap)
        return gaps

    def project(self, x: Tensor) -> tuple[Projection, Tensor]:
        """The closest points with normals out of the cells, and where a closer may exist [N]."""
        found = [self._project(batch) for batch in x.split(self._step)]
        point, normal, doubt = map(torch.cat, zip(*found, strict=True))
        return Projection(point, normal), doubt

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        bounds = self.each(x)
        bound, nearest = bounds.min(0)
        point, normal = _onto_box(x, self._low.to(x)[nearest], self._high.to(x)[nearest])
        best, missed = length(point - x), torch.full_like(bound, math.inf)
        if self.exact:
            return point, normal, missed < best
        # Most points are settled already, by the box of their nearest cell.
        settled = (best > 0) & (self.each(point).gather(0, nearest[None])[0] == 0)
        point[~settled], best[~settled] = math.inf, math.inf
        for _ in self.cells:
            bound, nearest = bounds.min(0)
            rows = (bound < best - self._tolerance).nonzero()[:, 0]
            if not len(rows):
                break
            bounds[nearest[rows], rows] = math.inf
            for cell in nearest[rows].unique().tolist():
                own = rows[nearest[rows] == cell]
                there, unit, found = self._onto(cell, x[own])
                if not found.all():  # on an axis of symmetry, two walls pull in opposite ways
                    aside = (x[own] + bound[own, None] / 3 * self._aside.to(x))[~found]
                    again = (~found).nonzero()[:, 0]
                    there[again], unit[again], found[again] = self._onto(cell, aside)
                away = torch.where(found, length(there - x[own]), math.inf)
                missed[own[~found]] = missed.minimum(bound)[own[~found]]
                closer = away < best[own]
                own = own[closer]
                point[own], normal[own], best[own] = there[closer], unit[closer], away[closer]
        return point, normal, missed < best - self._tolerance

    def _onto(self, cell: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Points [N, d] on one cell's boundary, normals out of it, and which were found [N].

        The walls that a point violates are taken on one by one, worst first, and Newton's method
        keeps it on all of those taken on. With a single wall that is the closest point.
        """
        low, high = self._low[cell].to(x), self._high[cell].to(x)
        conditions = self._conditions[cell]
        point, normal = _onto_box(x, low, high)
        found, dim = torch.ones_like(x[:, 0], dtype=torch.bool), x.shape[1]
        gap = torch.maximum(low - x, x - high).amax(1)
        if not conditions:
            return point, normal, found
        values = torch.stack([sign * atom.distance(x) for atom, sign in conditions], 1)
        worst, first = values.max(1)
        curved = worst > torch.where(gap > 0, length(point - x), gap)
        active = torch.zeros_like(values, dtype=torch.bool)
        active.scatter_(1, first[:, None], curved[:, None])
        point = torch.where(curved[:, None], x, point)
        free, rows = point == x, torch.arange(len(x), device=x.device)
        for _ in range(_NEWTON_STEPS):
            here, used = point[rows], active[rows].any(0).nonzero()[:, 0].tolist()
            units = x.new_zeros(len(rows), len(used), dim)
            errors = x.new_zeros(len(rows), len(used))
            for column, index in enumerate(used):
                (atom, sign), on = conditions[index], active[rows, index]
                foot, unit = atom.project(here[on])
                units[on, column] = sign * unit
                errors[on, column] = sign * ((here[on] - foot) * unit).sum(1)
                leads = (curved & (first == index))[rows[on]]
                normal[rows[on][leads]] = sign * unit[leads]
            if used:
                here = here - _least_step(units * free[rows, None], errors)
            point[rows] = within = here.clamp(low, high)
            free[rows] &= within == here
            values = torch.stack([sign * atom.distance(within) for atom, sign in conditions], 1)
            worst, index = torch.where(active[rows], values.abs(), values).max(1)
            going = ~(worst <= self._tolerance)
            rows = rows[going]
            active[rows, index[going]] = True
            if not len(rows):
                break
        found[rows] = False
        return point, normal, found


def _onto_box(x: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The closest points [N, d] in a box, and the normals of the walls that x is furthest past."""
    wall, dim = torch.cat([low - x, x - high], 1).argmax(1, keepdim=True), x.shape[1]
    normal = torch.zeros_like(x).scatter_(1, wall % dim, 2 * (wall >= dim).to(x) - 1)
    return x.clamp(low, high), normal


def _least_step(normals: Tensor, errors: Tensor) -> Tensor:
    """[N, d] the shortest step whose products with `normals` [N, M, d] are `errors` [N, M]."""
    gram = normals @ normals.mT
    gram.diagonal(dim1=1, dim2=2).add_(1e-14)
    weights = torch.linalg.solve_ex(gram, errors[:, :, None]).result
    return (weights * normals).sum(1).nan_to_num_(0, 0, 0)


def _conditions(cell: Cell) -> list[tuple[Atom, int]] | None:
    """The cell's conditions with each mesh as its box sees it, or None if one never holds."""
    conditions: list[tuple[Atom, int]] = []
    for shape, sign in cell.conditions:
        atom = seen_from(shape, cell.low, cell.high) if isinstance(shape, Mesh) else shape
        if not isinstance(atom, int):
            conditions.append((atom, sign))
        elif atom == sign:
            return None
    return conditions
