"""What can be told of a system before it is solved: where it starts, and what it leaves free."""

import functools
import itertools
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from fktorch.formulas.symbolic.calculus import expanded
from fktorch.formulas.symbolic.nodes import HOLDS, NORMAL, Jet, Node
from fktorch.problems.data import Datum
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.system.continuity import fluxes
from fktorch.problems.system.relations import Relations, Tables
from fktorch.problems.system.stand_in import known_fields
from fktorch.problems.system.system import Level, System
from fktorch.randomness import make_generator, uniform

Slopes = dict[tuple[int, Jet], Tensor]
#: A rotation, by the two components that it mixes and the two axes of its plane.
Turn = tuple[int, int, int, int]


def wall_tables(scaled: ScaledProblem, x: Tensor, t: Tensor | None, normal: Tensor) -> Tables:
    """At the user's wall points [N, d]."""
    system, parts = system_of(scaled), scaled.statement.boundary.parts
    holds = [part.fields["where"](x, t=t) != 0 for part in parts if "where" in part.fields]
    table = torch.stack([*holds, x[:, 0] == x[:, 0]], 1)
    return {**system.tables(x, t), NORMAL: normal, HOLDS: table.to(x.dtype)}


def system_of(scaled: ScaledProblem) -> System:
    assert scaled.statement.system is not None
    return scaled.statement.system


class Sketch:
    """Everything is read at the problem's probes.

    Attributes:
        inside, walls: The tables of some interior and wall points.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled, self.system, walls = scaled, system_of(scaled), scaled.walls
        self.inside = self.system.tables(*scaled.support.user(scaled.probes[:256]))
        # A few of each part, however small it is.
        order = walls.parts.argsort(stable=True)
        rank = torch.arange(len(order), device="cpu")
        rank = rank - torch.searchsorted(walls.parts[order], walls.parts[order])
        state = walls.probes[order[rank < 192]]
        state = state[~walls.boundary.is_exempt(walls.user(state)[0])]
        x = scaled.frame.position(state)
        normal = scaled.domain.project(x).normal if len(x) else x
        self.walls = wall_tables(scaled, *walls.user(state), normal)

    @cached_property
    def given(self) -> list[Tensor]:
        """For each component, the values that walls give it."""
        relations, x = self.system.walls, self.walls["X"]
        found = [[x[:0, 0]] for _ in range(len(self.system))]
        slopes = relations.slopes(self.walls, lambda _: 0 * x[:, 0])
        rest = relations(self.walls, lambda _: 0 * x[:, 0])
        for (row, key), slope in slopes.items():
            others = sum(each != 0 for (own, _), each in slopes.items() if own == row)
            if not key.axes and not key.time:
                values = (-rest[:, row] / slope)[((slope != 0) & (others == 1)).expand(len(x))]
                found[key.component].append(values[values.isfinite()])
        return [torch.cat(values) for values in found]

    @cached_property
    def usual(self) -> list[float]:
        """A constant for each component that has no start: for a scalar, its mean on the walls."""
        system = self.system
        found = [
            float(values.mean()) if len(values) and system.owner(n).kind == "scalar" else 0.0
            for n, values in enumerate(self.given)
        ]
        for tried in (found, [value or 1.0 for value in found]):
            jets = self._start(system.inside, self.inside, tried)
            if system.inside(self.inside, jets.__getitem__).isfinite().all():
                return tried
        return found

    def start(self, relations: Relations, tables: Tables) -> dict[Jet, Tensor]:
        """The jets [N] that they read, of the initial value or the guess."""
        return self._start(relations, tables, self.usual)

    def slopes(self, relations: Relations, tables: Tables) -> list[Slopes]:
        """Each [N]: at the start, and at a state near it in which no term vanishes by chance."""
        jets, generator = self.start(relations, tables), make_generator(0, "sketch")
        size = {key: float(values.abs().mean()) or 1.0 for key, values in jets.items()}
        count = len(tables["X"])
        moved = {k: v + size[k] * (0.02 + 0.2 * uniform(generator, count)) for k, v in jets.items()}
        found = (relations.slopes(tables, state.__getitem__) for state in (jets, moved))
        return [{key: slope.expand(count) for key, slope in each.items()} for each in found]

    @cached_property
    def jumps(self) -> bool:
        """Whether a term of the equations jumps from one position to the next."""
        stated = self.system.stated
        # A kink within two derivatives is a jump in a flux.
        return bool(self.jumping([*stated, *(own := fluxes(stated)), *expanded(own)]))

    def jumping(self, nodes: Iterable[Node]) -> list[Datum]:
        """The known parts of these that do jump. Of a callable, only the survey can tell."""
        fields = known_fields(self.system, "equations", (each for each in nodes if each.jumps))
        data = (Datum(field, self.scaled.walls) for field in fields)
        return list(filter(self.scaled.survey.jumps, data))

    @cached_property
    def turns(self) -> list[Turn]:
        """The rotations of each vector unknown."""
        vectors = [u for u in self.system.unknowns if u.kind == "vector" and self.scaled.dim <= 3]
        planes = list(itertools.combinations(range(min(self.scaled.dim, 3)), 2))
        return [(u.components[a], u.components[b], a, b) for u in vectors for a, b in planes]

    @cached_property
    def freedoms(self) -> Tensor:
        """[m + turns, F] the sums of constants and `turns` that change no equation or condition."""
        system, frame, blocks = self.system, self.scaled.frame, []
        for relations, tables in ((system.inside, self.inside), (system.walls, self.walls)):
            x = (tables["X"] - frame.center) / frame.scale
            for slopes in self.slopes(relations, tables):
                block = x.new_zeros(len(relations), len(x), len(system) + len(self.turns))
                size = torch.zeros_like(block)
                for (row, key), slope in slopes.items():
                    change = slope[:, None] * self._motions(key, x)
                    block[row], size[row] = block[row] + change, size[row] + change.abs()
                block *= block.abs() > 1e-9 * size
                blocks.append(block.flatten(0, 1))
        # The initial value fixes whatever has one, and a period leaves no room for a rotation.
        held = [bool(order) for order in system.time_orders]
        held += [held[a] or bool({i, j} & set(frame.periodic)) for a, _, i, j in self.turns]
        table = torch.cat([*blocks, x.new_tensor(held).diag()])
        table = normalize(table, dim=1, eps=1e-300)
        columns = table.norm(dim=0)
        columns = columns.where(columns > 0, 1)
        _, values, ways = torch.linalg.svd(table / columns, full_matrices=False)
        return torch.linalg.qr((ways[values < 1e-10] / columns).T).Q

    @cached_property
    def levels(self) -> list[Level]:
        """Those of `normalize`. Of a vector that is free in part, they hold for that part."""
        system = self.system

        def applies(component: int) -> bool:
            others = system.owner(component).components
            return self.is_free(component) or not any(map(self.is_free, others))

        return [level for level in system.levels if applies(level.component)]

    def is_free(self, motion: int) -> bool:
        """Whether a component's constant, or after those a turn, is part of some freedom."""
        return bool(self.freedoms[motion].norm() > 1e-6)

    def _motions(self, key: Jet, x: Tensor) -> Tensor:
        """[N, m + turns] this jet of each constant and turn."""
        found = x.new_zeros(len(x), len(self.system) + len(self.turns))
        if key.time or len(key.axes) > 1:
            return found
        found[:, key.component] = not key.axes
        for column, (a, b, i, j) in enumerate(self.turns, len(self.system)):
            if key.component in (a, b):
                sign, axis = (-1, j) if key.component == a else (1, i)
                slope = (key.axes == (axis,)) / self.scaled.frame.scale
                found[:, column] = sign * (slope if key.axes else x[:, axis])
        return found

    def _start(self, relations: Relations, tables: Tables, usual: list[float]) -> dict[Jet, Tensor]:
        nodes = self.system.start(relations.jets, usual)
        early = {**tables, "t": 0 * tables["X"][:, :1]}
        values = Relations(list(nodes.values()))(early).nan_to_num(0, 0, 0)
        return dict(zip(nodes, values.unbind(-1), strict=True))


@functools.lru_cache(8)
def sketch_of(scaled: ScaledProblem) -> Sketch:
    return Sketch(scaled)
