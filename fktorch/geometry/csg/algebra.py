"""Write a combination and its outside as unions of cells, none of which is a mere seam.

A cell is a box cut down by conditions, each to be inside or outside an atom: a ball, or a part
that cannot be taken apart. The depth of a point is its distance from the cells of the outside.
Where two parts touch, the outside has a cell with no volume; dropping it removes the false wall.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fktorch.descriptions import holds_code, same
from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain

MAX_CELLS = 2_000
_MAX_ENTRIES = 40_000_000


class Cell(NamedTuple):
    """The points of the box [low, high] where `sign * atom.distance` ≤ 0 for every condition."""

    low: Tensor
    high: Tensor
    conditions: list[tuple[Domain, int]]


def cells_of(whole: Combination, leaves: list[Domain], tolerance: float) -> list[list[Cell]]:
    """The cells of the inside, and those of the outside. Walls within `tolerance` are one."""
    algebra = _Algebra(leaves, tolerance)
    of_leaves = {leaf: algebra.sides(leaf) for leaf in leaves}
    sides = whole.fold(of_leaves, algebra.any_of, algebra.all_of)
    return [[algebra.cell(row) for row in side] for side in sides]


class _Algebra:
    """Sets as arrays of cells. A row is low [d], -high [d], and flags for in [K] and out [K].

    So the intersection of two cells is their maximum, and a cell within another is no less.
    """

    def __init__(self, leaves: list[Domain], tolerance: float) -> None:
        self._dim, self._tolerance = leaves[0].dim, tolerance
        self._atoms: list[Domain] = []
        self._index: dict[Domain, int] = {}
        self._rings = {leaf: _ring(leaf) for leaf in leaves}
        shapes = [shape for ring in self._rings.values() for shape in ring]
        boxes = [shape for shape in shapes if isinstance(shape, Box)]
        self._walls = np.sort([end.numpy() for box in boxes for end in (box.low, box.high)], 0)
        for shape in shapes:
            if not isinstance(shape, Box):
                twins = (k for k, atom in enumerate(self._atoms) if _same(shape, atom, tolerance))
                self._index[shape] = next(twins, len(self._atoms))
                if self._index[shape] == len(self._atoms):
                    self._atoms.append(shape)
        count, shape_of = len(self._atoms), (-1, self._dim)
        self._low = np.array([atom.low.numpy() for atom in self._atoms]).reshape(shape_of)
        self._high = np.array([atom.high.numpy() for atom in self._atoms]).reshape(shape_of)
        self._center = (self._low + self._high) / 2
        self._radius = np.array([a.radius if isinstance(a, Ball) else np.nan for a in self._atoms])
        self._everything = np.append(np.full(2 * self._dim, -np.inf), np.zeros(2 * count))
        # Which pairs of conditions leave no volume. Comparisons with NaN, for other atoms, fail.
        apart = np.array([np.linalg.norm(self._center - c, axis=1) for c in self._center])
        apart, radius = apart.reshape(count, count), self._radius[:, None]
        self._disjoint = apart >= radius + radius.T - tolerance
        self._nested = (apart + radius <= radius.T + tolerance) | np.eye(count, dtype=bool)

    def sides(self, leaf: Domain) -> tuple[ndarray, ndarray]:
        (inside, outside), *hollow = map(self._sides, self._rings[leaf])
        for within, beyond in hollow:
            inside, outside = self.all_of([inside, beyond]), self.any_of([outside, within])
        return inside, outside

    def any_of(self, sets: list[ndarray]) -> ndarray:
        return _largest(np.concatenate(sets))

    def all_of(self, sets: list[ndarray]) -> ndarray:
        return reduce(self._both, sets)

    def cell(self, row: ndarray) -> Cell:
        low, high, inside, outside = self._fields(row)
        conditions = [(self._atoms[k], 1) for k in np.flatnonzero(inside)]
        conditions += [(self._atoms[k], -1) for k in np.flatnonzero(outside)]
        return Cell(torch.from_numpy(low), torch.from_numpy(high), conditions)

    def _fields(self, rows: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        cuts = np.cumsum([self._dim, self._dim, len(self._atoms)])
        low, minus_high, inside, outside = np.split(rows, cuts, -1)
        return low, -minus_high, inside, outside

    def _sides(self, shape: Domain) -> tuple[ndarray, ndarray]:
        dim, inside = self._dim, self._everything[None].copy()
        if not isinstance(shape, Box):
            outside, flag = inside.copy(), 2 * dim + self._index[shape]
            inside[0, flag] = outside[0, flag + len(self._atoms)] = 1
            return inside, outside
        inside[0, : 2 * dim] = np.append(self._snapped(shape.low), -self._snapped(shape.high))
        walls = np.flatnonzero(np.isfinite(inside[0, : 2 * dim]))
        _check_size(len(walls) <= MAX_CELLS)
        outside = np.tile(self._everything, (len(walls), 1))
        outside[np.arange(len(walls)), (walls + dim) % (2 * dim)] = -inside[0, walls]
        return self._pruned(inside), outside

    def _snapped(self, corner: Tensor) -> ndarray:
        first = (self._walls >= corner.numpy() - self._tolerance).argmax(0)
        return self._walls[first, np.arange(self._dim)]

    def _both(self, one: ndarray, other: ndarray) -> ndarray:
        _check_size(len(one) * other.size <= _MAX_ENTRIES)
        rows = np.maximum(one[:, None], other).reshape(-1, len(self._everything))
        return _largest(self._pruned(rows))

    def _pruned(self, rows: ndarray) -> ndarray:
        """Without the cells that have no volume, and the conditions that cut nothing off."""
        low, high, inside, outside = self._fields(rows)
        kept, tolerance = (high > low).all(1), self._tolerance
        for k in np.flatnonzero((inside + outside).any(0)):
            held, center = inside[:, k] > 0, self._center[k]
            gap = np.linalg.norm(center.clip(low, high) - center, axis=1)
            reach = np.linalg.norm(np.maximum(center - low, high - center), axis=1)
            apart = (self._low[k] >= high - tolerance) | (self._high[k] <= low + tolerance)
            misses = apart.any(1) | (gap >= self._radius[k] - tolerance)
            covers = reach <= self._radius[k] + tolerance
            clash = inside[:, self._disjoint[k]].any(1) | outside[:, self._nested[k]].any(1)
            kept &= ~(held & (misses | clash)) & ~((outside[:, k] > 0) & covers)
            inside[covers, k], outside[misses, k] = 0, 0
        return rows[kept]


def _largest(rows: ndarray) -> ndarray:
    """The cells that lie within no other."""
    rows, kept = rows[np.lexsort(rows.T)], []
    while len(rows):
        kept.append(rows[:1].copy())
        rows = rows[(rows < rows[0]).any(1)]
        _check_size(len(kept) <= MAX_CELLS)
    return np.concatenate([*kept, rows])


def _check_size(fits: bool) -> None:
    if not fits:
        raise InputError(
            f"the combination is too intricate: it splits into more than {MAX_CELLS} cells; "
            "use fewer parts, or a mesh"
        )


def _ring(leaf: Domain) -> list[Domain]:
    """The leaf as one shape, or as one shape less another. On a line, a ball is a box."""
    if not isinstance(leaf, Ball | Shell):
        return [leaf]
    balls: list[Domain] = [Ball(leaf.center, r) for r in (leaf.outer, leaf.inner) if r]
    return balls if leaf.dim > 1 else [Box(ball.low, ball.high) for ball in balls]


def _same(one: Domain, other: Domain, tolerance: float) -> bool:
    if isinstance(one, Ball) and isinstance(other, Ball):
        close = abs(one.radius - other.radius) <= tolerance
        return close and np.abs(one.center.numpy() - other.center.numpy()).max() <= tolerance
    if not one.low.equal(other.low):
        return False
    # Some values of a callable do not prove that it is the same.
    described = one.describe()
    return not holds_code(described) and same(described, other.describe())
