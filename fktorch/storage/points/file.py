"""Read points from tables and NumPy files, and write results as CSV."""

import csv
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, counted
from fktorch.storage.files import read_bytes
from fktorch.storage.points.columns import Columns
from fktorch.storage.points.layout import COMMENT, Layout, find_layout, is_rule, split
from fktorch.storage.points.numbers import NumberReader, is_number
from fktorch.storage.text import decode, lines_of

MAX_BYTES = 2**31
_CHUNK_CELLS = 2**16
_NUMPY = b"\x93NUMPY"
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_SUMMARIES = {"total", "totals", "subtotal", "grand total", "sum", "average"}


def read_columns(
    source: str | os.PathLike[str], columns: Columns, gaps: bool = False
) -> tuple[Tensor, dict[str, Tensor]]:
    """The needed columns [N, C], and each optional one [N] that is there, in float64.

    `source` is a text table, a .npy file, or "-" for standard input. With `gaps`, a column that
    is no coordinate has NaN for each empty cell.
    """
    with opened(source) as given:
        if isinstance(given, str):
            layout = find_layout(given, columns)
            places = columns.offered(layout.header)
            layout, offered = layout._replace(picked=[*layout.picked, *places.values()]), [*places]
            others = len(layout.picked) - columns.dim - columns.time
            points = read_rows(given, layout, others * gaps, str(columns))
        else:
            points, offered = _array_columns(read_array(given), columns, gaps)
        if not len(points):
            raise InputError(f"there are no points; give one row of {columns} for each")
    table, width = torch.from_numpy(points), len(columns.names)
    return table[:, :width], dict(zip(offered, table[:, width:].T, strict=True))


@contextmanager
def opened(source: str | os.PathLike[str]) -> Iterator[str | Path | io.BytesIO]:
    """Its text, or what NumPy can load. Errors within get the file's name in front."""
    name = os.fspath(source)
    given: str | Path | io.BytesIO = Path(name)
    if name == "-" or not _is_array_file(name):
        data = _read_standard_input() if name == "-" else read_bytes(name, MAX_BYTES)
        name = "standard input" if name == "-" else name
        given = io.BytesIO(data) if data.startswith(_NUMPY) else decode(data, name)
        del data
    try:
        yield given
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def write_table(stream: TextIO, columns: list[str], *blocks: Tensor) -> None:
    """Write blocks [N] or [N, k] side by side as CSV with a header. Numbers read back exactly."""
    width = sum(block.shape[1:].numel() for block in blocks)
    if width != len(columns):
        raise ValueError(f"{len(columns)} names for {width} columns")
    csv.writer(stream, lineterminator="\n").writerow(columns)
    rows = _CHUNK_CELLS // width + 1
    for parts in zip(*(block.detach().split(rows) for block in blocks), strict=True):
        chunk = torch.column_stack(parts)
        stream.write("".join(",".join(map(repr, row)) + "\n" for row in chunk.tolist()))


def _read_standard_input() -> bytes:
    # Notebooks replace standard input with a stream that has no bytes underneath.
    binary = getattr(sys.stdin, "buffer", None)
    data = binary.read(MAX_BYTES + 1) if binary else sys.stdin.read(MAX_BYTES + 1).encode()
    if len(data) > MAX_BYTES:
        raise InputError(f"standard input is over the limit of {MAX_BYTES:,} bytes; split it")
    return data


def _is_array_file(name: str) -> bool:
    """Whether NumPy can read it straight from disk, which spares a second copy in memory."""
    try:
        if not os.path.isfile(name) or os.path.getsize(name) > MAX_BYTES:
            return False
        with open(name, "rb") as file:
            return file.read(len(_NUMPY)) == _NUMPY
    except OSError:  # `read_bytes` says why
        return False


def read_array(source: Path | io.BytesIO) -> np.ndarray:
    try:
        return np.load(source, allow_pickle=False)
    except Exception as error:  # A damaged header raises whatever NumPy's parser meets first.
        raise InputError(
            f"the array is damaged or holds Python objects ({error}); save an array of floats"
        ) from None


def _array_columns(array: np.ndarray, columns: Columns, gaps: bool) -> tuple[np.ndarray, list[str]]:
    offered = columns.offered(list(array.dtype.names or ()))
    fields = array.dtype.names
    if fields:
        indices = [*columns.locate(list(fields)), *offered.values()]
        picked = [array[fields[index]].ravel() for index in indices]
        if any(len(column) != array.size or column.dtype.kind not in "fiu" for column in picked):
            raise InputError(f"each of the fields {columns} must hold one real number a point")
        array = np.stack(picked, 1)
    if array.dtype.kind not in "fiu":
        raise InputError(f"the array holds {array.dtype}; save an array of floats")
    width = len(columns.names) + len(offered)
    if array.ndim < 2 and width in (1, array.size):
        array = array.reshape(-1, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(
            f"the array has shape {array.shape}; save one of shape (N, {width}): {columns}"
        )
    points = np.ascontiguousarray(array, dtype=np.float64)
    missing = np.isnan(points) & gaps & (np.arange(width) >= columns.dim + columns.time)
    finite = (np.isfinite(points) | missing).all(1)
    if not finite.all():
        row = finite.argmin()
        raise InputError(f"row {row} (from 0) is {points[row].tolist()}; give finite numbers")
    return points, list(offered)


def read_rows(text: str, layout: Layout, gaps: int = 0, needed: str = "") -> np.ndarray:
    """[N, C] the picked columns, of which the last so many may have `gaps`, as NaN."""
    picked = layout.picked + layout.surplus
    width = len(layout.picked)
    numbers = NumberReader(layout.delimiter)
    # Filled in place: joining chunks at the end would double the memory.
    points, count = np.empty((text.count("\n") + 1, width)), 0
    least = max(layout.picked[: width - gaps] + layout.surplus, default=0) + 1
    for cells, lines in _chunks(text, layout, picked, least):
        empty = [
            place
            for column in range(width - gaps, width)
            for place in range(column, len(cells), len(picked))
            if cells[place].strip().lower() in _GAPS
        ]
        for place in empty:
            cells[place] = "0"
        values = numbers.read(cells, lines)
        values[empty] = np.nan
        values = values.reshape(-1, len(picked))
        if values[:, width:].any():
            row, column = np.argwhere(values[:, width:])[0]
            raise InputError(
                f"line {lines[row]}: {layout.header[layout.surplus[column]]!r} is "
                f"{values[row, width + column]:g}, but the problem has only {needed}; "
                "remove or rename that column if it is not a coordinate"
            )
        points[count : count + len(values)] = values[:, :width]
        count += len(values)
    numbers.check_marks()
    return points[:count]


def _chunks(
    text: str, layout: Layout, picked: list[int], least: int
) -> Iterator[tuple[list[str], list[int]]]:
    """The picked cells of some rows, flat, and each row's line number.

    A row has at least so many cells, and any further ones are taken to be empty.
    """
    source = _data_lines(text, layout)
    reader = csv.reader(source, delimiter=layout.delimiter, skipinitialspace=True)
    # Between spaces a missing cell shifts the others; elsewhere a row may just end early.
    least = layout.width if layout.delimiter == " " else least
    cells: list[str] = []
    lines: list[int] = []
    line = 0
    try:
        for row in reader:
            first, line = line + 1, reader.line_num
            if line > first:
                _check_quotes(row, first, layout)
            # In a table of one column, "" is how pandas writes a missing value.
            missing = layout.width == 1 and row == [""] and layout.delimiter != " "
            if row == layout.header or not (missing or "".join(row).strip()):
                continue
            if row[0].lower() in _SUMMARIES:
                raise InputError(f"line {first}: {row[0]!r} looks like a summary; remove the row")
            if len(row) != layout.width:
                row = _fit(row, first, least, layout)
            cells += [row[index] for index in picked]
            lines.append(first)
            if len(cells) >= _CHUNK_CELLS:
                yield cells, lines
                cells, lines = [], []
    except csv.Error:
        raise InputError(f"line {line + 1}: a cell never ends; close its quote") from None
    if cells:
        yield cells, lines


def _data_lines(text: str, layout: Layout) -> Iterator[str]:
    """Every line, blanked if it holds no data so that the reader still counts it."""
    for number, line in enumerate(lines_of(text), 1):
        if number < layout.start or line.isspace() or is_rule(line):
            line = ""
        elif COMMENT.match(line):
            # A label such as "#12" in the first column does not make the row a comment.
            labelled = 0 not in layout.picked and line[1:2] != " "
            data = _is_point(line, layout) if layout.delimiter == " " else layout.delimiter in line
            line = line if labelled and data else ""
        elif " #" in line and '"' not in line:
            before = line.partition(" #")[0]
            line = before if _is_point(before, layout) else line
        yield (line.replace("\t", " ").strip() if layout.delimiter == " " else line) + "\n"


def _is_point(line: str, layout: Layout) -> bool:
    row = split(line, layout.delimiter)
    full = len(row) >= layout.width if layout.delimiter == " " else len(row) > max(layout.picked)
    return full and all(is_number(row[index]) for index in layout.picked)


def _check_quotes(row: list[str], line: int, layout: Layout) -> None:
    """A quoted cell may span lines, but a stray quote must not swallow the points after it."""
    if any(_is_point(inner, layout) for cell in row for inner in cell.split("\n")[1:]):
        raise InputError(f"line {line}: a quote opens here and hides later rows; close it")


def _fit(row: list[str], line: int, least: int, layout: Layout) -> list[str]:
    """Accept a row that differs from the others only in empty or unused cells at its end."""
    if len(row) >= least and not "".join(row[layout.width :]).strip():
        return row + [""] * (layout.width - len(row))
    remedy = "give every row the same columns"
    if layout.delimiter == "," and len(row) > layout.width:
        remedy += ", and with decimal commas put semicolons between them"
    raise InputError(
        f"line {line}: {layout.delimiter.join(row)[:60]!r} has {counted(len(row), 'column')}, "
        f"not {layout.width}; {remedy}"
    )
