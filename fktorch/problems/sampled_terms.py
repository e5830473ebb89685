"""All of a problem's terms, each read at some states where it applies."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from fktorch.formulas.symbolic.nodes import Jet
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import system_of, wall_tables
from fktorch.problems.system.relations import Relations
from fktorch.randomness import make_generator

#: From the user's points [N, D] to the values [N] of these jets.
Jets = Callable[[Tensor, list[Jet]], Mapping[Jet, Tensor]]
_SAMPLES = 2048


class SampledTerms:
    """The states lie where the solution is wanted and on any walls that bound that.

    Args:
        earliest: The share of the horizon before which there are none.
    """

    def __init__(self, scaled: ScaledProblem, earliest: float = 0.0) -> None:
        self._scaled, frame = scaled, scaled.frame
        inside = scaled.support.sample(_SAMPLES, make_generator(0, "terms"))
        state = torch.cat([inside, scaled.walls.probes[: _SAMPLES * scaled.domain.bounded]])
        if scaled.timed:
            frame.time(state)[::8], frame.time(state)[1::8] = 0, 1
            frame.time(state).clamp_(min=earliest)
        self._points, self._walls = frame.to_user(state), state[len(inside) :]
        self._x, self._t = scaled.support.user(state)
        self._on_wall = torch.arange(len(state), device="cpu") >= len(inside)
        self._zones = [] if scaled.statement.system else self._fields()

    @torch.no_grad()
    def __call__(self, jets: Jets) -> Tensor:
        """In one vector, for a solution with these jets."""
        found = self._of_system(jets) if self._scaled.statement.system else self._of_fields(jets)
        return torch.cat([self._x[:0, 0], *(each.flatten() for each in found)])

    def _of_system(self, jets: Jets) -> list[Tensor]:
        scaled, system, points = self._scaled, system_of(self._scaled), self._points
        inside = system.tables(self._x, self._t)
        found = [system.inside(inside, jets(points, system.inside.jets).__getitem__)]
        found.append(Relations(list(system.initial.values()))(inside))
        if len(self._walls):
            normal = scaled.domain.project(scaled.frame.position(self._walls)).normal
            tables = wall_tables(scaled, *scaled.walls.user(self._walls), normal)
            known = jets(points[self._on_wall], system.walls.jets)
            found.append(system.walls(tables, known.__getitem__))
        return found

    def _of_fields(self, jets: Jets) -> list[Tensor]:
        slopes, found = [Jet(0, (axis,)) for axis in range(self._scaled.dim)], []
        known = jets(self._points, [Jet(0), *slopes])
        u, grad = known[Jet(0)], torch.stack([known[key] for key in slopes], 1)
        for field, rows in self._zones:
            x, t = self._x[rows], None if self._t is None else self._t[rows]
            found.append(
                field(x, check=False, t=t, u=u[rows], grad=grad[rows], **field.undecided(x))
            )
        return found

    def _fields(self) -> list[tuple[Field, Tensor]]:
        """Each with the states [N] at which it applies."""
        statement, scaled = self._scaled.statement, self._scaled
        material = statement.medium.which(self._x)
        part = torch.full_like(material, -2)
        part[self._on_wall] = statement.boundary.which(*scaled.walls.user(self._walls))
        others = statement.decisions.fields() if statement.decisions else ()
        zones = dict.fromkeys([*statement.fields(), *others], material >= 0)
        shared = dict[Field, Tensor]()
        for number, own in enumerate(statement.medium.materials):
            for field in own.fields.values():
                shared[field] = (material == number) | shared.get(field, False)
        for number, wall in enumerate(statement.boundary.parts):
            reached = (part >= number) | (part == -1)
            shared |= {
                f: reached if key == "where" else part == number for key, f in wall.fields.items()
            }
        return [(field, rows) for field, rows in (zones | shared).items() if rows.any()]
