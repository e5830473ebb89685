"""The exit and hit rules against the laws of the Brownian bridge."""

import math

import pytest
import torch
from scipy import special, stats

import fktorch as fk
from fktorch.problems.diffusion import Volatility
from fktorch.randomness import make_generator
from fktorch.walks import hits
from fktorch.walks.exits import find_crossings

N = 200_000
WALL = fk.Box([-math.inf, -math.inf], [0, math.inf])


def crossing(before, after, volatility=None):
    def column(value):
        return torch.full((N,), float(value), dtype=torch.float64)

    start, end = (torch.stack([column(x), column(0)], 1) for x in (before, after))
    volatility = volatility or Volatility(torch.ones(1, 1, dtype=torch.float64))
    wall = torch.zeros(N, dtype=torch.long)
    return hits.Crossing(start, end, column(before), column(after), column(1), wall, volatility)


@pytest.mark.parametrize(("a", "after"), [(0.5, 0.3), (0.5, -0.3), (2, 1e-12), (1e-2, 1), (1, 0)])
def test_exact_exit_time_has_the_bridges_mean(a, after):
    fraction = hits.exact_hit(crossing(-a, after), WALL, make_generator(0)).fraction
    mean = a * math.sqrt(math.pi / 2) * special.erfcx((a + abs(after)) / math.sqrt(2))
    assert abs(fraction.mean() - mean) < 4 * fraction.std() / N**0.5


def test_a_walker_on_the_wall_exits_at_once():
    assert not hits.exact_hit(crossing(0, 0), WALL, make_generator(0)).fraction.any()


def test_exact_exit_place_is_the_bridge_given_that_it_is_on_the_wall():
    mixing = torch.tensor([[1, 0], [0.8, 0.6]], dtype=torch.float64)
    steps = crossing(-0.5, -0.3, Volatility(torch.ones(1, 2, dtype=torch.float64), mixing))
    fraction, place = hits.exact_hit(steps, WALL, make_generator(0))
    gap = 0.5 - 0.2 * fraction
    score = (place[:, 1] - 0.8 * gap) / (0.6 * (fraction * (1 - fraction)).sqrt())
    assert place[:, 0].abs().max() < 1e-12
    assert stats.kstest(score, "norm").pvalue > 0.001


def test_max_sampling_crosses_each_wall_independently():
    depth = torch.tensor([0.4, 0.7, 1.0, 30.0])
    signed = -depth.expand(N, 4)
    row, wall = find_crossings(
        "max-sampling", 0, signed, signed, torch.ones(1, 1), make_generator(0)
    )
    crossed = torch.zeros(N, 4).index_put_((row, wall), torch.ones(()))
    chance = torch.exp(-2 * depth**2)
    together = torch.outer(chance, chance).diagonal_scatter(chance)
    assert (crossed.T @ crossed / N - together).abs().max() < 4 * 0.5 / N**0.5


def test_per_face_exits_remove_the_bias_at_corners():
    def torsion(domain):
        problem, stepper = fk.Problem(domain, -1, 0), fk.Euler(0.02)
        estimate = fk.monte_carlo(problem, [0.5] * 10, 150_000, stepper=stepper, check_bias=False)
        return float((estimate.mean - 0.0300164993) / estimate.stderr)

    class NearestFace(fk.Box):
        def walls(self, x):
            return super().walls(x).amax(1, keepdim=True)

        def project_wall(self, x, wall):
            return super().project_wall(x, super().walls(x).argmax(1))

        def rescaled(self, center, scale):
            return NearestFace((self.low - center) / scale, (self.high - center) / scale)

    assert abs(torsion(fk.Box(0, 1, dim=10))) < 3.5
    assert abs(torsion(NearestFace(0, 1, dim=10))) > 10
