import pytest
import torch

import fktorch as fk
from fktorch.estimators.bias import summarise_bias
from fktorch.estimators.monte_carlo import Estimate
from fktorch.randomness import make_generator, normal


def summary(bias, stderr):
    bias = torch.as_tensor(bias, dtype=torch.float64)
    stderr = torch.as_tensor(stderr, dtype=torch.float64).expand_as(bias)
    return summarise_bias(Estimate(1 + 0 * bias, stderr, 0 * bias, fk.Euler(), 0, bias, stderr))


@pytest.mark.parametrize("points", [1, 30, 3000])
def test_noise_alone_is_rarely_significant(points):
    noise = normal(make_generator(0), 300, points)
    assert sum(summary(row, 1).significant for row in noise) <= 6


def test_a_bias_shows_at_one_point_or_in_the_mean():
    noise = normal(make_generator(0), 100)
    assert summary(0.5 * noise + 1, 1).significant
    noise[7] = -6
    found = summary(noise, 1)
    assert (found.significant, found.row, found.largest) == (True, 7, -6)


def test_points_outside_and_on_the_boundary_do_not_count():
    found = summary([torch.nan, 0, 1, 3], [torch.nan, 0, 3, 4])
    assert found[:4] == (2, 2, 2.5, 3)
    assert summary([torch.nan], [torch.nan]) is None


def test_without_noise_any_bias_above_rounding_is_significant():
    assert summary([1e-4], 0).significant
    assert not summary([1e-8], 0).significant
