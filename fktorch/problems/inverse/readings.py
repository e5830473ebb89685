"""Read `data`: measured values of the unknowns, at some places and times."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import format_point
from fktorch.problems.tables import as_array
from fktorch.storage.points.columns import Columns
from fktorch.storage.points.file import read_columns

MAX_READINGS = 2**21
#: A reading this share of the domain's size beyond a wall is on it, with rounded coordinates.
_ROUNDED = 1e-3


class Readings(NamedTuple):
    points: Tensor  # [N, D]  the position, and any time
    columns: list[str]
    values: Tensor  # [N, C]  NaN where there is no reading
    #: [N, C] the noise, or NaN throughout a column whose noise is to be found.
    stderr: Tensor

    def __repr__(self) -> str:
        return f"<{int(self.values.isfinite().sum()):,} readings of {', '.join(self.columns)}>"


def read_data(
    given: Any, domain: Domain, horizon: float | None, own: Sequence[str], fields: Sequence[str]
) -> Readings:
    """Readings may be of the components that have an equation, the `own`, and of the `fields`."""
    if isinstance(given, Readings):
        return given
    names, timed = [*own, *fields], horizon is not None
    needed = list(own) * (len(own) == 1)
    optional = [*names[len(needed) :], "stderr", *(f"{name}_stderr" for name in names)]
    columns = Columns(domain.dim, timed, needed, optional)
    try:
        if isinstance(given, str | os.PathLike):
            table, found = read_columns(given, columns, gaps=True)
            found |= dict(zip(columns.names, table.T, strict=True))
        else:
            found = _named_columns(given, columns, own)
        points = torch.stack([found[name] for name in columns.names[: domain.dim + timed]], 1)
        return _checked(points, found, names, domain, horizon)
    except InputError as error:
        raise InputError(f"data: {error}") from None


def _named_columns(given: Any, columns: Columns, own: Sequence[str]) -> dict[str, Tensor]:
    """From a mapping or a data frame, from rows, or from (points, values) and any stderr."""
    places = columns.names[: columns.dim + columns.time]
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        header = list(map(str, keys := list(given)))
        picked = dict(zip(columns.names, columns.locate(header), strict=True))
        picked |= columns.offered(header)
        parts = {name: as_array(given[keys[index]]) for name, index in picked.items()}
    else:
        blocks = [as_array(part) for part in (given if isinstance(given, tuple) else [given])]
        listed = [c for b in blocks for c in (b.unbind(1) if b.ndim == 2 else [b])]
        if len(listed) - len(places) - len(own) not in (0, 1):
            raise InputError(
                f"give a file, columns by their names, or rows of {', '.join([*places, *own])} "
                "and any stderr"
            )
        parts = dict(zip([*places, *own, "stderr"], listed, strict=False))
    count = parts[places[0]].numel()
    if any(part.shape not in ((), (count,)) for part in parts.values()):
        raise InputError("its columns must all have one length")
    return {name: part.expand(count) for name, part in parts.items()}


def _checked(
    points: Tensor, found: dict[str, Tensor], names: list[str], domain: Domain, horizon: Any
) -> Readings:
    read = [name for name in names if name in found and not found[name].isnan().all()]
    if not read:
        raise InputError(f"there are no readings; give a column named {' or '.join(names)}")
    values, blank = torch.stack([found[name] for name in read], 1), points[:, 0] * torch.nan
    stderr = torch.stack([found.get(f"{n}_stderr", found.get("stderr", blank)) for n in read], 1)
    taken = ~values.isnan()
    if taken.sum() > MAX_READINGS:
        raise InputError(f"there are {int(taken.sum()):,} readings; the limit is {MAX_READINGS:,}")
    stated = (taken & ~stderr.isnan()).any(0)
    faults = {
        "is not finite; correct or remove it": ~points.isfinite().all(1) | values.isinf().any(1),
        "needs a stderr above 0, as other readings have one": (
            taken & stated & ~((stderr > 0) & stderr.isfinite())
        ).any(1),
    }
    moved = _moved_inside(points.nan_to_num(0, 0, 0), domain, horizon)
    span = "" if horizon is None else f" or the times 0 to {horizon:g}"
    faults[f"lies outside the domain{span}; correct or remove it"] = moved.isnan().any(1)
    for cause, rows in faults.items():
        rows = (rows & taken.any(1)).nonzero()[:, 0]
        if len(rows):
            raise InputError(f"row {rows[0] + 1}, at {format_point(points[rows[0]])}, {cause}")
    rows = taken.any(1)
    return Readings(moved[rows], read, values[rows], stderr.where(stated, torch.nan)[rows])


def _moved_inside(points: Tensor, domain: Domain, horizon: float | None) -> Tensor:
    """With NaN for those that are outside by more than rounding."""
    points, dim = points.clone(), domain.dim
    x, widths = points[:, :dim], domain.high - domain.low
    size = float(widths.where(widths.isfinite(), x.amax(0) - x.amin(0)).max())
    gaps = torch.cat([domain.distance(part) for part in x.split(2**14)])
    near = (gaps > 0) & (gaps <= _ROUNDED * size)
    if near.any():
        x[near] = domain.project(x[near]).point
    x[gaps > _ROUNDED * size] = torch.nan
    if horizon is not None:
        t = points[:, dim].clamp(0, horizon)
        points[:, dim] = t.where((t - points[:, dim]).abs() <= 1e-6 * horizon, torch.nan)
    return points
