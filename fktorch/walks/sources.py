"""What a sphere step earns from sources that are too small for a sample of its ball to meet."""

import math

import torch
from torch import Generator, Tensor

from fktorch.geometry.ball import log_ball_volume
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.spots import Spot
from fktorch.randomness import uniform

#: Points in each spot, for each step.
_SAMPLES = 16


def small_sources(scaled: ScaledProblem) -> list[Spot]:
    return [s for s in scaled.survey.places if not s.datum.on_wall and s.narrow.all()]


def within(spots: list[Spot], state: Tensor) -> Tensor:
    """[N] whether each state [N, d] lies in the box of one of the spots."""
    found = torch.zeros_like(state[:, 0], dtype=torch.bool)
    for spot in spots:
        found |= spot.holds(state, 0)
    return found


def source_reward(
    scaled: ScaledProblem, state: Tensor, ends: Tensor, weight: Tensor, generator: Generator
) -> Tensor:
    """[B] for steps from states [B, d] to successors [B, K, d] with weights [K].

    A ball's Green's function is the free-space potential at its centre, less the mean of that on
    its surface. The successors stand for the surface, so that along a walk the terms cancel.
    """
    spots, count = small_sources(scaled), _SAMPLES
    shape, variance = scaled.ellipsoid
    whiten = state.new_ones(scaled.dim).diag() if shape is None else shape.inverse().T.to(state)
    points, factors = torch.cat([state[:, None], ends], 1), torch.cat([weight.new_ones(1), -weight])
    total = torch.zeros_like(state[:, 0])
    for number, spot in enumerate(spots):
        low, size = spot.low.to(state), (spot.high - spot.low).to(state)
        y = low + size * uniform(generator, len(state) * count, scaled.dim)
        earlier = [s for s in spots[:number] if ((s.low < spot.high) & (s.high > spot.low)).all()]
        counted = (scaled.domain.distance(y) < 0) & ~within(earlier, y)
        rate = torch.zeros_like(y[:, 0])
        if counted.any():
            rate[counted] = scaled.reward_rate(y[counted])
        gaps = ((y.view(len(state), count, 1, -1) - points[:, None]) @ whiten).norm(dim=3)
        green = potential(gaps.clamp_min(1e-30), scaled.dim) @ factors.double()
        total += (rate.view_as(green) * green).mean(1) * size.prod()
    return total * whiten.det().abs() * 2 / variance


def potential(r: Tensor, dim: int) -> Tensor:
    """The fundamental solution of −Δ."""
    area = dim * math.exp(log_ball_volume(dim, 1.0))
    return -r.log() / area if dim == 2 else r ** (2 - dim) / ((dim - 2) * area)
