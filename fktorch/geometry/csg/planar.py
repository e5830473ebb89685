"""The exact outline of a combination in 2-D."""

import numpy as np
from numpy import ndarray

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination, clipped, window
from fktorch.geometry.domain import Domain
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.crossings import arc_cuts, coincident, cut, segment_cuts
from fktorch.geometry.planar.curves import Curves, Tangled, curves_of, from_complex, joined, link
from fktorch.geometry.vectors import format_point, tolerance_of


def trimmed_outline(whole: Combination) -> Outline | None:
    """The outline, or None if `whole` is not 2-D, is unbounded, or has a part without one.

    All the parts' outlines are cut where they meet. A piece stays if the combination lies on
    exactly one side of it.
    """
    if whole.dim != 2:
        return None
    leaves = whole.leaves(lambda part: part.outline() is None)
    frame = window(whole.low, whole.high, leaves)
    shapes = [clipped(leaf, frame) if isinstance(leaf, Box) else leaf for leaf in leaves]
    groups, owners, tolerance = [], [], 0.0
    for number, shape in enumerate(shapes):
        if shape is None:
            continue
        outline = shape.outline()
        if outline is None:
            return None
        groups.append(curves_of(outline))
        owners.append(np.full(len(outline), number))
        tolerance = max(tolerance, tolerance_of(shape.low, shape.high))
    curves = joined(groups)
    cuts = [*segment_cuts(curves, tolerance), *arc_cuts(curves, tolerance)]
    curves, source = cut(curves, cuts, tolerance)
    owner, first = np.concatenate(owners)[source], coincident(curves, tolerance)

    sides, middle = {}, curves.middle()
    along = _same_way(curves, curves.take(first))
    for number, (leaf, shape) in enumerate(zip(leaves, shapes, strict=True)):
        # Whether the leaf lies to the left (row 0) and to the right (row 1) of each piece.
        held, own = np.zeros((2, len(first)), bool), owner == number
        if shape is not None:
            held[:, ~own] = _inside(shape, middle[~own])
            held[:, first[own]] = along[own], ~along[own]
        sides[leaf] = held, ~held
    left, right = whole.fold(sides, np.logical_or.reduce, np.logical_and.reduce)[0]
    kept = (left != right) & (first == np.arange(len(first)))
    if not kept.any():
        raise whole.empty()
    curves = curves.reversed(right).take(kept)
    if not whole.bounded and (frame.distance(from_complex(curves.start)) > -4 * tolerance).any():
        return None
    try:
        return link(curves)
    except Tangled as tangle:
        place = format_point(from_complex(tangle.places)[0])
        raise InputError(
            f"the parts of the {whole.kind} nearly coincide at {place}, "
            "too closely to tell how they meet; make them match exactly, or overlap clearly"
        ) from None


def _same_way(one: Curves, other: Curves) -> ndarray:
    """Whether pieces with the same path run in the same direction."""
    return np.where(one.start == one.end, one.sweep * other.sweep > 0, one.start == other.start)


def _inside(shape: Domain, places: ndarray) -> ndarray:
    x = from_complex(places)
    near = ((x >= shape.low) & (x <= shape.high)).all(1)
    near[near.clone()] = shape.distance(x[near]) < 0
    return near.numpy()
