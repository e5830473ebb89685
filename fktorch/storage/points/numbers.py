"""Read numbers as they are written around the world, without guessing at 1,234."""

import math
import re
import unicodedata

import numpy as np

from fktorch.errors import InputError

_MINUS = str.maketrans("−–‐‑’", "----'", "\ufeff\u200b\u200e\u200f")
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ '.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_ONLY_NUMBERS = re.compile(r"[0-9eE+\-.,\n]*")
# In lines of one number each: a mark that could group thousands, and one that could not.
_THOUSANDS = r"[+-]?[1-9]\d{{0,2}}[{0}]\d{{3}}$"
_DOUBTFUL = {mark: re.compile("^" + _THOUSANDS.format(mark), re.M) for mark in ".,"}
_DECIMAL = {mark: re.compile(f"^(?!{_THOUSANDS.format(mark)}).*[{mark}]", re.M) for mark in ".,"}
_MAX_LENGTH = 400


def is_number(cell: str) -> bool:
    return _simplify(cell) is not None


def _simplify(cell: str) -> str | None:
    """`cell` in ASCII, with no grouping and its own decimal mark; None if it is no number."""
    if len(cell) > _MAX_LENGTH:
        return None
    if not cell.isascii():
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # Normalising would turn 10² into 102.
        cell = unicodedata.normalize("NFKC", cell).translate(_MINUS)
    cell = cell.strip().strip("'")
    if _PLAIN.fullmatch(cell):
        return cell.lower().replace("d", "e")
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else None


class NumberReader:
    """Converts the cells of one table, and remembers what they show of its decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self._usual = "," if delimiter == ";" else "."
        self._proven: set[str] = set()
        self._doubtful: dict[str, tuple[int, str]] = {}

    def read(self, cells: list[str], lines: list[int]) -> np.ndarray:
        """float64 [len(cells)]. The cells come from rows of equal length, at `lines`."""
        width = len(cells) // len(lines)
        text = "\n".join(cells).replace("−", "-")
        values = _convert(text) if _ONLY_NUMBERS.fullmatch(text) else None
        if values is None or len(values) != len(cells) or not np.isfinite(values).all():
            text = "\n".join(_checked(cell, lines[i // width]) for i, cell in enumerate(cells))
            values = _convert(text)
            assert values is not None
        for mark in ".,":
            if mark not in text:
                continue
            if mark not in self._proven and _DECIMAL[mark].search(text):
                self._proven.add(mark)
            if mark not in self._doubtful and (match := _DOUBTFUL[mark].search(text)):
                self._doubtful[mark] = lines[text.count("\n", 0, match.start()) // width], match[0]
        return values

    def check_marks(self) -> None:
        """Refuse a number such as 1,234 unless the table shows that its mark is the decimal one."""
        for mark, (line, cell) in self._doubtful.items():
            if (self._proven or {self._usual}) != {mark}:
                raise InputError(
                    f"line {line}: {cell!r} could be a decimal or {cell.replace(mark, '')}; "
                    f"write {cell}0 for the decimal, or leave out the thousands separator"
                )


def _convert(text: str) -> np.ndarray | None:
    try:
        return np.array(text.replace(",", ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None


def _checked(cell: str, line: int) -> str:
    simple = _simplify(cell)
    if simple is None or not math.isfinite(float(simple.replace(",", "."))):
        cause = f"{cell.strip()[:40]!r} is not a finite number"
        raise InputError(
            f"line {line}: {cause if cell.strip() else 'a needed cell is empty'}; "
            "write a plain number, or remove the row"
        )
    return simple
