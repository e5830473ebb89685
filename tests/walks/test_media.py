"""Walks through materials, past point sources and out to infinity, against closed forms."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.estimators.gradient import gradient_stencil
from fktorch.problems.scales import default_dt
from fktorch.randomness import make_generator

LINE, SQUARE = fk.Box([0], [1]), fk.Box([0, 0], [1, 1])
DISK, BALL = fk.Ball([0, 0], 1), fk.Ball([0, 0, 0], 1)
OUTSIDE = fk.Space(3) - BALL
LAYER = [{"domain": fk.Box([0.5], [1]), "conductivity": 10}]


def source(*at, strength=1):
    return [{"at": at, "strength": strength}]


def check(problem, points, exact, walks, coarser=None, within=0.1, **options):
    """`coarser` asks for Euler steps of so many times the default; `within` bounds the noise."""
    stepper = coarser and fk.Euler(default_dt(problem.scaled, coarser))
    found = fk.monte_carlo(problem, points, walks, stepper=stepper, check_bias=False, **options)
    exact = torch.tensor(exact, dtype=torch.float64)
    assert ((found.mean - exact).abs() < 3.5 * found.stderr + 0.01 * exact.abs()).all()
    assert (found.stderr < within * exact.abs()).all()
    return found


def td_errors(problem, point, count=20_000, coarser=1):
    """The mean TD error of the exact solution over one step, and its noise."""
    scaled = problem.scaled
    stepper = fk.Euler(default_dt(scaled, coarser)).resolved(scaled)
    state = scaled.frame.to_state(torch.tensor([point], dtype=torch.float64)).repeat(count, 1)
    step = stepper.step(scaled, state, make_generator(0))
    here, there = (problem.exact(scaled.frame.to_user(s)) for s in (state, step.next_state[:, 0]))
    error = step.reward + step.survival * there - here
    return float(error.mean()), float(error.std()) / count**0.5


@pytest.mark.parametrize("given", [{"materials": LAYER}, {"conductivity": "where(x < 0.5, 1, 10)"}])
def test_two_layers(given):
    check(fk.Problem(LINE, boundary="x", **given), [[0.5], [0.25]], [10 / 11, 5 / 11], 600, 64)


def test_a_layer_far_thinner_than_a_step_resists():
    film = [{"domain": fk.Box([0.5], [0.501]), "conductivity": 0.001}]
    problem = fk.Problem(LINE, boundary="x", materials=film)
    scaled = problem.scaled
    stepper, generator = fk.Euler(default_dt(scaled, 8)).resolved(scaled), make_generator(0)
    state = scaled.frame.to_state(torch.full((20_000, 1), 0.45, dtype=torch.float64))
    for _ in range(12):
        state = stepper.step(scaled, state, generator).next_state[:, 0]
    x = scaled.frame.to_user(state)[:, 0]
    # The resistance up to a walker is a martingale.
    resistance = x + 999 * (x - 0.5).clamp(0, 0.001)
    assert abs(resistance.mean() - 0.45) < 4 * resistance.std() / len(x) ** 0.5 < 0.015


def test_two_half_lines_in_contact_meet_at_the_mean_by_effusivity():
    right = [{"domain": fk.Box([0], [math.inf]), "conductivity": 9, "capacity": 4}]
    time = {"horizon": 1, "initial": "where(x > 0, 1, 0)"}
    problem = fk.Problem(fk.Space(1), time=time, region=fk.Box([-1], [1]), materials=right)
    check(problem, [[0, 1], [-0.5, 1]], [6 / 7, 6 / 7 * math.erfc(0.25)], 3000, 8)


@pytest.mark.parametrize("point", [[0.5, 0], [0.3, 0.4], [0.52, 0.1], [0.3, -0.35]])
def test_steps_at_a_disk_inclusion_keep_the_solution(point):
    exact = "x * where(x^2 + y^2 < 1/4, 8, 44 - 9 / (x^2 + y^2 + 1e-30)) / 35"
    inclusion = [{"domain": fk.Ball([0, 0], 0.5), "conductivity": 10}]
    mean, noise = td_errors(fk.Problem(DISK, 0, "x", exact=exact, materials=inclusion), point)
    assert abs(mean) < 4 * noise < 0.003


@pytest.mark.parametrize("point", [[0.5, 0.5], [0.49, 0.5], [0.51, 0.5], [0.2, 1], [0.8, 0.99]])
def test_matrix_conductivities_at_an_interface_and_on_a_flux_wall(point):
    exact = "y + where(x < 0.5, 1.5, 0.75) * (x - 0.5)"
    problem = fk.Problem(
        SQUARE,
        boundary=[{"where": "y == 1", "flux": "where(x < 0.5, 2.75, 0.25)"}, {"value": exact}],
        exact=exact,
        conductivity=[[1, 0.5], [0.5, 2]],
        materials=[{"domain": fk.Box([0.5, 0], [1, 1]), "conductivity": [[4, -1], [-1, 1]]}],
    )
    mean, noise = td_errors(problem, point)
    assert abs(mean) < 4 * noise < 0.004


@pytest.mark.filterwarnings("ignore:.*a few walks carry")
def test_a_small_material_with_a_strong_source_is_not_missed():
    chip = [{"domain": fk.Ball([0, 0, 0], 0.02), "source": 1e5}]
    problem = fk.Problem(BALL, boundary=0, materials=chip)
    check(problem, [[0.5, 0, 0]], [0.8 / 3], 200, 32, within=0.5)


@pytest.mark.parametrize("coarser", [None, 16])
def test_a_point_source_in_a_disk(coarser):
    problem = fk.Problem(DISK, boundary=0, point_sources=source(0.5, 0))
    near = math.log(0.7495 / 0.001) / (2 * math.pi)
    check(problem, [[-0.5, 0], [0.501, 0]], [0.0355144, near], 4000, coarser)
    assert fk.monte_carlo(problem, [[0.5, 0]], 10).mean == math.inf


def test_a_point_source_on_an_interface_feeds_both_sides():
    half = [{"domain": fk.Box([0, -1, -1], [1, 1, 1]), "conductivity": 3}]
    problem = fk.Problem(BALL, boundary=0, materials=half, point_sources=source(0, 0, 0))
    check(problem, [[-0.1, 0, 0]], [9 / (8 * math.pi)], 60, 32, within=0.2)


def test_a_point_source_that_varies_in_time():
    time, at = {"horizon": 1, "initial": 0}, source(0, strength="t")
    region = fk.Box([-1], [1])
    problem = fk.Problem(fk.Space(1), time=time, region=region, capacity=4, point_sources=at)
    check(problem, [[0, 1]], [1 / (3 * math.pi**0.5)], 4000, 2)


def test_outside_a_ball_however_far():
    problem = fk.Problem(OUTSIDE, boundary="1 + x", infinity=0)
    found = check(problem, [[2, 0, 0], [0, 1e6, 0]], [0.75, 1e-6], 1000, gradient=True)
    assert abs(found.gradient[0, 0] + 0.5) < 4 * found.gradient_stderr[0, 0] < 0.6


def test_convection_on_a_body_in_open_space():
    air = [{"convection": 4, "ambient": 10}]
    problem = fk.Problem(OUTSIDE, boundary=air, conductivity=2, infinity=1)
    check(problem, [[1, 0, 0], [100, 0, 0]], [7, 1.06], 100, 64)


def test_the_gradient_beside_an_interface_is_that_of_its_own_side():
    problem = fk.Problem(LINE, boundary="x", materials=LAYER)
    state = problem.scaled.frame.to_state(torch.tensor([[0.49]], dtype=torch.float64))
    nodes, weights = gradient_stencil(problem.scaled, state, 1000)
    assert (problem.scaled.frame.to_user(nodes) < 0.5).all() and weights.isfinite().all()


@pytest.mark.parametrize(
    ("given", "stepper", "words"),
    [
        ({"conductivity": "where(x^2 + y^2 < 0.25, 10, 1)"}, None, "`materials`"),
        ({"conductivity": "where(x < y, 10, 1)"}, fk.Spheres(), "`materials`"),
        ({"conductivity": "1 + u^2"}, None, "fktorch train"),
        ({"conductivity": "1 + u^2"}, fk.Spheres(), "fktorch train"),
        ({"forcing": "u^2", "point_sources": source(0, 0)}, None, "fktorch train"),
        ({"diffusion": [1, 0], "point_sources": source(0, 0)}, None, "singular"),
    ],
)
def test_what_walks_cannot_do_is_refused(given, stepper, words):
    with pytest.raises(fk.InputError, match=words) as caught:
        fk.monte_carlo(fk.Problem(DISK, boundary="x", **given), [[0.1, 0.2]], stepper=stepper)
    assert "use Euler" not in str(caught.value)
