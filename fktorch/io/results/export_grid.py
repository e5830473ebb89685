"""u and its gradient on the cells of a grid that lie in the domain, as VTK and NumPy files."""

import math
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.extra import require
from fktorch.io.results.view import Grid, View

#: The most coordinates that a grid may hold, over all its nodes.
MAX_NUMBERS = 2**25
#: VTK's codes for a line, a quadrilateral and a hexahedron, and the order of their corners.
_CELL_TYPES = (3, 9, 12)
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
#: Below this share of the inside nodes in whole cells, the grid misses thin parts.
_RESOLVED = 0.9


class _Cells(NamedTuple):
    """Which nodes are inside, and the flat node numbers [M, corners] of the cells that are."""

    grid: Grid
    inside: Tensor
    corners: Tensor

    @property
    def used(self) -> Tensor:
        used = torch.zeros_like(self.inside)
        used.view(-1)[self.corners] = True
        return used

    @property
    def resolved(self) -> bool:
        return bool(self.used.sum() > _RESOLVED * self.inside.sum())


def write_npz(view: View, path: Path, resolution: int | None) -> str:
    grid, inside, _ = _choose_cells(view, resolution)
    if not inside.any():
        raise InputError("no point of the grid lies inside the domain; raise the resolution")
    with path.open("wb") as file:  # given a name, NumPy would add a suffix of its own
        np.savez_compressed(
            file,
            points=grid.map(lambda points: points, inside)[inside].numpy(),
            u=grid.map(view.value, inside)[inside].numpy(),
            gradient=grid.map(view.gradient, inside)[inside].numpy(),
            columns=np.array(view.solution.frame.columns),
            inside=inside.numpy(),
        )
    return _contents(view, grid, inside)


def write_vtu(view: View, path: Path, resolution: int | None) -> str:
    write = require("pyevtk.hl").unstructuredGridToVTK
    cells = _choose_cells(view, resolution)
    grid, used, span = cells.grid, cells.used, len(cells.grid.axes)
    if not used.any():
        raise InputError("no cell of the grid lies inside the domain; raise the resolution")
    if not cells.resolved:
        cause = "parts of the domain are thinner than a cell and are left out"
        warnings.warn(f"{cause}; raise the resolution", AccuracyWarning, stacklevel=3)

    def components(vectors: Tensor) -> tuple[np.ndarray, ...]:
        padded = torch.nn.functional.pad(vectors[used], (0, 3 - span))
        return tuple(padded.T.contiguous().numpy())

    numbers = used.flatten().cumsum(0) - 1
    count, size = cells.corners.shape
    # The slice and the time go in as point data: pyevtk puts field data where readers refuse it.
    fixed = {
        view.name(axis): np.full(int(used.sum()), float(grid.base[axis]))
        for axis in range(span, len(grid.base))
    }
    # pyevtk chooses the suffix itself.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial") as folder:
        written = write(
            str(Path(folder) / "grid"),
            *components(grid.map(lambda points: points[:, :span], used)),
            connectivity=numbers[cells.corners].flatten().numpy(),
            offsets=size * np.arange(1, count + 1),
            cell_types=np.full(count, _CELL_TYPES[span - 1], np.uint8),
            pointData={
                "u": grid.map(view.value, used)[used].numpy(),
                "gradient": components(grid.map(lambda p: view.gradient(p)[:, :span], used)),
                **fixed,
            },
        )
        Path(written).replace(path)
    return _contents(view, grid, used)


def _choose_cells(view: View, resolution: int | None) -> _Cells:
    """The cells at `resolution`; by default, refined until they fill the thin parts too."""
    axes = range(min(view.dim, 3))
    base, sides = view.base(axes), (view.high - view.low)[: len(axes)]
    limit = MAX_NUMBERS // max(len(base), 4)

    def counts(longest: int) -> list[int]:
        # Cells are about square, but even a thin plate gets a few layers of them.
        shares = (sides / sides.max()).tolist()
        return [max(round(share * (longest - 1)) + 1, min(longest, 9)) for share in shares]

    if resolution is not None:
        if resolution > limit or math.prod(counts(resolution)) > limit:
            raise InputError(
                f"a resolution of {resolution} passes the limit of {limit:,} grid points; lower it"
            )
        return _cells(view, view.grid(axes, counts(resolution), base))
    longest = {1: 1025, 2: 257, 3: 65}.get(view.dim, 33 if view.dim <= 30 else 13)
    while True:
        cells = _cells(view, view.grid(axes, counts(longest), base))
        longest = 2 * longest - 1
        if cells.resolved or math.prod(counts(longest)) > limit // 2:
            return cells


def _cells(view: View, grid: Grid) -> _Cells:
    span = len(grid.axes)
    inside = grid.map(view.distance) <= 0
    nodes = torch.arange(inside.numel(), device=inside.device).view(grid.shape)
    shifts = [
        tuple(slice(1, None) if step else slice(-1) for step in corner[:span])
        for corner in _CORNERS[: 2**span]
    ]
    whole = torch.stack([inside[shift] for shift in shifts]).all(0)
    # A cell whose corners lie on both sides of a narrow gap would close it.
    middles = Grid(grid.axes, tuple((t[1:] + t[:-1]) / 2 for t in grid.ticks), grid.base)
    whole = middles.map(view.distance, whole) <= 0
    return _Cells(grid, inside, torch.stack([nodes[shift][whole] for shift in shifts], 1))


def _contents(view: View, grid: Grid, kept: Tensor) -> str:
    text = f"u and its gradient at {int(kept.sum()):,} points of a grid of "
    text += " × ".join(map(str, grid.shape))
    if place := view.place(grid):
        text += f", on the slice along x1, x2, x3 with {place}"
    return text if view.horizon is None else f"{text}, at t = {view.horizon:g}"
