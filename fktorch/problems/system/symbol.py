"""The symbol of a linearised system: what it does to exp(k·x + s·t) (Hörmander, 1963)."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy import ndarray

from fktorch.formulas.symbolic.nodes import Jet

#: Beside the largest coefficient of a determinant, one that is this small is rounding.
_ROUNDING = 1e-10


class Symbol:
    """At one point, from the slope of each of the `size` rows in each jet."""

    def __init__(self, slopes: Mapping[tuple[int, Jet], float], size: int) -> None:
        self._slopes, self._size = {key: slope for key, slope in slopes.items() if slope}, size

    def across(self, tangent: ndarray, normal: ndarray, rate: float) -> ndarray | None:
        """The z for which k = i·tangent + z·normal has a wave; None if every z has one."""
        return self._roots(lambda z: (1j * tangent[:, None] + normal[:, None] * z, rate + 0 * z))

    def fastest(self, wave: ndarray, unit: float) -> float:
        """The largest |s| of the waves with k = i·wave. `unit` is a first guess at it."""
        for _ in range(4):
            roots = self._roots(lambda z: (1j * wave[:, None] + 0 * z, unit * z))  # noqa: B023
            # Too small a unit loses the large roots to rounding.
            size = 1e5 if roots is None or not len(roots) else float(np.abs(roots).max())
            if size < 30:
                return unit * size
            unit *= size
        return 0.0

    def _roots(self, line: Callable[[ndarray], tuple[ndarray, ndarray]]) -> ndarray | None:
        """The determinant is a polynomial, which its values on the unit circle give."""
        count = 4 * self._size + 1
        k, s = line(np.exp(2j * np.pi * np.arange(count) / count))
        matrix = np.zeros((count, self._size, self._size), complex)
        for (row, key), slope in self._slopes.items():
            matrix[:, row, key.component] += slope * math.prod(k[a] for a in key.axes) * s**key.time
        for axis in (2, 1) * 8:
            matrix /= np.sqrt(np.abs(matrix).max((0, axis), keepdims=True)) + 1e-300
        terms = np.fft.fft(np.linalg.det(matrix)) / count
        if not np.isfinite(terms).all() or np.abs(terms).max() < 1e-13:
            return None
        terms[np.abs(terms) < _ROUNDING * np.abs(terms).max()] = 0
        return np.roots(terms[::-1])
