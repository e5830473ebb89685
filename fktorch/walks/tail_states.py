"""States for a fit whose data lie in the walkers' tails: along the walks that earn the most."""

import functools
from itertools import islice

import torch
from torch import Generator, Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.smoothness import is_smooth
from fktorch.randomness import integers, make_generator, normal, uniform
from fktorch.samplers.uniform import Sampler
from fktorch.walks.paths import EarlySampler, PathSampler
from fktorch.walks.pilot import Paths, Pilot, has_tails
from fktorch.walks.tails import Tails, find_tails

#: Tails count from this share of u, or of its variation.
_FAINT = 1e-3
#: The chains, their scouts, the steps before their first walk is kept, and between those kept.
_CHAINS, _SCOUTS, _BURNING, _GAP, _KEPT = 512, 16, 120, 6, 12
#: The share of the states that plain walks give, where those count at all.
_PLAIN = 0.2


@functools.lru_cache(8)
def tails_of(scaled: ScaledProblem) -> Tails | None:
    """Those of the walks from all the region at the horizon together, if they count."""
    if not has_tails(scaled) or scaled.frame.ranges:
        return None
    generator = make_generator(0, "tails")
    start = scaled.support.sample(1024, generator)
    if scaled.timed:
        scaled.frame.time(start).fill_(1)
    tails = find_tails(Pilot(scaled, generator), start[None])
    # What the region's own values have in common is an offset, which must not hide a tail.
    size = min(abs(float(tails.usual)), value_scale(scaled)[1])
    return tails if tails.found and tails.excess > _FAINT * size else None


class TailSampler(Sampler):
    """Half of its walks set out evenly from the region, and half from where u stands out.

    Attributes:
        sharp: Whether the initial value has a kink or a jump where they end.
        floor: Values of u below this count as little. It is 0 if u is positive and smooth, so that
            its logarithm is smooth too.
    """

    def __init__(self, scaled: ScaledProblem, tails: Tails) -> None:
        super().__init__(scaled)
        pilot = Pilot(scaled, make_generator(0, "tail states"))
        start, noise = _earning_walks(pilot, tails.usual)
        *_, (ends, _, _) = pilot.follow(start[-1024:], noise[-1024:])
        seen = torch.cat([ends, scaled.probes[:1024]])
        self.sharp = not is_smooth(scaled.initial, scaled, between=seen)
        unforced = scaled.statement.forcing.is_zero and not scaled.support.has_walls
        positive = unforced and not self.sharp and bool(scaled.initial(seen).min() > 0)
        usual, excess = float(tails.usual.abs()), float(tails.excess)
        self.floor = 0.0 if positive else 0.3 * (usual + excess)
        self._share = 0.0 if positive and usual < 0.01 * excess else _PLAIN
        if self._share:  # A fit must also learn that nothing lies between those and the plain ones.
            kept = (1.2 * uniform(pilot.generator, len(noise), 1, 1).sqrt()).clamp_max(1)
            noise = kept * noise + (1 - kept.square()).sqrt() * normal(
                pilot.generator, *noise.shape
            )
        self._from, self._to = _steps(pilot, start, noise)
        self._ends = self._to[scaled.frame.time(self._to) == 0]
        self._plain = (EarlySampler if self.sharp else PathSampler)(scaled, 0.0)

    def starts(self, count: int, generator: Generator) -> Tensor:
        plain = round(self._share * count)
        rows = integers(generator, len(self._from), count - plain)
        first, last = (table.to(rows.device)[rows] for table in (self._from, self._to))
        time = self.scaled.frame.time
        state = first.lerp(last, uniform(generator, len(rows), 1))
        state = self._blurred(state, time(first - last), generator)
        if self.sharp:
            time(state)[::3].square_()
        time(state).clamp_min_(1e-5)
        return self._joined(
            state, self._plain.starts(plain, generator) if plain else None, generator
        )

    def walls(self, count: int, generator: Generator) -> Tensor:
        plain = round(self._share * count) if len(self._ends) else count
        state = self._ends.to(generator.device)
        state = state[integers(generator, max(1, len(state)), count - plain)]
        state = self._blurred(state, torch.full_like(state[:, 0], 0.05), generator)
        return self._joined(
            state, self._plain.walls(plain, generator) if plain else None, generator
        )

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        return self._plain.importance(state, on_wall)

    def _blurred(self, state: Tensor, span: Tensor, generator: Generator) -> Tensor:
        """Moved by the noise of so much time [N], so that no state comes twice."""
        scaled, frame = self.scaled, self.scaled.frame
        noise = normal(generator, len(state), scaled.dim) * span.sqrt()[:, None] / 2
        x = frame.wrapped(frame.position(state) + scaled.volatility(state).apply(noise))
        return frame.moved(state, x).where(scaled.domain.distance(x)[:, None] < 0, state)

    def _joined(self, own: Tensor, plain: Tensor | None, generator: Generator) -> Tensor:
        state = own if plain is None else torch.cat([own, plain])
        return state[uniform(generator, len(state)).argsort()]


@functools.lru_cache(2)
def tail_sampler(scaled: ScaledProblem) -> TailSampler | None:
    """For a problem in time whose tails count."""
    tails = tails_of(scaled) if scaled.timed else None
    return None if tails is None else TailSampler(scaled, tails)


def _earning_walks(pilot: Pilot, usual: Tensor) -> tuple[Tensor, Tensor]:
    """The starts [M, D] and the noises [M, n, d] of walks that are drawn by what they earn."""
    scaled, count = pilot.scaled, min(_CHAINS, max(_CHAINS // 4, 6 * _CHAINS // pilot.scaled.dim))
    start = scaled.support.sample_starts(count, pilot.generator)[:, None]
    chains = pilot.chains(pilot.scouts(start.expand(-1, _SCOUTS, -1)), usual.expand(count), 1)
    chains = Paths._make(field.transpose(0, 1) for field in chains)
    roaming = (torch.arange(count, device="cpu") % 2) * (not scaled.support.at_points)
    kept = islice(pilot.mixed(chains, usual, roaming), _BURNING, _BURNING + _GAP * _KEPT, _GAP)
    state, noise, earned = (torch.cat(each, 1)[0] for each in zip(*kept, strict=True))
    earning = earned != usual[0]
    return (state[earning], noise[earning]) if earning.any() else (state, noise)


def _steps(pilot: Pilot, state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """[M, D] the states before and after each of their steps."""
    steps, going = [], torch.ones_like(state[:, 0], dtype=torch.bool)
    for after, discount, _ in pilot.follow(state, noise):
        steps.append((state[going], after[going]))
        state, going = after, discount > 0
    before, after = map(torch.cat, zip(*steps, strict=True))
    return before, after
