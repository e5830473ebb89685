"""Uniform points inside and on a closed surface, with few queries of its tree."""

from functools import cached_property

import numpy as np
from torch import Generator

from fktorch.errors import InputError
from fktorch.geometry.mesh.surface import Surface, face_vectors, norm
from fktorch.randomness import uniform

_MAX_CUT_CELLS = 2**14
_MAX_BATCH = 2**18
_MAX_REJECTIONS = 2_000_000


class Sampler:
    """Draws from `surface`, whose faces belong to the connected pieces `piece` [F]."""

    def __init__(self, surface: Surface, piece: np.ndarray) -> None:
        self._surface = surface
        area = norm(face_vectors(surface.vertices, surface.faces))
        self._by_area = area.cumsum()
        self._by_piece = (area / np.bincount(piece, area)[piece]).cumsum()

    def boundary(self, count: int, generator: Generator, by_piece: bool) -> np.ndarray:
        """[count, 3] uniform by area, over the whole or within equally likely pieces."""
        drawn = uniform(generator, 3, count).cpu().numpy()
        face = _choose(self._by_piece if by_piece else self._by_area, drawn[0])
        a, b, c = self._surface.vertices.take(self._surface.faces.take(face, 0).T, 0)
        return a + np.sqrt(drawn[1, :, None]) * (b - a + drawn[2, :, None] * (c - b))

    def interior(self, count: int, generator: Generator) -> np.ndarray:
        """[count, 3] uniform by volume."""
        cells, by_volume, share = self._cover
        kept, found, tried = [np.empty((0, 3))], 0, 0
        while found < count:
            batch = int(min(1.05 * (count - found) / share + 16, _MAX_BATCH))
            drawn = uniform(generator, batch, 4).cpu().numpy()
            cell = cells.take(_choose(by_volume, drawn[:, 3]), 0)
            offset = (2 * drawn[:, :3] - 1) * cell[:, 3:6]
            x, distance = cell[:, :3] + offset, cell[:, 6]
            # A point closer to the cell's centre than the surface is has the centre's sign.
            unsure = np.flatnonzero(norm(offset) >= np.abs(distance))
            distance[unsure] = self._surface.closest(x[unsure])
            kept.append(x[distance < 0])
            found, tried = found + len(kept[-1]), tried + batch
            if not found and tried > _MAX_REJECTIONS:
                raise InputError("the mesh is too thin to draw points in; export a thicker solid")
        return np.concatenate(kept)[:count]

    @cached_property
    def _cover(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Boxes that cover the solid, as centre, half sides and distance at the centre [C, 7];
        their running volume [C]; and the share of that volume which is solid."""
        surface = self._surface
        centres, half = (surface.low + surface.high)[None] / 2, (surface.high - surface.low) / 2
        kept = []
        while True:
            distance = surface.closest(centres)
            cells = np.column_stack([centres, np.broadcast_to(half, centres.shape), distance])
            cut = np.abs(distance) <= norm(half) + 1e-5
            kept.append(cells[~cut & (distance < 0)])
            if cut.sum() > _MAX_CUT_CELLS:
                break
            step = np.eye(3)[half.argmax()] * half / 2
            centres, half = np.r_[centres[cut] - step, centres[cut] + step], half - step
        cells = np.concatenate([*kept, cells[cut]])
        by_volume = (8 * cells[:, 3:6].prod(1)).cumsum()
        corner = surface.vertices[surface.faces[:, 0]]
        solid = (corner * face_vectors(surface.vertices, surface.faces)).sum() / 6
        return cells, by_volume, max(solid / by_volume[-1], 1e-6)


def _choose(running: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Indices in proportion to the weights whose running total is given."""
    return np.searchsorted(running[:-1], drawn * running[-1], side="right")
