"""Places that a user reads, but that in many dimensions no even sample or walk comes near."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.problems.data import Datum
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import integers, make_generator, normal, uniform

_CLIMBERS, _ROUNDS, _TRIES, _MOST_PEAKS = 32, 60, 12, 8
#: A peak stands out so many times as far as all but a hundredth of the even samples do.
_STANDING = 3.0


class Landmarks(NamedTuple):
    """The first `peaks` are those of the data, and the others the deepest places of the domain."""

    place: Tensor  # [F, d]
    #: [F] the distance within which u may change as much as it does beyond.
    width: Tensor
    peaks: int

    def lengths(self, x: Tensor) -> Tensor:
        """[N] over which u may change at the positions [N, d], for the peaks' sake."""
        place, width = self.place[: self.peaks].to(x), self.width[: self.peaks].to(x)
        return torch.cdist(x, place).hypot(width).amin(1)

    def around(self, x: Tensor, generator: Generator) -> Tensor:
        """The positions [N, d], each drawn in towards one, so that all distances are met."""
        count, deep = len(x), len(self.place) - self.peaks
        rows = self.peaks + integers(generator, deep, count)
        if self.peaks:
            rows = rows.where(
                uniform(generator, count) < 0.2, integers(generator, self.peaks, count)
            )
        place, width = self.place.to(x)[rows], self.width.to(x)[rows, None]
        reach = (x - place).norm(dim=1, keepdim=True)
        distance = width * ((reach / width).asinh() * uniform(generator, count, 1)).sinh()
        return place + (x - place) * distance / reach


@functools.lru_cache(8)
def landmarks_of(scaled: ScaledProblem) -> Landmarks | None:
    """There are none up to three dimensions, or on an unbounded domain."""
    domain, frame = scaled.domain, scaled.frame
    if scaled.dim <= 3 or not (domain.bounded and scaled.support.has_walls):
        return None
    generator, probes = make_generator(0, "foci"), scaled.probes
    deep = _climbed(
        scaled, lambda state: -domain.distance(frame.position(state)), probes, generator
    )
    deep, peaks = frame.position(deep), list[tuple[Tensor, Tensor]]()
    for datum in scaled.survey.data_of([scaled.statement.forcing, scaled.statement.absorption]):
        height = functools.partial(_height, datum, datum.read(probes)[1].nanmedian())
        spots = [spot.center[None] for spot in scaled.survey.places if spot.datum is datum]
        seeds = torch.cat([probes, frame.moved(probes[: len(deep)], deep), *spots])
        tops = _climbed(scaled, height, seeds, generator)
        for top in tops[height(tops) > _STANDING * height(probes).quantile(0.99)]:
            x, width = frame.position(top), _width(height, top, probes)
            inside = domain.distance(x[None]) < -width / 2
            if inside and not any((x - other).norm() < own for other, own in peaks):
                peaks.append((x, width))
    peaks = peaks[:_MOST_PEAKS]
    places = torch.cat([*(x[None] for x, _ in peaks), deep])
    widths = torch.cat([*(own[None] for _, own in peaks), -domain.distance(deep) / 2])
    return Landmarks(places, widths, len(peaks))


def _height(datum: Datum, level: Tensor, state: Tensor) -> Tensor:
    return (datum.read(state)[1] - level).abs().nan_to_num(0)


def _climbed(
    scaled: ScaledProblem, height: Callable[[Tensor], Tensor], seeds: Tensor, generator: Generator
) -> Tensor:
    """States [C, D] that a random search takes uphill from the highest `seeds`, highest first."""
    frame, dim = scaled.frame, scaled.dim
    heights, rows = height(seeds).topk(min(_CLIMBERS, len(seeds)))
    state, each = seeds[rows], torch.arange(len(rows), device="cpu")
    stride = torch.full_like(heights, 0.3 * scaled.thickness / dim**0.5)
    for _ in range(_ROUNDS + 2 * min(dim, 24)):
        tries = state.repeat(_TRIES, 1)
        x = frame.position(tries)
        x += stride.repeat(_TRIES)[:, None] * normal(generator, *x.shape)
        tries = frame.wrapped(tries)
        found = height(tries).where(scaled.domain.distance(frame.position(tries)) < 0, -torch.inf)
        found, best = found.view(_TRIES, -1).max(0)
        higher = found > heights
        state = tries.view(_TRIES, *state.shape)[best, each].where(higher[:, None], state)
        heights, stride = heights.maximum(found), stride * (0.6 + 0.5 * higher)
    return state[heights.argsort(descending=True, stable=True)]


def _width(height: Callable[[Tensor], Tensor], top: Tensor, probes: Tensor) -> Tensor:
    """The usual distance from the state [D] at which the height has fallen to a half."""
    shares = 2 ** -torch.arange(0, 16, 0.25, dtype=torch.float64, device="cpu")
    ways = probes[:16] - top
    heights = height((top + shares[:, None, None] * ways).flatten(0, 1)).view(len(shares), -1)
    fallen = (heights < height(top[None]) / 2).cumprod(0).sum(0).clamp_max(len(shares) - 1)
    return (shares[fallen] * ways.norm(dim=1)).median()
