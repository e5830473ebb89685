"""Work out from the top of a table its delimiter, its header and where its data starts."""

import csv
import re
from typing import NamedTuple

from fktorch.errors import InputError, counted
from fktorch.storage.points.columns import Columns, check_units, parse_name
from fktorch.storage.points.numbers import is_number
from fktorch.storage.text import lines_of

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 200
_MAX_LINE = 2**20
# Spreadsheets write their errors as #N/A or #DIV/0!, and these are data rows gone wrong.
COMMENT = re.compile(r"\s*(?!#N/A|#NV\b|#[A-Z/0]+[!?]|#{3,}[,;\t])(?:#+|%+|//)")
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[nµμumck]?m|in|ft|m?s|min|h|deg|-")
_UNIT_OF_ANY = re.compile(rf"\s*(?:{_UNIT.pattern}|[(\[].*|.*[/°%].*|[CKW]|[kMG]?Pa|)\s*")
_MISSING = re.compile(r"(?i)[\s\"]*(?:[+-]?(?:nan|inf|infinity)\b|n/?a\b|null\b|none\b|#|[-?]+$)")
_NUMBER_LIKE = re.compile(r"[\s\"(]*[-−+]?[.,]?\d[^ ]*(?: +[^a-zA-Z]*)?$")

_Line = tuple[int, str]


class Layout(NamedTuple):
    delimiter: str  # " " stands for any run of spaces and tabs
    start: int  # the first line that may hold data, from 1
    width: int  # cells in a row
    picked: list[int]  # the cells that hold the needed columns
    surplus: list[int]  # cells named as further coordinates, which must be 0
    header: list[str]


def is_rule(line: str) -> bool:
    """Whether this is a line drawn under a header, or the fence around a pasted table."""
    return ("---" in line and not line.strip("-+|: \t")) or line.startswith("```")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, less the empty ones at its end."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A cell too long for the reader is neither a name nor a number.
        return [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def find_layout(text: str, columns: Columns) -> Layout:
    """How to read the `columns` from `text`."""
    lines, comments, delimiters = _top(text)
    if not lines:
        raise InputError(f"there are no points; give one row of {columns} for each")
    return _named(lines, delimiters, columns) or _unnamed(lines, comments, delimiters, columns)


def find_open_layout(text: str) -> tuple[Layout, list[list[str]]]:
    """The same for columns of any names, none of which is picked yet, and its first rows."""
    lines, comments, delimiters = _top(text)
    if not lines:
        raise InputError("there are no rows; give one for each knot")
    delimiter, position = _first_run(lines, delimiters)
    rows = [split(line.partition(" #")[0], delimiter) for _, line in lines[position:]]
    start, width = lines[position][0], max(map(len, rows[:5]))
    header: list[str] = []
    # The first of two lines of words holds the names, and the second their units.
    for number, line in lines[:position][::-1]:
        names = _names(line, delimiter)
        if len(names) >= width and not any(map(is_number, names[1:])):
            if not header or all(map(_UNIT_OF_ANY.fullmatch, header)):
                header = names if delimiter != " " or len(names) == width else header
        elif names == ["", *map(str, range(width - 1))]:  # as pandas writes unnamed columns
            header = ["", *["column"] * (width - 1)]
        elif _is_damaged_row(line, delimiter, width):
            raise _damaged(number, line)
    for _, line in (comment for comment in comments[::-1] if comment[0] < start and not header):
        readings = (_names(line.strip(), mark) for mark in _present(line, _DELIMITERS))
        header = next((names for names in readings if len(names) == width), [])
    return Layout(delimiter, start, max(width, len(header)), [], [], header), rows


def _first_run(lines: list[_Line], delimiters: tuple[str, ...]) -> tuple[str, int]:
    """The first delimiter that parts most of the lines into numbers, and the first such line."""
    for delimiter in delimiters:
        rows = [split(line.partition(" #")[0], delimiter) for _, line in lines]
        counts = [sum(map(is_number, row)) for row in rows]
        full = [number for number, count in enumerate(counts) if count > 1]
        if 2 * len(full) < sum(map(bool, counts)) or not full:
            continue
        # A title may hold numbers too, and pandas numbers the columns that have no names.
        kinds = [[*map(is_number, rows[number][:1]), len(rows[number])] for number in full]
        usual = max(kinds, key=kinds.count)
        first = next(
            n
            for n, kind in zip(full, kinds, strict=True)
            if kind == usual or counts[n] == len(rows[n])
        )
        while (
            first
            and 0 < counts[first - 1] == len(rows[first - 1]) == usual[1] - 1
            and delimiter in lines[first - 1][1]
        ):
            first -= 1  # Its value is missing.
        return delimiter, first
    number, line = lines[0]
    raise InputError(
        f"line {number}: {line[:60]!r} starts no table with two columns of numbers, such as an "
        "input and its value; dates and times of day must be given as plain numbers"
    )


def _top(text: str) -> tuple[list[_Line], list[_Line], tuple[str, ...]]:
    """`_head`, and the delimiters that are left once any line such as sep=; has been read."""
    lines, comments = _head(text)
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0][1], re.IGNORECASE)):
        return lines[1:], comments, (hint[1],) if hint[1] != '"' else _DELIMITERS
    return lines, comments, _DELIMITERS


def _head(text: str) -> tuple[list[_Line], list[_Line]]:
    """The first lines with something on them, and the comments among them without their marks."""
    lines: list[_Line] = []
    comments: list[_Line] = []
    size = 0
    for number, line in enumerate(lines_of(text), 1):
        if len(line) > _MAX_LINE:
            raise InputError(f"line {number} is over {_MAX_LINE} characters; put one point a line")
        # A header may start with a column named "#".
        mark = COMMENT.match(line)
        if mark and not re.match(r"#[,;]", line):
            comments = [*comments[-_HEAD_LINES:], (number, line[mark.end() :])]
        elif line.strip(' \t,;|"\xa0') and not is_rule(line):
            lines.append((number, line))
            size += len(line)
            if len(lines) == _HEAD_LINES or (size > _MAX_LINE and len(lines) > 5):
                break
    return lines, comments


def _names(line: str, delimiter: str) -> list[str]:
    """Like `split`, but a unit in brackets stays with its name."""
    return split(re.sub(r"(?<=\w) (?=[(\[])", "", line) if delimiter == " " else line, delimiter)


def _present(line: str, delimiters: tuple[str, ...]) -> list[str]:
    return [mark for mark in delimiters if mark in line or mark == delimiters[-1]]


def _named(lines: list[_Line], delimiters: tuple[str, ...], columns: Columns) -> Layout | None:
    """The layout under a header that names every column, if there is one."""
    found = None
    for position, (_, line) in enumerate(lines):
        fitting = (d for d in _present(line, delimiters) if columns.named_in(_names(line, d)))
        delimiter = next(fitting, None)
        if delimiter:
            # A title may mention x and y too, so a later line wins until the numbers start.
            if not found or found[1] == " " or delimiter != " ":
                found = position, delimiter
        elif found and any(map(is_number, split(line, found[1]))):
            words = found[1] == " " and re.match(r"\s*[^\W\d]", line)  # Perhaps "Run 3 of 5".
            if not words:
                break
    if not found:
        return None
    position, delimiter = found
    for number, line in lines[:position]:
        cells = split(line, delimiter)
        if len(cells) >= len(columns.names) and all(map(is_number, cells)):
            raise InputError(
                f"line {number}: {line[:60]!r} is above the header on line {lines[position][0]}; "
                "move it below, or start it with # if it is not a point"
            )
    number, line = lines[position]
    header = _names(line, delimiter)
    layout = _under(header, number, delimiter, columns)
    if len(header) == 1 and delimiter == " ":
        # One column shows no delimiter. A comma in it is then a decimal mark.
        layout = layout._replace(delimiter="\t")
    elif delimiter == "\t" and sum(map(bool, header)) == len(layout.picked):
        rows = [line for _, line in lines[position + 1 :]]
        if any(len(split(row, "\t")) != len(header) for row in rows):  # Lined up by eye.
            layout = _under([cell for cell in header if cell], number, " ", columns)
    for number, line in lines[position + 1 : position + 2]:
        units = _units(split(line, layout.delimiter), layout.picked, columns.dim + columns.time)
        if units:
            check_units(units[: columns.dim])
            layout = layout._replace(start=number + 1)
    return layout


def _units(cells: list[str], picked: list[int], coordinates: int) -> list[str]:
    """The units of the picked columns if this is a row of units, or else nothing."""
    cells = [cell.strip() for cell in cells]
    units = [cells[index] if index < len(cells) else "" for index in picked]
    if any(map(is_number, units[coordinates:])):
        return []
    # A dash means "no unit", unless a label beside it makes this a point with no values.
    units = units[:coordinates]
    checked = units + [cell for cell in cells if cell and "-" in units]
    return [unit.strip("()[]") for unit in units] if all(map(_UNIT.fullmatch, checked)) else []


def _under(header: list[str], number: int, delimiter: str, columns: Columns) -> Layout:
    try:
        picked = columns.locate(header)
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None
    return Layout(delimiter, number + 1, len(header), picked, columns.surplus(header), header)


def _unnamed(
    lines: list[_Line], comments: list[_Line], delimiters: tuple[str, ...], columns: Columns
) -> Layout:
    """The layout of a table whose header is in a comment, or that has none."""
    width = len(columns.names)
    for number, line in lines[:2]:  # pandas numbers unnamed columns, after its index.
        for delimiter in delimiters:
            if split(line, delimiter) == (header := ["", *map(str, range(width))]):
                return Layout(delimiter, number + 1, width + 1, [*range(1, width + 1)], [], header)
    position, delimiter = _first_row(lines, delimiters)
    start, line = lines[position]
    cells = split(line.partition(" #")[0], delimiter)
    for number, title in lines[:position]:
        if _is_header(title, delimiter, len(cells)):
            _under(_names(title, delimiter), number, delimiter, columns)
        if _is_damaged_row(title, delimiter, len(cells)):
            raise _damaged(number, title)
    layout = _commented([c for c in comments if c[0] < start], delimiter, len(cells), columns)
    if layout:
        return layout._replace(start=start)
    if len(cells) != width:
        raise InputError(
            f"line {start}: {line[:60]!r} has {counted(len(cells), 'column')}, but "
            f"the problem has {columns}; give just those, or add a header that names them"
        )
    if delimiter == "\t" and width > 1:
        delimiter = " "
    return Layout(delimiter, start, width, [*range(width)], [], [])


def _damaged(number: int, line: str) -> InputError:
    return InputError(
        f"line {number}: {line[:60]!r} is not a row of numbers; correct it, "
        "or start it with # if it is a title"
    )


def _first_row(lines: list[_Line], delimiters: tuple[str, ...]) -> tuple[int, str]:
    """The first line of numbers alone, or failing that with any number, and its delimiter."""
    for enough in (all, any):
        for position, (_, line) in enumerate(lines):
            line = line.partition(" #")[0]
            for delimiter in _present(line, delimiters):
                cells = [cell for cell in split(line, delimiter) if cell]
                if cells and enough(map(is_number, cells)):
                    return position, delimiter
    number, line = lines[0]
    raise InputError(f"line {number}: {line[:60]!r} starts no table of numbers; save it as CSV")


def _is_header(line: str, delimiter: str, count: int) -> bool:
    """Whether a line above rows of `count` numbers names them, and so is more than a title."""
    names = _names(line, delimiter)
    if any(map(is_number, names)):
        return False
    if delimiter == " ":  # Any title has spaces, so it takes a word that is short or a coordinate.
        return len(names) == count and (
            any(parse_name(name)[0] for name in names)
            or max(map(len, names)) <= 4
            or any(name.lower().startswith("lat") for name in names)
        )
    return len(names) == count > 1 or any(parse_name(name)[0] for name in names)


def _is_damaged_row(line: str, delimiter: str, count: int) -> bool:
    """Whether a line above rows of `count` numbers could be meant as one of them."""
    cells = split(line, delimiter)
    numeric = (len(cells) == count or count == 1) and any(map(is_number, cells))
    return numeric or bool(_NUMBER_LIKE.match(line) or _MISSING.match(line))


def _commented(
    comments: list[_Line], delimiter: str, count: int, columns: Columns
) -> Layout | None:
    """The layout under a header such as the "# x y" of numpy.savetxt, if there is one."""
    for number, line in reversed(comments):
        line = re.sub(r"(?i)^\s*(columns|fields)\s*[:=]", "", line).strip()
        readings = [_names(line, mark) for mark in _present(line, _DELIMITERS)]
        for names in readings:
            coordinates = all(map(columns.name_of, names))
            if len(names) == count and (coordinates or columns.named_in(names)):
                return _under(names, number, delimiter, columns)
        for names in readings:
            order = [name for cell in names if (name := columns.name_of(cell)) in columns.names]
            if columns.named_in(names) and list(dict.fromkeys(order)) != columns.names:
                raise InputError(
                    f"line {number}: {line[:60]!r} seems to put the columns in another order than "
                    f"{columns}; give a header with just one name for each column"
                )
    return None
