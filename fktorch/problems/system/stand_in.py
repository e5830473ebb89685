"""The short form that stands in for a system, so that frames, bodies and surveys serve it too."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.formulas.symbolic.calculus import expanded
from fktorch.formulas.symbolic.nodes import HOLDS, NORMAL, Node, walk
from fktorch.formulas.symbolic.spelling import Unspellable, spelled
from fktorch.problems.fields import Field
from fktorch.problems.parameters import ranges_of
from fktorch.problems.system.relations import Relations, Tables
from fktorch.problems.system.symbol import Symbol
from fktorch.problems.system.system import System

#: The most data of one kind that are searched for small features.
_MOST_DATA = 24


def stand_in(system: System, tables: Tables, horizon: float | None) -> dict[str, Any]:
    """The arguments of a `Problem` whose walkers reach as far, from these points."""
    parts = [{"where": part.where, "value": 0} for part in system.parts if part.where is not None]
    found: dict[str, Any] = {"boundary": [*parts, {"value": 0}], "initial": 0}
    if not system.setting.domain.bounded:
        size = float(tables["X"].std(0).max()) or 1.0
        found["absorption"] = 0.0 if horizon else 1 / size**2
        if horizon:
            found["diffusion"] = [length**2 / horizon for length in _reach(system, tables, horizon)]
    return found | dict.fromkeys(("exact", "guess", "normalize"))


def known_fields(system: System, label: str, nodes: Iterable[Node]) -> list[Field]:
    """The largest parts of these nodes that are known ahead, and vary."""
    setting, found = system.setting, list[Field]()
    for each in walk(nodes, lambda each: each.jets or each.reads & {NORMAL, HOLDS}):
        if each.reads & {"X", "t"} and not (each.jets or each.reads & {NORMAL, HOLDS}):
            try:
                given: Any = spelled(each := expanded([each])[0])
            except Unspellable:
                coded = any(part.op == "call" for part in walk([each]))
                given = _as_callable(each) if coded and not ranges_of(setting.parameters) else None
            if given is not None and len(found) < _MOST_DATA:
                found.append(Field(label, given, system.dim, setting.variables))
    return found


def _as_callable(given: Node) -> Any:
    values = Relations([given])
    if "t" in given.reads:
        return lambda x, t: values({"X": x, "t": t[:, None]})[:, 0]
    return lambda x: values({"X": x})[:, 0]


def _reach(system: System, tables: Tables, horizon: float) -> list[float]:
    """For each axis, how far the start spreads or travels, over about four."""
    x, early = tables["X"], {**tables, "t": 0 * tables["X"][:, :1]}
    nodes = system.start(system.inside.jets, [0.0] * len(system))
    jets = dict(zip(nodes, Relations(list(nodes.values()))(early).nan_to_num().T, strict=True))
    slopes = system.inside.slopes(tables, jets.__getitem__)
    usual = {key: float(_largest(slope.expand(len(x)))) for key, slope in slopes.items()}
    symbol, size = Symbol(usual, len(system)), float(x.std(0).max()) or 1.0
    still, found = symbol.fastest(np.zeros(system.dim), 1 / horizon), list[float]()
    for way in np.eye(system.dim)[:24]:
        # The longest wave that changes within the horizon.
        low, high = 1e-4 * size, 1e4 * size
        for _ in range(12):
            middle = (low * high) ** 0.5
            moved = abs(symbol.fastest(way / middle, 1 / horizon) - still) * horizon
            low, high = (middle, high) if moved > 1 else (low, middle)
        found.append(low)
    return found + [max(found)] * (system.dim - len(found))


def _largest(values: Tensor) -> Tensor:
    """A large one of them, with its sign."""
    return values[values.abs().argsort()[3 * len(values) // 4]] if len(values) else torch.zeros(())
