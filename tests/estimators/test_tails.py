"""Monte Carlo counts data that plain walks would almost never meet."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.randomness import make_generator
from fktorch.walks.pilot import Pilot
from fktorch.walks.tails import find_tails


def beyond(z):
    return math.erfc(z / 2**0.5) / 2


def heat(dim, initial):
    time = {"horizon": 1, "initial": initial}
    return fk.Problem(fk.Space(dim), time=time, region={"point": [0] * dim})


def check(problem, point, u, noise=0.06):
    found = fk.monte_carlo(problem, point, 4000, check_bias=False)
    assert found.stderr.item() < noise * abs(u)
    assert abs(found.mean.item() - u) < 4 * found.stderr.item()


@pytest.mark.parametrize(
    ("dim", "initial", "u"),
    [
        (1, "1e6 * (x > 6)", 1e6 * beyond(6 / 2**0.5)),
        (20, "-1e9 * (sum(X) > 32)", -1e9 * beyond(32 / 40**0.5)),
        (4, "max(X) > 7", 4 * beyond(7 / 2**0.5)),
    ],
)
def test_far_initial_values_count(dim, initial, u):
    check(heat(dim, initial), [0] * dim + [1], u)


def test_scouts_that_leave_a_formulas_range_spoil_no_others():
    check(heat(1, "1e6 * (sqrt(x + 8.5) > sqrt(14.5))"), [0, 1], 1e6 * beyond(6 / 2**0.5))


def test_an_offset_adds_no_noise():
    excess = 1e4 * beyond(6 / 2**0.5)
    check(heat(1, "1e3 + 1e4 * (x > 6)"), [0, 1], 1e3 + excess, noise=1e-4 * excess)


def test_a_far_call_on_correlated_assets_has_its_price():
    problem = fk.Problem(
        fk.Space(2),
        diffusion="0.08 * X^2",
        correlation=0.5,
        time={"horizon": 1, "initial": "max(sqrt(abs(x1 * x2)) - 5, 0)"},
        region={"point": [1, 1]},
    )
    deviation = 0.4 * 0.75**0.5
    z = (math.log(5) + 0.08) / deviation
    u = math.exp(deviation**2 / 2 - 0.08) * beyond(z - deviation) - 5 * beyond(z)
    check(problem, [1, 1, 1], u, noise=0.04)


def test_a_wall_counts_before_its_heat_has_arrived():
    problem = fk.Problem(fk.Box([0], [1]), boundary=1, time={"horizon": 0.005, "initial": 0})
    check(problem, [0.5, 0.005], 4 * beyond(5))


def test_bounds_find_what_no_scout_would_meet():
    problem = heat(5, "norm(X - 4) < 1")
    start = problem.scaled.support.sample(256, make_generator(0))
    tails = find_tails(Pilot(problem.scaled, make_generator(0)), start[None])
    best = tails.pushes[0, 1 + tails.shares[0, 1:].argmax(), 0]
    assert torch.allclose(best * 2**0.5, torch.full_like(best, 3.7), atol=0.7)


def test_ordinary_data_leave_the_walks_alone():
    scaled = heat(3, "max(x1, 0)").scaled
    start = scaled.support.sample(256, make_generator(0))
    assert not find_tails(Pilot(scaled, make_generator(0)), start[None]).found
