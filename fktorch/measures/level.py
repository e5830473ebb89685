"""Means over the whole domain, by which a model gets the level or the size that is asked for."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fktorch.geometry.ball import Ball, Shell, log_ball_volume
from fktorch.geometry.box import Box
from fktorch.measures.nodes import Polytopal, Sampled
from fktorch.problems.body import MOST_DIMENSIONS, body_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import sobol
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import first_cuts

_STATES, _REPLICAS = 2**16, 8


class _Rules(NamedTuple):
    """Sets of states [N, d] with weights [N]: two of falling degree, or several random ones."""

    sets: list[tuple[Tensor, Tensor]]
    #: A relative error that they all share.
    shared_error: float = 1e-14
    random: bool = False

    def estimate(self, figures: Tensor) -> tuple[float, float]:
        """A value and its error, from one figure for each set."""
        return (
            _averaged(figures) if self.random else (float(figures[0]), float(figures.diff().abs()))
        )


def _averaged(figures: Tensor) -> tuple[float, float]:
    return float(figures.mean()), 3 * float(figures.std()) / len(figures) ** 0.5


@torch.no_grad()
def mean_of(scaled: ScaledProblem, function: Callable[[Tensor], Tensor]) -> tuple[float, float]:
    """That of a function of states, and its error."""
    found = []
    for rules in _rules(scaled):
        means = [_in_parts(function, x) @ weight / weight.sum() for x, weight in rules.sets]
        found.append(rules.estimate(torch.stack(means)))
    return min(found, key=lambda pair: pair[1])


@torch.no_grad()
def level_shift(scaled: ScaledProblem, value: Callable[[Tensor], Tensor]) -> tuple[float, float]:
    """What to add to `value`, a function of states, and the error of that."""
    assert scaled.statement.normalize is not None
    (kind, wanted), found = scaled.statement.normalize, []
    for rules in _rules(scaled):
        shifts = []
        for state, weight in rules.sets:
            u = _in_parts(value, state)
            mean = wanted / (weight.sum() if kind == "integral" else 1)
            shifts.append(mean - u @ weight / weight.sum())
        shift, error = rules.estimate(torch.stack(shifts))
        found.append((shift, error + rules.shared_error * float(u.std())))
    return min(found, key=lambda pair: pair[1])


@torch.no_grad()
def peaked_mean(
    scaled: ScaledProblem, function: Callable[[Tensor], Tensor], state: Tensor
) -> tuple[float, float]:
    """The mean of a function that lies mostly about these states [N, d], and its error."""
    found, dim = [mean_of(scaled, function)], scaled.dim
    root, means = torch.linalg.cholesky(1.3 * state.T.cov()), []
    for seed in range(_REPLICAS):
        z = torch.special.ndtri(sobol(seed, _STATES // _REPLICAS // (1 + dim // 16), dim))
        x = state.mean(0) + z @ root.T
        inside = (scaled.domain.distance(x) < 0) & (x.abs() < scaled.frame.reach).all(1)
        weight = z[inside].square().sum(1) / 2 + (root.diagonal() * math.tau**0.5).log().sum()
        weight = (weight + dim * math.log(scaled.frame.scale)).exp() / len(x) / volume(scaled)[0]
        means.append(_in_parts(function, x[inside]) @ weight)
    mean, error = _averaged(torch.stack(means))
    found.append((mean, error + abs(mean) * volume(scaled)[1] / volume(scaled)[0]))
    return min(found, key=lambda pair: pair[1] / abs(pair[0]) if pair[0] else math.inf)


def volume(scaled: ScaledProblem) -> tuple[float, float]:
    """That of the domain, in the user's units, and its error."""
    rules = _rules(scaled)[0]
    return rules.estimate(torch.stack([weight.sum() for _, weight in rules.sets]))


def _in_parts(function: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    return torch.cat([function(part.to(_device(function))).cpu() for part in state.split(4096)])


def _device(value: Callable[[Tensor], Tensor]) -> torch.device:
    weights = next(value.parameters(), None) if isinstance(value, torch.nn.Module) else None
    return torch.device("cpu") if weights is None else weights.device


@functools.lru_cache(2)
def _rules(scaled: ScaledProblem) -> list[_Rules]:
    """Those that suit the domain, with weights in the user's units."""
    domain, frame, dim = scaled.statement.domain, scaled.frame, scaled.dim
    if isinstance(domain, Box):
        most = min(200, int(_STATES ** (1 / dim) + 1e-9))
        gauss = (
            [_Rules([_gauss(scaled, n) for n in (most, most - 1 - most // 6)])] if most > 2 else []
        )
        return gauss + ([] if dim <= MOST_DIMENSIONS else [_quasi_random(scaled)])
    if dim <= MOST_DIMENSIONS:
        cover = Polytopal(first_cuts(Dissection.whole(body_of(scaled)), 128, 300))
        return [_Rules([(frame.to_state(n.x), n.weight) for n in cover.inside], cover.shared_error)]
    if isinstance(domain, Ball | Shell):
        return [_quasi_random(scaled)]
    nodes = Sampled(scaled, None).inside[0]
    groups = (nodes.group % _REPLICAS == n for n in range(_REPLICAS))
    return [
        _Rules(
            [(frame.to_state(nodes.x[g]), _REPLICAS * nodes.weight[g]) for g in groups], random=True
        )
    ]


def _gauss(scaled: ScaledProblem, count: int) -> tuple[Tensor, Tensor]:
    """The product of Gauss's rules on a box. Along a periodic axis, even steps do better."""
    frame = scaled.frame
    usual = frame.reach.new_tensor(np.stack(np.polynomial.legendre.leggauss(count)))
    even = torch.stack(
        [(2 * usual[0].argsort() + 1.0).double() / count - 1, 0 * usual[0] + 2 / count]
    )
    axes = [even if axis in frame.periodic else usual for axis in range(scaled.dim)]
    x, weight = (torch.cartesian_prod(*(a[n] for a in axes)).view(-1, scaled.dim) for n in (0, 1))
    return x * frame.reach, (weight * frame.reach * frame.scale).prod(1)


def _quasi_random(scaled: ScaledProblem) -> _Rules:
    """Scrambled Sobol points, each with its mirror image, in a box, a ball or a shell."""
    domain, dim, sets = scaled.statement.domain, scaled.dim, []
    for seed in range(_REPLICAS):
        drawn = sobol(seed, _STATES // _REPLICAS // 2 // (1 + dim // 32), dim + 1)
        if isinstance(domain, Ball | Shell):
            hollow, way = (domain.inner / domain.outer) ** dim, torch.special.ndtri(drawn[:, 1:])
            x = (hollow + (1 - hollow) * drawn[:, :1]) ** (1 / dim) * way / way.norm(dim=1)[:, None]
            size = math.exp(log_ball_volume(dim, domain.outer)) * (1 - hollow)
        else:
            x, size = 2 * drawn[:, :-1] - 1, float(domain.size().prod())
        x = x * scaled.frame.reach
        # Along a periodic axis, a mirror would only repeat a cosine.
        x = x if scaled.frame.periodic else torch.cat([x, -x])
        sets.append((x, torch.full_like(x[:, 0], size / len(x))))
    return _Rules(sets, random=True)
