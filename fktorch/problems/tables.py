"""Read `tables`, from files or from arrays."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, check_choice, counted, warn
from fktorch.formulas.symbolic.language import MORE_NAMES
from fktorch.formulas.tables.rows import tabulated
from fktorch.formulas.tables.spline import DEGREES
from fktorch.formulas.tables.table import Table
from fktorch.problems.parameters import check_free_name
from fktorch.storage.points.table import read_table

MAX_TABLES = 256
_KEYS = ("file", "rows", "interpolation", "columns")
_FORMS = "give a file, rows [input, ..., value], or a tuple of the inputs and then the values"


def read_tables(given: Any, taken: Collection[str] = ()) -> dict[str, Table]:
    """Each may be a `Table` already."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or len(given) > MAX_TABLES:
        raise InputError(f"tables must map up to {MAX_TABLES} names to files, as in {{k: k.csv}}")
    found = {}
    for name, entry in given.items():
        if isinstance(entry, Table) and entry.name == name:
            found[name] = entry
            continue
        check_free_name("tables", name, [*taken, *MORE_NAMES])
        try:
            found[name] = _read(name, entry, list(given))
        except InputError as error:
            raise InputError(f"tables: {name}: {error}") from None
    return found


def as_array(given: Any) -> Tensor:
    """A float64 copy on the CPU."""
    try:
        given = given.detach().cpu() if isinstance(given, Tensor) else given
        return torch.from_numpy(np.array(np.asarray(given), np.float64))
    except (TypeError, ValueError):
        raise InputError("it must hold numbers, with as many in each row") from None


def _read(name: str, entry: Any, names: list[str]) -> Table:
    entry = entry if isinstance(entry, Mapping) else {"file": entry}
    if len(entry.keys() & {"file", "rows"}) != 1 or entry.keys() - set(_KEYS):
        raise InputError(f"give a `file` or `rows`, and no keys but {', '.join(_KEYS)}")
    degree = DEGREES[check_choice("interpolation", entry.get("interpolation", "linear"), DEGREES)]
    source = entry.get("file", entry.get("rows"))
    is_file = isinstance(source, str | os.PathLike)
    if "columns" in entry and not is_file:
        raise InputError("columns picks those of a file; give only the rows' own")
    rows, columns = (
        read_table(source, name, entry.get("columns"), names) if is_file else (_rows(source), [])
    )
    gaps = rows[:, -1:].isnan().any(1)
    if not rows[~gaps].isfinite().all():
        raise InputError("it must hold finite numbers")
    if gaps.any():
        left = counted(int(gaps.sum()), "row")
        warn(f"tables: {name}: {left} with no value left out; the other rows fill the gap")
    try:
        return tabulated(name, rows[~gaps], degree, columns)
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}" if is_file else str(error)) from None


def _rows(given: Any) -> Tensor:
    """[N, n + 1]. A tuple, or a list of arrays, holds columns or the axes of a grid."""
    listed = isinstance(given, list) and any(hasattr(part, "shape") for part in given)
    if not (listed or isinstance(given, tuple)):
        rows = as_array(given)
        if rows.ndim != 2:
            raise InputError(_FORMS)
        return rows
    *inputs, values = [as_array(part) for part in given] or [torch.zeros((), device="cpu")]
    if not inputs:
        raise InputError(_FORMS)
    if values.ndim > 1 and [part.shape for part in inputs] == [(n,) for n in values.shape]:
        inputs = list(torch.meshgrid(*inputs, indexing="ij"))
    if len(inputs) == 1 and inputs[0].ndim == 2 and inputs[0].shape[:1] == values.shape:
        inputs = list(inputs[0].T)
    if any(part.shape != values.shape for part in inputs):
        shapes = " and ".join(str(list(part.shape)) for part in (*inputs, values))
        raise InputError(f"the shapes {shapes} do not match; {_FORMS}")
    return torch.stack([part.flatten() for part in (*inputs, values)], 1)
