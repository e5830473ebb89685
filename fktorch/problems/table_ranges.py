"""Whether a problem asks a table for a value beyond its range."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.formulas.tables.table import SLACK, Table
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import wall_tables
from fktorch.problems.system.relations import Relations, Tables
from fktorch.randomness import make_generator

#: From the user's points [N, D] to the values [N] of these jets.
Jets = Callable[[Tensor, list[Jet]], Mapping[Jet, Tensor]]
#: A solution may overshoot a table by this share of its range, and more at the very start.
_OVERSHOOT, _EARLY = 0.01, 0.01
_SAMPLES = 2048


def check_table_ranges(scaled: ScaledProblem) -> None:
    """Refuse what shows before a fit: the places, the times, and the values that u is given."""
    if not scaled.statement.tables:
        return

    def unknown(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        return dict.fromkeys(wanted, points[:, 0] * torch.nan)

    def given(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        statement, (x, t) = scaled.statement, scaled.frame.split(points)
        u = x[:, 0] * torch.nan
        if statement.initial is not None:
            u = statement.initial(x, check=False, t=t).where(scaled.frame.time(points) == 0, u)
        if len(rows := (statement.domain.distance(x) > -1e-9 * scaled.frame.scale).nonzero()[:, 0]):
            held, data, _ = statement.boundary(x[rows], None if t is None else t[rows], True)
            u[rows] = data.where(held, u[rows])
        return unknown(points, wanted) | {Jet(0): u}

    for jets in [unknown] if scaled.statement.system else [unknown, given]:
        if message := _beyond(scaled, jets, SLACK, 0.0):
            raise InputError(f"tables: {message}")


def beyond_tables(scaled: ScaledProblem, jets: Jets) -> str | None:
    """What to say of a solution that takes a table beyond its range."""
    if not scaled.statement.tables:
        return None
    message = _beyond(scaled, jets, _OVERSHOOT, _EARLY)
    return message and f"at this solution {message}, since it now keeps its last value there"


def _beyond(scaled: ScaledProblem, jets: Jets, slack: float, earliest: float) -> str | None:
    """A value that `where` leaves unused does not count, so only a change in the terms does."""
    frame, generator = scaled.frame, make_generator(0, "tables")
    states = [scaled.support.sample(_SAMPLES, generator), scaled.walls.probes[:_SAMPLES].clone()]
    if not scaled.domain.bounded:  # Where walkers seldom get, the last values may stand.
        states[1] = states[1][:0]
    if scaled.timed:
        for state in states:
            frame.time(state)[::8], frame.time(state)[1::8] = 0, 1
            frame.time(state).clamp_(min=earliest)
    usual: Tensor | None = None
    for table in (each for each in scaled.statement.tables.values() if not each.smooth):
        with table.exposed(slack) as seen:
            marked = _terms(scaled, states, jets)
        usual = _terms(scaled, states, jets) if seen and usual is None else usual
        if seen and usual is not None and ((marked - usual).abs() > 0).any():
            return table.beyond(*max(seen, key=lambda each: _distance(table, *each)))
    return None


def _distance(table: Table, axis: int, value: float) -> float:
    low, high = float(table.low[axis]), float(table.high[axis])
    return max(low - value, value - high) / (high - low)


@torch.no_grad()
def _terms(scaled: ScaledProblem, states: list[Tensor], jets: Jets) -> Tensor:
    """All of the problem's terms at some states inside and some on the walls, in one vector."""
    inside, walls = states
    statement, frame, found = scaled.statement, scaled.frame, list[Tensor]()
    state = torch.cat([inside, walls])
    points, (x, t) = frame.to_user(state), scaled.support.user(state)
    wall, (at, when) = slice(len(inside), None), scaled.walls.user(walls)
    if (system := statement.system) is not None:
        tables: Tables = system.tables(x, t)
        found.append(system.inside(tables, jets(points, system.inside.jets).__getitem__))
        found.append(Relations(list(system.initial.values()))(tables))
        if len(walls):
            tables = wall_tables(
                scaled, at, when, scaled.domain.project(frame.position(walls)).normal
            )
            found.append(system.walls(tables, jets(points[wall], system.walls.jets).__getitem__))
        return torch.cat([each.flatten() for each in found])
    slopes = [Jet(0, (axis,)) for axis in range(scaled.dim)]
    known = jets(points, [Jet(0), *slopes])
    u, grad = known[Jet(0)], torch.stack([known[key] for key in slopes], 1)
    medium, boundary = statement.medium, statement.boundary
    material, part = medium.which(x), boundary.which(at, when)
    everywhere = [medium.forcing, medium.stated_drift, medium.potential, medium.diffusion.field]
    everywhere += [statement.initial, statement.obstacle, *(q for _, q in statement.point_sources)]
    zones = [(field, material >= 0) for field in everywhere if field is not None]
    zones += [
        (f, material == n) for n, own in enumerate(medium.materials) for f in own.fields.values()
    ]
    for number, own in enumerate(boundary.parts):
        rows = torch.cat([material[: len(inside)] < 0, part == number])
        zones += [(field, rows) for field in own.fields.values()]
    for field, rows in zones:
        if field.reads and rows.any():
            times = None if t is None else t[rows]
            found.append(field(x[rows], check=False, t=times, u=u[rows], grad=grad[rows]))
    return torch.cat([x[:0, 0], *(each.flatten() for each in found)])
