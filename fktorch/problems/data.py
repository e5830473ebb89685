"""Each formula or callable of a problem, as one number at each state where it applies."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from fktorch.descriptions import fingerprint
from fktorch.formulas.intervals import Interval, as_interval
from fktorch.problems.faces import on_faces
from fktorch.problems.fields import Field, stand_ins
from fktorch.problems.walls import Walls


class Datum:
    """A term of the equation, which applies inside the domain."""

    on_wall = initial = False

    def __init__(self, field: Field, walls: Walls) -> None:
        self.field, self.walls, self.support = field, walls, walls.support
        self.frame, self.domain = walls.support.frame, walls.support.domain

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self.support.sample_reach(count, generator)

    def read(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest states [N, D] at which it could apply, and its values [N] there, or NaN."""
        if self.support.timed:
            time = self.frame.time(state)
            state = self.frame.moved(state, self.frame.position(state), time - time.clamp(0, 1))
        state, applies = self._placed(state)
        values = torch.full_like(state[:, 0], torch.nan)
        if applies.any():
            x, t = (self.walls if self.on_wall else self.support).user(state[applies])
            values[applies] = fingerprint(self.field(x, check=False, t=t, **stand_ins(x)))
        return state, values.nan_to_num(torch.nan, torch.nan, torch.nan)

    def meets(self, low: Tensor, high: Tensor) -> Tensor:
        """[N] whether it may apply somewhere in each of the boxes with these corners [N, D]."""
        distance = self.domain.distance(self.frame.position(low + high) / 2)
        radius = self.frame.position(high - low).norm(dim=1) / 2 + 1e-9
        return (distance.abs() if self.on_wall else distance) <= radius

    @cached_property
    def plain(self) -> bool:
        """Whether it is a formula that is surely smooth on the scale of the domain."""
        low, high = (self.frame.middle + sign * self.frame.reach[None] for sign in (-1, 1))
        return self.field.formula is not None and not self._bounds(low, high).sharp

    def enclose(self, low: Tensor, high: Tensor) -> Interval:
        """Bounds [N] on what `read` gives in those boxes. Only a formula has them."""
        bounds = self._bounds(low, high)
        return Interval(fingerprint(bounds.low), fingerprint(bounds.high))

    def _bounds(self, low: Tensor, high: Tensor) -> Interval:
        assert self.field.formula is not None
        box = Interval(self.frame.to_user(low), self.frame.to_user(high))
        x, dim = box[:, : self.frame.dim], self.frame.dim
        variables = {name: as_interval(values) for name, values in stand_ins(x.low).items()}
        t, ranged = self.field.unpacked(box[:, dim:] if self.frame.ranges else box[:, -1])
        return self.field.formula.enclose(x, t=t, **variables, **ranged)

    def _placed(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return state, self.domain.distance(self.frame.position(state)) <= 0


class InitialDatum(Datum):
    initial = True

    def _placed(self, state: Tensor) -> tuple[Tensor, Tensor]:
        x = self.frame.position(state)
        return super()._placed(self.frame.moved(state, x, self.frame.time(state)))


class WallDatum(Datum):
    """A field of the boundary's part `number`. A `where` is read where no earlier one holds."""

    on_wall = True

    def __init__(self, field: Field, walls: Walls, number: int, where: bool) -> None:
        super().__init__(field, walls)
        self._number, self._where = number, where

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self.walls.sample(count, generator)

    def _placed(self, state: Tensor) -> tuple[Tensor, Tensor]:
        state = self.frame.moved(state, self.domain.project(self.frame.position(state)).point)
        boundary, (x, t) = self.walls.boundary, self.walls.user(state)
        own = boundary.parts[self._number].fields.get("where")
        if boundary.bounds is None or own is None:
            part = boundary.which(x, t)
            later = (part > self._number) | (part < 0)
            return state, (part == self._number) | (later & self._where)
        # Of many parts, the others are read only where this one's own `where` holds.
        holds = own(x, check=False, t=t) != 0
        first = boundary.which(x[holds], None if t is None else t[holds]) == self._number
        return state, torch.full_like(holds, self._where).masked_scatter(holds, first)


def varying_data(walls: Walls) -> list[Datum]:
    """All that vary in position or time."""
    statement = walls.statement

    def varying(field: Field | None) -> list[Field]:
        return [leaf for leaf in field.sources() if leaf.reads & {"X", "t"}] if field else []

    terms = (statement.forcing, statement.absorption, statement.drift, statement.diffusion.field)
    leaves = dict.fromkeys(leaf for term in terms for leaf in varying(term))
    leaves |= dict.fromkeys(leaf for _, q in statement.point_sources for leaf in varying(q))
    leaves |= dict.fromkeys(varying(statement.obstacle))
    inside, initial = statement.surveyed
    data = [Datum(leaf, walls) for leaf in (*leaves, *inside)]
    data += [InitialDatum(leaf, walls) for leaf in (*varying(statement.initial), *initial)]
    for number, part in enumerate(statement.boundary.parts):
        for key, field in part.fields.items():
            if on_faces(field):  # Their borders are known, so there is nothing to search for.
                continue
            data += [WallDatum(leaf, walls, number, key == "where") for leaf in varying(field)]
    return data
