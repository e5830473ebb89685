"""What a problem's data do on scales that even samples and default steps would miss."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.problems.data import Datum, varying_data
from fktorch.problems.fields import Field
from fktorch.problems.knots import BRACKET, find_jumps, subdivided, table_planes
from fktorch.problems.spots import MOST_DIMENSIONS, Spot, find_spots, sample_count
from fktorch.problems.walls import Walls
from fktorch.randomness import make_generator, uniform

#: The search has room for several times as many spots as this.
_SURE = 64


class Survey:
    """Each finding is worked out when it is first asked for, with random numbers of its own."""

    def __init__(self, walls: Walls) -> None:
        self.varying, self._frame = varying_data(walls), walls.support.frame

    @cached_property
    def data(self) -> list[Datum]:
        """Those that may hold something to find."""
        return [datum for datum in self.varying if not datum.plain]

    @cached_property
    def spots(self) -> list[Spot]:
        generator = make_generator(0, "spots")
        return [spot for datum in self.data for spot in find_spots(datum, generator)]

    @cached_property
    def places(self) -> list[Spot]:
        """The spots that are narrow in space, and not in time alone."""
        return [spot for spot in self.spots if self._frame.position(spot.narrow).any()]

    @cached_property
    def time_knots(self) -> Tensor:
        """[K] rising times from 0 to 1, between which the data are nearly straight.

        A jump has one just before it and one just after.
        """
        generator, axis = make_generator(0, "knots"), self._frame.dim
        found = [torch.linspace(0, 1, 33, dtype=torch.float64, device="cpu")]
        for datum in (datum for datum in self.data if "t" in datum.field.reads):
            through = self._lines(datum, 4)[:16]
            jumps = _merged(find_jumps(datum, through, axis, self._grid(datum, axis, 8192)), 1)
            marks = [self._marks(datum, axis, 9), jumps - BRACKET, jumps + BRACKET]
            knots = torch.cat([found[0], *marks]).clamp(0, 1).unique()
            if len(jumps):  # A knot on a jump would read either side.
                knots = knots[(knots[:, None] - jumps).abs().amin(1) > BRACKET / 2]
            found.append(subdivided(datum, through, knots, generator))
        return torch.cat(found).unique()

    @cached_property
    def breaks(self) -> list[Tensor]:
        """For each axis of a state, where the data jump across a plane, and not just at a point."""
        width = self._frame.moving
        found = [[self._frame.reach[:0]] for _ in range(width)]
        for datum in self.data:
            through = self._lines(datum, 16)
            for axis in range(width):
                if ("X" if axis < self._frame.dim else "t") in datum.field.reads:
                    grid = self._grid(datum, axis, 1024 if axis < self._frame.dim else 8192)
                    found[axis].append(_merged(find_jumps(datum, through, axis, grid), 2))
        return [_merged(torch.cat(parts).sort().values, 1) for parts in found]

    @cached_property
    def knots(self) -> list[Tensor]:
        """For each axis of a state, the planes on which tables bend or jump, the sharpest first."""
        found = [[self._frame.reach.new_zeros(0, 2)] for _ in range(self._frame.moving)]
        for datum in self.data:
            for axis, places, shares in table_planes(datum):
                found[axis].append(torch.stack([places, shares], 1))
        tables = (torch.cat(parts) for parts in found)
        return [own[own[:, 1].argsort(descending=True, stable=True), 0] for own in tables]

    @cached_property
    def pace(self) -> float:
        """The share of the horizon in which the data change, for most of the time."""
        widths = self.time_knots.diff().sort().values
        return float(widths[(widths.cumsum(0) < 0.25).sum()])

    @cached_property
    def events(self) -> Tensor:
        """[K] the time knots around whatever happens faster than `pace`."""
        short = self.time_knots.diff() < 0.45 * self.pace
        return self.time_knots[pad(short, (1, 0)) | pad(short, (0, 1))]

    @property
    def crowded(self) -> str | None:
        """A doubt, if there are so many spots that the search may have missed some."""
        if len(self.places) <= _SURE:
            return None
        return f"the data have over {_SURE} small features, of which some may have been missed"

    def gaps(self, state: Tensor, deviation: Tensor) -> Iterator[tuple[Spot, Tensor, float]]:
        """Each of `places`, its distance [N] from states [N, D], and its least half-width.

        To one of the initial value, that counts how far walkers of this `deviation` yet spread.
        """
        dim = self._frame.dim
        for spot in self.places:
            low, high, x = spot.low[:dim].to(state), spot.high[:dim].to(state), state[:, :dim]
            gap = (low - x).maximum(x - high).clamp_min(0).norm(dim=1)
            if spot.datum.initial:
                gap = gap.hypot(deviation * self._frame.time(state).clamp_min(0).sqrt())
            yield spot, gap, float((spot.high - spot.low)[:dim][spot.narrow[:dim]].min()) / 2

    def data_of(self, fields: list[Field]) -> list[Datum]:
        """Those of `varying` that these fields are made of."""
        leaves = [leaf for field in fields for leaf in field.leaves()]
        return [datum for datum in self.varying if datum.field in leaves]

    def jumps(self, datum: Datum) -> bool:
        """Whether one of `data` jumps anywhere in space."""
        if datum.plain:
            return False
        through = self._lines(datum, 32)
        axes = range(min(self._frame.dim, MOST_DIMENSIONS) * ("X" in datum.field.reads))
        return any(len(find_jumps(datum, through, n, self._grid(datum, n, 128))) for n in axes)

    def planes(self, datum: Datum) -> list[Tensor] | None:
        """For each axis of space, the planes across which it jumps; None if it jumps elsewhere."""
        if datum.plain or "X" not in datum.field.reads:
            return [self._frame.reach[:0]] * self._frame.dim
        lines = [self._lines(datum, 128), *(spot.center[None] for spot in self._own(datum))]
        through, found = torch.cat(lines), []
        # Each line has a twin close by, which meets the same plane but no other surface there.
        twins = through + 1e-6 * (uniform(make_generator(0, "twins"), *through.shape) + 0.5)
        for axis in range(self._frame.dim):
            grid = self._grid(datum, axis, 512)
            jumps = find_jumps(datum, torch.stack([through, twins], 1).flatten(0, 1), axis, grid)
            found.append(_merged(jumps, 2))
            if len(found[-1]) != len(_merged(jumps, 1)):
                return None
        return found

    def jumps_across(self, state: Tensor, axis: int) -> Tensor:
        """[N] whether some datum jumps along `axis` at each of these states [N, D]."""
        found = torch.zeros_like(state[:, 0], dtype=torch.bool)
        step = 10 * BRACKET * (torch.arange(state.shape[1], device="cpu") == axis).double()
        for datum in self.data if len(state) else ():
            before, after = (datum.read(state + side * step)[1] for side in (-1, 1))
            found |= (after - before).abs() > 1e-4 * (after.abs() + before.abs()).nan_to_num().max()
        return found

    def blind_spot(self) -> str | None:
        """What size of feature could have been missed, if some of the data are callables."""
        data = [datum for datum in self.data if datum.field.formula is None]
        if not data:
            return None
        # A feature of this share escapes so many samples once in twenty times.
        share = 3 / min(map(sample_count, data))
        width = share ** (1 / len(self._frame.reach))
        return (
            f"{', '.join(dict.fromkeys(datum.field.name for datum in data))}: a callable is only "
            f"sampled, so a feature that fills under {share:.0e} of the domain or wall (a cube "
            f"{width:.2g} of its width) could have been missed; formulas are searched far better"
        )

    def _own(self, datum: Datum) -> list[Spot]:
        return [spot for spot in self.spots if spot.datum is datum]

    def _lines(self, datum: Datum, count: int) -> Tensor:
        """States on its spots, each twice and a little apart, and `count` others."""
        generator = make_generator(0, "lines")
        state, values = datum.read(datum.sample(16 * count, generator))
        own = [
            torch.lerp(spot.center, spot.high, share)[None]
            for spot in self._own(datum)[:4]
            for share in (0, 0.1)
        ]
        state = state[values.isfinite()]
        return torch.cat([*own, state[uniform(generator, len(state)).argsort()[:count]]])

    def _marks(self, datum: Datum, axis: int, count: int) -> Tensor:
        share = torch.linspace(-0.0317, 1.0213, count, dtype=torch.float64, device="cpu")
        own = [spot for spot in self._own(datum) if spot.narrow[axis]]
        return torch.cat([share[:0], *(s.low[axis].lerp(s.high[axis], share) for s in own)])

    def _grid(self, datum: Datum, axis: int, count: int) -> Tensor:
        share = torch.arange(count + 1, device="cpu") + uniform(make_generator(0), count + 1) / 2
        even = (2 * (share - 0.25) / count - 1).clamp(-1, 1) * self._frame.reach[axis]
        return torch.cat([even + self._frame.middle[axis], self._marks(datum, axis, 33)]).unique()


def _merged(places: Tensor, least: int) -> Tensor:
    """One of each cluster of the sorted `places` that has at least so many."""
    first = places.diff(prepend=places.new_full((1,), -9)) > 4 * BRACKET
    counts = (first.cumsum(0) - 1).bincount()
    return places[first][counts >= least]
