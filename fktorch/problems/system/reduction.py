"""One scalar equation of second order as its short form, which has walks and more methods."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fktorch.formulas.symbolic.calculus import expanded, is_linear, slopes, substituted, switches
from fktorch.formulas.symbolic.nodes import (
    NORMAL,
    ONE,
    ZERO,
    Jet,
    Node,
    combination,
    jet,
    terms,
    total,
    variable,
)
from fktorch.formulas.symbolic.spelling import Unspellable, spelled
from fktorch.problems.system.conditions import WallPart
from fktorch.problems.system.functions import OfPosition
from fktorch.problems.system.relations import Relations, Tables
from fktorch.problems.system.system import System

Matrix = list[list[Node]]
_U, _RATE = Jet(0), Jet(0, (), 1)


def short_form(system: System, tables: Tables) -> dict[str, Any] | None:
    """The arguments of a `Problem`, if it has such a form. Signs are read at these points."""
    keys = {*system.inside.jets, *system.walls.jets} - {_RATE}
    if len(system) > 1 or system.unknowns[0].kind != "scalar" or system.orders != [2]:
        return None
    if any(key.time for key in keys) or _RATE in system.walls.jets:
        return None
    try:
        return Reduction(system, tables).arguments()
    except Unspellable:
        return None


class Reduction:
    """It raises `Unspellable` wherever the short form has no place for a term.

    Attributes:
        factor: That by which `arguments` has multiplied the equation.
    """

    def __init__(self, system: System, tables: Tables) -> None:
        self.system, self.tables, self.axes = system, tables, range(system.dim)
        #: With `coordinates`, a short form adds this to its fluxes itself.
        self._spreading = system.words.language.space.spreading

    def arguments(self) -> dict[str, Any]:
        system = self.system
        rest, k = self._conduction(system.stated[0])
        rest, a, rate = self._highest(rest)
        rest -= total(entry * self._spreading(jet(0, [j])) for j, entry in enumerate(a[0]))
        conducts = any(entry is not ZERO for row in k for entry in row)
        _require(not conducts or all(entry.value is not None for row in a for entry in row))
        a = [list(map(Node.__add__, *rows)) for rows in zip(a, k, strict=True)]
        _require(conducts or not any(entry.jets for row in (*a, [rate]) for entry in row))
        _require(rate is not ZERO or not system.setting.timed)
        factor = ONE * self._sign([[-rate]] if system.setting.timed else a)
        factor = -ONE / rate if system.setting.timed and not conducts else factor
        self.factor = factor
        a = [[entry * factor for entry in row] for row in a]
        _require(self._sign(a) > 0)
        found = self._lower(rest * factor) | {
            "conductivity" if conducts else "diffusion": _matrix(a)
        }
        if conducts and system.setting.timed and (capacity := -rate * factor) is not ONE:
            _require(capacity.jets <= {_U})
            found["capacity"] = _given(capacity)
        found["boundary"] = [self._part(part, a if conducts else None) for part in system.parts]
        found["boundary"] = found["boundary"] or None
        for key, given in (("exact", system.exact), ("guess", system.guess)):
            found[key] = _given(given[0]) if given else None
        found["initial"] = _given(system.initial[0, 0]) if system.initial else None
        found["normalize"] = None
        for _, kind, value, at in system.levels:
            _require(system.linear and value.value is not None)
            found["normalize"] = (
                {kind: value.value} if at is None else {"at": at.tolist(), "value": value.value}
            )
        return found

    def _conduction(self, equation: Node) -> tuple[Node, Matrix]:
        """The equation less its ∇·(k∇u), and k."""
        k, rest = [[ZERO for _ in self.axes] for _ in self.axes], []
        for factor, term in terms(equation):
            flux = expanded(term.args)[0] if term.op == "derivative" else ZERO
            if any(key.axes for key in flux.jets):
                for axis, entry in _by_gradient(flux).items():
                    k[term.data][axis] += entry * factor
                if term.data == 0:
                    rest.append((-factor, self._spreading(flux)))
            else:
                _require(not (term.jumps or switches(term)) or expanded([term])[0] is term)
                rest.append((factor, term))
        return expanded([combination(rest)])[0], k

    def _highest(self, equation: Node) -> tuple[Node, Matrix, Node]:
        """The equation less its A:∇²u + rate·∂u/∂t, and those two."""
        a, known = [[ZERO for _ in self.axes] for _ in self.axes], slopes(equation)
        highest = {key for key in equation.jets if len(key.axes) == 2 or key.time}
        _require(not any(known.get(key, ZERO).jets & highest for key in highest))
        for key in highest & known.keys() - {_RATE}:
            i, j = key.axes
            a[i][j] = a[j][i] = known[key] * (1 if i == j else 0.5)
        return (
            substituted(equation, {jet(*key): ZERO for key in highest}),
            a,
            known.get(_RATE, ZERO),
        )

    def _lower(self, rest: Node) -> dict[str, Any]:
        """From b·∇u − c·u − f."""
        linear = combination((f, term) for f, term in terms(rest) if is_linear(term))
        known, others = slopes(linear), rest - linear
        absorption = -known.get(_U, ZERO)
        forcing = -others - substituted(linear, {jet(*key): ZERO for key in linear.jets})
        if others is not ZERO and (absorption.value or 0) <= 0:  # Growth is part of a reaction.
            forcing, absorption = forcing + absorption * jet(0), ZERO
        drift = [known.get(Jet(0, (axis,)), ZERO) for axis in self.axes]
        return {
            "forcing": _given(forcing),
            "absorption": _given(absorption),
            "drift": None if set(drift) == {ZERO} else list(map(_given, drift)),
        }

    def _part(self, part: WallPart, k: Matrix | None) -> dict[str, Any]:
        rows = expanded([row for own in part.rows.values() for row in own])
        _require(len(rows) == 1)
        row, named = rows[0], {"where": part.where, "name": part.name}
        named = {key: entry for key, entry in named.items() if entry is not None}
        known, flat = slopes(row), {jet(*key): ZERO for key in row.jets if key.axes}
        if not flat:
            _require(is_linear(row) and _U in known)
            return named | {"value": _given(-substituted(row, {jet(0): ZERO}) / known[_U])}
        # The row is factor·n·k∇u + rest, which an upright wall shows.
        k = k or [[ONE if i == j else ZERO for j in self.axes] for i in self.axes]
        upright = {variable(NORMAL, axis): ZERO if axis else ONE for axis in self.axes}
        factor = substituted(known.get(Jet(0, (0,)), ZERO), upright)
        factor = ONE if factor is k[0][0] else factor / k[0][0]
        flux = total(
            variable(NORMAL, i) * k[i][j] * jet(0, [j]) for i in self.axes for j in self.axes
        )
        rest = substituted(row, flat)
        values = self._values([row - rest, factor * flux])
        _require(torch.allclose(values[:, 0], values[:, 1], 1e-9, 0, True) and factor is not ZERO)
        rest = rest / factor
        if not is_linear(rest):
            return named | {"flux": _given(-rest)}
        given = {"flux": _given(-substituted(rest, {jet(0): ZERO}))}
        return named | given | ({"robin": _given(slopes(rest)[_U])} if slopes(rest) else {})

    def _values(self, nodes: list[Node]) -> Tensor:
        """[N, K] for unknowns and normals that favour no direction."""
        x = self.tables["X"]
        turns = torch.arange(x.numel(), dtype=x.dtype, device=x.device).view_as(x)
        tables = {NORMAL: torch.nn.functional.normalize((turns + 1).sin(), dim=1), **self.tables}
        return Relations(nodes)(
            tables, lambda key: 0.7 + 0.2 * (turns[:, 0] + hash(key) % 97).cos()
        )

    def _sign(self, a: Matrix) -> int:
        """That of a symmetric matrix, which must have one."""
        _require(all(a[i][j] is a[j][i] for i in self.axes[: len(a)] for j in range(i)))
        distinct = list(dict.fromkeys(entry for row in a for entry in row))
        values = self._values(distinct)[: 8 if len(a) > 32 else None].nan_to_num(0, 0, 0)
        numbers = {entry: number for number, entry in enumerate(distinct)}
        table = values[:, [numbers[entry] for row in a for entry in row]].view(-1, len(a), len(a))
        low, high = map(float, torch.linalg.eigvalsh(table).aminmax())
        _require(min(-low, high) < 1e-12 * max(-low, high))
        return 1 if high > -low else -1


def _require(holds: Any) -> None:
    if not holds:
        raise Unspellable


def _by_gradient(flux: Node) -> dict[int, Node]:
    """The k of each axis, in a flux that is written as Σ k·∂u/∂x."""
    if flux.op == "jet" and len(flux.data.axes) == 1:
        return {flux.data.axes[0]: ONE}
    found: dict[int, Node] = {}
    if flux.op == "sum":
        for factor, term in terms(flux):
            for axis, entry in _by_gradient(term).items():
                found[axis] = found.get(axis, ZERO) + entry * factor
        return found
    _require(flux.op in ("*", "/"))
    inner, other = flux.args
    if flux.op == "*" and _gradient_rank(other) > _gradient_rank(inner):
        inner, other = other, inner
    join: Callable[[Node, Node], Node] = Node.__mul__ if flux.op == "*" else Node.__truediv__
    return {axis: join(entry, other) for axis, entry in _by_gradient(inner).items()}


def _gradient_rank(given: Node) -> int:
    """How plainly it is the gradient's own factor."""
    sloped = any(key.axes for key in given.jets)
    return sloped + (sloped and given.op in ("jet", "*", "/")) + (sloped and given.op == "jet")


def _matrix(a: Matrix) -> Any:
    """As a scalar, a diagonal or rows, whichever is shortest."""
    diagonal = [row[n] for n, row in enumerate(a)]
    if any(entry is not ZERO for i, row in enumerate(a) for entry in row[:i]):
        return [list(map(_given, row)) for row in a]
    return _given(diagonal[0]) if len(set(diagonal)) == 1 else list(map(_given, diagonal))


def _given(found: Node) -> Any:
    """What a short form takes for it."""
    found = expanded([found])[0]
    function = found.data[0] if found.op == "call" else None
    whole = isinstance(function, OfPosition) and function.array.nodes == [found, ZERO]
    return function.given if function and whole else spelled(found)
