"""A spatial index for segments: a tree of capsules around runs of consecutive ones.

A capsule hugs a smooth run to second order in its length, where a box does only to first. So a
query keeps a few nodes on each level however far it is from the boundary.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

BRANCHES = 8
_TOP = 32  # the most nodes on the top level, which every point is tested against
_BATCH = 2**16  # distances worked out at once: few enough to stay in the cache
_FAR = 1e150


class Capsules(NamedTuple):
    """One level: the points within `radius` of the axes `middle ± half * direction`, each [K]."""

    middle: ndarray
    direction: ndarray
    half: ndarray
    radius: ndarray
    #: Every point of the axis is this close to one of the node's segments.
    reach: ndarray


def build_levels(start: ndarray, end: ndarray) -> list[Capsules]:
    """The levels from the top down to the segments (complex [M]) themselves."""
    levels = [_capsules(start, end, np.zeros(len(start)), np.zeros(len(start), bool))]
    gap, run = np.append(end[:-1] != start[1:], False), 1
    while len(levels[0].half) > _TOP:
        run *= BRANCHES
        points = grouped(np.stack([start, end], 1).ravel(), 2 * run)
        rows = np.arange(len(points))
        one = points[rows, np.abs(points - points[:, :1]).argmax(1)]
        other = points[rows, np.abs(points - one[:, None]).argmax(1)]
        local = (points - one[:, None]) * np.exp(-1j * np.angle(other - one))[:, None]
        radius = np.abs(local - local.real.clip(0, np.abs(other - one)[:, None])).max(1)
        levels.insert(0, _capsules(one, other, radius, grouped(gap, run)[:, :-1].max(1)))
    return levels


def _capsules(one: ndarray, other: ndarray, radius: ndarray, broken: ndarray) -> Capsules:
    half = np.abs(other - one) / 2
    direction = (other - one) / (2 * half)
    return Capsules((one + other) / 2, direction, half, radius, np.where(broken, half, radius))


def grouped(values: ndarray, size: int) -> ndarray:
    """[ceil(M / size), size]: `values` [M] in rows, the last filled up with its last value."""
    return np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)


def descend(
    pairs: tuple[ndarray, ndarray],
    children: tuple[ndarray, ndarray],
    keep: Callable[[int, ndarray, ndarray], ndarray],
    depth: int,
    level: int = 0,
) -> Iterator[tuple[ndarray, ndarray]]:
    """Walk pairs of nodes down `depth` levels, in batches, and yield the pairs of leaves.

    `keep(level, i, j)` says which pairs to follow. `children` holds the offsets of a pair's
    children; if those of the first are all 0, it is a query that stays as it is.
    """
    kept = keep(level, *pairs)
    i, j = pairs[0][kept], pairs[1][kept]
    if level == depth - 1:
        yield i, j
        return
    step = _BATCH // len(children[0])
    for at in range(0, len(i), step):
        first = i[at : at + step, None] * (children[0].max() + 1) + children[0]
        second = j[at : at + step, None] * BRANCHES + children[1]
        yield from descend((first.ravel(), second.ravel()), children, keep, depth, level + 1)


def close_pairs(start: ndarray, end: ndarray, gap: float) -> Iterator[tuple[ndarray, ndarray]]:
    """Batches of indices i < j, among which are all pairs of segments within `gap`."""
    levels = build_levels(start, end)

    def keep(level: int, i: ndarray, j: ndarray) -> ndarray:
        middle, direction, half, radius, _ = levels[level]
        kept = (i <= j - (level == len(levels) - 1)) & (j < len(half))
        i, j = i[kept], j[kept]
        offset, turn = middle[j] - middle[i], direction[j] * direction[i].conj()
        margin, close = radius[i] + radius[j] + gap, np.ones(len(i), bool)
        for own, other in ((i, j), (j, i)):  # look for a separating axis
            local = offset * direction[own].conj()
            close &= np.abs(local.imag) <= margin + half[other] * np.abs(turn.imag)
            close &= np.abs(local.real) <= margin + half[own] + half[other] * np.abs(turn.real)
        kept[kept] = close
        return kept

    top = len(levels[0].half)
    children = np.divmod(np.arange(BRANCHES**2), BRANCHES)
    return descend(np.divmod(np.arange(top**2), top), children, keep, len(levels))


class SegmentTree:
    """Finds the nearest of M segments (complex [M], near the origin) to each point."""

    def __init__(self, start: ndarray, end: ndarray, device: torch.device) -> None:
        tables = [_table(level).to(device) for level in build_levels(start, end)]
        self._top, self._leaves = tables[0][:, :, None], tables[-1][:, :, None]
        self._levels = []
        for table in tables[1:]:
            filler = table.new_zeros(len(table), -table.shape[1] % BRANCHES)
            filler[3] = _FAR
            self._levels.append(torch.cat([table, filler], 1).view(len(table), -1, BRANCHES))

    def nearest(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance [N] to the nearest segment, and its index [N]."""
        if len(x) * self._leaves.shape[1] <= _BATCH // 2:
            return _squared(self._leaves[:5], x, y).min(0)
        step = min(4 * _BATCH // self._top.shape[1], _BATCH // 4)
        found = [self._search(*batch) for batch in zip(x.split(step), y.split(step), strict=True)]
        return torch.cat([part[0] for part in found]), torch.cat([part[1] for part in found])

    def _search(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        squared = _squared(self._top[:5], x, y)
        if not self._levels:
            return squared.min(0)
        axis = squared.sqrt_()
        bound = (axis + self._top[6]).amin(0)
        point, node = (axis.sub_(self._top[5]) <= bound).T.nonzero().unbind(1)
        best, index = torch.full_like(x, torch.inf), torch.zeros_like(x, dtype=torch.long)
        # Depth first and in batches: from the centre of a circle, every segment is a candidate.
        stack, step = [(0, point, node)], 2 * _BATCH // BRANCHES
        while stack:
            level, point, node = stack.pop()
            if len(point) > step:
                batches = zip(point.split(step), node.split(step), strict=True)
                stack += [(level, *batch) for batch in batches]
                continue
            last = level == len(self._levels) - 1
            fields = self._levels[level][: 5 if last else 7]
            rows = [field.index_select(0, node) for field in fields]
            at = x.index_select(0, point)[:, None], y.index_select(0, point)[:, None]
            squared = _squared(rows[:5], *at)
            if last:
                least, child = squared.min(1)
                best.scatter_reduce_(0, point, least, "amin")
                won = (least == best.index_select(0, point)).nonzero()[:, 0]
                winner = child.add_(node, alpha=BRANCHES)[won]
                index.scatter_reduce_(0, point[won], winner, "amax", include_self=False)
                continue
            axis = squared.sqrt_()
            bound.scatter_reduce_(0, point, rows[6].add_(axis).amin(1), "amin")
            close = axis.sub_(rows[5]) <= bound.index_select(0, point)[:, None]
            row, child = close.nonzero().unbind(1)
            node = child.add(node.index_select(0, row), alpha=BRANCHES)
            stack.append((level + 1, point.index_select(0, row), node))
        return best, index


def _table(level: Capsules) -> Tensor:
    """[7, K]: the axis's direction, its middle in its own frame, half length, radius and reach."""
    local = level.middle * level.direction.conj()
    # Rounding must never prune the node that holds the nearest segment.
    slack = 1e-13 * (np.abs(level.middle) + level.half).max()
    fields = [level.direction.real, level.direction.imag, -local.real, -local.imag, level.half]
    return torch.from_numpy(np.stack([*fields, level.radius + slack, level.reach + slack]))


def _squared(table: Tensor | list[Tensor], x: Tensor, y: Tensor) -> Tensor:
    cos, sin, along, across, half = table
    along = torch.addcmul(along, cos, x).addcmul_(sin, y).abs_().sub_(half).clamp_min_(0)
    across = torch.addcmul(across, cos, y).addcmul_(sin, x, value=-1)
    return along.mul_(along).addcmul_(across, across)
