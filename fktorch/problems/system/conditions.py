"""The boundary of a system: for each unknown, the first part that holds and names it applies."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from fktorch.errors import InputError
from fktorch.formulas.symbolic.calculus import along
from fktorch.formulas.symbolic.nodes import (
    HOLDS,
    NORMAL,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    jet,
    total,
    variable,
)
from fktorch.problems.system.unknowns import Unknown, by_name
from fktorch.problems.system.vocabulary import Vocabulary

_FLUX = ("flux", "robin", "convection", "ambient")
_KEYS = ("where", "name", "value", *_FLUX, "condition")


class WallPart(NamedTuple):
    label: str
    name: str | None
    #: As it was given, and as a node that reads `HOLDS`.
    where: Any
    holds: Node
    #: What must vanish there.
    rows: dict[Unknown, list[Node]]


def read_parts(given: Any, words: Vocabulary) -> list[WallPart]:
    if isinstance(given, list | tuple):
        named = [(f"boundary part {n}", part) for n, part in enumerate(given, 1)]
    else:
        named = [("boundary", given if isinstance(given, Mapping) else {"value": given})]
    parts: list[WallPart] = []
    for label, part in named if given is not None else ():
        if not isinstance(part, Mapping):
            raise InputError(f"{label} must have keys among {', '.join(_KEYS)}")
        stray = [key for key in part if key not in _KEYS]
        if stray:
            raise InputError(f"{label} has the unknown key {stray[0]!r}; use {', '.join(_KEYS)}")
        where, name, rows = part.get("where"), part.get("name"), _rows(label, part, words)
        if not (rows or name):
            raise InputError(f"{label} needs a `value`, a `flux` or a `condition`")
        if name is not None and any(other.name == name for other in parts):
            raise InputError(f"{label}: name {name!r} is taken; give each part its own")
        count = sum(other.where is not None for other in parts)
        holds = ONE if where is None else variable(HOLDS, count)
        parts.append(WallPart(label, name, where, holds, rows))
    return parts


def wall_rows(parts: Sequence[WallPart], unknowns: Sequence[Unknown]) -> list[Node]:
    """Each unknown gets as many as any part gives it. Those that a part leaves out are 0 there."""
    found = []
    for unknown in unknowns:
        own = [(part.holds, part.rows[unknown]) for part in parts if unknown in part.rows]
        for slot in range(max((len(rows) for _, rows in own), default=0)):
            found.append(_first([(holds, [*rows[slot:], ZERO][0]) for holds, rows in own]))
    return found


def count(parts: Sequence[WallPart], unknown: Unknown) -> Node:
    """How many real conditions it has."""
    return _first([(p.holds, constant(len(p.rows[unknown]))) for p in parts if unknown in p.rows])


def applies(parts: Sequence[WallPart], part: WallPart) -> Node:
    """Where it wins for some unknown or, if it is only a name, where it holds."""
    wins = [
        _first([(p.holds, constant(p is part)) for p in parts if unknown in p.rows])
        for unknown in part.rows
    ]
    return reduce(partial(apply, "max"), wins or [part.holds])


def across(given: Node, dim: int) -> Node:
    """Its derivative along the normal."""
    return total(variable(NORMAL, axis) * along(given, axis) for axis in range(dim))


def _first(choices: list[tuple[Node, Node]]) -> Node:
    return reduce(lambda rest, choice: apply("where", *choice, rest), reversed(choices), ZERO)


def _rows(label: str, part: Mapping[str, Any], words: Vocabulary) -> dict[Unknown, list[Node]]:
    given = {key: by_name(f"{label}: {key}", part.get(key), words.unknowns) for key in _KEYS[2:]}
    if not isinstance(part.get("condition") or {}, Mapping) and len(words.unknowns) > 1:
        name = words.unknowns[0].name
        raise InputError(f"{label}: condition: name its unknown, as in {{{name}: LEFT = RIGHT}}")
    found = {}
    for unknown in words.unknowns:
        own = {key: entries[unknown] for key, entries in given.items() if unknown in entries}
        labels, rows = {key: f"{label}: {key}: {unknown.name}" for key in own}, list[Node]()
        if "value" in own:
            values = words.datum(labels["value"], own["value"], unknown, on_wall=True)
            rows += map(Node.__sub__, map(jet, unknown.components), values)
        if ("convection" in own) != ("ambient" in own):
            raise InputError(f"{label}: convection and ambient go together; give both or neither")
        stated = [key for key in _FLUX if key in own]
        if stated:
            terms = {key: words.read(labels[key], own[key], on_wall=True) for key in stated}
            rows += _flux_rows(labels[stated[0]], terms, unknown, words)
        if "condition" in own:
            for array in words.relations(labels["condition"], own["condition"], on_wall=True):
                rows += unknown.split(labels["condition"], array.numbers)
        if not all(row.jets for row in rows):
            raise InputError(f"{labels['condition']}: each entry must use an unknown")
        if rows:
            found[unknown] = rows
    return found


def _flux_rows(label: str, terms: dict[str, Any], unknown: Unknown, words: Vocabulary) -> Any:
    """∂u/∂n + robin·u = flux + convection·(ambient − u)."""
    language, dim = words.language, words.setting.domain.dim
    flux, robin, convection, ambient = (terms.get(key, language.number(0.0)) for key in _FLUX)
    rate = language.arithmetic([robin, convection], ["+"])
    losses = (
        language.arithmetic(pair, ["*"]) for pair in ([rate, unknown.array], [convection, ambient])
    )
    parts = (unknown.parts(label, each) for each in (*losses, flux))
    return [
        across(jet(component), dim) + lost - gained - given
        for component, lost, gained, given in zip(unknown.components, *parts, strict=True)
    ]
