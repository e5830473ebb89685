"""Loose segments and arcs, and how they are linked into an outline.

This runs once for a domain, in NumPy, with points as complex numbers.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fktorch.geometry.outline import Outline

# Curves that meet at a smaller angle are tangent, and curvature tells their order.
_TANGENT = 1e-7


class Tangled(Exception):
    """Curves bound no region: at `places`, they cross or come to an end."""

    def __init__(self, places: ndarray) -> None:
        self.places = places


class Curves(NamedTuple):
    """M pieces in any order. The fields [M] mean what they do in `Outline`."""

    start: ndarray
    end: ndarray
    sweep: ndarray
    center: ndarray
    radius: ndarray

    def take(self, index: ndarray) -> "Curves":
        return Curves(*(field[index] for field in self))

    def reversed(self, where: ndarray) -> "Curves":
        start, end = np.where(where, self.end, self.start), np.where(where, self.start, self.end)
        return self._replace(start=start, end=end, sweep=np.where(where, -self.sweep, self.sweep))

    def middle(self) -> ndarray:
        on_arc = self.center + (self.start - self.center) * np.exp(0.5j * self.sweep)
        return np.where(self.sweep == 0, (self.start + self.end) / 2, on_arc)


def as_complex(points: Tensor) -> ndarray:
    """[N] complex numbers from points [N, 2]."""
    array = points.numpy()
    return array[..., 0] + 1j * array[..., 1]


def from_complex(z: ndarray) -> Tensor:
    """Points [N, 2] from complex numbers [N]."""
    return torch.from_numpy(np.stack([z.real, z.imag], -1))


def segments(start: ndarray, end: ndarray) -> Curves:
    """Straight pieces between the points [M]."""
    return Curves(start, end, np.zeros(len(start)), start, np.zeros(len(start)))


def circles(center: Tensor, radii: list[float]) -> Curves:
    """Whole circles about `center` [2]; those with a negative radius run clockwise."""
    centers, radius = np.full(len(radii), as_complex(center)), np.abs(radii)
    return Curves(centers + radius, centers + radius, math.tau * np.sign(radii), centers, radius)


def curves_of(outline: Outline) -> Curves:
    """The pieces of an outline."""
    start, end, center = map(as_complex, (outline.start, outline.end, outline.center))
    return Curves(start, end, outline.sweep.numpy(), center, outline.radius.numpy())


def joined(groups: Iterable[Curves]) -> Curves:
    """All the pieces of all the groups."""
    return Curves(*map(np.concatenate, zip(*groups, strict=True)))


def signed_areas(curves: Curves, loop: ndarray) -> ndarray:
    """[L] the area within each loop, negative if it runs clockwise."""
    origin = curves.start[np.unique(loop, return_index=True)[1]][loop]
    triangle = ((curves.start - origin).conj() * (curves.end - origin)).imag
    bulge = curves.radius**2 * (curves.sweep - np.sin(curves.sweep))
    return np.bincount(loop, triangle + bulge) / 2


def link(curves: Curves) -> Outline:
    """Order pieces that have the domain on their left, and whose ends match exactly, into loops."""
    following = _following(curves)
    order, loop, count = [], [-1] * len(following), 0
    successor = following.tolist()
    for piece in range(len(loop)):
        count += loop[piece] < 0
        while loop[piece] < 0:
            loop[piece] = count - 1
            order.append(piece)
            piece = successor[piece]
    index = np.array(order)
    curves, loops = curves.take(index), np.array(loop)[index]
    following = np.argsort(index)[following[index]]
    return Outline(
        start=from_complex(curves.start),
        end=from_complex(curves.end),
        sweep=torch.from_numpy(curves.sweep),
        center=from_complex(curves.center),
        radius=torch.from_numpy(curves.radius),
        next=torch.from_numpy(following),
        loop=torch.from_numpy(loops),
        angle=torch.from_numpy(_interior_angle(curves, curves.take(following))),
        hole=torch.from_numpy(signed_areas(curves, loops) < 0),
    )


def _following(curves: Curves) -> ndarray:
    """[M] for each piece, the one that leaves its end on the other side of the same wedge."""
    by_start = np.argsort(curves.start, kind="stable")
    first = np.searchsorted(curves.start[by_start], curves.end)
    choices = np.searchsorted(curves.start[by_start], curves.end, side="right") - first
    if not choices.all():
        raise Tangled(curves.end[choices == 0])
    following, narrowest = by_start[first], np.full(len(first), np.inf)
    for choice in range(choices.max()):
        piece = np.flatnonzero(choices > max(choice, 1))
        leaving = by_start[first[piece] + choice]
        angle = _interior_angle(curves.take(piece), curves.take(leaving))
        # Among tangent pieces, the one that bends furthest left closes the wedge first.
        angle -= 10 * _TANGENT * np.tanh(_curvature(curves.take(leaving)) * curves.radius.max() / 9)
        better = angle < narrowest[piece]
        following[piece[better]], narrowest[piece[better]] = leaving[better], angle[better]
    shared = np.bincount(following, minlength=len(first)) > 1
    if shared.any():
        raise Tangled(np.unique(curves.start[shared]))
    return following


def _curvature(curves: Curves) -> ndarray:
    return np.sign(curves.sweep) / np.where(curves.sweep == 0, 1, curves.radius)


def _interior_angle(arriving: Curves, leaving: Curves) -> ndarray:
    def heading(curves: Curves, at: ndarray) -> ndarray:
        around = 1j * np.sign(curves.sweep) * (at - curves.center)
        return np.where(curves.sweep == 0, curves.end - curves.start, around)

    turn = np.angle(heading(leaving, leaving.start) * heading(arriving, arriving.end).conj())
    bend = _curvature(arriving) + _curvature(leaving)
    cusp = (np.abs(turn) > math.pi - _TANGENT) & (bend != 0)
    return np.where(cusp, math.tau * (bend > 0), math.pi - turn)
