"""How the terms of a problem in time depend on u: where they have a value, and their integrals."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.antiderivative import Antiderivative
from fktorch.formulas.intervals import Interval, as_interval
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.randomness import make_generator

#: Formulas are read at so many values of u, out to sinh(`_FAR`) times the range of the data.
_KNOTS, _FAR = 2**12, 16.0
#: The positions and times at which they are read.
_PLACES = 6
#: Beyond its range, a law keeps its mean over this share of the data's range.
_EDGE = 1e-3
#: The share of the way from the solution to a pole of a formula, within which that is read.
_ROOM = 0.2


class Range(NamedTuple):
    """The values of u about the data's at which a formula holds, and the formula's name."""

    low: float = -math.inf
    high: float = math.inf
    name: str = ""
    #: Whether it grows without bound towards each end.
    steep: tuple[bool, bool] = (False, False)

    def narrowed(self, low: float, high: float) -> "Range":
        """With its steep ends moved most of the way to those of a u that runs from low to high."""
        ends = [
            reached + _ROOM * (end - reached) if steep and self.low < reached < self.high else end
            for end, reached, steep in zip(self[:2], (low, high), self.steep, strict=True)
        ]
        return self._replace(low=ends[0], high=ends[1])

    def held(self, u: Tensor) -> Tensor:
        return u.clamp(self.low, self.high) if self.name else u


class Law:
    """A conductivity or a capacity as a function of u, at one place and over its value at `level`.

    Attributes:
        separable: Whether it is the same function everywhere and at all times.
        contrast: Its greatest over its least value, within the range of the data.
    """

    def __init__(self, field: Field, x: Tensor, t: Tensor, level: float, knots: "_Knots") -> None:
        self.field, self._knots = field, knots
        self.range = _valid_range(field, x, t, level, knots.all, least=0.0)
        slack = 1e-9 * knots.width
        if knots.low < self.range.low - slack or knots.high > self.range.high + slack:
            u = knots.low if knots.low < self.range.low - slack else knots.high
            raise InputError(
                f"{field.name} must be a number of at least 0 for the values that the data give "
                f"u, but is not on the way to u = {u:.6g}"
            )
        usual = _table(field, x, t, x.new_tensor([level]))
        best = int(usual.argmax())
        self._place, self._usual = (x[best, None], t[best, None]), usual[best, 0]
        table = _table(field, x, t, self.range.held(knots.all[:: _KNOTS // 256]))
        gaps = (table * self._usual - usual * table[best]).abs()
        self.separable = bool((gaps <= 1e-10 * table.abs() * self._usual).all())
        self.separable &= field.shapes == ((),) or field(x, check=False, t=t, u=0 * t).ndim == 1
        near = self._shape(torch.linspace(knots.low, knots.high, 257).to(x))
        self.contrast = float(near.max() / near.min().clamp_min(1e-30))

    @functools.cached_property
    def exact(self) -> Antiderivative:
        """Beyond its range it stays positive, so that it pushes an iterate back."""
        (low, high, *_), knots = self.range, self._knots
        near = torch.linspace(_EDGE / 16, _EDGE, 16).to(knots.all) * knots.width
        ends = [
            self._shape(end + way * near).mean() if math.isfinite(end) else 0.0
            for end, way in ((low, 1), (high, -1))
        ]

        def shape(u: Tensor) -> Tensor:
            return self._shape(u).where(u >= low, ends[0]).where(u <= high, ends[1])

        bounds = self._bounds if self.field.formula is not None else None
        return Antiderivative(shape, knots.all, (knots.low + knots.high) / 2, bounds)

    @functools.cached_property
    def mean(self) -> float:
        """Over the range of the data."""
        knots = self._knots
        ends = knots.all.new_tensor([knots.low, max(knots.high, knots.low + knots.width)])
        return float(self.exact(ends).diff() / ends.diff()) or 1.0

    def smoothed(self, width: float, within: Range) -> Antiderivative:
        """With its mean over u ± `width` in its place, which neither jumps nor vanishes."""
        exact, knots = self.exact, self._knots
        middle, width = (knots.low + knots.high) / 2, max(width, 1e-6 * knots.width)
        low = within.low if within.steep[0] else -math.inf
        high = within.high if within.steep[1] else math.inf

        def shape(u: Tensor) -> Tensor:
            u = u.clamp(low, high)
            # Far away, so short a difference would be mostly rounding.
            half = width + 1e-4 * ((u - middle).abs() - 100 * knots.width).clamp_min(0)
            ends = (u - half).clamp_min(low), (u + half).clamp_max(high)
            return (exact(ends[1]) - exact(ends[0])) / (ends[1] - ends[0]) + 1e-14

        fine = exact.knots[exact.knots.diff(append=exact.knots[-1:] + width) < width / 4]
        fine = (fine / width * 4).round().unique() * width / 4
        more = torch.cat([knots.all, fine - width, fine, fine + width]).unique()
        return Antiderivative(shape, more, middle)

    def _shape(self, u: Tensor) -> Tensor:
        return _table(self.field, *self._place, self.range.held(u))[0] / self._usual

    def _bounds(self, low: Tensor, high: Tensor) -> Tensor:
        """[N] how much it may vary between these values of u."""
        assert self.field.formula is not None
        x, t = (as_interval(v.expand(len(low), *v.shape[1:])) for v in self._place)
        found = self.field.formula.enclose(x, t=t, u=Interval(*map(self.range.held, (low, high))))
        return (found.high - found.low) / self._usual


class _Knots(NamedTuple):
    """The least and greatest u of the data, a width that is not 0, and where formulas are read."""

    low: float
    high: float
    width: float
    all: Tensor


class Kirchhoff(NamedTuple):
    """The potential w = ∫ κ(u) du. Then k∇u = (k/κ)∇w, in which nothing jumps or vanishes."""

    integral: Antiderivative
    #: Whether k/κ is free of u in every material.
    separable: bool


class Tamed(NamedTuple):
    """The laws as one march takes them: smoothed, and with a value for every u."""

    #: Where the forcing, the sources and the walls' fluxes are read.
    sources: Range
    #: By the number of the material, where its conductivity is read, and its capacity's integral.
    conducting: dict[int, Range]
    enthalpies: dict[int, Antiderivative]
    kirchhoff: Kirchhoff | None


class Laws:
    """All of a problem's.

    Attributes:
        low, high, width: The least and greatest u of the data, and about the range of u.
        conductivities, capacities: By the number of the material, those that depend on u.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        statement, knots = scaled.statement, _knots(scaled)
        medium, self.width = statement.medium, knots.width
        state = scaled.probes
        if scaled.interfaces is not None:
            inside = scaled.support.at_any_time(scaled.interfaces.inside, make_generator(0, "laws"))
            state = torch.cat([state, inside])
        x, t = scaled.support.user(state)
        assert t is not None
        which, level = medium.which(x), medium.level
        self.conductivities: dict[int, Law] = {}
        self.capacities: dict[int, Law] = {}
        tables = {"conductivity": self.conductivities, "capacity": self.capacities}
        sources = [(medium.forcing, x[:_PLACES], t[:_PLACES])]
        for number in which.unique().tolist():
            fields, rows = medium.materials[number].fields, (which == number).nonzero()[:_PLACES, 0]
            sources.append((fields["source"], x[rows], t[rows]))
            for key, laws in tables.items():
                if "u" in fields[key].reads:
                    laws[number] = Law(fields[key], x[rows], t[rows], level, knots)
        for number, part in enumerate(statement.boundary.parts):
            place: Any = scaled.walls.user(scaled.walls.probes[scaled.walls.parts == number])
            sources += [(f, place[0][:_PLACES], place[1][:_PLACES]) for f in part.fields.values()]
        starts = x.new_tensor([(knots.low + knots.high) / 2])
        ranges = [
            _valid_range(*each, float(starts), knots.all)
            for each in sources
            if "u" in each[0].reads
        ]
        self._sources, self.low, self.high = ranges, knots.low, knots.high
        self._ranges = ranges + [law.range for laws in tables.values() for law in laws.values()]
        self._one_conductivity = len(medium.fields_of("conductivity")) == 1

    def tamed(self, width: float, low: float, high: float) -> Tamed:
        """Averaged over u ± `width`, for a solution that is expected to run from low to high."""
        low, high = min(low, self.low), max(high, self.high)
        ranges = [each.narrowed(low, high) for each in self._sources if each.name]
        sources = Range()
        if ranges:
            sources = Range(max(r.low for r in ranges), min(r.high for r in ranges), ranges[0].name)

        def smoothed(law: Law) -> Antiderivative:
            return law.smoothed(width, law.range.narrowed(low, high))

        kirchhoff = None
        if self.conductivities:
            law = max(self.conductivities.values(), key=lambda law: law.contrast)
            kirchhoff = Kirchhoff(smoothed(law), self._one_conductivity and law.separable)
        conducting = {n: law.range.narrowed(low, high) for n, law in self.conductivities.items()}
        enthalpies = {number: smoothed(law) for number, law in self.capacities.items()}
        return Tamed(sources, conducting, enthalpies, kirchhoff)

    def left(self, low: float, high: float) -> Range | None:
        """A range that does not hold all of these values of u."""
        return next((each for each in self._ranges if low < each.low or high > each.high), None)


@functools.lru_cache(2)
def laws_of(scaled: ScaledProblem) -> Laws:
    return Laws(scaled)


def _knots(scaled: ScaledProblem) -> _Knots:
    values, walls = [scaled.initial(scaled.probes)], scaled.walls.probes[:2048]
    if len(walls):
        held, data, _ = scaled.statement.boundary(*scaled.walls.user(walls), lenient=True)
        values.append(data[held])
    low, high = (float(end) for end in torch.cat(values).aminmax())
    width = max(high - low, value_scale(scaled)[1])
    steps = torch.linspace(-_FAR, _FAR, _KNOTS + 1, dtype=torch.float64, device="cpu").sinh()
    return _Knots(low, high, width, (low + high) / 2 + width * (steps + 1e-4 * math.pi))


def _table(field: Field, x: Tensor, t: Tensor, u: Tensor) -> Tensor:
    """[M, N] at M places and N values of u. A matrix counts by its trace."""
    places = x.repeat_interleave(len(u), 0)
    known = {"t": t.repeat_interleave(len(u)), "u": u.repeat(len(x)), "grad": 0 * places + 0.3}
    values = field(places, check=False, **known)
    values = values.diagonal(dim1=1, dim2=2) if values.ndim == 3 else values
    return values.reshape(len(x), len(u), -1).sum(2)


def _valid_range(
    field: Field, x: Tensor, t: Tensor, level: float, knots: Tensor, least: float = -math.inf
) -> Range:
    """The stretch about `level` in which it is finite and at least `least`, at some place."""

    def holds(u: Tensor) -> Tensor:
        table = _table(field, x, t, u)
        return (table.isfinite() & (table >= least)).any(0) | (not len(x))

    valid = holds(knots)
    if valid.all() or not valid.any():
        return Range()
    # The level itself may lie on the edge, or beyond it by rounding.
    start = int((knots - level).abs().where(valid, math.inf).argmin())
    bad = (~valid).nonzero()[:, 0]
    below, above = bad[bad < start], bad[bad > start]
    low = _edge(holds, knots[below[-1] + 1], knots[below[-1]]) if len(below) else -math.inf
    high = _edge(holds, knots[above[0] - 1], knots[above[0]]) if len(above) else math.inf
    middle = float(knots[start])
    ends = [end if math.isfinite(end) else middle for end in (low, high)]
    tried = knots.new_tensor([[end, end + 1e-3 * (middle - end)] for end in ends])
    near, far = _table(field, x, t, tried.flatten()).abs().nan_to_num(0).amax(0).view(2, 2).T
    steep = (near > 3 * far).tolist()
    return Range(low, high, field.name, (steep[0], steep[1]))


def _edge(holds: Callable[[Tensor], Tensor], inside: Tensor, outside: Tensor) -> float:
    for _ in range(6):
        tries = torch.linspace(inside, outside, 257, dtype=inside.dtype, device=inside.device)
        first = max(1, int((~holds(tries)).int().argmax()))
        inside, outside = tries[first - 1], tries[first]
    return float(inside)
