"""Coarse walks as a function of their noise, and a search for the noise at which they earn most."""

import copy
import math
from collections.abc import Iterator
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from fktorch.errors import InputError
from fktorch.problems.far_data import far_data
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import crossing_time, default_step
from fktorch.randomness import normal, uniform

#: Scouts have so many times the true noise, which takes them up to some twenty deviations out.
INFLATIONS = (1.0, 2.0, 4.0, 8.0)
#: Walks are uneven if the mean square of what they earn is over this many times its squared mean.
UNEVEN = 20.0
#: A steady walk is followed until its discount has fallen so many times by e.
LIFETIMES = 12.0
_SHRINK = 0.85


class Paths(NamedTuple):
    """M walks of n steps, for each of P groups."""

    start: Tensor  # [P, M, D]
    noise: Tensor  # [P, M, n, d]
    earned: Tensor  # [P, M]

    def take(self, groups: Tensor) -> "Paths":
        return Paths._make(field[groups] for field in self)

    def where(self, kept: Tensor, other: "Paths") -> "Paths":
        """These where `kept` [P, M] holds, and elsewhere the others."""
        return Paths._make(
            own.where(kept.view(*kept.shape, *[1] * (own.ndim - 2)), theirs)
            for own, theirs in zip(self, other, strict=True)
        )


def has_tails(scaled: ScaledProblem) -> bool:
    """Whether walks are linear, and end by time or discount before they have been everywhere."""
    statement = scaled.statement
    if not statement.linear or scaled.rough_terms or statement.normalize:
        return False
    if scaled.domain.bounded:
        return scaled.timed and crossing_time(scaled) > 1
    return scaled.timed or bool(scaled.discount(scaled.probes).min() > 0)


class Pilot:
    """Its walks are crude and quick. They only say where true ones are to be sent."""

    def __init__(self, scaled: ScaledProblem, generator: Generator) -> None:
        self.scaled, self.generator, self._longest = copy.copy(scaled), generator, 1.0
        self.scaled.statement = scaled.statement.map(Field.unchecked)
        if not scaled.timed:
            self._longest = LIFETIMES / float(scaled.discount(scaled.probes).mean())
        self.steps = min(48, max(8, round(self._longest / (10 * default_step(scaled)))))

    def duration(self, start: Tensor) -> Tensor:
        """[...] the clock time of walks from these states [..., D]."""
        if self.scaled.timed:
            return self.scaled.frame.time(start)
        return torch.full_like(start[..., 0], self._longest)

    def noise(self, start: Tensor) -> Tensor:
        return normal(self.generator, *start.shape[:2], self.steps, self.scaled.dim)

    def paths(self, start: Tensor, noise: Tensor) -> Paths:
        """Walks that get where a formula has no value earn nothing."""
        try:
            *_, (_, _, earned) = self.follow(start.flatten(0, 1), noise.flatten(0, 1))
        except InputError:  # A diffusion may be negative far out, and then none of them counts.
            earned = torch.zeros_like(start[..., 0])
        return Paths(start, noise, earned.nan_to_num(0, 0, 0).view(start.shape[:2]))

    def follow(self, state: Tensor, noise: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """After each step of noise [N, n, d]: the states [N, D], their discounts, and earnings."""
        scaled, frame = self.scaled, self.scaled.frame
        span = self.duration(state) / self.steps
        kept, earned = torch.ones_like(span), torch.zeros_like(span)
        for number, shock in enumerate((noise * span.sqrt()[:, None, None]).unbind(1), 1):
            if not scaled.statement.forcing.is_zero:
                earned = earned + kept * span * scaled.reward_rate(state)
            kept = kept * (-scaled.discount(state) * span).exp()
            move = scaled.volatility(state).apply(shock) + span[:, None] * scaled.velocity(state)
            x = frame.wrapped(frame.position(state) + move * (kept > 0)[:, None])
            state = frame.moved(state, x, span)
            if scaled.timed:
                frame.time(state).clamp_(0, 0 if number == self.steps else 1)
            if scaled.support.has_walls and (out := scaled.domain.distance(x) > 0).any():
                state[out] = frame.moved(state[out], scaled.domain.project(x[out]).point)
                absorbing, data, _ = scaled.walls.condition(state[out])
                earned[out] += kept[out] * data * absorbing
                kept[out] *= ~absorbing
            if scaled.timed and number == self.steps:
                earned = earned + kept * scaled.initial(state)
            yield state, kept, earned

    def scouts(self, start: Tensor) -> list[Paths]:
        """Walks from states [P, M, D], for each of the `INFLATIONS`.

        A few of the last are steered to where bounds on the initial value show something.
        """
        noises = [factor * self.noise(start) for factor in INFLATIONS]
        ends = far_data(self.scaled).to(start)[: start.shape[1] // 2]
        count = len(ends)
        if count:
            noises[-1][:, :count] = self._steered(start[:, :count], ends)
        return [self.paths(start, noise) for noise in noises]

    def chains(self, scouts: list[Paths], usual: Tensor, count: int) -> Paths:
        """`count` scouts that earn far from the `usual` [P], with their noise drawn in."""
        gaps = torch.stack([(each.earned - usual[:, None]).abs() for each in scouts], 1)
        top = gaps.amax(2, keepdim=True)
        # Each inflation gets its share, unless it only finds what a milder one does far better.
        chance = (gaps / top).nan_to_num(0).sqrt() * (top > 1e-3 * top.cummax(1).values)
        chance = (chance / chance.sum(2, keepdim=True)).nan_to_num(0).flatten(1) + 1e-300
        rows = torch.multinomial(chance, count, True, generator=self.generator)
        groups = torch.arange(len(rows), device=rows.device)[:, None]
        paths = Paths._make(torch.cat(each, 1)[groups, rows] for each in zip(*scouts, strict=True))
        size = gaps.new_tensor(INFLATIONS)[rows // gaps.shape[2]]
        for _ in range(math.ceil(-math.log(INFLATIONS[-1]) / math.log(_SHRINK))):
            trial = self.paths(paths.start, _SHRINK * paths.noise)
            # Along the one direction that counts, a scout lies about two of its deviations out.
            likelier = 2 * size.square() * (1 - _SHRINK**2)
            taken = (size > 1) & (_gain(trial, paths, usual) + likelier > 0)
            paths, size = trial.where(taken, paths), size.where(~taken, _SHRINK * size)
        return paths

    def mixed(self, paths: Paths, usual: Tensor, roaming: Tensor | None = None) -> Iterator[Paths]:
        """Endless Metropolis steps towards the walks' own law times |earned − usual|.

        They keep the Gaussian by themselves, so they do as well in any dimension (Cotter, Roberts,
        Stuart and White, 2013). Walks in `roaming` [M] move their start within the region too.
        """
        strides = [torch.full_like(paths.earned, 0.4) for _ in _MOVES]
        for move, stride in cycle(zip(_MOVES, strides, strict=True)):
            start = paths.start
            if roaming is not None and move is _whole:
                start = self._nearby(start, stride * roaming)
            noise = move(paths.noise, self.noise(start), stride[..., None, None], self.generator)
            trial = self.paths(start, noise)
            taken = uniform(self.generator, *stride.shape).log() < _gain(trial, paths, usual)
            stride.mul_(0.85 + 0.45 * taken).clamp_(0.02, 0.95)
            yield (paths := trial.where(taken, paths))

    def _steered(self, start: Tensor, ends: Tensor) -> Tensor:
        """Noise [P, M, n, d] that takes walks from `start` [P, M, D] about to the `ends` [M, d]."""
        scaled, state, noise = self.scaled, start.flatten(0, 1), []
        ends, span = ends.repeat(len(start), 1), self.duration(state)[:, None] / self.steps
        way = (ends - scaled.frame.position(state)) / self.steps
        for _ in range(self.steps):
            try:
                (deviation, mixing), velocity = scaled.volatility(state), scaled.velocity(state)
            except InputError:
                return 0 * self.noise(start)
            own = ((way - span * velocity) / span.sqrt() / deviation).nan_to_num(0, 0, 0)
            noise.append(own if mixing is None else (own[:, None] @ mixing.pinverse(1e-6).mT)[:, 0])
            state = scaled.frame.moved(state, scaled.frame.position(state) + way, span[:, 0])
        return torch.stack(noise, 1).unflatten(0, start.shape[:2])

    def _nearby(self, start: Tensor, stride: Tensor) -> Tensor:
        support, flat = self.scaled.support, start.flatten(0, 1)
        frame, ends = support.frame, support.sample(2 * len(flat), self.generator)
        one, other = frame.position(ends).chunk(2)
        moved = frame.moved(flat, frame.position(flat) + stride.view(-1, 1) * (one - other) / 2)
        inside = support.domain.distance(frame.position(moved)) < 0
        if support.region is not None and not isinstance(support.region, Tensor):
            inside &= support.region.distance(support.user(moved)[0]) < 0
        return moved.where(inside[:, None], flat).view_as(start)


def suspects(scouts: list[Paths], usual: Tensor) -> Tensor:
    """[P] whether few plain walks earn unlike the `usual` [P], or wilder ones earn far more."""
    gaps = torch.stack([(each.earned - usual[:, None]).abs() for each in scouts], 2)
    gaps = gaps.where(gaps > 1e-12 * usual.abs()[:, None, None], 0)
    gaps = (gaps / gaps.amax((1, 2), keepdim=True)).nan_to_num(0)
    size = gaps.square().mean(1).sqrt()
    uneven = size[:, 0] ** 2 > UNEVEN / 2 * gaps[..., 0].mean(1) ** 2
    return uneven | (size > size[:, :1] * size.new_tensor(INFLATIONS) ** 3).any(1)


def _gain(trial: Paths, paths: Paths, usual: Tensor) -> Tensor:
    new, old = ((each.earned - usual[:, None]).abs().log() for each in (trial, paths))
    return new - old


def _whole(noise: Tensor, fresh: Tensor, stride: Tensor, _: Generator) -> Tensor:
    """The preconditioned Crank-Nicolson proposal for the noises [P, M, n, d].

    The next three apply it to only a part of them, and can be bolder where that does not count.
    """
    return (1 - stride.square()).sqrt() * noise + stride * fresh


def _bridge(noise: Tensor, fresh: Tensor, stride: Tensor, generator: Generator) -> Tensor:
    """It keeps the sum of the noise."""
    change = _whole(noise, fresh, stride, generator) - noise
    return noise + change - change.mean(2, keepdim=True)


def _across(noise: Tensor, fresh: Tensor, stride: Tensor, generator: Generator) -> Tensor:
    """It keeps the part of that sum along which the group's walks have gone."""
    change = _whole(noise, fresh, stride, generator) - noise
    way = normalize(noise.mean((1, 2), keepdim=True), dim=3)
    return noise + change - way * (way * change.mean(2, keepdim=True)).sum(3, keepdim=True)


def _axes(noise: Tensor, fresh: Tensor, stride: Tensor, generator: Generator) -> Tensor:
    """It draws some of the axes afresh."""
    return fresh.where(uniform(generator, *noise[:, :, :1].shape) < stride, noise)


_MOVES = (_whole, _bridge, _axes, _whole, _across)
