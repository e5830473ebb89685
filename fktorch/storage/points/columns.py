"""Recognise the coordinates among the names in a table's header."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from fktorch.errors import InputError

_NAME = re.compile(
    r"(?P<name>x[ _]?\d{1,6}|[xyzt]|time)(?:[ _-]?coord(?:inate)?)?"
    r"(?:\s*[(\[](?P<bracketed>.*)[)\]]|(?:\s*/\s*|_| in )(?P<plain>[nμmck]?m|in|ft|m?s|min|h))?",
    re.IGNORECASE,
)
_ALIASES = {"x": "x1", "y": "x2", "z": "x3", "time": "t"}


def column_names(dim: int, timed: bool, parameters: Iterable[str] = ()) -> list[str]:
    """x1…xd, t if there is time, and the ranged parameters."""
    return [f"x{axis + 1}" for axis in range(dim)] + ["t"] * timed + list(parameters)


def parse_name(cell: str) -> tuple[str, str]:
    """The coordinate that a header cell names ("x1"… or "t", else ""), and its unit."""
    match = _NAME.fullmatch(_cleaned(cell))
    if not match:
        return "", ""
    name = re.sub("[ _]", "", match["name"].lower())
    if name[1:].isdigit():
        name = f"x{int(name[1:])}"
    return _ALIASES.get(name, name), (match["bracketed"] or match["plain"] or "").strip()


def bare_name(cell: str) -> str:
    """A header cell in lower case, without its unit."""
    return _without_unit(cell).lower()


class Columns:
    """The columns that a problem needs: x1…xd, t if there is time, and any `others` by name.

    The `optional` ones are read only where a header names them.
    """

    def __init__(
        self, dim: int, time: bool, others: Sequence[str] = (), optional: Sequence[str] = ()
    ) -> None:
        self.dim, self.time, self.optional = dim, time, optional
        self.names = column_names(dim, time, others)
        #: Letter case tells a temperature T from the time, and V from v.
        self._spelled = {name: name for name in (*others, *optional)}
        self._others = {_plain(name): name for name in (*others, *optional)}
        self._others |= {"ustderr": "stderr"} if "stderr" in optional else {}
        self._others |= {name.lower(): name for name in (*others, *optional)}

    def name_of(self, cell: str) -> str:
        """The column that a header cell names, in any letter case and with any unit; else ""."""
        bare = bare_name(cell)
        exact = self._spelled.get(_without_unit(cell))
        if exact:
            return exact
        return parse_name(cell)[0] or self._others.get(bare) or self._others.get(_plain(bare), "")

    def __str__(self) -> str:
        space = list("xyz"[: self.dim]) if self.dim <= 3 else [f"x1…x{self.dim}"]
        return ", ".join(space + self.names[self.dim :])

    def named_in(self, header: list[str]) -> bool:
        return set(map(self.name_of, header)).issuperset(self.names)

    def locate(self, header: list[str]) -> list[int]:
        """The position in `header` of each needed column."""
        found: dict[str, list[int]] = {}
        for index, cell in enumerate(header):
            found.setdefault(self.name_of(cell), []).append(index)
        if len(found.get("t", [])) > 1:  # Beside t or time, T is a temperature.
            times = [i for i in found["t"] if not re.match(r"\s*T(?![iI])", header[i])]
            found["t"] = times or found["t"]
        for axis, name in enumerate(self.names):
            shown = "xyz"[axis] if axis < self.dim <= 3 else name
            if name not in found:
                raise InputError(
                    f"there is no column {shown} in {', '.join(header)[:60]!r}; "
                    f"name the columns {self}"
                    + (
                        f", or give --set {name}=VALUE"
                        if "stderr" not in self.optional and axis >= self.dim + self.time
                        else ""
                    )
                )
            if len(found[name]) > 1:
                both = " and ".join(repr(header[index]) for index in found[name][:2])
                raise InputError(f"columns {both} could both be {shown}; rename one")
        picked = [found[name][0] for name in self.names]
        check_units([parse_name(header[index])[1] for index in picked[: self.dim]])
        return picked

    def offered(self, header: list[str]) -> dict[str, int]:
        """The position of each optional column that is there."""
        names = [self.name_of(cell) for cell in header]
        for name in (name for name in self.optional if names.count(name) > 1):
            raise InputError(f"two columns could both be {name}; rename one")
        return {name: names.index(name) for name in self.optional if name in names}

    def surplus(self, header: list[str]) -> list[int]:
        """The positions of coordinates that the problem does not have, such as z in 2-D."""
        known = {"", "t", *self.names}
        return [index for index, cell in enumerate(header) if parse_name(cell)[0] not in known]


def _cleaned(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().strip("'\"\ufeff\u200b")


def _without_unit(cell: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$|\s*/.*| in .*", "", _cleaned(cell))


def _plain(name: str) -> str:
    return re.sub(r"[ _.-]", "", name.lower())


def check_units(units: list[str]) -> None:
    """Refuse coordinates in different units, since nothing converts them."""
    distinct = sorted({unit.casefold() for unit in units if unit})
    if len(distinct) > 1 and set(distinct) <= {"nm", "μm", "um", "mm", "cm", "m", "km", "in", "ft"}:
        raise InputError(
            f"the coordinates are in different units ({', '.join(distinct)}); "
            "convert them all to the unit of the problem"
        )
