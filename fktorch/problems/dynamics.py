"""What a walker meets, for any choice of the controls, in the user's coordinates."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from fktorch.geometry.periodic import wrapped
from fktorch.problems.decisions.controls import Controls
from fktorch.problems.decisions.dates import Dates
from fktorch.problems.decisions.decisions import Decisions
from fktorch.problems.decisions.jumps import Jump
from fktorch.problems.fields import Field
from fktorch.problems.walls import Walls
from fktorch.randomness import make_generator

#: An axis is geometric if its terms fall with it, to within this factor over three decades.
_PROPORTION = 3.0
#: The most dates of an entry at which its formula is tried.
_MOST_TRIED = 256


class Terms(NamedTuple):
    """Each broadcasts to the shape [..., N] of the controls, followed by its own."""

    #: [d] the diagonal of A, and [d, d] all of it, unless that has nothing more.
    diagonal: Tensor
    matrix: Tensor | None
    drift: Tensor  # [d]
    absorption: Tensor
    forcing: Tensor
    #: Of each kind of jump.
    rates: list[Tensor]


class Landing(NamedTuple):
    """Where N jumps or moves end: within the domain, or beyond a wall with a value."""

    x: Tensor  # [N, d]
    ended: Tensor  # [N]
    value: Tensor  # [N]  0 unless it has ended


class Crossing(NamedTuple):
    """N walkers that pass whatever dates there are at their times."""

    #: [N, d] where they go on from.
    x: Tensor
    #: From the values [N] there, before the dates, to those at the walkers' own places.
    settle: Callable[[Tensor], Tensor]


class Dynamics:
    """A problem with no controls, dates or jumps has them too.

    Attributes:
        terms_of: The `diffusion`, `drift`, `absorption` and `forcing`, with the controls free.
    """

    def __init__(self, walls: Walls) -> None:
        self.walls, self.statement, self.frame = walls, walls.statement, walls.support.frame
        statement = self.statement
        self.decisions = statement.decisions or Decisions(Controls(None, None, {}), {}, 1, None, ())
        self.controls, self.jumps = self.decisions.controls, self.decisions.jumps
        keys = ("diffusion", "drift", "absorption", "forcing")
        self.terms_of: dict[str, Any] = {key: getattr(statement, key) for key in keys}
        self.terms_of |= self.decisions.terms
        self._rules: dict[tuple[int, int], tuple[dict[str, Tensor], Tensor]] = {}

    def terms(self, x: Tensor, t: Tensor | None, controls: Tensor, **solution: Tensor) -> Terms:
        """At positions [N, d], for controls [..., N, m]. A forcing may need `u` and `grad`."""
        reader, own = _Reader(self, x, {"t": t, **solution}, controls), self.terms_of
        diffusion, lead = own["diffusion"], controls.ndim - 1
        if diffusion.correlation is None and diffusion.varying_correlation is None:
            spread = reader(diffusion.field)
        else:
            steered = any(map(self.decisions.steers, self._diffusion_fields))
            spread = reader.of(diffusion.matrix, steered)
        matrix = spread if spread.ndim == lead + 2 else None
        if matrix is not None:
            spread = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal = spread if spread.ndim > lead else spread[..., None]
        others = (reader(own[key]) for key in ("drift", "absorption", "forcing"))
        rates = [reader(jump.rate) for jump in self.jumps]
        return Terms(diagonal.clamp_min(0), matrix, *others, rates)  # type: ignore[call-arg,arg-type]

    def landings(
        self, jump: Jump, draws: dict[str, Tensor], x: Tensor, t: Tensor | None, controls: Tensor
    ) -> Landing:
        """[N·K] of jumps from positions [N, d] with controls [N, m], for each of K `draws`."""
        count = next((len(values) for values in draws.values()), 1)
        known = {name: values.to(x).repeat(len(x)) for name, values in draws.items()}
        x, controls = x.repeat_interleave(count, 0), controls.repeat_interleave(count, 0)
        t = None if t is None else t.repeat_interleave(count, 0)
        return self.landed(
            jump.to(x, check=False, t=t, **known, **self.controls.split(controls)), t
        )

    def landed(self, x: Tensor, t: Tensor | None) -> Landing:
        """A wall that has no value stops what would pass it. One that has is read beyond itself."""
        statement, frame = self.statement, self.frame
        if frame.periodic:
            x = wrapped(x, frame.center.to(x), frame.position(frame.period) * frame.scale)
        ended, value = torch.zeros_like(x[:, 0], dtype=torch.bool), torch.zeros_like(x[:, 0])
        if not self.walls.support.has_walls:
            return Landing(x, ended, value)
        rows = (statement.domain.distance(x) >= 0).nonzero()[:, 0]
        if len(rows):
            wall, when = statement.domain.project(x[rows]).point, None if t is None else t[rows]
            which = statement.boundary.which(wall, when)
            for number, part in enumerate(statement.boundary.parts):
                if part.absorbing and (own := which == number).any():
                    time = None if when is None else when[own]
                    beyond, on = (
                        part.fields["value"](each[own], check=False, t=time)
                        for each in (x[rows], wall)
                    )
                    ended[rows[own]], value[rows[own]] = True, beyond.where(beyond.isfinite(), on)
            x = x.index_put((rows,), wall)
        return Landing(x, ended, value)

    def crossing(self, x: Tensor, t: Tensor | None) -> Crossing:
        """The obstacle has the last word."""
        steps: list[tuple[Tensor, Dates, Tensor, Landing | None]] = []
        obstacle = self.statement.obstacle
        floor = None if obstacle is None else obstacle(x, t=t)
        # Walkers go back in time, so they meet the last entry first.
        for dates in reversed(self.decisions.dates):
            assert t is not None
            rows = dates.holds(t, self.frame.horizon or 1).nonzero()[:, 0]
            if len(rows):
                move, when = dates.move, t[rows]
                landing = self.landed(move(x[rows], t=when), when) if move else None
                steps.append((rows, dates, x[rows], landing))
                x = x.index_put((rows,), landing.x) if landing else x

        def settle(u: Tensor) -> Tensor:
            for rows, dates, place, landing in reversed(steps):
                assert t is not None
                own = landing.value.where(landing.ended, u[rows]) if landing else u[rows]
                u = u.index_put(
                    (rows,), dates.value(place, t=t[rows], u=own) if dates.value else own
                )
            return u if floor is None else u.maximum(floor)

        return Crossing(x, settle)

    def start(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """[N] u at t = 0, after any date there."""
        assert self.statement.initial is not None
        moved, settle = self.crossing(x, zero := torch.zeros_like(x[:, 0]))
        return settle(self.statement.initial(moved, t=zero))

    @cached_property
    def geometric(self) -> Tensor:
        """[d] whether each axis is like a price, which moves in proportion to itself."""
        support, found = self.walls.support, []
        x, t = support.user(support.sample(256, make_generator(0, "prices")))
        positive, x, t = (x > 0).all(0), x[:4], support.user(support.probes[:4])[1]
        choices = self.controls.extremes()[:, None].expand(-1, len(x), -1)

        def sizes(x: Tensor, axis: int) -> Tensor:
            terms = self.terms(x, t, choices, u=0 * x[:, 0], grad=0 * x)
            own = terms.diagonal.expand(len(choices), *x.shape).sqrt(), terms.drift
            return torch.stack(
                [v.expand(len(choices), *x.shape)[..., axis].abs().max() for v in own]
            )

        def leaves(x: Tensor, axis: int) -> bool:
            """Whether a jump or a move takes these positions below 0, and no wall is there."""
            if self.statement.domain.low[axis] == 0:
                return False
            moves = (dates.move for dates in self.decisions.dates if dates.move)
            ends = *self.leaps(x, t), *(move(x, check=False, t=t) for move in moves)
            return any((own[..., axis] < 0).any() for own in ends)

        for axis in range(x.shape[1]):
            near = x.clone()
            near[:, axis] *= 1e-3
            low = float(self.statement.domain.low[axis])
            if not positive[axis] or low > 0 or axis in self.frame.periodic or leaves(near, axis):
                found.append(False)
                continue
            usual, small = sizes(x, axis), sizes(near, axis)
            # A drift of x·log x, as of a price that reverts to a mean, still counts.
            bound = _PROPORTION * 1e-3 * usual * usual.new_tensor([1, 30])
            found.append(bool(usual.any() and (small <= bound).all()))
        return torch.tensor(found, device="cpu")

    @cached_property
    def stopping_sides(self) -> set[int]:
        """1 if the obstacle or a date is convex in u, as a maximum is, and −1 if one is concave."""
        x, _ = self.walls.support.user(self.walls.support.probes[:64])
        found = {1} if self.statement.obstacle else set()
        values = 10 ** torch.arange(-3, 10, 0.25).to(x)
        values = torch.cat([-values.flip(0), values])
        x, u = x.repeat_interleave(len(values), 0), values.repeat(len(x))
        for times, value, _ in self.decisions.dates:
            every = 1 + len(times) // _MOST_TRIED if value and "t" in value.reads else len(times)
            for time in times[::every] if value else ():
                own = cast(Field, value)(x, check=False, t=0 * u + time, u=u).view(-1, len(values))
                slopes = own.diff() / values.diff()
                noise = 1e-13 * (own.abs()[:, 1:] + own.abs()[:, :-1]) / values.diff()
                bends = slopes.diff().where(slopes.diff().abs() > noise[:, 1:] + noise[:, :-1], 0)
                found |= {side for side in (1, -1) if (side * bends > 0).any()}
                # A decision bounds nothing once a falling formula has turned it round.
                found |= {1, -1} if (slopes < -noise).any() else set()
        return found

    @property
    def sides(self) -> set[int]:
        """1 if something is decided so as to raise u, and −1 if something is to lower it."""
        return self.stopping_sides | ({self.controls.sign} if self.controls else set())

    def rule(self, jump: Jump, count: int) -> tuple[dict[str, Tensor], Tensor]:
        """About so many draws and their weights, which serve every position, time and choice."""
        key = (self.jumps.index(jump), count)
        if key not in self._rules:
            x, t = self.walls.support.user(self.walls.support.probes[:4])
            choices = self.controls.extremes()
            choices = torch.cat([choices[:1], choices[1:].flip(0)]).repeat(4, 1)[:4]
            self._rules[key] = jump.rule(count, x, t=t, **self.controls.split(choices))
        return self._rules[key]

    def leaps(self, x: Tensor, t: Tensor | None) -> Iterator[Tensor]:
        """[N, K, d] where each kind of jump takes these positions, with the controls at rest."""
        for jump in self.jumps:
            draws, shares = self.rule(jump, 16)
            known = {name: values.repeat(len(x)) for name, values in draws.items()}
            known |= self.controls.split(self.controls.rest.expand(len(x) * len(shares), -1))
            starts = x.repeat_interleave(len(shares), 0)
            when = None if t is None else t.repeat_interleave(len(shares), 0)
            yield jump.to(starts, check=False, t=when, **known).view(len(x), len(shares), -1)

    @property
    def controls_diffusion(self) -> bool:
        return any(map(self.decisions.steers, self._diffusion_fields))

    @property
    def _diffusion_fields(self) -> tuple[Field, Field | None]:
        return self.terms_of["diffusion"].field, self.terms_of["diffusion"].varying_correlation


class _Reader:
    """Reads a field once at each position, or for every choice if it depends on that."""

    def __init__(self, dynamics: Dynamics, x: Tensor, known: dict, controls: Tensor) -> None:
        self._dynamics, self._x, self._known, self._controls = dynamics, x, known, controls

    def __call__(self, field: Field) -> Tensor:
        steered = self._dynamics.decisions.steers(field)
        return self.of(lambda x, **known: field(x, check=not steered, **known), steered)

    def of(self, function: Callable[..., Tensor], steered: bool) -> Tensor:
        lead = self._controls.shape[:-1]
        if not steered:
            return function(self._x, **self._known)[(None,) * (len(lead) - 1)]
        x, known = self._repeated
        return function(x, **known).unflatten(0, lead)

    @cached_property
    def _repeated(self) -> tuple[Tensor, dict]:
        count = self._controls.shape[:-2].numel()

        def repeated(values: Tensor) -> Tensor:
            return values.expand(count, *values.shape).flatten(0, 1)

        known = {k: None if v is None else repeated(v) for k, v in self._known.items()}
        choices = self._dynamics.controls.split(self._controls.flatten(0, -2))
        return repeated(self._x), known | choices
