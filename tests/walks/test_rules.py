"""Each rule of a step against a closed form, at steps so long that a lesser rule would show."""

import math

import pytest
import torch
from scipy import stats

import fktorch as fk
from fktorch.randomness import make_generator
from fktorch.walks.milstein import Milstein
from fktorch.walks.wall_steps import wall_transition

LINE = fk.Box([0], [20])
#: Over a step of Δτ, every term but the diffusion acts for half as long.
DT, SPAN = 0.2, 0.1


def step_from(problem, stepper, point, count):
    state = problem.scaled.frame.to_state(torch.tensor([point], dtype=torch.float64))
    return stepper.step(problem.scaled, state.repeat(count, 1), make_generator(0))


def mirrored_steps(**terms):
    """From the middle of the line. A mean over mirrored successors has no noise if it is linear."""
    problem = fk.Problem(LINE, boundary=0, **terms)
    step = step_from(problem, fk.Euler(DT, successors="antithetic"), [10], 100)
    return step, problem.scaled.frame.to_user(step.next_state)


def has_mean(samples, expected):
    return abs(samples.mean() - expected) < 4 * samples.std() / len(samples) ** 0.5


def test_the_drift_is_of_second_order():
    _, ends = mirrored_steps(drift="-x")
    assert (ends.mean(1) - 10 * math.exp(-SPAN)).abs().max() < 10 * SPAN**3 / 6


def test_a_linear_forcing_is_integrated_exactly():
    step, _ = mirrored_steps(forcing="-x", drift=3)
    assert (step.reward - (10 * SPAN + 3 * SPAN**2 / 2)).abs().max() < 1e-6


def test_a_linear_absorption_is_integrated_exactly():
    step, _ = mirrored_steps(absorption="x", drift=3)
    exponent = -(2 * step.weight).log().mean(1)
    assert (exponent - (10 * SPAN + 3 * SPAN**2 / 2)).abs().max() < 1e-6


def test_the_discount_stops_at_the_exit():
    problem = fk.Problem(LINE, 0, 1, absorption=4)
    estimate = fk.monte_carlo(problem, 0.3, 20_000, stepper=fk.Euler(0.5), check_bias=False)
    assert abs(estimate.mean - math.exp(-2 * 0.3)) < 4 * estimate.stderr < 0.02


def test_the_initial_value_is_discounted_and_roulette_adds_no_bias():
    problem = fk.Problem(fk.Space(1), absorption=6, time={"horizon": 1, "initial": math.exp(6)})
    estimate = fk.monte_carlo(problem, [0, 1], 20_000, stepper=fk.Euler(0.1), check_bias=False)
    # Without the roulette these walks would have no noise at all.
    assert abs(estimate.mean - 1) < 4 * estimate.stderr and 0.01 < estimate.stderr < 0.05


@pytest.mark.parametrize("robin", [0, 3])
def test_a_flat_wall_reflects_earns_and_leaks_by_the_exact_local_time(robin):
    problem = fk.Problem(LINE, 0, [{"where": "x < 1", "flux": 2, "robin": robin}, {"value": 0}])
    step = step_from(problem, fk.Euler(DT), [0.1], 100_000)
    ends = problem.scaled.frame.to_user(step.next_state).flatten()
    assert stats.kstest(ends, stats.foldnorm(0.1 / DT**0.5, scale=DT**0.5).cdf).pvalue > 0.001
    # By Lévy's theorem, the local time is how far the free path's maximum lies past the wall.
    maximum = stats.halfnorm(scale=DT**0.5)
    lost = maximum.expect(lambda m: -math.expm1(-robin * (m - 0.1)), lb=0.1)
    local = lost / robin if robin else maximum.expect(lambda m: m - 0.1, lb=0.1)
    assert has_mean(step.reward, 2 * local)
    assert has_mean(step.survival, 1 - lost) if robin else (step.survival == 1).all()


@pytest.mark.parametrize("dim", [1, 3, 10])
def test_a_sphere_step_weighs_the_forcing_by_the_greens_function(dim):
    problem = fk.Problem(fk.Ball(0, 1, dim=dim), "-dot(X, X)", 0)
    step = step_from(problem, fk.Spheres(), [0] * dim, 40_000)
    assert has_mean(step.reward, 1 / (4 * (dim + 2)))  # u = (1 − r⁴) / 4(d + 2)


def test_a_wall_row_is_exact_for_a_quartic():
    problem = fk.Problem(fk.Box([0], [4]), 0, {"robin": 2, "flux": "where(x < 1, 6, 270)"})
    frame = problem.scaled.frame
    row = wall_transition(problem.scaled, frame.to_state(torch.tensor([[0.0], [4.0]]).double()))

    def u(state):
        return (frame.to_user(state)[..., 0] - 1) ** 4

    error = row.reward + (row.weight * u(row.next_state)).sum(1) - u(row.state)
    assert error.abs().max() < 1e-9


def test_milstein_steps_have_a_prices_skew():
    time = {"horizon": 1, "initial": 0}
    problem = fk.Problem(fk.Space(1), diffusion="0.02 * x**2", time=time, region={"point": 1})
    scaled = problem.scaled
    state = scaled.support.sample(400_000, make_generator(0))
    step = Milstein(0.25).step(scaled, state, make_generator(1))
    cubes = (scaled.frame.to_user(step.next_state[:, 0])[:, 0] - 1) ** 3
    # A log-normal of variance v has the third central moment 3v² + O(v³); Euler's steps have 0.
    assert abs(cubes.mean() - 3 * 0.01**2) < 4 * cubes.std() / len(cubes) ** 0.5 < 5e-5
