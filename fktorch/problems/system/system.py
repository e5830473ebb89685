"""A problem's `equations`, with all that is given for each unknown."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.descriptions import Described, fingerprint
from fktorch.errors import InputError, counted
from fktorch.formulas.symbolic.calculus import along, substituted
from fktorch.formulas.symbolic.nodes import NORMAL, ZERO, Jet, Node, constant, jet
from fktorch.geometry.vectors import as_vector
from fktorch.problems.fields import fixed
from fktorch.problems.parameters import ranges_of
from fktorch.problems.pointwise import check_pointwise
from fktorch.problems.system import conditions
from fktorch.problems.system.continuity import continuous, normal_derivative
from fktorch.problems.system.relations import Relations, Tables
from fktorch.problems.system.unknowns import Unknown, by_name, columns_of, read_unknowns
from fktorch.problems.system.vocabulary import Setting, Vocabulary

#: The arguments of a `Problem` that a system reads itself.
KEYS = ("equations", "unknowns", "definitions", "boundary", "normalize", "exact", "guess")


class Level(NamedTuple):
    """What `normalize` asks of a component: its "mean", its "integral" or its value "at" [d]."""

    component: int
    kind: str
    value: Node
    at: Tensor | None


class System:
    """m real equations in as many components, in the user's coordinates.

    Attributes:
        stated: The equations with their fluxes kept whole; `inside` has them worked out.
        orders, time_orders: The highest derivative of each component, in space and in time.
        initial: By the component and the order in time.
        exact, guess: For the components that have one.
    """

    def __init__(self, setting: Setting, given: Mapping[str, Any]) -> None:
        given = dict.fromkeys((*KEYS, "time")) | dict(given)
        equations, self.setting, self.dim = given["equations"], setting, setting.domain.dim
        if not isinstance(equations, Mapping) or not equations:
            raise InputError(
                "equations must map each unknown to LEFT = RIGHT, as in {u: dx(u) = u}"
            )
        self.unknowns = read_unknowns(given["unknowns"], list(equations), self.dim)
        if setting.power and (odd := [u.name for u in self.unknowns if u.kind == "vector"]):
            raise InputError(f"coordinates are for scalars; give each component of {odd[0]} a name")
        self.columns = columns_of(self.unknowns)
        self.words = words = Vocabulary(setting, self.unknowns, given["definitions"])
        self.stated = [row for u in self.unknowns for row in self._rows(u, equations[u.name])]
        self.inside = Relations(self.stated)
        self.orders, self.time_orders = self._orders()
        self.parts = conditions.read_parts(given["boundary"], words)
        self.walls = Relations(conditions.wall_rows(self.parts, self.unknowns))
        time = given["time"]
        self.initial = self._initial(time["initial"]) if time else {}
        self.exact, self.guess = (self._each(key, given[key]) for key in ("exact", "guess"))
        self.levels = self._levels(given["normalize"])
        self._given = {key: given[key] for key in KEYS}
        self._given["initial"] = given["time"] and given["time"]["initial"]
        self._fingerprints: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def facets(self) -> Relations:
        return Relations(continuous(self.stated))

    @property
    def linear(self) -> bool:
        return self.inside.linear and self.walls.linear

    def owner(self, component: int) -> Unknown:
        return next(unknown for unknown in self.unknowns if component in unknown.components)

    def tables(self, x: Tensor, t: Tensor | None) -> dict[str, Tensor]:
        """For positions [N, d], and the `t` of `Frame.split`."""
        names = ["t"] * self.setting.timed + list(ranges_of(self.setting.parameters))
        columns = () if t is None else (t if t.ndim > 1 else t[:, None]).split(1, 1)
        return {"X": x, **dict(zip(names, columns, strict=False))}

    def start(self, wanted: Iterable[Jet], usual: Sequence[float]) -> dict[Jet, Node]:
        """Jets of the initial value or the guess, and otherwise of the `usual` constants [m]."""
        found = {}
        for key in wanted:
            given = self.initial.get((key.component, key.time)) or self.guess.get(key.component)
            found[key] = given or (ZERO if key.time else constant(usual[key.component]))
            for axis in key.axes:
                found[key] = along(found[key], axis)
        return found

    def far_rows(self, usual: Sequence[float]) -> list[Node]:
        """Where a window cuts the domain off, the higher normal derivatives keep their start."""
        rows = [
            normal_derivative(component, n, self.dim)
            for component, order in enumerate(self.orders)
            for n in range(order // 2, order)
            if n or self.time_orders[component] or len(self) == 1
        ]
        starts = ({jet(*k): v for k, v in self.start(row.jets, usual).items()} for row in rows)
        return [row - substituted(row, start) for row, start in zip(rows, starts, strict=True)]

    def remember(self, tables: Tables) -> None:
        """Note the values of its callables at these points, which stand for them."""
        x = tables["X"]
        tables = {NORMAL: torch.full_like(x, 0.6), **tables}

        def jets(key: Jet) -> Tensor:
            return 0.7 + 0.1 * (x[:, 0] + hash(key) % 7).cos()

        def at(relations: Relations, rows: slice, u: Tensor) -> Tensor:
            own = {name: table[rows] for name, table in tables.items()}
            return relations(own, lambda key: (u * jets(key))[rows])

        for function in self.words.functions:
            relations = Relations(function.array.nodes)
            check_pointwise(function.name, partial(at, relations), x)
            self._fingerprints[id(function.given)] = fingerprint(relations(tables, jets))

    def describe(self) -> dict[str, Any]:
        """The `KEYS` and the "initial" values, in plain data."""

        def plain(given: Any) -> Any:
            given = given.tolist() if hasattr(given, "tolist") else given
            if isinstance(given, Mapping):
                return {key: plain(entry) for key, entry in given.items()}
            if isinstance(given, list | tuple):
                return [plain(entry) for entry in given]
            if isinstance(given, Described):
                return given.describe()
            if callable(given):
                return {"callable": self._fingerprints.get(id(given))}
            return str(given) if isinstance(given, complex | str) else given

        return plain(self._given) | {"unknowns": {u.name: u.kind for u in self.unknowns}}

    def _rows(self, unknown: Unknown, given: Any) -> list[Node]:
        label = f"equations: {unknown.name}"
        found = self.words.relations(label, given)
        numbers = [number for array in found for number in array.numbers]
        if len(numbers) != unknown.array.entries.size:
            raise unknown.mismatch(label, found[0].shape if len(found) == 1 else (len(numbers),))
        rows = unknown.split(label, numbers)
        if not all(row.jets for row in rows):
            raise InputError(f"{label}: this equation, or a component of it, uses no unknown")
        return rows

    def _orders(self) -> tuple[list[int], list[int]]:
        own = [[key for key in self.inside.jets if key.component == c] for c in range(len(self))]
        for column, keys in zip(self.columns, own, strict=True):
            if not keys:
                name = self.owner(self.columns.index(column)).name
                raise InputError(f"equations: {name}: no equation uses {column}")
        times = [max(key.time for key in keys) for keys in own]
        if self.setting.timed and not any(times):
            raise InputError("time: no equation has a dt(...); add one, or remove `time`")
        return [max(len(key.axes) for key in keys) for keys in own], times

    def _initial(self, given: Any) -> dict[tuple[int, int], Node]:
        needed = {
            ("dt({})" if order else "{}").format(unknown.name): (unknown, order)
            for unknown in self.unknowns
            for order in range(max(self.time_orders[unknown.place]))
        }
        if not isinstance(given, Mapping):
            zero = self.words.read("time: initial", given).is_zero
            given = dict.fromkeys(needed if zero else list(needed)[:1], given)
        given = {re.sub(r"\s", "", str(key)): entry for key, entry in given.items()}
        wanted = f"the equations need {counted(len(needed), 'initial value')}: {', '.join(needed)}"
        extra = [key for key in given if key not in needed]
        if extra:
            raise InputError(f"time: initial: {extra[0]:.40} is one too many; {wanted}")
        missing = [key for key in needed if key not in given]
        if missing:
            raise InputError(f"time: initial: {missing[0]} is missing; {wanted}")
        found: dict[tuple[int, int], Node] = {}
        for key, (unknown, order) in needed.items():
            nodes = self.words.datum(f"time: initial: {key}", given[key], unknown)
            found |= {(c, order): each for c, each in zip(unknown.components, nodes, strict=True)}
        return found

    def _each(self, key: str, given: Any) -> dict[int, Node]:
        if key == "exact" and len(self.unknowns) > 1 and not isinstance(given or {}, Mapping):
            raise InputError(f"exact: name its unknown, as in {{{self.unknowns[0].name}: ...}}")
        found: dict[int, Node] = {}
        for unknown, entry in by_name(key, given, self.unknowns).items():
            nodes = self.words.datum(f"{key}: {unknown.name}", entry, unknown)
            found |= zip(unknown.components, nodes, strict=True)
        return found

    def _levels(self, given: Any) -> list[Level]:
        if isinstance(given, Mapping) and not any(isinstance(v, Mapping) for v in given.values()):
            if len(self.unknowns) > 1:
                name = self.unknowns[-1].name
                raise InputError(f"normalize: name its unknown, as in {{{name}: {{mean: 0}}}}")
            given = {self.unknowns[0].name: given}
        found = []
        for unknown, entry in by_name("normalize", given, self.unknowns).items():
            label, keys = (
                f"normalize: {unknown.name}",
                set(entry if isinstance(entry, Mapping) else ()),
            )
            if keys not in ({"mean"}, {"integral"}, {"at", "value"}):
                raise InputError(
                    f"{label}: write {{mean: 0}}, {{integral: 1}} or {{at: [0, 0], value: 0}}"
                )
            kind, at = min(keys), None
            if kind == "at":
                point = fixed(f"{label}: at", entry["at"], self.setting.variables)
                at = as_vector(f"{label}: at", point, self.dim)
            elif not self.setting.domain.bounded:
                raise InputError(f"{label}: the {kind} needs a bounded domain; give `at` instead")
            nodes = self.words.datum(label, entry[max(keys)], unknown)
            if any("X" in each.reads for each in nodes):
                raise InputError(f"{label}: the {max(keys)} must be a number")
            found += [Level(c, kind, n, at) for c, n in zip(unknown.components, nodes, strict=True)]
        return found
