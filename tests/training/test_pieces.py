"""Hard problems are solved by default, and their estimated errors cover the true ones."""

import math
import warnings

import pytest
import torch

import fktorch as fk
from fktorch.estimators.sparse_least_squares import SparseRows, solve_sparse
from fktorch.geometry.partition import Partition

pytestmark = pytest.mark.filterwarnings("ignore:there is no estimated error.*skipped")
LINE, SQUARE, DISK = fk.Box([0], [1]), fk.Box(0, 1, dim=2), fk.Ball([0, 0], 1)
INSULATED = {"flux": 0}
#: Without a time limit the result does not depend on the machine's speed.
UNTIMED = {"steps": 30}
UNJUDGED = {"steps": 12, "estimate_seconds": 0}


def rooms():
    turned = [
        [[0.8 * x - 0.6 * y, 0.6 * x + 0.8 * y] for x, y in [(a, 0), (b, 0), (b, 1), (a, 1)]]
        for a, b in [(0, 0.999), (1.001, 2)]
    ]
    exact = "where(0.8*x + 0.6*y < 1, 100 + x, y)"
    return fk.Problem(
        fk.Polygon.from_loops(turned),
        "where(0.8*x + 0.6*y < 1, 1, 0)",
        exact,
        drift=[1, 0],
        exact=exact,
    )


def until(horizon, initial):
    return {"horizon": horizon, "initial": initial}


PROBLEMS = {
    "rooms": rooms,
    "pulse": lambda: fk.Problem(
        LINE,
        "-1e3 * (6.2 < t < 6.201)",
        INSULATED,
        time=until(9, 0),
        exact="min(max(1e3*(t - 6.2), 0), 1)",
    ),
    "cycle": lambda: fk.Problem(
        LINE,
        "-cos(2*pi*t)",
        INSULATED,
        diffusion=1e-3,
        time=until(16, 0),
        exact="sin(2*pi*t)/(2*pi)",
    ),
    "layer": lambda: fk.Problem(
        LINE, -1, 0, diffusion=1e-5, drift=[1], exact="1 - x - exp(-1e5*x)"
    ),
    "screening": lambda: fk.Problem(
        fk.Box([0], [30]),
        "sinh(u)",
        "10 * (x < 1)",
        exact="4 * log((1 + tanh(2.5)*exp(-x)) / (1 - tanh(2.5)*exp(-x))) / 2",
    ),
    "vanishing": lambda: fk.Problem(
        LINE, -1, 0, diffusion="x*(1 - x)", exact="-x*log(x + 1e-300) - (1 - x)*log(1 - x + 1e-300)"
    ),
    "logistic": lambda: fk.Problem(
        LINE,
        "-u*(1 - u)",
        INSULATED,
        diffusion=0.01,
        time=until(12, 1e-3),
        exact="1/(1 + 999*exp(-t))",
    ),
    "insulated": lambda: fk.Problem(
        DISK, -1, {"flux": 0, "robin": 1e-3}, exact="500 + (1 - x^2 - y^2)/4"
    ),
    "helmholtz": lambda: fk.Problem(
        SQUARE, 0, "cos(8*x + 6*y)", absorption=-100, exact="cos(8*x + 6*y)"
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_is_right_and_its_interval_covers_the_error(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", fk.AccuracyWarning)
        summary = fk.solve(PROBLEMS[name](), steps=30 if PROBLEMS[name]().linear else 200).summary
    assert summary["error"] < 1e-4
    assert summary["error"] < max(3 * summary["estimated_error_interval"][1], 1e-8)
    assert summary["estimated_error"] < 1e-3


def test_a_small_source_is_felt_far_away():
    problem = fk.Problem(DISK, "-where(norm(X - [0.5, 0]) < 1e-3, 1e6 / pi, 0)", 0)
    assert fk.solve(problem, steps=5, estimate_seconds=0)([-0.5, 0]).item() == pytest.approx(
        0.0355144, rel=3e-3
    )


def test_a_small_patch_in_3d_is_felt_beside_it():
    problem = fk.Problem(fk.Ball([0, 0, 0], 1), 0, "z > cos(0.02)")
    solution = fk.solve(problem, method="elements", **UNJUDGED | {"steps": 3})
    # Poisson's integral over the cap, on the axis.
    r, gap = 0.94, math.sqrt(1 + 0.94**2 - 2 * 0.94 * math.cos(0.02))
    u = (1 - r**2) / (2 * r) * (1 / (1 - r) - 1 / gap)
    assert solution([0, 0, r]).item() == pytest.approx(u, rel=0.03)


def test_a_long_cooled_fin_is_not_mistaken_for_its_base():
    walls = [{"where": "x == 0", "value": 100}, {"flux": 0, "robin": 2e-4}]
    fin = fk.Problem(fk.Box([0, 0], [100, 1]), 0, walls)
    with pytest.warns(fk.AccuracyWarning, match="poor"):
        fk.solve(fin, degree=1)
    assert fk.solve(fin, **UNJUDGED)([100, 0.5]).item() == pytest.approx(26.33, rel=2e-3)


def test_a_rare_escape():
    walls = [{"where": "x == 1", "value": 0}, INSULATED]
    solution = fk.solve(
        fk.Problem(fk.Box([-2], [1]), -1, walls, drift=["-20*x*(x^2 - 1)"]), **UNTIMED
    )
    assert solution([-1]).item() == pytest.approx(36.48353, rel=1e-6)
    assert "second fit" in solution.summary["estimate_note"]


def test_a_barrier_beyond_rounding_is_warned_of():
    with pytest.warns(fk.AccuracyWarning, match="traps walkers"):
        fk.solve(fk.Problem(fk.Box([-1], [1]), -1, 0, drift=["-60*x"]), **UNTIMED)


def test_a_piecewise_model_can_be_trained_again():
    problem = PROBLEMS["layer"]()
    again = fk.solve(problem, model=fk.solve(problem, method="elements", **UNJUDGED).model, steps=1)
    assert again.summary["error"] < 1e-6


def test_bratus_problem_ends_at_its_fold():
    solution = fk.solve(fk.Problem(LINE, "-3*exp(u)", 0), method="elements", **UNJUDGED)
    assert solution([0.5]).item() == pytest.approx(0.6401467)
    with pytest.raises(fk.TrainingError, match=r"no solution.* 87\.[78]%"):
        fk.solve(fk.Problem(LINE, "-4*exp(u)", 0), method="elements", steps=999)
    with pytest.warns(fk.AccuracyWarning, match="no solution"):
        fk.solve(fk.Problem(LINE, "-3.6*exp(u)", 0), degree=12, steps=12, update="gauss-newton")
    with pytest.warns(fk.AccuracyWarning, match="no solution"):
        fk.solve(fk.Problem(LINE, 1, 0, absorption="-pi^2"), method="polynomial", steps=10)


def test_a_model_that_misses_a_feature_is_found_out():
    problem = fk.Problem(LINE, "-1e4 * (abs(x - 0.3) < 5e-5)", "1 + x")
    with pytest.warns(fk.AccuracyWarning, match="poor"):
        summary = fk.solve(problem, degree=1, steps=1).summary
    # The tent that is missing is 0.21 high.
    assert summary["estimated_error"] == pytest.approx(0.21 / 3**0.5 / 1.62, rel=0.1)


def test_pieces_are_saved_resumed_and_exported(tmp_path):
    problem, points = rooms(), [[0.3, 0.6], [0.9, 1.3]]
    solution = fk.solve(problem, **UNTIMED, method="elements", out=tmp_path)
    assert "elements" in solution.summary["choices"]["model"]
    assert torch.equal(fk.load(tmp_path)(points), solution(points))
    resumed = fk.solve(problem, steps=2, method="elements", out=tmp_path, resume=True)
    torch.testing.assert_close(resumed.gradient(points), torch.eye(2).double(), rtol=0, atol=2e-4)
    fk.export(solution, tmp_path / "u.pt2")
    program = torch.export.load(tmp_path / "u.pt2").module()
    torch.testing.assert_close(program(torch.tensor(points, dtype=torch.float64)), solution(points))


def test_pieces_serve_as_a_control():
    problem = PROBLEMS["pulse"]()
    control = fk.solve(problem, method="elements", **UNJUDGED)
    found = fk.monte_carlo(problem, [0.5, 6.3], 20, control=control, stepper=fk.Euler(0.05))
    assert found.mean.item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_least_squares_matches_the_dense_one(seed):
    generator, cells, size, count = torch.Generator().manual_seed(seed), 30, 4, 900
    cell = torch.arange(count) % cells
    other = (cell[:300] + 1 + torch.randint(3, (300,), generator=generator)) % cells
    row, cell = torch.cat([torch.arange(count), torch.arange(300)]), torch.cat([cell, other])
    values = torch.randn(len(row), size, generator=generator).double()
    right, dense = (
        torch.randn(count, generator=generator).double(),
        torch.zeros(count, cells, size).double(),
    )
    dense[row, cell] = values
    rows = SparseRows(row, cell, values, (count, cells))
    found = solve_sparse(rows, right, torch.arange(cells)[:, None])
    torch.testing.assert_close(
        found.flatten(), torch.linalg.lstsq(dense.flatten(1), right).solution
    )


def test_every_point_lies_in_the_box_of_its_cell():
    generator, ones = torch.Generator().manual_seed(0), torch.ones(3, dtype=torch.float64)
    partition = Partition.whole(-ones, ones)
    for axis in [0, 1, 2, 1, 0, 0, 2]:
        cells = torch.randperm(len(partition), generator=generator)[:5]
        planes = torch.zeros(len(cells), 4, dtype=torch.float64)
        planes[:, axis], planes[:, 3] = 1, partition.middle[cells, axis]
        partition = partition.split(cells, planes)
    points = 2 * torch.rand(2000, 3, generator=generator).double() - 1
    cells = partition(points)
    assert ((points - partition.middle[cells]).abs() <= partition.reach[cells]).all()
    assert (2 * partition.reach).prod(1).sum() == 8
