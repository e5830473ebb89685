"""Read a table whose columns are not known ahead: its inputs, and then its value."""

import os
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.storage.points.columns import bare_name, check_units, parse_name
from fktorch.storage.points.file import opened, read_array, read_rows
from fktorch.storage.points.layout import Layout, find_open_layout
from fktorch.storage.points.numbers import is_number

#: Columns that only number the rows, as pandas and spreadsheets add them.
_COUNTER = re.compile(r"(?i)|#|id|index|idx|row|no\.?|nr\.?|unnamed: \d+")
#: What the input of a table is usually called, beside the coordinates.
_INPUT = re.compile(r"u|t|temp(erature)?|pressure|depth|distance|position|radius|hours?|days?")


def read_table(
    source: str | os.PathLike[str], name: str, columns: Any = None, others: Collection[str] = ()
) -> tuple[Tensor, list[str]]:
    """[N, n + 1] in float64, with NaN for a missing value, and the coordinate that each column is.

    Unless the `columns` are named, those of text and of row numbers are left out. One that has
    the table's `name` is its value, and then those with the names of the `others` are theirs.
    """
    with opened(source) as given:
        if not isinstance(given, str):
            array = read_array(given)
            if array.ndim != 2 or array.dtype.kind not in "fiu":
                raise InputError("save an array of floats, with a row for each knot")
            return torch.from_numpy(array.astype(np.float64)), []
        layout, sample = find_open_layout(given)
        picked = _named(layout, columns) if columns else _picked(layout, sample, name, others)
        rows = read_rows(given, layout._replace(picked=picked), gaps=1)
        if not layout.header:
            return torch.from_numpy(rows), []
        if not columns:
            _check_order([layout.header[index] for index in picked], rows, name)
        named = [_coordinate(layout.header[index]) for index in picked]
        check_units([unit for column, unit in named[:-1] if column.startswith("x")])
        return torch.from_numpy(rows), [column for column, _ in named]


def _named(layout: Layout, columns: Any) -> list[int]:
    found, header = [], [bare_name(cell) for cell in layout.header]
    for name in [columns] if isinstance(columns, str) else map(str, columns):
        exact = [n for n, cell in enumerate(layout.header) if cell.strip() == name]
        places = exact or [n for n, cell in enumerate(header) if cell == bare_name(name)]
        if len(places) != 1:
            listed = (
                f"its header has {', '.join(layout.header)[:80]}" if header else "it has no header"
            )
            raise InputError(f"there is no one column {name!r:.40}; {listed}")
        found += places
    return found


def _picked(
    layout: Layout, sample: list[list[str]], name: str, others: Collection[str]
) -> list[int]:
    def is_numeric(index: int) -> bool:
        cells = [row[index] for row in sample if index < len(row) and row[index].strip()]
        return any(map(is_number, cells))

    picked = list(filter(is_numeric, range(layout.width)))
    header = layout.header
    if header:
        picked = [n for n in picked if not _COUNTER.fullmatch(header[n].strip())]
        own = [index for index in picked if bare_name(header[index]) == name.lower()]
        if len(own) == 1 and not _coordinate(header[own[0]])[0]:
            taken = {name.lower(), *map(str.lower, others)}
            picked = [index for index in picked if bare_name(header[index]) not in taken] + own
    return picked


def _check_order(header: list[str], rows: np.ndarray, name: str) -> None:
    """Refuse two columns that, by their names and by which one rises, have changed places."""
    inputs = [bool(_coordinate(cell)[0] or _INPUT.fullmatch(bare_name(cell))) for cell in header]
    rising = (np.diff(rows, axis=0) > 0).all(0).tolist()
    if inputs == rising == [False, True] and bare_name(header[1]) != name.lower():
        raise InputError(
            f"the last column, {header[1]!r:.40}, is taken for the value, but looks like the "
            f"input; put the value last, or name its column {name}"
        )


def _coordinate(cell: str) -> tuple[str, str]:
    """As `parse_name`, but a capital T is a temperature."""
    return ("", "") if re.match(r"\s*T(?![iI])", cell) else parse_name(cell)
