"""Polygons, with holes and in several parts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy import ndarray

from fktorch.errors import InputError
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.capsules import BRANCHES, descend, grouped
from fktorch.geometry.planar.crossings import coincident, cut, segment_cuts
from fktorch.geometry.planar.curves import (
    Curves,
    Tangled,
    from_complex,
    link,
    segments,
    signed_areas,
)
from fktorch.geometry.planar.region import Region
from fktorch.geometry.vectors import as_array, format_point, tolerance_of

MAX_EDGES = 1_000_000
_MAX_COUNTED = 1000


class Polygon(Region):
    """The inside of the closed line through `vertices` [n, 2], less the inside of each of `holes`.

    Loops may run either way, repeat vertices and touch at points, but not cross.
    """

    def __init__(self, vertices: Any, holes: Iterable[Any] = ()) -> None:
        holes = _as_list("holes", () if holes is None else holes)
        names = ["vertices", *(f"hole {number + 1}" for number in range(len(holes)))]
        loops = [_as_loop(*named) for named in zip(names, [vertices, *holes], strict=True)]
        outline, depth = _trace(loops, names)
        if depth[0] or (depth[1:] != 1).any():
            hole = 1 + int((depth[1:] != 1).argmax())
            where = "inside another hole" if depth[hole] else "outside the polygon"
            raise InputError(
                f"{names[hole]} lies {where}, at {_place(loops[hole][0])}; "
                "for several parts, use a union"
            )
        points = [from_complex(loop) for loop in loops]
        super().__init__(outline, {"polygon": {"vertices": points[0], "holes": points[1:]}})

    @classmethod
    def from_loops(cls, loops: Iterable[Any]) -> "Polygon":
        """The points inside an odd number of the closed `loops`, each [n, 2]."""
        loops = _as_list("loops", loops)
        if not loops:
            raise InputError("the domain is empty: it has no loops")
        names = [f"loop {number + 1}" for number in range(len(loops))]
        loops = [_as_loop(*named) for named in zip(names, loops, strict=True)]
        polygon = cls.__new__(cls)
        description = {"loops": {"loops": [from_complex(loop) for loop in loops]}}
        Region.__init__(polygon, _trace(loops, names)[0], description)
        return polygon


def _as_list(name: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list, of which each item is a list of [x, y] points")
    return list(value)


def _as_loop(name: str, value: Any) -> ndarray:
    """[n] complex vertices."""
    try:
        array = as_array(value)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise InputError(f"{name} must be a list of [x, y] points")
    if not np.isfinite(array).all():
        row = int(np.isfinite(array).all(1).argmin())
        raise InputError(f"{name}: point {row + 1} must be finite, not {array[row].tolist()}")
    return array[:, 0] + 1j * array[:, 1]


def _trace(loops: list[ndarray], names: list[str]) -> tuple[Outline, ndarray]:
    """The checked outline, and how many other loops lie around each loop [L]."""
    count = sum(map(len, loops))
    if count > MAX_EDGES:
        raise InputError(f"the polygon has {count} edges and the limit is {MAX_EDGES}; simplify it")
    tolerance = tolerance_of(*from_complex(np.concatenate(loops)).aminmax(dim=0))
    loops = [_mended(*named, tolerance) for named in zip(names, loops, strict=True)]
    order = _nearby_first(np.array([loop[0] for loop in loops]))
    sizes = np.array([len(loop) for loop in loops])[order]
    start = np.concatenate([loops[index] for index in order])
    following = np.arange(1, len(start) + 1)
    following[sizes.cumsum() - 1] -= sizes
    edges, source = _untangled(segments(start, start[following]), tolerance)
    loop = np.repeat(np.arange(len(sizes)), sizes)[source]
    depth = _depths(edges, loop)
    backwards = (signed_areas(edges, loop) < 0) != (depth % 2 == 1)
    try:
        return link(edges.reversed(backwards[loop])), depth[np.argsort(order)]
    except Tangled as tangle:
        raise _refusal("crosses", tangle.places) from None


def _mended(name: str, loop: ndarray, tolerance: float) -> ndarray:
    """The loop without repeated vertices, and once round if it was given twice."""
    loop = loop[np.abs(loop - np.concatenate([loop[1:], loop[:1]])) > 4 * tolerance]
    if np.array_equal(loop[: len(loop) // 2], loop[len(loop) // 2 :]):
        loop = loop[: len(loop) // 2]
    if len(loop) < 3:
        raise InputError(f"{name} must have at least 3 different points, to enclose an area")
    return loop


def _nearby_first(points: ndarray) -> ndarray:
    """An order [L] along a Hilbert curve, since the index groups consecutive edges."""
    x, y = points.real - points.real.min(), points.imag - points.imag.min()
    x, y = ((v / (max(x.max(), y.max()) or 1) * 65535).astype(np.int64) for v in (x, y))
    key = np.zeros_like(x)
    for bit in range(15, -1, -1):
        right, up = x >> bit & 1, y >> bit & 1
        key = 4 * key + (3 * right ^ up)
        x, y = np.where(up, x, np.where(right, ~y, y)), np.where(up, y, np.where(right, ~x, x))
    key[0] = -1  # the outer loop, where there is one, stays first
    return np.argsort(key, kind="stable")


def _untangled(edges: Curves, tolerance: float) -> tuple[Curves, ndarray]:
    """Edges that meet only at their ends, and the source of each."""
    cuts, crossings, touches = [], 0, 0
    for batch in segment_cuts(edges, tolerance):
        cuts.append(batch)
        crossings, touches = crossings + len(batch.crossings), touches + len(batch.piece)
        if crossings > _MAX_COUNTED:
            break
        if touches > 4 * len(edges.start) + _MAX_COUNTED and not crossings:
            raise _refusal("runs along", batch.place, "at least ")
    if crossings:
        places = np.concatenate([batch.crossings for batch in cuts])
        raise _refusal("crosses", places, "at least " if crossings > _MAX_COUNTED else "")
    edges, source = cut(edges, cuts, tolerance)
    repeated = coincident(edges, tolerance) != np.arange(len(source))
    if repeated.any():
        raise _refusal("runs along", edges.middle()[repeated])
    return edges, source


def _depths(edges: Curves, loop: ndarray) -> ndarray:
    """[L] how many other loops lie around each, from a ray sent right from one of its edges."""
    first = np.unique(loop, return_index=True)[1]
    origin, start, end = edges.middle()[first], edges.start, edges.end
    # An edge matters to the rays level with it that start between its loop's left side and itself.
    left = np.minimum.reduceat(start.real, first)[loop]
    right = np.maximum(start.real, end.real)
    bottom, top = np.minimum(start.imag, end.imag), np.maximum(start.imag, end.imag)
    levels = [[-left, right, -bottom, top]]
    while len(levels[0][0]) > 1:
        levels.insert(0, [grouped(side, BRANCHES).max(1) for side in levels[0]])

    def keep(level: int, ray: ndarray, node: ndarray) -> ndarray:
        exists = node < len(levels[level][0])
        left, right, bottom, top = (side[node * exists] for side in levels[level])
        x, y = origin.real[ray], origin.imag[ray]
        return exists & (-left <= x) & (x <= right) & (-bottom <= y) & (y < top)

    depth, rays = np.zeros(len(first)), np.arange(len(first))
    turn = np.sign(signed_areas(edges, loop))[loop] * np.sign(end.imag - start.imag)
    children = np.zeros(BRANCHES, int), np.arange(BRANCHES)
    for ray, edge in descend((rays, 0 * rays), children, keep, len(levels)):
        chord = end[edge] - start[edge]
        ahead = (chord.conj() * (origin[ray] - start[edge])).imag * chord.imag > 0
        np.add.at(depth, ray, turn[edge] * (ahead & (loop[edge] != ray)))
    return depth.astype(int)


def _refusal(fault: str, places: ndarray, bound: str = "") -> InputError:
    count = f"{bound}{len(places)} places, such as" if len(places) > 1 else "1 place,"
    return InputError(
        f"the polygon's boundary {fault} itself at {count} {_place(places[0])}; "
        "check the order of the vertices there, or join overlapping shapes with a union"
    )


def _place(z: complex) -> str:
    return format_point(from_complex(np.asarray(z)))
