"""A solution's fields on the part of a grid that lies in the domain, as VTK and NumPy files."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, counted, warn
from fktorch.geometry.extra import require
from fktorch.io.results.clipping import aligned, clipped
from fktorch.io.results.fields import fields_of
from fktorch.io.results.view import Grid, View
from fktorch.problems.parameters import spelled

#: The most coordinates that a grid may hold, over all its nodes.
MAX_NUMBERS = 2**25
#: VTK's codes for a box and a simplex in 1 to 3 dimensions, and the order of a box's corners.
_CELL_TYPES = ((3, 3), (9, 5), (12, 10))
_CORNERS: list[tuple[int, ...]] = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]
#: Below this share of the inside nodes in whole cells, the grid misses thin parts.
_RESOLVED = 0.9


class _Cells(NamedTuple):
    """Which nodes are inside, and the flat node numbers [M, corners] of the cells that are."""

    grid: Grid
    inside: Tensor
    corners: Tensor
    #: [K, 2, …, 2] the nodes of the cells that are partly inside.
    crossed: Tensor

    @property
    def used(self) -> Tensor:
        used = torch.zeros_like(self.inside)
        used.view(-1)[self.corners] = True
        return used

    @property
    def resolved(self) -> bool:
        return bool(self.used.sum() > _RESOLVED * self.inside.sum())


def write_npz(views: list[View], path: Path, resolution: int | None) -> str:
    view = views[0]
    grid, inside, *_ = _choose_cells(view, resolution)
    if not inside.any():
        raise InputError("no point of the grid lies inside the domain; raise the resolution")
    grids = [replace(grid, base=view.at(grid.base[: view.dim], each.time)) for each in views]
    fields, contents = fields_of(view, with_flux=False)
    functions = fields | {"points": lambda points: points}
    arrays: dict[str, Any] = {
        "columns": np.array(view.solution.frame.columns),
        "inside": inside.numpy(),
    }
    for name, function in functions.items():
        tables = [each.map(function, inside)[inside].numpy() for each in grids]
        arrays[name] = np.stack(tables) if len(views) > 1 else tables[0]
    with path.open("wb") as file:  # given a name, NumPy would add a suffix of its own
        np.savez_compressed(file, **arrays)
    more = f" and {counted(len(views) - 1, 'other time')}" if len(views) > 1 else ""
    return _contents(view, grid, int(inside.sum()), contents) + more


def write_vtu(view: View, path: Path, resolution: int | None) -> str:
    write = require("pyevtk.hl").unstructuredGridToVTK
    cells = _cells(view, aligned(view, _choose_cells(view, resolution).grid))
    grid, span = cells.grid, len(cells.grid.axes)
    if not len(cells.corners):
        raise InputError("no cell of the grid lies inside the domain; raise the resolution")
    if not cells.resolved:
        cause = "parts of the domain are thinner than a cell and may be left out"
        warn(f"{cause}; raise the resolution")

    def placed(x: Tensor) -> Tensor:
        return torch.cat([x, grid.base[span:].expand(len(x), -1)], 1)

    def holds(x: Tensor) -> Tensor:
        # Within the margin, so that nodes on a wall count, but points found here stay inside.
        return torch.cat(
            [view.distance(placed(part)) <= -view.margin / 2 for part in x.split(2**15)]
        )

    nodes = torch.stack(torch.meshgrid(*grid.ticks, indexing="ij"), -1).view(-1, span)
    added, simplices = clipped(nodes, cells.inside.flatten(), cells.crossed, holds)
    used, numbers = torch.cat([cells.corners.flatten(), simplices.flatten()]).unique(
        return_inverse=True
    )
    points = placed(torch.cat([nodes, added])[used])

    def components(vectors: Tensor) -> tuple[np.ndarray, ...]:
        return tuple(
            torch.nn.functional.pad(vectors[:, :span], (0, 3 - span)).T.contiguous().numpy()
        )

    def at_points(function: Callable[[Tensor], Any]) -> Tensor:
        return torch.cat(
            [function(part) for part in points.split(min(8192, 2**19 // points.shape[1]))]
        )

    fields, contents = fields_of(view, with_flux=True)
    found = {name: at_points(function) for name, function in fields.items()}
    data = {n: components(v) if v.ndim > 1 else v.contiguous().numpy() for n, v in found.items()}
    # The slice and the time go in as point data: pyevtk puts field data where readers refuse it.
    data |= {
        view.name(axis): points[:, axis].contiguous().numpy()
        for axis in range(span, len(grid.base))
    }
    counts = len(cells.corners), len(simplices)
    # pyevtk chooses the suffix itself.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial") as folder:
        written = write(
            str(Path(folder) / "grid"),
            *components(points),
            connectivity=numbers.numpy(),
            offsets=np.repeat([2**span, span + 1], counts).cumsum(),
            cell_types=np.repeat(_CELL_TYPES[span - 1], counts).astype(np.uint8),
            pointData=data,
        )
        Path(written).replace(path)
    return _contents(view, grid, len(points), contents)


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
    held = torch.stack([inside[shift] for shift in shifts])
    whole, crossed = held.all(0), held.any(0) & ~held.all(0)
    # A cell whose corners lie on both sides of a narrow gap would close it.
    middles = Grid(grid.axes, tuple((t[1:] + t[:-1]) / 2 for t in grid.ticks), grid.base)
    whole = middles.map(view.distance, whole) <= 0
    ordered = (
        shifts[_CORNERS.index((*corner, 0, 0)[:3])] for corner in product((0, 1), repeat=span)
    )
    partial = torch.stack([nodes[shift][crossed] for shift in ordered], 1).view(-1, *[2] * span)
    return _Cells(grid, inside, torch.stack([nodes[shift][whole] for shift in shifts], 1), partial)


def _contents(view: View, grid: Grid, count: int, fields: str) -> str:
    text = f"{fields} at {count:,} points of a grid of "
    text += " × ".join(map(str, grid.shape))
    place = view.place(grid)
    if place:
        text += f", on the slice along x1, x2, x3 with {place}"
    text += f", with {spelled(view.values)}" if view.values else ""
    return text if view.time is None else f"{text}, at t = {view.time:g}"
