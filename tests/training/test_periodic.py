"""Periodic axes and negative Robin walls, by each model and stepper, against closed forms."""

import math

import pytest
import torch
from torch import nn

import fktorch as fk

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
CELL, LINE = fk.Box([1, 0], [3, 1]), fk.Box([0], [1])
WAVE = "sin(pi*x + 1) * cosh(pi*y)"
HOLES = [fk.Ball([x, 0.5], 0.2) for x in (1.1, 3.1)]


def strip(domain=CELL, **more):
    return fk.Problem(domain, boundary=WAVE, exact=WAVE, periodic=["x"], **more)


def circle():
    exact = "exp(-0.04*pi^2*t) * sin(2*pi*(x + t))"
    time = {"horizon": 0.5, "initial": "sin(2*pi*x)"}
    return fk.Problem(LINE, diffusion=0.01, drift=[1], time=time, periodic="x", exact=exact)


@pytest.mark.parametrize("problem", [strip, circle])
def test_a_polynomial_with_sines_converges_and_its_points_wrap(problem, tmp_path):
    solution = fk.solve(problem(), degree=16, estimate_seconds=0.5)
    assert solution.summary["error"] < 1e-7
    solution.save(tmp_path / "saved.ckpt")
    points = torch.tensor([[1.3, 0.4], [-4.7, 0.4], [2001.3, 0.4]], dtype=torch.float64)
    for each in (solution, fk.load(tmp_path / "saved.ckpt")):
        torch.testing.assert_close(each(points), solution(points[:1]).expand(3))
        torch.testing.assert_close(
            each.gradient(points), solution.gradient(points[:1]).expand(3, -1)
        )


@pytest.mark.parametrize("stepper", [fk.Euler(), fk.Spheres(), fk.Stars()], ids=type)
def test_walks_cross_the_faces_and_meet_a_hole_beyond_them(stepper):
    points = torch.tensor([[2.8, 0.5], [-0.05, 0.2]], dtype=torch.float64)
    problem = strip(fk.Difference(CELL, *HOLES))
    found = fk.monte_carlo(problem, points, 600, stepper=stepper, check_bias=False)
    exact = (math.pi * points[:, 0] + 1).sin() * (math.pi * points[:, 1]).cosh()
    assert found.stderr.max() < 0.15
    assert ((found.mean - exact).abs() < 4 * found.stderr + 0.02).all()


def test_networks_and_random_features_repeat_by_themselves():
    problem = strip()
    state = problem.scaled.probes[:20]
    features = [fk.RandomFeatures(problem, 8)]
    linear = fk.Chebyshev(problem, 3, features=features)
    linear.coefficients.data.fill_(1)
    for model in (fk.MLP(problem, waves=4).double(), linear):
        moved = model(state + problem.scaled.frame.period)
        torch.testing.assert_close(model(state), moved, rtol=0, atol=1e-6)


def test_a_module_of_ones_own_is_joined_across_the_faces():
    exact = "sin(2*pi*x + 1)"
    problem = fk.Problem(LINE, f"-(4*pi^2 + 9) * {exact}", absorption=9, periodic="x", exact=exact)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1))
    options = {"update": "gauss-newton", "steps": 60, "estimate_seconds": 0}
    with pytest.warns(fk.AccuracyWarning, match="skipped"):
        assert fk.solve(problem, model=model, **options).summary["error"] < 3e-3


def test_a_material_on_a_face_gives_what_it_gives_in_the_middle():
    def flow(left):
        walls = [{"where": "y == 0", "value": 0}, {"value": 1, "name": "hot"}]
        inclusion = {"domain": fk.Box([left, 0.3], [left + 0.8, 0.6]), "conductivity": 10}
        problem = fk.Problem(CELL, boundary=walls, periodic=["x"], materials=[inclusion])
        return fk.solve(problem, method="galerkin", tol=2e-3, steps=99).measure()["flux[hot]"]

    flush, middle = flow(1.0), flow(1.6)
    assert abs(flush.value - middle.value) < flush.error + middle.error < 0.05


def test_walks_see_a_layer_that_ends_on_a_face():
    layer = {"domain": fk.Box([0], [0.3]), "source": 1}
    problem = fk.Problem(LINE, periodic="x", absorption=100, materials=[layer])
    found = fk.monte_carlo(problem, [[0.15], [0.95]], 500, check_bias=False)
    exact = [1 - math.sinh(3.5) / math.sinh(5), math.sinh(1.5) * math.cosh(3) / math.sinh(5)]
    assert (100 * found.mean).tolist() == pytest.approx(exact, abs=0.05)


def test_a_negative_robin_coefficient_trains_and_walks():
    wall = {"flux": "4 * sinh(4) - cosh(4)", "robin": -1}
    problem = fk.Problem(fk.Box([-1], [1]), boundary=wall, absorption=16, exact="cosh(4*x)")
    assert fk.solve(problem).summary["error"] < 1e-8
    found = fk.monte_carlo(problem, [0.9], 600, stepper=fk.Euler(0.004), check_bias=False)
    # With no gain at the wall, it would be a quarter less.
    assert found.mean == pytest.approx(math.cosh(3.6), rel=0.1)


@pytest.mark.parametrize(
    ("domain", "axes", "cause"),
    [
        (fk.Ball(0, 1, dim=2), ["x"], "needs a box"),
        (CELL, ["z"], "no z in 2-D"),
        (CELL, [0], "names no axis"),
        (CELL, True, "list of axes"),
        (fk.Box(0, [math.inf, 1]), ["x"], "no period"),
        (CELL - HOLES[0], ["x"], "add its copy"),
    ],
)
def test_periods_that_make_no_sense_are_refused(domain, axes, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(domain, 1, 0, periodic=axes)
