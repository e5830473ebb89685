"""Refuse a system that has too few or too many conditions, or that leaves something free."""

import math

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, counted
from fktorch.formulas.symbolic.calculus import SMOOTH_IT, expanded, switches
from fktorch.formulas.symbolic.nodes import NORMAL
from fktorch.geometry.vectors import format_point
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.extent import margin
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import Sketch, sketch_of, wall_tables
from fktorch.problems.system import conditions
from fktorch.problems.system.continuity import differentiated_terms, fluxes
from fktorch.problems.system.relations import Relations, Tables
from fktorch.problems.system.symbol import Symbol

#: Wavenumbers per the domain's size, at which the highest derivatives lead.
_WAVES = (1e2, 1e4)
#: A root this close to the imaginary axis, for its size, may be on either side.
_UNDECIDED = 0.02
_POINTS = 24

#: The most pieces between the jumps of a coefficient on a line, and twice that above.
_MOST_PIECES = 60


def check_system(scaled: ScaledProblem) -> None:
    sketch = sketch_of(scaled)
    sketch.system.remember(sketch.inside)
    _check_values(sketch)
    _check_parts(sketch)
    _check_independent(sketch)
    _check_counts(sketch)
    _check_far(sketch)
    _check_levels(sketch)
    _check_jumps(sketch)


def _check_values(sketch: Sketch) -> None:
    system, inside = sketch.system, sketch.inside
    early = {**inside, "t": 0 * inside["X"][:, :1]}
    for key, given in (("time: initial", system.initial), ("guess", system.guess)):
        _finite(key, Relations(list(given.values()))(early), inside)
    _finite("exact", Relations(list(system.exact.values()))(inside), inside)
    remedy = "" if sketch.scaled.timed else "; if that is for the unknowns' values, give a `guess`"
    for key, own, tables in (
        ("equations", system.inside, inside),
        ("boundary", system.walls, sketch.walls),
    ):
        _finite(key, own(tables, sketch.start(own, tables).__getitem__), tables, remedy)


def _finite(key: str, values: Tensor, tables: Tables, remedy: str = "") -> None:
    rows = (~values.isfinite()).any(1).nonzero()[:, 0]
    if len(rows):
        where = format_point(tables["X"][rows[0]])
        raise InputError(f"{key}: a term is NaN or infinite at {where}{remedy}")


def _check_parts(sketch: Sketch) -> None:
    parts, scaled = sketch.system.parts, sketch.scaled
    if parts and not len(scaled.walls.probes):
        raise InputError("the domain has no boundary, so `boundary` would be ignored; remove it")
    applies = Relations([conditions.applies(parts, part) for part in parts])
    places = applies(sketch.walls).any(0)
    if scaled.statement.boundary.exempt:  # The axis needs no condition, but it may be given one.
        x, t = scaled.support.user(scaled.probes[:256])
        x = torch.cat([0 * x[:, :1], x[:, 1:]], 1)
        places |= applies(wall_tables(scaled, x, t, x)).any(0)
    for part, found in zip(parts, places.tolist(), strict=True):
        if not (found or any(spot.datum.on_wall for spot in scaled.survey.spots)):
            raise InputError(
                f"{part.label} applies nowhere: its `where` holds at no wall point before that of "
                "an earlier part that names the same unknowns"
            )


def _symbols(sketch: Sketch, tables: Tables) -> list[list[Symbol]]:
    """At each point, one for each of the sketch's states."""
    states = [
        {key: slope.tolist() for key, slope in slopes.items()}
        for slopes in sketch.slopes(sketch.system.inside, tables)
    ]
    return [
        [Symbol({key: own[n] for key, own in each.items()}, len(sketch.system)) for each in states]
        for n in range(len(tables["X"]))
    ]


def _check_independent(sketch: Sketch) -> None:
    scaled, few = sketch.scaled, {name: table[:8] for name, table in sketch.inside.items()}
    tangent, normal = np.sin(np.arange(2 * scaled.dim) + 1).reshape(2, -1) / scaled.frame.scale
    rate = 1 / (scaled.frame.horizon or 1)
    symbols = (symbol for own in _symbols(sketch, few) for symbol in own)
    if all(s.across(k * tangent, k * normal, k * rate) is None for s in symbols for k in (1, 99)):
        raise InputError(
            "equations: they do not fix the unknowns, as one follows from the others; "
            "replace it, or add a gauge condition"
        )


def _check_counts(sketch: Sketch) -> None:
    """A wall needs a condition for each wave that fades from it (Agmon, Douglis and Nirenberg)."""
    system, scaled, walls = sketch.system, sketch.scaled, sketch.walls
    if not len(walls["X"]):
        return
    each = Relations([conditions.count(system.parts, unknown) for unknown in system.unknowns])
    counts = each(walls)
    kinds = torch.cat([counts, (1.4 * walls[NORMAL][:, :3]).round()], 1)
    group = kinds.unique(dim=0, return_inverse=True)[1]
    rows = [int((group == number).nonzero()[0]) for number in range(int(group.max()) + 1)]
    rows = rows[:: 1 + len(rows) * (1 + scaled.dim // 8) // _POINTS]
    at = {name: table[rows] for name, table in walls.items()}
    # Where terms vanish on the wall, a condition may be given or not.
    near = at | {"X": at["X"] - 0.02 * scaled.thickness * scaled.frame.scale * at[NORMAL]}
    symbols = [a + b for a, b in zip(_symbols(sketch, at), _symbols(sketch, near), strict=True)]
    if scaled.dim == 1 and not scaled.timed:
        _check_interval(sketch, symbols, int(counts[rows].sum()))
        return
    for row, own, normal in zip(rows, symbols, at[NORMAL].numpy(), strict=True):
        needs = [count for symbol in own for count in _needed(scaled, symbol, normal)]
        if needs and not min(needs) <= (given := int(counts[row].sum())) <= max(needs):
            raise _miscounted(sketch, walls["X"][row], counts[row], given, needs)


def _needed(scaled: ScaledProblem, symbol: Symbol, normal: np.ndarray) -> list[int]:
    tangent = np.sin(np.arange(len(normal)) + 1.0)
    tangent -= normal * (tangent @ normal)
    tangent /= np.linalg.norm(tangent) + 1e-12
    found = []
    for wave in (wave / scaled.frame.scale for wave in _WAVES):
        fastest = symbol.fastest(wave * normal, 1 / (scaled.frame.horizon or 1)) * scaled.timed
        for rate in {2 * fastest, 1e-2 * fastest}:
            rate = max(rate, 10 / (scaled.frame.horizon or math.inf))
            roots = symbol.across(wave * tangent, wave * normal, rate)
            if roots is not None:
                slack = _UNDECIDED * np.abs(roots)
                found += [int((roots.real > slack).sum()), int((roots.real >= -slack).sum())]
    return found


def _check_interval(sketch: Sketch, symbols: list[list[Symbol]], given: int) -> None:
    """An ordinary differential equation may have its conditions at either end."""
    scaled, zero = sketch.scaled, np.zeros(1)
    found = (s.across(zero, zero + 1e2 / scaled.frame.scale, 0) for own in symbols for s in own)
    orders = [len(roots) for roots in found if roots is not None] or [given]
    whole = len(symbols) == 2 and scaled.domain.bounded
    least = (min(orders) - len(sketch.system.levels)) * whole
    if not least <= given <= max(orders) and scaled.domain.convex:
        raise InputError(
            f"boundary: too {'few' if given < least else 'many'} conditions: the equations are of "
            f"order {max(orders)} in all, so the two ends need as many, and they have {given}"
        )


def _miscounted(
    sketch: Sketch, x: Tensor, counts: Tensor, given: int, needs: list[int]
) -> InputError:
    few, pairs = given < min(needs), zip(sketch.system.unknowns, counts.tolist(), strict=True)
    own = ", ".join(f"{count:g} for {unknown.name}" for unknown, count in pairs)
    remedy = "A pressure takes none, and a wave or a flow may take none where it leaves"
    if few:
        remedy = "An equation of fourth order takes a list of two, and each unknown a last part "
        remedy += "with no `where`"
    return InputError(
        f"boundary: too {'few' if few else 'many'} conditions at {format_point(x)}: the equations "
        f"need {counted(min(needs) if few else max(needs), 'real condition')} there, and have "
        f"{own}. {remedy}"
    )


def _check_levels(sketch: Sketch) -> None:
    system, scaled, free = sketch.system, sketch.scaled, sketch.freedoms
    levelled = {level.component for level in system.levels}
    for level in system.levels:
        unknown = system.owner(level.component)
        gap = 0 if level.at is None else scaled.statement.domain.distance(level.at[None])
        if gap > margin(scaled.statement.domain, scaled.frame):
            raise InputError(f"normalize: {unknown.name}: at lies outside the domain")
        spare = not any(map(sketch.is_free, unknown.components))
        if spare and (scaled.timed or _is_held(sketch, level.component)):
            raise InputError(
                f"normalize: {unknown.name}: the equations and conditions already fix its level; "
                "remove it"
            )
    held = [*levelled, *(len(system) + n for n, t in enumerate(sketch.turns) if t[0] in levelled)]
    if free.shape[1] and held:
        _, values, ways = torch.linalg.svd(free[held])
        free = free @ ways[int((values > 1e-6).sum()) :].T
    if free.shape[1]:
        moved = free[: len(system)].norm(dim=1)
        turned = free[len(system) :].norm() > 1e-6
        component = sketch.turns[0][0] if turned else int(moved.argmax())
        name = system.owner(component).name
        what = "a rigid motion" if turned else "a constant"
        raise InputError(
            f"equations: {name}: nothing fixes its level, so {what} may be added to it; give it a "
            f"value on some wall, or add `normalize: {{{name}: {{mean: 0}}}}`"
        )


def _is_held(sketch: Sketch, component: int) -> bool:
    """Whether only its derivatives stand in the equations, and only its value on the walls."""
    inside, walls = (
        {bool(key.axes) for key in own.jets if key.component == component}
        for own in (sketch.system.inside, sketch.system.walls)
    )
    return inside == {True} and walls == {False}


def _check_jumps(sketch: Sketch) -> None:
    """Cells can follow a jump only across a plane, and a network cannot at all."""
    scaled, stated = sketch.scaled, sketch.system.stated
    if any(map(switches, within := differentiated_terms(stated))):
        raise InputError(f"equations: the derivative of a switch in an unknown {SMOOTH_IT}")
    if sketch.jumping(flux for flux in fluxes(stated) if not flux.jets):
        raise InputError(
            "equations: the derivative of a jump is a delta function, which no derivative of "
            "an unknown here can balance; smooth the jump, as with tanh"
        )
    for datum in sketch.jumping(expanded(within)):
        if scaled.dim > MOST_DIMENSIONS or (planes := scaled.survey.planes(datum)) is None:
            raise InputError(
                "equations: a coefficient within a derivative jumps across a surface that is no "
                "fixed plane along the axes, in up to three dimensions; smooth it, as with tanh"
            )
        if math.prod(len(own) + 1 for own in planes) > _MOST_PIECES * min(scaled.dim, 2):
            raise InputError(
                "equations: a coefficient within a derivative jumps, or has a kink within two, on "
                "more planes than cells can follow; give a table `interpolation: cubic`"
            )


def _check_far(sketch: Sketch) -> None:
    """A window can stand for infinity only if what the walls cause has faded by then."""
    system, domain = sketch.system, sketch.scaled.statement.domain
    endless = (domain.high - domain.low).isinf()
    if sketch.scaled.timed or endless.sum() + system.setting.power * endless[0] < 2:
        return
    size, slopes = len(system), sketch.slopes(system.inside, sketch.inside)[0]
    plain = {(row, key): float(own[0]) for (row, key), own in slopes.items() if not key.axes}
    if Symbol(plain, size).across(np.zeros(1), np.zeros(1), 0) is None:
        raise InputError(
            "equations: nothing makes the unknowns fade far away, so their values there are "
            "open; cut the domain off at some distance, and give conditions on that wall"
        )
