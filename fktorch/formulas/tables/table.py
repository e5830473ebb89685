"""What a formula knows of a table."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, counted
from fktorch.formulas.intervals import Interval, as_interval

#: The inputs along which a table is differentiated.
Taken = tuple[int, ...]
#: An input may pass the range by this share of it, since a file's last knot may be rounded.
SLACK = 1e-3
_CHUNK = 2**21


class Table(ABC):
    """A function of n inputs. Beyond its range, from `low` [n] to `high`, it keeps its value.

    Solvers read formulas a little outside the domain, and at iterates that are far off. So whether
    the problem itself goes beyond the range is found apart, by `exposed`.

    Args:
        columns: What its header calls each input, and then the value: "x1", "t", or "" for any
            other name. There are none if it had no header.
    """

    #: False if it may bend or vary within a small part of its range.
    smooth = False

    def __init__(self, name: str, low: Tensor, high: Tensor, columns: Sequence[str]) -> None:
        self.name, self.low, self.high, self.columns = name, low, high, list(columns)
        self._exposure: tuple[float, list[tuple[float, int, float]]] | None = None

    def __call__(self, *inputs: Any, taken: Taken = ()) -> Any:
        """Its values or a derivative, or bounds on those if any input is an `Interval`."""
        if any(isinstance(each, Interval) for each in inputs):
            boxes = [as_interval(each) for each in inputs]
            low, high = (self._stacked([getattr(b, end) for b in boxes]) for end in ("low", "high"))
            ends = self._bounds(
                self._within(low.flatten(0, -2)), self._within(high.flatten(0, -2)), taken
            )
            found = Interval(*(end.view(low.shape[:-1]) for end in ends))
            found.sharp = not self.smooth or any(box.sharp for box in boxes)
            return found
        given = self._stacked(inputs)
        points = given.reshape(-1, len(inputs)).double()
        within = self._within(points)
        parts = within.split(_CHUNK // 4 ** len(inputs))
        values = (
            torch.cat([self._values(part, taken) for part in parts])
            if len(parts) > 1
            else self._values(within, taken)
        )
        for axis in taken:
            values = values * (self._excess(points)[:, axis] < 1e-9)
        if self._exposure is not None and len(points):
            values = values + self._marks(points.detach()) * (1 + values.abs())
        return values.where(~points.isnan().any(1), torch.nan).to(given).view(given.shape[:-1])

    @contextmanager
    def exposed(self, slack: float) -> Iterator[list[tuple[float, int, float]]]:
        """Meanwhile it gives wrong values beyond its range, by over this share of that range.

        The list gets the excess, number and value of the input that was furthest out in a call.
        """
        self._exposure = slack, []
        try:
            yield self._exposure[1]
        finally:
            self._exposure = None

    def arranged(self, named: Sequence[str]) -> list[int]:
        """Which argument each input takes. Those `named` as a coordinate go to its column."""
        count, columns = len(self.low), self.columns or [""] * (len(self.low) + 1)
        if len(named) != count:
            raise InputError(
                f"the table {self.name} has {counted(count, 'input')} before its last column, "
                f"but is given {len(named)}"
                + ("; pick some by `columns`" if count > len(named) else "")
            )
        if columns[-1] and columns[-1] in named and not all(columns):
            raise InputError(
                f"the last column of the table {self.name} is a coordinate; put the value last"
            )
        inputs = columns[:-1]
        given = [name for name in named if re.fullmatch(r"x\d+|t", name)]
        moved = any(
            name in inputs and own != name for name, own in zip(named, inputs, strict=True) if name
        )
        # A header's x and y are only placeholders if it is called with some other coordinate.
        if not moved or not set(given) <= set(inputs):
            return list(range(count))
        if any(name and named.count(name) != 1 for name in inputs):
            raise InputError(
                f"the header of the table {self.name} has its coordinates in another order than "
                "these arguments; put both in one order, or rename the columns"
            )
        others = iter(number for number, name in enumerate(named) if not name or name not in inputs)
        return [named.index(name) if name else next(others) for name in inputs]

    def check_within(self, inputs: Sequence[Any]) -> None:
        """Refuse constant inputs that lie beyond its range."""
        for axis, given in enumerate(inputs):
            for value in given if isinstance(given, list) else [given]:
                if self._excess(self.low.new_full((1, 1), value))[0, axis] > SLACK:
                    raise InputError(self.beyond(axis, value))

    def beyond(self, axis: int, value: float) -> str:
        """What to say of this value of an input."""
        which = f" in its input {axis + 1}" if len(self.low) > 1 else ""
        return (
            f"the table {self.name} is asked for {value:.6g}{which}, beyond its range of "
            f"{self.low[axis]:.6g} to {self.high[axis]:.6g}; add rows that reach so far"
        )

    @abstractmethod
    def jumps(self, taken: Taken) -> bool:
        """Whether this derivative of it may jump."""

    def kinks(self, axis: int) -> tuple[Tensor, Tensor]:
        """[K] where along an input it jumps or bends, and [K] by what share of its variation."""
        return self.low[:0], self.low[:0]

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data and tensors, from which `rebuilt` makes it again."""

    def __repr__(self) -> str:
        return f"<table {self.name} of {counted(len(self.low), 'input')}>"

    def __deepcopy__(self, memo: Any) -> "Table":
        return self

    @abstractmethod
    def _values(self, points: Tensor, taken: Taken) -> Tensor:
        """[N] at points [N, n] within its range."""

    @abstractmethod
    def _bounds(self, low: Tensor, high: Tensor, taken: Taken) -> tuple[Tensor, Tensor]:
        """[N] twice, over boxes [N, n] within its range."""

    def _within(self, points: Tensor) -> Tensor:
        return points.nan_to_num(0).clamp(self.low.to(points), self.high.to(points))

    def _excess(self, points: Tensor) -> Tensor:
        low, high = self.low.to(points), self.high.to(points)
        return ((low - points).maximum(points - high) / (high - low)).nan_to_num(0)

    def _marks(self, points: Tensor) -> Tensor:
        assert self._exposure is not None
        (slack, seen), excess = self._exposure, self._excess(points)
        if excess.max() > slack:
            row, axis = divmod(int(excess.argmax()), points.shape[1])
            seen.append((float(excess.max()), axis, float(points[row, axis])))
        return (excess > slack).any(1) * 0.37

    @staticmethod
    def _stacked(inputs: Sequence[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*inputs), -1)


def beyond_range(
    tables: Iterable[Table], read: Callable[[], Tensor], slack: float = SLACK
) -> str | None:
    """What to say if a table's value beyond its range counts in what is `read`.

    One that a `where` leaves unused does not, so only a change in the result tells.
    """
    for table in (each for each in tables if not each.smooth):
        with table.exposed(slack) as seen:
            marked = read()
        if seen and ((marked - read()).abs() > 0).any():
            _, axis, value = max(seen)
            return table.beyond(axis, value)
    return None


def spelled_call(table: Table, taken: Taken) -> str:
    """Its name in a plain formula. No name of a user's begins with _."""
    return "".join(f"_d{axis}" for axis in taken) + ("_" if taken else "") + table.name


def check_not_table(name: str, tables: Mapping[str, Table]) -> None:
    if name in tables:
        inputs = ", ".join(["..."] * len(tables[name].low))
        raise InputError(f"{name} is a table; give it its inputs, as in {name}({inputs})")


def called(name: str, tables: Mapping[str, Table]) -> tuple[Table, Taken] | None:
    """The inverse of that."""
    match = re.fullmatch(r"((?:_d\d)+)_(\w+)", name)
    table = tables.get(match[2] if match else name)
    taken = tuple(map(int, re.findall(r"\d", match[1]))) if match else ()
    return (table, taken) if table and all(axis < len(table.low) for axis in taken) else None
