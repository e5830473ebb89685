"""Put labels on the patches of a picture, so that none covers another."""

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes

#: Where a label may go, in its own heights from the place that it names.
_RINGS, _TURNS = (1.6, 2.6, 3.8, 5.2), 12


def deepest(patch: np.ndarray) -> dict[int, tuple[np.ndarray, float]]:
    """For each number from 0 among the pixels [H, W], its innermost (x, y) and that one's depth."""
    padded = np.pad(patch, 1, constant_values=-1)
    inner = (patch == padded[2:, 1:-1]) & (patch == padded[:-2, 1:-1])
    inner &= (patch == padded[1:-1, 2:]) & (patch == padded[1:-1, :-2])
    depth = scipy.ndimage.distance_transform_edt(inner)
    numbers = np.unique(patch[patch >= 0])
    # A stripe is as deep all along, and its middle is the best place.
    depth += 0.5 * scipy.ndimage.uniform_filter(depth, 15) / (1 + depth)
    places = scipy.ndimage.maximum_position(depth, patch, numbers) if len(numbers) else []
    pairs = zip(numbers.tolist(), places, strict=True)
    return {number: (np.array(at[::-1], float), float(depth[at])) for number, at in pairs}


class Labels:
    """Those of a picture within the `bounds` [2, 2], in whose units the text is `height` tall."""

    def __init__(self, axes: Axes, bounds: np.ndarray, height: float, points: float) -> None:
        self._axes, self._height, self._points = axes, height, points
        self._bounds, self._taken = bounds + 2 * height * np.array([[-1], [1]]), np.zeros((0, 2, 2))

    def add(self, text: str, at: np.ndarray, room: float, colour: Any = "black") -> bool:
        """Name the place `at`: there if it has `room`, else by a line. False if nowhere is free."""
        half = self._height * np.array([0.32 * len(text) + 0.2, 0.62])
        turns = np.exp(2j * np.pi * (np.arange(_TURNS) + 1.5) / _TURNS)
        ways = np.c_[turns.real, turns.imag]
        around = [at + way * (half + (ring - 1) * self._height) for ring in _RINGS for way in ways]
        dot, fits = self._height / 8, room > 0.7 * half.max()
        for place in ([at] if fits else []) + around:
            box = np.stack([place - half, place + half])
            if not self._is_free(box):
                continue
            line = {"arrowstyle": "-", "color": colour, "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
            frame = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": colour, "lw": 0.6}
            self._axes.annotate(
                text,
                tuple(at),
                tuple(place),
                arrowprops=None if place is at else line,
                bbox=frame,
                ha="center",
                va="center",
                size=self._points,
                parse_math=False,
            )
            if place is not at:
                self._axes.plot(*at, ".", color=colour, markersize=3.5)
            self._taken = np.concatenate([self._taken, [box, [at - dot, at + dot]]])
            return True
        return False

    def _is_free(self, box: np.ndarray) -> bool:
        apart = ((box[1] < self._taken[:, 0]) | (box[0] > self._taken[:, 1])).any(1)
        within = (box[0] > self._bounds[0]) & (box[1] < self._bounds[1])
        return bool(apart.all() and within.all())
