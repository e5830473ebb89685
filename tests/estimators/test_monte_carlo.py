import math
from pathlib import Path

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.walks.defaults import for_walks

PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
SQUARE = fk.Box([0, 0], [1, 1])
L_SHAPE = fk.Box(-1, 1, dim=2) - SQUARE


def agrees(estimate, reference, slack=0.0):
    reference = torch.tensor(reference, dtype=torch.float64)
    assert (estimate.stderr < 0.06 * reference.abs()).all()
    assert (
        (estimate.mean - reference).abs() <= 4 * estimate.stderr + slack * reference.abs()
    ).all()


@pytest.mark.parametrize(
    ("domain", "point", "reference"),
    [
        (SQUARE, [0.5] * 2, 0.0736713533),
        (fk.Box(0, 1, dim=3), [0.5] * 3, 0.0562128298),
        (fk.Box(0, 1, dim=10), [0.5] * 10, 0.0300164993),
        (SQUARE | fk.Box([1, 0], [2, 1]), [1, 0.5], 0.1138718),
        (fk.Box(0, 1e-9, dim=3), [5e-10] * 3, 5.62128e-20),
        (fk.Box([5e5, 4e6], [5e5 + 1, 4e6 + 1]), [5e5 + 0.5, 4e6 + 0.5], 0.0736714),
        (fk.Box([0, 0], [1000, 1]), [500, 0.5], 0.125),
        (fk.Box([-math.inf, 0], [math.inf, 1]), [7, 0.5], 0.125),
        (L_SHAPE, [-0.5, -0.5], 0.13105),
    ],
)
@pytest.mark.parametrize("stepper", [None, fk.Euler()], ids=["spheres", "euler"])
def test_torsion(domain, point, reference, stepper):
    walks = 2000 if stepper else 20_000
    problem = fk.Problem(domain, -1, 0)
    if stepper and domain is not SQUARE and domain.bounded:
        # Longer steps are quicker, and show any bias more.
        stepper = fk.Euler(4 * for_walks(problem.scaled, stepper, False).dt)
    agrees(
        fk.monte_carlo(problem, point, walks, stepper=stepper, check_bias=False), reference, 0.002
    )


def test_torsion_in_100_dimensions():
    problem, stepper = fk.Problem(fk.Box(0, 1, dim=100), -1, 0), fk.Euler(0.005)
    agrees(
        fk.monte_carlo(problem, [0.5] * 100, 5000, stepper=stepper, check_bias=False), 0.0148296378
    )


@pytest.mark.parametrize("length", [1e-6, 1, 1e4])
def test_units_make_no_difference(length):
    problem = fk.Problem(fk.Box([0], [length]), 0, "where(x == 0, 300, 1000)")
    agrees(fk.monte_carlo(problem, length / 4), 475)


def test_chance_to_hit_the_short_sides():
    agrees(
        fk.monte_carlo(fk.Problem(fk.Box([-1, -0.5], [1, 0.5]), 0, "abs(x) == 1"), [0, 0], 50_000),
        0.1097698,
    )


@pytest.mark.parametrize(
    ("name", "points", "reference", "walks", "dt"),
    [
        ("cooled-plate", [0.6, 0.2], 18.254, 4000, 1e-3 / 52),
        ("narrow-escape", [0, 0], 1.884, 1000, 0.02),
        ("double-well", [-0.5, -0.25], [0.0706108, 0.2180749], 20_000, 0.01),
        ("down-and-out-call", [100, 0.5], 6.7924, 50_000, None),
        ("two-asset-call", [100, 100, 1], 21.619, 30_000, None),
    ],
)
def test_reference_values(name, points, reference, walks, dt):
    problem = fk.load_problem(PROBLEMS / f"{name}.yaml")
    agrees(
        fk.monte_carlo(problem, points, walks, stepper=fk.Euler(dt), check_bias=False),
        reference,
        0.005,
    )


def test_an_sde_gives_black_scholes():
    problem = fk.Problem.from_sde(
        fk.Box([0], [math.inf]),
        drift="0.05 * x",
        volatility="0.2 * x",
        discount=0.05,
        payoff="max(x - 100, 0)",
        horizon=1,
    )
    agrees(fk.monte_carlo(problem, [100, 1], 40_000, check_bias=False), 10.4506)


def test_an_sde_earns_its_running_pay():
    problem = fk.Problem.from_sde(
        fk.Ball([0, 0], 1), volatility=[[2, 0], [1, 1]], running=3, boundary=0
    )
    agrees(fk.monte_carlo(problem, [0, 0], 2000), 3 / 6)


@pytest.mark.parametrize("stepper", [None, fk.Euler(exit="naive")])
def test_points_on_the_boundary_and_outside(stepper):
    problem = fk.Problem(SQUARE, 0, "x + 2*y")
    with pytest.warns(fk.AccuracyWarning, match="2 of 4 points lie outside"):
        estimate = fk.monte_carlo(
            problem, [[1, 0.3], [2, 0], [1, 1], [math.nan, 0]], stepper=stepper
        )
    assert estimate.mean.tolist() == pytest.approx([1.6, math.nan, 3, math.nan], nan_ok=True)
    assert estimate.stderr[[0, 2]].tolist() == [0, 0]


def test_points_in_any_form():
    problem = fk.Problem(fk.Box(0, 3, dim=2), 1, "x")
    forms = [[[1, 2]], [1, 2], (1.0, 2.0), np.array([[1.0, 2.0]]), torch.tensor([[1, 2]])]
    assert len({float(fk.monte_carlo(problem, form, 50).mean) for form in forms}) == 1
    with pytest.raises(fk.InputError, match=r"shape \[N, 2\]"):
        fk.monte_carlo(problem, [[1, 2, 3]])


@pytest.mark.parametrize("stepper", [None, fk.Euler(0.02), fk.Euler(0.02, hit="corrected")])
def test_g_is_not_read_inside_the_domain(stepper):
    def run(g):
        return fk.monte_carlo(fk.Problem(SQUARE, 0, g), [0.3, 0.6], 500, stepper=stepper).mean

    assert run("x * y") == run("x * y + 100 * (min(X) > 1e-9 and max(X) < 1 - 1e-9)")


def test_walks_that_are_cut_off_are_reported():
    with pytest.warns(fk.AccuracyWarning, match="cut off at the limit of 3 steps"):
        estimate = fk.monte_carlo(
            fk.Problem(SQUARE, -1, 0), [0.5, 0.5], 100, stepper=fk.Euler(1e-4), max_steps=3
        )
    assert estimate.truncated == 100 and float(estimate.mean) == pytest.approx(1.5e-4)


def test_the_bias_between_two_steps_is_reported():
    stepper = fk.Euler(0.02, exit="naive")
    estimate = fk.monte_carlo(fk.load_problem("disk-poisson"), [0, 0], 40_000, stepper=stepper)
    assert estimate.bias < -5 * estimate.bias_stderr
    assert fk.monte_carlo(fk.load_problem("disk-poisson"), [0, 0], 10).bias is None


def test_tallies_keep_their_digits_and_their_points_apart():
    problem = fk.Problem(fk.Box([0], [1]), 0, "1e9 + x")
    x = torch.linspace(0.1, 0.9, 9, dtype=torch.float64)
    starts = problem.scaled.frame.to_state(x[:, None])
    tally, _ = run_walks(problem.scaled, fk.Spheres(), starts, 30_000, make_generator(0))
    assert (tally.walks == 30_000).all()
    share = tally.mean - 1e9
    assert (tally.squares / 30_000 - share * (1 - share)).abs().max() < 1e-5
    assert ((share - x).abs() < 4 * tally.variance_of_mean.sqrt()).all()


def test_an_exact_control_leaves_a_standard_error_that_covers_rounding():
    problem = fk.load_problem("disk-poisson")
    points = torch.linspace(-0.6, 0.6, 40, dtype=torch.float64).view(20, 2)
    estimate = fk.monte_carlo(problem, points, 1000, control=fk.solve(problem, degree=2))
    assert ((estimate.mean - problem.exact(points)).abs() < 2 * estimate.stderr).all()
    assert estimate.stderr.max() < 1e-12


def test_nonlinear_forcing_is_refused():
    with pytest.raises(fk.InputError, match=r"use `fktorch train`"):
        fk.monte_carlo(fk.Problem(SQUARE, "u^2", 0), [0.5, 0.5])


def bad_control(problem):
    """An untrained network ten times too large, made for another domain."""
    other = fk.Problem(fk.Ball(0.3, 3, dim=problem.dim), 0, 0)
    return fk.Solution(Value(fk.MLP(other).double(), 5, 100), other.scaled.frame, other.domain, {})


@pytest.mark.parametrize(
    ("name", "stepper"),
    [("disk-smooth", None), ("wave-10d", None), ("disk-smooth", fk.Euler(0.005))],
)
def test_a_bad_control_adds_no_bias(name, stepper):
    problem = fk.load_problem(name)
    point = torch.full((1, problem.dim), 0.2, dtype=torch.float64)
    estimate = fk.monte_carlo(
        problem, point, 3000, stepper=stepper, control=bad_control(problem), check_bias=False
    )
    assert abs(estimate.mean - problem.exact(point)) < 4 * estimate.stderr
    assert estimate.stderr < 0.1 * problem.exact(point).abs()


@pytest.mark.parametrize("degree", [None, 6])
def test_intervals_cover_95_percent(degree):
    problem = fk.load_problem("disk-smooth")
    control = degree and fk.solve(problem, degree=degree)
    points = torch.tensor([[0.3, 0.4]], dtype=torch.float64).expand(600, 2)
    estimate = fk.monte_carlo(problem, points, 150, control=control)
    covered = (estimate.mean - problem.exact(points)).abs() < 1.96 * estimate.stderr
    assert float(covered.double().mean()) == pytest.approx(0.95, abs=0.03)
    assert estimate.stderr.max() < (0.005 if degree else 0.3)


def test_a_family_keeps_the_bias_of_members_that_need_a_time_step():
    problem = fk.Problem(fk.Box([0], [1]), -1, 0, drift="b", parameters={"b": [0, 2]})
    estimate = fk.monte_carlo(problem, [[0.5, 0], [0.5, 2]], 400)
    agrees(estimate, [1 / 8, math.tanh(0.5) / 4], slack=0.01)
    assert isinstance(estimate.stepper, fk.Euler)
    assert estimate.bias[0].isnan()  # With no drift, it walks on spheres.
    assert abs(estimate.bias[1]) < 4 * estimate.bias_stderr[1] < 0.04
