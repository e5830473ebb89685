"""Find where segments and arcs meet, and cut them there. Points are complex numbers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from fktorch.geometry.planar.capsules import close_pairs
from fktorch.geometry.planar.curves import Curves


class Cuts(NamedTuple):
    """Places [K] at which to cut pieces [K], and those of them where two segments cross."""

    piece: ndarray
    place: ndarray
    crossings: ndarray


def segment_cuts(curves: Curves, tolerance: float) -> Iterator[Cuts]:
    """Batches of the places where a segment crosses another, or is touched by the end of one."""
    straight = np.flatnonzero(curves.sweep == 0)
    if not len(straight):
        return
    start, end = curves.start[straight], curves.end[straight]
    length = np.abs(end - start)
    back = (end - start).conj() / length
    for i, j in close_pairs(start, end, 2 * tolerance):
        pieces, places, crossing = [], [], np.ones(len(i), bool)
        for own, other in ((i, j), (j, i)):
            ends = np.stack([start[other], end[other]])
            local = (ends - start[own]) * back[own]
            on_line = np.abs(local.imag) <= tolerance
            touch = on_line & (local.real > tolerance) & (local.real < length[own] - tolerance)
            pieces.append(own[touch.nonzero()[1]])
            places.append(ends[touch])
            crossing &= ~on_line.any(0) & ((local.imag[0] > 0) != (local.imag[1] > 0))
        (before, after), (first, last) = local.imag[:, crossing], ends[:, crossing]
        place = first + (last - first) * (before / (before - after))
        piece = np.concatenate([*pieces, i[crossing], j[crossing]])
        yield Cuts(straight[piece], np.concatenate([*places, place, place]), place)


def arc_cuts(curves: Curves, tolerance: float) -> Iterator[Cuts]:
    """For each arc, the places where it meets other pieces."""
    index = np.arange(len(curves.sweep))
    for arc in np.flatnonzero(curves.sweep):
        center, radius = curves.center[arc], curves.radius[arc]
        lines, arcs = index[curves.sweep == 0], index[(curves.sweep != 0) & (index > arc)]
        chord = curves.end[lines] - curves.start[lines]
        unit = chord / np.abs(chord)
        height = ((curves.start[lines] - center) * unit.conj()).imag
        near = np.abs(height) <= radius + tolerance
        # Two circles meet on a line too, at `reach` from this centre towards the other.
        arcs = arcs[np.abs(curves.center[arcs] - center) > tolerance]
        offset, radii = curves.center[arcs] - center, curves.radius[arcs]
        apart = np.abs(offset)
        reach = (apart + (radius - radii) * (radius + radii) / apart) / 2
        depth = np.minimum(radius + radii - apart, apart - np.abs(radius - radii))

        other = np.concatenate([lines[near], arcs])
        normal = np.concatenate([1j * unit[near], offset / apart])
        height = np.concatenate([height[near], reach])
        depth = np.concatenate([radius - np.abs(height[: near.sum()]), depth])
        # Within the tolerance of tangency there is one contact, not two that rounding sets apart.
        half = np.sqrt(((radius - height) * (radius + height)).clip(0)) * (depth > tolerance)
        place = (center + normal * (height + 1j * np.stack([half, -half]))).ravel()
        other = np.tile(other, 2)
        # Arcs of one circle meet only at their ends.
        same = index[(np.abs(curves.center - center) <= tolerance) & (curves.sweep != 0)]
        place = np.concatenate([place, curves.start[same], curves.end[same]])
        other = np.concatenate([other, same, same])

        own = np.full(len(other), arc)
        gap = np.maximum(*(_locate(curves.take(piece), place)[1] for piece in (own, other)))
        met = gap <= 2 * tolerance
        yield Cuts(np.append(own[met], other[met]), np.tile(place[met], 2), place[:0])


def cut(curves: Curves, cuts: list[Cuts], tolerance: float) -> tuple[Curves, ndarray]:
    """The pieces between the cuts, with close ends made equal, and the source [K] of each."""
    whole = np.arange(len(curves.sweep))
    piece = np.concatenate([whole[:0], *(batch.piece for batch in cuts)])
    place = np.concatenate([curves.start[:0], *(batch.place for batch in cuts)])
    t = np.concatenate([0.0 * whole, _locate(curves.take(piece), place)[0], 0.0 * whole + 1])
    piece = np.concatenate([whole, piece, whole])
    place = _snapped(np.concatenate([curves.start, place, curves.end]), 2 * tolerance)
    order = np.lexsort((t, piece))
    piece, place, t = piece[order], place[order], t[order]
    sweep = curves.sweep[piece[:-1]] * np.diff(t)
    kept = (piece[:-1] == piece[1:]) & ((place[:-1] != place[1:]) | (np.abs(sweep) > math.pi))
    source = piece[:-1][kept]
    ends = place[:-1][kept], place[1:][kept]
    return Curves(*ends, sweep[kept], curves.center[source], curves.radius[source]), source


def coincident(curves: Curves, tolerance: float) -> ndarray:
    """[M] for each piece of `cut`, the first piece that runs along the same path, either way."""
    ends = np.sort(np.stack([curves.start, curves.end]), 0)
    middle = _snapped(curves.middle(), 4 * tolerance)
    order = np.lexsort((middle, *ends))
    keys = np.stack([middle, *ends])[:, order]
    return _first_of_group(order, (keys[:, 1:] != keys[:, :-1]).any(0))


def _snapped(points: ndarray, tolerance: float) -> ndarray:
    """Each point, or the first of those that lie within the tolerance of it."""
    order = np.argsort(points.real)
    column = _first_of_group(order, np.diff(points.real[order]) > tolerance)
    order = np.lexsort((points.imag, column))
    apart = (np.diff(column[order]) != 0) | (np.diff(points.imag[order]) > tolerance)
    return points[_first_of_group(order, apart)]


def _first_of_group(order: ndarray, apart: ndarray) -> ndarray:
    """The least index in each item's group, given a sorting and where it passes to a new group."""
    opens = np.append(True, apart)
    first = np.empty_like(order)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(opens))[opens.cumsum() - 1]
    return first


def _locate(curves: Curves, place: ndarray) -> tuple[ndarray, ndarray]:
    """The fraction along each piece that is closest to its place, and the distance from there."""
    straight = curves.sweep == 0
    chord, spoke = curves.end - curves.start, curves.start - curves.center
    along = ((place - curves.start) / np.where(straight, chord, 1)).real
    turned = np.angle((place - curves.center) * (spoke * np.exp(0.5j * curves.sweep)).conj())
    t = np.where(straight, along, 0.5 + turned / np.where(straight, 1, curves.sweep)).clip(0, 1)
    on_arc = curves.center + spoke * np.exp(1j * t * curves.sweep)
    return t, np.abs(place - np.where(straight, curves.start + t * chord, on_arc))
