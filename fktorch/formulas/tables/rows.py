"""A table from its rows, which may come in any order."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, counted
from fktorch.formulas.tables.scattered import Scattered
from fktorch.formulas.tables.spline import DEGREES, Spline
from fktorch.formulas.tables.table import Table

MAX_INPUTS, MAX_ROWS = 6, 2**23
#: By the number of inputs, the most scattered rows. A triangulation grows quickly with them.
MAX_SCATTERED = {2: 2**22, 3: 2**20, 4: 2**16, 5: 2**12, 6: 2**9}
#: Knots that differ by less than this share of their range are one, as after a sum of steps.
_SAME = 1e-11


def tabulated(name: str, rows: Tensor, degree: int, columns: Sequence[str] = ()) -> Table:
    """From finite `rows` [N, n + 1], of which the last column is the value."""
    count, inputs = len(rows), rows.shape[1] - 1
    if not 1 <= inputs <= MAX_INPUTS:
        raise InputError(
            f"it has {counted(inputs + 1, 'column')}; give 1 to {MAX_INPUTS} inputs, and the value"
        )
    if count > MAX_ROWS:
        raise InputError(f"it has {count:,} rows; the limit is {MAX_ROWS:,}")
    axes, place = [], rows.new_zeros(count).long()
    for number, column in enumerate(rows[:, :-1].T, 1):
        knots, index = _knots(column)
        if len(knots) < 2:
            raise InputError(
                f"column {number} has {counted(len(knots), 'value')}, and an input needs two or "
                "more; add rows, or remove that column"
            )
        # Ranks keep the order of the places, and keep their products small.
        place = (place * len(knots) + index).unique(return_inverse=True)[1]
        axes.append(knots)
    kept = _without_repeats(rows, place)
    shape = torch.Size(map(len, axes))
    if len(kept) == torch.tensor(shape, dtype=torch.float64, device="cpu").prod():
        return Spline.through(name, axes, kept[:, -1].view(shape), degree, columns)
    _check_scattered(kept[:, :-1], degree)
    return Scattered(name, kept[:, :-1].contiguous(), kept[:, -1].contiguous(), degree, columns)


def rebuilt(name: str, described: Any) -> Table:
    """The inverse of `Table.describe`. A small file must not describe a table past the limits."""
    given = described if isinstance(described, Mapping) else {}
    parts = [*given.get("knots", ()), *(own for own in given.values() if isinstance(own, Tensor))]
    stored = all(own.untyped_storage().nbytes() >= 8 * own.numel() for own in parts)
    if stored and "knots" in given and len(given["knots"]) <= MAX_INPUTS:
        spline = Spline(name, **given)
        if 0 <= min(spline.degrees) <= max(spline.degrees) <= max(DEGREES.values()):
            return spline
    elif stored and "points" in given and given["points"].shape[1] in MAX_SCATTERED:
        _check_scattered(given["points"], given["degree"])
        return Scattered(name, **given)
    raise InputError(f"the table {name!r:.50} is damaged")


def rebuilt_tables(described: Mapping[str, Any] | None) -> dict[str, Table]:
    return {name: rebuilt(name, entry) for name, entry in (described or {}).items()}


def _knots(column: Tensor) -> tuple[Tensor, Tensor]:
    """Its distinct values, rising, and the place of each entry among them."""
    values, index = column.unique(return_inverse=True)
    fresh = torch.ones_like(values, dtype=torch.bool)
    fresh[1:] = values.diff() > _SAME * (values[-1:] - values[:1])
    return values[fresh], (fresh.cumsum(0) - 1)[index]


def _without_repeats(rows: Tensor, place: Tensor) -> Tensor:
    """One row for each place, in their order."""
    first = torch.full((int(place.max()) + 1,), len(rows), device="cpu")
    first.scatter_reduce_(0, place, torch.arange(len(rows), device="cpu"), "amin")
    kept = rows[first]
    gaps = (kept[place, -1] - rows[:, -1]).abs()
    clash = (gaps > 1e-12 * rows[:, -1].abs().max()).nonzero()
    if len(clash):
        *at, value = rows[clash[0, 0]].tolist()
        raise InputError(
            f"the knot {', '.join(f'{each:g}' for each in at)} is repeated, with the values "
            f"{kept[place[clash[0, 0]], -1]:g} and {value:g}; keep one or, for a step, "
            "move one a little"
        )
    return kept


def _check_scattered(points: Tensor, degree: int) -> None:
    count, inputs = points.shape
    if degree and count > MAX_SCATTERED[inputs]:
        raise InputError(
            f"its {count:,} rows do not fill a grid, and the limit for scattered ones of {inputs} "
            f"inputs is {MAX_SCATTERED[inputs]:,}; fill the grid, or use `interpolation: nearest`"
        )
    spread = torch.linalg.eigvalsh(points.T.corrcoef())
    if spread[0] < 1e-9:
        raise InputError(
            "its inputs do not vary independently, so it has no values off one line or plane; "
            "keep only the columns that the value depends on"
        )
