"""Default fits at corners, jumps and holes, against formulas and published values."""

import math
from pathlib import Path

import pytest
import torch

import fktorch as fk
from fktorch.estimators.error import estimate_error
from fktorch.estimators.references import exact_reference
from fktorch.models.registry import build_model, describe_model
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.training.planning.defaults import choose_plan
from fktorch.training.planning.plan import Plan
from fktorch.training.planning.refinement import Layout

PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
SQUARE = fk.Box([-1, -1], [1, 1])


def fit(problem, tol=None, say=lambda line: None):
    """The default plan, whose model holds its trial's coefficients."""
    return choose_plan(problem, None, None, None, tol=tol, seconds=math.inf, seed=0, say=say)


def at(problem, plan, *point):
    state = problem.scaled.frame.to_state(torch.tensor([point], dtype=torch.float64))
    return float(plan.model(state).detach())


def true_error(problem, plan):
    return exact_reference(problem.scaled, make_generator(1)).error(Value(plan.model))


@pytest.fixture(scope="module")
def l_shape():
    problem = fk.load_problem(PROBLEMS / "l-shape-laplace.yaml")
    return problem, fk.solve(problem, steps=1)


def test_l_shape_meets_the_published_value(l_shape):
    assert float(l_shape[1]([[0.99, 0.99]])) == pytest.approx(1.0267919261, abs=1e-6)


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
    problem = fk.load_problem(PROBLEMS / "l-shape-torsion.yaml")
    plan = fit(problem)
    assert at(problem, plan, -0.5, -0.5) == pytest.approx(0.13105, abs=5e-5)
    assert at(problem, plan, -0.5, 0.5) == pytest.approx(0.10236, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "target"), [("disk-dirichlet", 1e-6), (PROBLEMS / "mixed-rectangle.yaml", 1e-4)]
)
def test_the_error_is_small_and_its_estimate_is_right(name, target):
    problem = fk.load_problem(name)
    plan = fit(problem)
    error = true_error(problem, plan)
    value = Value(plan.model)
    estimate = estimate_error(problem.scaled, value, plan.stepper, make_generator(0), rounds=2)
    assert error < target
    assert error / 3 < estimate.value < 3 * error


def test_nafems_t4():
    parts = [
        {"where": "y == 0", "value": 100},
        {"where": "x == 0", "flux": 0},
        {"flux": 0, "robin": 750 / 52},
    ]
    problem = fk.Problem(fk.Box([0, 0], [0.6, 1]), 0, parts)
    assert at(problem, fit(problem), 0.6, 0.2) == pytest.approx(18.254, abs=1e-3)


def test_narrow_escape():
    parts = [{"where": "x > cos(pi/8)", "value": 0}, {"flux": 0}]
    problem = fk.Problem(fk.Ball([0, 0], 1), -1, parts)
    expected = 1 / 4 - math.log(math.sin(math.pi / 16))
    assert at(problem, fit(problem), 0, 0) == pytest.approx(expected, abs=1e-6)


def test_a_small_hole_gets_its_logarithm_and_poles():
    u = "log(norm(X)) + 0.01 * x / dot(X, X)"
    problem = fk.Problem(fk.Shell([0, 0], 0.01, 1), 0, u, exact=u)
    assert true_error(problem, fit(problem)) < 1e-10


def test_anisotropic_diffusion_with_a_forcing():
    # In the coordinates (x − y)/√3 and y, this diffusion is the identity.
    u = "atan2(y + 1, (x - y - 1) / sqrt(3)) + sin(2 * x)"
    problem = fk.Problem(SQUARE, "-16 * sin(2 * x)", u, exact=u, diffusion=[[4, 1], [1, 1]])
    assert true_error(problem, fit(problem)) < 1e-6


def test_poles_fill_a_narrow_inlet_and_stay_outside():
    problem = fk.Problem(SQUARE - fk.Box([0, -0.01], [2, 0.01]), -1, 0)
    layout, domain = Layout(problem.scaled), problem.scaled.domain
    walls = domain.sample_boundary(2000, make_generator(0))
    for _ in range(2):
        layout.refine(walls, (walls[:, 1].abs() < 0.02).double(), 400)
    poles = layout.features().poles
    assert (domain.distance(poles[:, :2]) > 0.3 * poles[:, 2]).all()
    inside = poles[(poles[:, :2].abs() < 1).all(1), 0]
    assert inside.histc(10, 0, 1).min() >= 5


def test_a_polynomial_on_a_box_stops_at_the_first_trial():
    lines = []
    plan = fit(fk.Problem(SQUARE, 2, "x**2 + x * y"), say=lines.append)
    assert len(lines) == 1 and plan.model.singular is None


def test_a_looser_tolerance_takes_fewer_features(l_shape):
    assert len(fit(l_shape[0], 1e-4).model.coefficients) < len(l_shape[1].model.coefficients)


def test_a_plan_is_rebuilt_exactly_and_exports():
    problem = fk.Problem(SQUARE - fk.Ball([0.3, 0], 0.2), 0, "y > 0.5")
    plan = fit(problem, 1e-3)
    model = build_model(describe_model(plan.model), problem.scaled.frame)
    again = Plan.rebuild(plan.describe(), model)
    one, other = (next(iter(p.data(problem, 3).dataset)) for p in (plan, again))
    assert torch.equal(one.state, other.state) and torch.equal(one.importance, other.importance)
    assert torch.equal(model.features(one.state), plan.model.features(one.state))
    assert all(len(t) for t in (model.singular.poles, model.singular.cuts, model.singular.holes))
    sizes = ({0: torch.export.Dim("points")},)
    program = torch.export.export(plan.model, (one.state[:7].clone(),), dynamic_shapes=sizes)
    assert torch.allclose(program.module()(one.state), plan.model(one.state), atol=1e-8)


def test_features_made_for_another_domain_are_refused(l_shape):
    with pytest.raises(fk.InputError, match="another problem"):
        fk.solve(fk.Problem(SQUARE, 0, 1), model=l_shape[1].model, steps=1)


def test_a_short_stretch_with_its_own_value_is_not_overlooked():
    problem = fk.Problem(fk.Ball([0, 0], 1), 0, "x > 0 and abs(y) < 0.0005")
    assert problem.scaled.singularities.jump.tolist() == [True, True]
    assert at(problem, fit(problem), 0, 0) == pytest.approx(math.asin(0.0005) / math.pi, rel=1e-5)


def test_named_points_reveal_a_stretch_that_no_sample_meets():
    ends = [[1, 2e-5], [1, -2e-5]]
    problem = fk.Problem(fk.Ball([0, 0], 1), 0, "x > 0 and abs(y) < 2e-5", singular_points=ends)
    assert at(problem, fit(problem), 0, 0) == pytest.approx(2e-5 / math.pi, rel=1e-2)


def test_the_plan_says_when_no_corner_is_sharp_enough_for_poles():
    turns = [2 * math.pi * n / 40 for n in range(40)]
    blunt = fk.Polygon([[math.cos(turn), math.sin(turn)] for turn in turns])
    summaries = [Layout(fk.Problem(domain, 1, 0).scaled).summary() for domain in (blunt, SQUARE)]
    assert summaries == [
        "40 singular points, none with poles of its own",
        "poles at 4 singular points",
    ]
