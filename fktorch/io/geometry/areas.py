"""Areas of the plane that may overlap, as cross-sections of manifold3d."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from manifold3d import CrossSection, JoinType, OpType

from fktorch.errors import InputError
from fktorch.geometry.planar.polygon import Polygon

#: Gaps and slivers narrower than this share of the whole come from rounded coordinates.
_CRACK = 4e-5

Area = Any


def filled(loops: Iterable[np.ndarray], even_odd: bool = True) -> Area:
    """What the `loops` [n, 2] enclose, by the even-odd rule or else the nonzero one."""
    loops = [np.array(loop, np.float64, order="C") for loop in loops if len(loop) > 2]
    if not all((np.abs(loop) < 1e150).all() for loop in loops):
        raise InputError("the outline has a coordinate that is not finite; correct it")
    if not loops:
        return CrossSection()
    return CrossSection.even_odd(loops) if even_odd else CrossSection.non_zero(loops)


def union(areas: Iterable[Area]) -> Area:
    return CrossSection.batch_boolean(list(areas), OpType.Add)


def size_of(area: Area) -> float:
    return (
        0.0 if area.is_empty() else float(np.ptp(np.reshape(area.bounds(), (2, 2)), axis=0).max())
    )


def differ(one: Area, other: Area) -> bool:
    """Whether they do by more than slivers. The smallest hole can change a solution."""
    apart = (one - other) + (other - one)
    return not apart.offset(-_CRACK * max(size_of(one), size_of(other)), JoinType.Miter).is_empty()


def hull(points: Iterable[np.ndarray]) -> Area:
    every = np.concatenate([np.empty((0, 2)), *points])
    return CrossSection.hull_points(every) if len(every) > 2 else CrossSection()


def without_cracks(area: Area) -> Area:
    """With the gaps closed that rounding leaves between shapes that were meant to meet."""
    crack = _CRACK * size_of(area)
    closed = area.offset(crack, JoinType.Miter, 4).offset(-crack, JoinType.Miter, 4)
    # Offsets round every coordinate, so they are kept only if a crack has gone.
    gone = _perimeter(closed.to_polygons()) < _perimeter(area.to_polygons()) - 100 * crack
    return closed if gone else area


def as_polygon(area: Area) -> Polygon:
    """The domain, without specks."""
    crack = _CRACK * size_of(area)
    for tolerance in (1e-7, 1e-4, 1e-2):
        loops = map(np.array, area.simplify(tolerance * crack).to_polygons())
        wide = [loop for loop in loops if abs(_area(loop)) > crack / 4 * _perimeter([loop])]
        if not wide:
            raise InputError("the shapes enclose nothing; draw a closed outline")
        try:
            return Polygon.from_loops(wide)
        except InputError as error:  # Rounding can leave two edges on each other.
            failure = error
    raise failure


def _area(loop: np.ndarray) -> float:
    x, y = (loop - loop[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _perimeter(loops: Iterable[np.ndarray]) -> float:
    return sum(float(np.hypot(*(loop - np.roll(loop, 1, 0)).T).sum()) for loop in loops)
