"""Default fits at corners, jumps and holes, against formulas and published values."""

import math
from pathlib import Path

import pytest
import torch

import fktorch as fk
from fktorch.randomness import make_generator
from fktorch.training.methods.polynomial.poles import PoleLayout

pytestmark = pytest.mark.filterwarnings("ignore:there is no estimated error.*skipped")
PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
SQUARE = fk.Box([-1, -1], [1, 1])


def fit(problem, tol=None):
    return fk.solve(problem, method="polynomial", tol=tol, estimate_seconds=None if tol else 0)


def true_error(problem):
    return fit(problem).summary["error"]


@pytest.fixture(scope="module")
def l_shape():
    problem = fk.load_problem(PROBLEMS / "l-shape-laplace.yaml")
    return problem, fit(problem)


def test_l_shape_meets_the_published_value(l_shape):
    assert float(l_shape[1]([[0.99, 0.99]])) == pytest.approx(1.0267919261, abs=1e-7)


def test_a_checkpoint_keeps_values_and_gradients_up_to_the_corners(l_shape, tmp_path):
    l_shape[1].save(tmp_path / "l.ckpt")
    loaded, points = fk.load(tmp_path / "l.ckpt"), [[1, 1], [2, 0], [1, 1.5], [0.9, 0.9]]
    assert torch.equal(loaded(points), l_shape[1](points))
    assert loaded(points)[:3].tolist() == pytest.approx([1, 4, 1], abs=1e-4)
    slope = loaded.gradient(points)
    assert slope.isfinite().all()
    near = loaded([[0.9 + 1e-5, 0.9], [0.9 - 1e-5, 0.9]])
    assert float(slope[3, 0]) == pytest.approx(float(near[0] - near[1]) / 2e-5, rel=1e-6)


def test_l_shape_torsion():
    solution = fit(fk.load_problem(PROBLEMS / "l-shape-torsion.yaml"))
    found = solution([[-0.5, -0.5], [-0.5, 0.5]]).tolist()
    assert found == pytest.approx([0.13105, 0.10236], abs=2e-5)


@pytest.mark.parametrize(
    ("name", "target"), [("disk-dirichlet", 1e-7), (PROBLEMS / "mixed-rectangle.yaml", 1e-8)]
)
def test_the_error_is_small_and_its_estimate_is_right(name, target):
    summary = fk.solve(fk.load_problem(name), estimate_seconds=1).summary
    assert summary["error"] < target
    assert summary["error"] / 3 < summary["estimated_error"] < 3 * summary["error"]


def test_nafems_t4():
    parts = [
        {"where": "y == 0", "value": 100},
        {"where": "x == 0", "flux": 0},
        {"flux": 0, "robin": 750 / 52},
    ]
    problem = fk.Problem(fk.Box([0, 0], [0.6, 1]), 0, parts)
    assert float(fit(problem)([0.6, 0.2])) == pytest.approx(18.254, abs=1e-3)


def test_narrow_escape():
    parts = [{"where": "x > cos(pi/8)", "value": 0}, {"flux": 0}]
    problem = fk.Problem(fk.Ball([0, 0], 1), -1, parts)
    expected = 1 / 4 - math.log(math.sin(math.pi / 16))
    assert float(fit(problem)([0, 0])) == pytest.approx(expected, abs=1e-6)


def test_a_small_hole_gets_its_logarithm_and_poles():
    u = "log(norm(X)) + 0.01 * x / dot(X, X)"
    problem = fk.Problem(fk.Shell([0, 0], 0.01, 1), 0, u, exact=u)
    assert true_error(problem) < 1e-10


def test_anisotropic_diffusion_with_a_forcing():
    # In the coordinates (x − y)/√3 and y, this diffusion is the identity.
    u = "atan2(y + 1, (x - y - 1) / sqrt(3)) + sin(2 * x)"
    problem = fk.Problem(SQUARE, "-16 * sin(2 * x)", u, exact=u, diffusion=[[4, 1], [1, 1]])
    assert true_error(problem) < 1e-6


def test_poles_fill_a_narrow_inlet_and_stay_outside():
    problem = fk.Problem(SQUARE - fk.Box([0, -0.01], [2, 0.01]), -1, 0)
    layout, domain = PoleLayout(problem.scaled), problem.scaled.domain
    walls = domain.sample_boundary(2000, make_generator(0))
    for _ in range(2):
        layout.refine(walls, (walls[:, 1].abs() < 0.02).double(), 400)
    poles = layout.features().poles
    assert (domain.distance(poles[:, :2]) > 0.3 * poles[:, 2]).all()
    inside = poles[(poles[:, :2].abs() < 1).all(1), 0]
    assert inside.histc(10, 0, 1).min() >= 5


def test_a_polynomial_on_a_box_stops_at_the_first_stage():
    summary = fit(fk.Problem(SQUARE, 2, "x**2 + x * y")).summary
    assert summary["steps"] == 1
    assert summary["choices"]["model"] == "chebyshev, degree 2, 6 terms"


def test_a_looser_tolerance_takes_fewer_features(l_shape):
    assert len(fit(l_shape[0], 1e-4).model.coefficients) < len(l_shape[1].model.coefficients)


def test_a_lucky_stage_does_not_end_the_search_short_of_the_tolerance():
    assert fk.solve(fk.load_problem(PROBLEMS / "lake.yaml"), tol=1e-4, seed=4).summary["tol_met"]


def test_poles_cuts_and_holes_are_saved_and_exported(tmp_path):
    solution = fit(fk.Problem(SQUARE - fk.Ball([0.3, 0], 0.2), 0, "y > 0.5"), 1e-3)
    singular = solution.model.bases[1]
    assert all(len(table) for table in (singular.poles, singular.cuts, singular.holes))
    points = solution.domain.sample(50, make_generator(0))
    solution.save(tmp_path / "u.ckpt")
    assert torch.equal(fk.load(tmp_path / "u.ckpt")(points), solution(points))
    fk.export(solution, tmp_path / "u.pt2")
    program = torch.export.load(tmp_path / "u.pt2").module()
    assert torch.allclose(program(points), solution(points), atol=1e-8)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"domain": SQUARE}, "other bounds"),
        ({"domain": fk.Box([0, 0], [2, 2])}, "do not solve"),
        ({"diffusion": [1, 2]}, "do not solve"),
        ({"drift": [1, 0]}, "has a drift"),
    ],
)
def test_features_made_for_another_problem_are_refused(l_shape, other, message):
    problem = fk.Problem(**{"domain": l_shape[0].domain, "boundary": 1} | other)
    for train in (fk.TDModule, lambda problem, model: fk.solve(problem, model=model, steps=1)):
        with pytest.raises(fk.InputError, match=f"another problem.*{message}"):
            train(problem, l_shape[1].model)


def test_a_short_stretch_with_its_own_value_is_not_overlooked():
    problem = fk.Problem(fk.Ball([0, 0], 1), 0, "x > 0 and abs(y) < 0.0005")
    assert problem.scaled.singularities.jump.tolist() == [True, True]
    assert float(fit(problem)([0, 0])) == pytest.approx(math.asin(0.0005) / math.pi, rel=1e-5)


def test_named_points_reveal_a_stretch_that_no_sample_meets():
    ends = [[1, 2e-5], [1, -2e-5]]
    problem = fk.Problem(fk.Ball([0, 0], 1), 0, "x > 0 and abs(y) < 2e-5", singular_points=ends)
    solution = fk.solve(problem, method="polynomial", steps=9, estimate_seconds=0)
    assert float(solution([0, 0])) == pytest.approx(2e-5 / math.pi, rel=1e-2)


def test_only_sharp_corners_start_with_poles():
    turns = [2 * math.pi * n / 40 for n in range(40)]
    blunt = fk.Polygon([[math.cos(turn), math.sin(turn)] for turn in turns])
    layouts = [PoleLayout(fk.Problem(domain, 1, 0).scaled) for domain in (blunt, SQUARE)]
    assert [int((each.state_dict()["counts"] > 0).sum()) for each in layouts] == [0, 4]


def test_a_flux_on_a_thin_pipe_is_read_at_the_pipes_own_scale():
    parts = [{"where": "norm(X) < 0.5", "flux": -1000}, {"value": 0}]
    problem = fk.Problem(fk.Shell([0, 0], 0.001, 1), 0, parts, exact="log(norm(X))")
    assert fk.solve(problem, tol=1e-7).summary["error"] < 1e-6
