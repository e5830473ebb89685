"""Errors at points cover the misses, and are not far larger."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.models.concerns import concern

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
SQUARE, EXACT = fk.Box(0, 1, dim=2), "log((x + 0.05)^2 + (y - 0.4)^2)"


@pytest.mark.parametrize(
    "options", [{"method": "galerkin", "steps": 2}, {"method": "polynomial", "degree": 12}]
)
def test_errors_cover_the_misses_and_rise_where_those_do(options):
    problem = fk.Problem(SQUARE, 0, EXACT, exact=EXACT)
    solution, points = fk.solve(problem, **options), SQUARE.sample(2000, torch.Generator())
    misses, errors = (solution(points) - problem.exact(points)).abs(), solution.error(points)
    assert (misses <= errors).double().mean() > 0.9
    assert errors.mean() < 10 * misses.mean()
    assert solution.error([0.005, 0.4]) > 2 * solution.error([0.7, 0.7])


def test_the_command_adds_a_column(fktorch, tmp_path):
    solution = fk.solve(fk.Problem(SQUARE, 0, EXACT), method="galerkin", steps=1)
    solution.save(tmp_path / "u.ckpt")
    (tmp_path / "points.csv").write_text("0.5,0.5\n2,2\n")
    done = fktorch("predict", tmp_path / "u.ckpt", tmp_path / "points.csv", "--error")
    assert done.header == ["x1", "x2", "u", "u_error"]
    assert done.table[0, 3] == float(solution.error([0.5, 0.5]))
    assert math.isnan(done.table[1, 3])
    assert done.err.count("outside") == 1


def test_an_offset_hides_no_error():
    problem = fk.Problem(SQUARE, 0, f"1000 + {EXACT}")
    assert "variation" in concern(fk.solve(problem, degree=1).summary)


def test_the_flow_beside_a_jump_between_held_walls_is_infinite():
    walls = [
        {"name": "lid", "where": "y == 1", "value": 100},
        {"name": "base", "where": "y == 0", "value": 0},
        {"name": "sides", "value": 0},
    ]
    found = fk.solve(fk.Problem(SQUARE, 0, walls), method="galerkin", steps=3).measure()
    assert (found["flux[lid]"].value, found["flux[sides]"].value) == (math.inf, -math.inf)
    assert found["flux[base]"].value == pytest.approx(-100 * math.log(2) / math.pi, rel=1e-3)
