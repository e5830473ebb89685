"""Solutions that are fixed only up to a constant or a factor."""

import math

import pytest
import torch
from scipy.special import i0

import fktorch as fk

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
SQUARE, CLOSED = fk.Box(0, 1, dim=2), {"flux": 0}
WELL = {"drift": ["12*x*(x^2 - 1)"], "boundary": {"flux": 0, "robin": 288}}


def density(absorption="12 - 36*x^2", **more):
    return fk.Problem(fk.Box([-3], [3]), absorption=absorption, **WELL, **more)


@pytest.mark.parametrize(
    ("domain", "normalize", "level"),
    [
        (fk.Box(0, 2, dim=2), {"integral": 12}, 3),
        (fk.Box(0, 2, dim=5), {"mean": -1}, -1),
        (fk.Ball(1, 1, dim=2), {"integral": math.pi}, 1),
        (fk.Ball(1, 1, dim=5), {"mean": 2}, 2),
    ],
)
def test_the_level_is_that_which_was_asked_for(domain, normalize, level):
    dim = domain.dim
    mean = dim / 3 if isinstance(domain, fk.Box) else dim / (dim + 2)
    exact = f"norm(X - 1)^2 - {mean} + {level}"
    problem = fk.Problem(domain, 2 * dim, {"flux": 2}, normalize=normalize, exact=exact)
    summary = fk.solve(problem, degree=2).summary
    assert summary["error"] < summary["estimated_error_interval"][1] < 1e-4


def test_polytopes_take_sources_that_jump():
    exact = "where(x < 0.25, 1.5*x^2, 0.375 - 0.5*(x - 1)^2) - 0.21875"
    forcing = "where(x < 0.25, 3, -1)"
    problem = fk.Problem(SQUARE, forcing, CLOSED, normalize={"mean": 0}, exact=exact)
    assert fk.solve(problem, method="galerkin").summary["error"] < 1e-8


def test_a_density_on_a_line_and_on_a_circle():
    line = fk.solve(density(normalize={"integral": 1}))
    assert line([[1], [0]]).tolist() == pytest.approx([0.8922525, 0.0444226], abs=1e-7)
    terms = {"drift": ["-2*sin(x)"], "absorption": "2*cos(x)", "exact": f"exp(-2*cos(x)) / {i0(2)}"}
    circle = fk.Problem(fk.Box([0], [math.tau]), periodic="x", normalize={"mean": 1}, **terms)
    assert fk.solve(circle).summary["error"] < 1e-7


def test_a_density_in_four_dimensions_is_saved_and_resumed(tmp_path):
    terms = {"drift": "-sin(X)", "absorption": "sum(cos(X))", "periodic": "x1 x2 x3 x4"}
    exact = f"exp(-sum(cos(X))) / {(math.tau * i0(1)) ** 4}"
    problem = fk.Problem(
        fk.Box(0, math.tau, dim=4), normalize={"integral": 1}, exact=exact, **terms
    )
    solution = fk.solve(problem, steps=26, out=tmp_path)
    assert solution.summary["error"] < solution.summary["estimated_error_interval"][1] < 0.05
    for again in (fk.load(tmp_path), fk.solve(problem, out=tmp_path, resume=True)):
        torch.testing.assert_close(again([1, 2, 3, 4]), solution([1, 2, 3, 4]))
    assert solution.summary["choices"]["update"] == "Gauss-Newton"
    assert solution.summary["stages"][0]["error"] < 1e-4  # It starts from the drift's potential.
    other = fk.Problem(problem.domain, 1, 0)
    with pytest.raises(fk.InputError, match="cannot be trained further"):
        fk.TDModule(other, model=solution.model)


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_sources_that_do_not_balance_are_refused_with_the_imbalance(dim):
    problem = fk.Problem(fk.Box(0, 1, dim=dim), 2 * dim - 0.5, {"flux": 1}, normalize={"mean": 0})
    with pytest.raises(fk.InputError, match=r"do not balance.* is 0\.5\. Adding 0\.5 "):
        fk.solve(problem)


def test_a_drift_cannot_balance_sources_of_one_sign():
    terms = {"drift": [1, 0, 0, 0], "normalize": {"mean": 300}}
    with pytest.raises(fk.InputError, match="do not balance"):
        fk.solve(fk.Problem(fk.Box(0, 1, dim=4), "1 + sin(2*pi*x1)", CLOSED, **terms))


def test_a_density_is_not_shifted_as_if_a_constant_were_free():
    problem = density(normalize={"integral": 1})
    with pytest.raises(fk.InputError, match="up to a factor"):
        fk.TDModule(problem, fk.Chebyshev(problem, 8))


def test_a_density_whose_terms_do_not_match_is_refused():
    with pytest.raises(fk.InputError, match="off by about -1·u"):
        fk.solve(density("11 - 36*x^2", normalize={"integral": 1}))


def test_a_problem_with_no_data_names_normalize_and_eigen():
    with pytest.warns(fk.AccuracyWarning, match="solution is 0.*normalize.*eigen"):
        fk.plan(density(), degree=2)
    with pytest.warns(fk.AccuracyWarning, match="solution is 0.*normalize.*eigen"):
        fk.monte_carlo(fk.Problem(SQUARE, boundary=0), [0.5, 0.5], 2)
    with pytest.raises(fk.InputError, match=r"every constant.*normalize.*eigen"):
        fk.solve(fk.Problem(SQUARE, boundary=CLOSED))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"boundary": 0}, "already fixes"),
        ({"absorption": 1}, "already fixes"),
        ({"time": {"horizon": 1, "initial": 0}}, "cannot go with time"),
        ({"forcing": "u^2"}, "linear"),
        ({"normalize": {"mean": 0, "integral": 1}}, "one key"),
        ({"normalize": {"mean": math.nan}}, "finite"),
        ({"normalize": None, "forcing": "x"}, "Add `normalize`"),
    ],
)
def test_what_normalize_cannot_mean_is_refused(given, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(SQUARE, **{"boundary": CLOSED, "normalize": {"mean": 0}} | given)


def test_walks_that_would_never_end_are_refused():
    problem = fk.Problem(SQUARE, "x - 0.5", CLOSED, normalize={"mean": 0})
    with pytest.raises(fk.InputError, match="never end"):
        fk.monte_carlo(problem, [0.5, 0.5])
    with pytest.raises(fk.InputError, match="never exit"):
        fk.solve(problem, exits=10)
