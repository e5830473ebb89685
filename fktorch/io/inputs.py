"""Read the points of a problem with parameters, some of which have their values already."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.problems.parameters import ranges_of, within
from fktorch.storage.points.columns import Columns
from fktorch.storage.points.file import read_columns


def read_inputs(
    source: str | os.PathLike[str],
    dim: int,
    time: bool,
    parameters: Mapping[str, Any],
    values: Mapping[str, float],
) -> Tensor:
    """[N, D] points, whose ranged `parameters` come from the file unless `values` gives them."""
    ranged, fixed = list(ranges_of(parameters)), _fixed(parameters, values)
    columns = Columns(dim, time, [name for name in ranged if name not in values], list(fixed))
    table, offered = read_columns(source, columns)
    _check_fixed(source, offered, fixed)
    found = dict(zip(columns.names, table.T, strict=True))
    found |= {name: torch.full_like(table[:, 0], value) for name, value in values.items()}
    return (
        torch.column_stack([table[:, : dim + time], *map(found.__getitem__, ranged)])
        if values
        else table
    )


def read_measurements(
    source: str | os.PathLike[str],
    dim: int,
    time: bool,
    parameters: Mapping[str, Any],
    values: Mapping[str, float],
) -> tuple[Tensor, Tensor, Tensor | None, dict[str, Any]]:
    """Places [N, dim + time], u [N], any stderr [N], and the ranged parameters that are known."""
    table, offered = read_columns(source, Columns(dim, time, ["u"], ["stderr", *parameters]))
    _check_fixed(source, offered, _fixed(parameters, values))
    known = {name: offered[name] for name in ranges_of(parameters) if name in offered}
    return table[:, :-1], table[:, -1], offered.get("stderr"), known | dict(values)


def _fixed(parameters: Mapping[str, Any], values: Mapping[str, float]) -> dict[str, float]:
    ranged = ranges_of(parameters)
    return {name: value for name, value in parameters.items() if name not in ranged} | dict(values)


def _check_fixed(source: Any, offered: Mapping[str, Tensor], fixed: Mapping[str, float]) -> None:
    """A column for a parameter that has its value must not say otherwise."""
    for name in offered.keys() & fixed.keys():
        agrees = within(offered[name], (fixed[name],) * 2)
        if not agrees.all():
            raise InputError(
                f"{os.fspath(source)}: the column {name} holds {offered[name][~agrees][0]:g}, but "
                f"{name} is fixed at {fixed[name]:g}; remove the column, or let {name} have a range"
            )
