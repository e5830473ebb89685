"""How the terms of a problem in time depend on u, and how a march is to take them.

A *zone* is a material or, after those, a part of the boundary. What u has *reached* is its least
and greatest value [Z, 2] in each.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.antiderivative import Antiderivative
from fktorch.problems.fields import Field
from fktorch.problems.law import Knots, Law
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.statement import Statement
from fktorch.problems.validity import Range, valid_range
from fktorch.randomness import make_generator

#: The places of a zone at which a formula's range is sought.
_PLACES = 8
#: Other materials share a potential only if its law changes by less, as theirs are divided by it.
_BEARABLE = 10.0


class Kirchhoff(NamedTuple):
    """The potential w = ∫ κ(u) du. Then k∇u = (k/κ)∇w, in which nothing jumps or vanishes."""

    integral: Antiderivative
    #: Whether k/κ is free of u in every material.
    separable: bool


class Tamed(NamedTuple):
    """The terms as one march takes them: smoothed, and with a value for every u."""

    statement: Statement
    #: By the number of the material, the integral of its capacity's law.
    enthalpies: dict[int, Antiderivative]
    kirchhoff: Kirchhoff | None


class Laws:
    """
    Attributes:
        width: About the range of u.
        given: What u reaches by the initial value and the held walls alone.
        conductivities, capacities: By the number of the material, those that depend on u.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        self._statement, medium = scaled.statement, scaled.statement.medium
        places, self.given = _zones(scaled)
        low, high = float(self.given[:, 0].min()), float(self.given[:, 1].max())
        self.width = max(high - low, value_scale(scaled)[1])
        knots = Knots.about((low + high) / 2, self.width)
        self.conductivities: dict[int, Law] = {}
        self.capacities: dict[int, Law] = {}
        tables = {"conductivity": self.conductivities, "capacity": self.capacities}
        #: For each formula that reads u, its range and its zones.
        self._ranges: dict[Field, tuple[Range, list[int]]] = {}
        terms = [each.fields | {"forcing": medium.forcing} for each in medium.materials]
        terms += [part.fields for part in self._statement.boundary.parts]
        for zone, (fields, (x, t)) in enumerate(zip(terms, places, strict=True)):
            for key, field in fields.items():
                if "u" not in field.reads or not len(x):
                    continue
                level, least = float(self.given[zone].mean()), -math.inf
                if key in tables:
                    level, least = medium.level, 0.0
                    tables[key][zone] = Law(field, x, t, level, knots)
                found = valid_range(field, x[:_PLACES], t[:_PLACES], level, knots.all, least)
                self._ranges.setdefault(field, (found, []))[1].append(zone)
        for law in self.capacities.values():
            law.check_peaks()
        self.check(self.given, 1e-9 * self.width, "the data give it")

    def tamed(self, width: float, reached: Tensor) -> Tamed:
        """Averaged over u ± `width`, for a solution that is expected to reach so far."""
        ranges = {
            field: found.narrowed(*_hull(reached[zones]))
            for field, (found, zones) in self._ranges.items()
        }
        statement = self._statement.map(lambda f: f.within(*ranges[f][:2]) if f in ranges else f)

        def smoothed(law: Law) -> Antiderivative:
            return law.smoothed(width, ranges[law.field])

        kirchhoff, laws = None, self.conductivities.values()
        if laws:  # That which changes the most stands for all.
            law = max(laws, key=lambda law: float(law.extremes[1].clamp_min(1e-30).log().diff()))
            alone = len(self._statement.medium.fields_of("conductivity")) == 1
            integral = smoothed(law)
            shape = integral.slope(torch.linspace(*_hull(reached), 257).to(reached))
            if alone or shape.max() < _BEARABLE * shape.min():
                kirchhoff = Kirchhoff(integral, alone and all(each.separable for each in laws))
        enthalpies = {number: smoothed(law) for number, law in self.capacities.items()}
        return Tamed(statement, enthalpies, kirchhoff)

    def check(self, reached: Tensor, room: float, cause: str) -> None:
        """Refuse a u that lies further than `room` beyond the range of a formula that reads it."""
        for field, (found, zones) in self._ranges.items():
            low, high = _hull(reached[zones])
            if low + room < found.low or high - room > found.high:
                edge, u = (found.low, low) if low + room < found.low else (found.high, high)
                edge = round(edge / self.width, 9) * self.width + 0.0
                raise InputError(
                    f"{field.name} has no sound value beyond u = {edge:.6g}, but {cause} {u:.6g}"
                )


@functools.lru_cache(2)
def laws_of(scaled: ScaledProblem) -> Laws:
    return Laws(scaled)


def widened_by(reached: Tensor, zone: Tensor, values: Tensor) -> Tensor:
    """What has been reached, once u has had these values [N] in these zones [N]."""
    low, high = reached.T
    ends = low.scatter_reduce(0, zone, values, "amin"), high.scatter_reduce(0, zone, values, "amax")
    return torch.stack(ends, 1)


def _hull(reached: Tensor) -> tuple[float, float]:
    return float(reached[:, 0].min()), float(reached[:, 1].max())


def _zones(scaled: ScaledProblem) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
    """Positions and times in each, and what the data reach there."""
    medium, boundary, state = scaled.statement.medium, scaled.statement.boundary, scaled.probes
    if scaled.interfaces is not None:
        inside = scaled.support.at_any_time(scaled.interfaces.inside, make_generator(0, "laws"))
        state = torch.cat([state, inside])
    x, t = scaled.support.user(state)
    zone, count = medium.which(x), len(medium.materials)
    reached = x.new_tensor([math.inf, -math.inf]).repeat(count + len(boundary.parts), 1)
    reached = widened_by(reached, zone, scaled.initial(state))
    walls = scaled.walls.probes[scaled.walls.parts >= 0][:2048]
    if len(walls):
        at, when = scaled.walls.user(walls)
        (held, data, _), parts = boundary(at, when, lenient=True), boundary.which(at, when)
        reached = widened_by(reached, medium.which(at)[held], data[held])
        assert scaled.statement.initial is not None and t is not None and when is not None
        start = scaled.statement.initial(at, check=False)
        reached = widened_by(reached, count + parts[start.isfinite()], start[start.isfinite()])
        x, t, zone = torch.cat([x, at]), torch.cat([t, when]), torch.cat([zone, count + parts])
    assert t is not None
    return [(x[zone == n], t[zone == n]) for n in range(len(reached))], reached
