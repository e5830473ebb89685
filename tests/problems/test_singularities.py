import math

import pytest
import torch

import fktorch as fk

DISK, SQUARE = fk.Ball([0, 0], 1), fk.Box([-1, -1], [1, 1])


def assert_found(problem, expected, within=1e-10, only=None):
    sites = problem.scaled.singularities
    found = problem.scaled.support.user(sites.point)[0]
    found = found if only is None else found[getattr(sites, only)]
    assert len(found) == len(expected)
    for point in torch.tensor(expected, dtype=torch.float64):
        assert (found - point).norm(dim=1).min() < within


@pytest.mark.parametrize(
    "data", ["exp(x) * sin(40 * y)", 0, lambda x: x[:, 0].float().sin().double()]
)
def test_smooth_data_on_a_disk_has_none(data):
    assert_found(fk.Problem(DISK, 0, data), [])


def test_jumps_and_kinks_are_found_to_rounding_and_told_apart():
    problem = fk.Problem(DISK, 0, "(y > 0.6) + abs(x - 0.28)")
    jumps = [[0.8, 0.6], [-0.8, 0.6]]
    assert_found(problem, [*jumps, [0.28, 0.96], [0.28, -0.96]])
    assert_found(problem, jumps, only="jump")


def test_changes_of_kind_and_breaks_in_flux_and_robin():
    parts = [
        {"where": "x > 0.6", "value": 0},
        {"flux": "x < -0.8", "robin": "abs(x)"},
    ]
    problem, ends = fk.Problem(DISK, 0, parts), [[0.6, 0.8], [0.6, -0.8]]
    others = [[-0.8, 0.6], [-0.8, -0.6], [0, 1], [0, -1]]
    assert_found(problem, ends + others)
    assert_found(problem, ends, only="mixed")
    assert_found(problem, others, only="reflecting")
    assert_found(problem, [], only="jump")


def test_corners_where_parts_cross_but_not_on_a_straight_seam():
    height = math.sqrt(3) / 2
    assert_found(fk.Problem(DISK | fk.Ball([1, 0], 1), 0, "x"), [[0.5, height], [0.5, -height]])
    strip = fk.Box([0, 0], [1, 1]) | fk.Box([1, 0], [2, 1])
    assert_found(fk.Problem(strip, 0, "x * y"), [[0, 0], [2, 0], [2, 1], [0, 1]])


def test_corners_of_a_level_set():
    diamond = fk.Sdf("abs(x) + abs(y) - 1", [-2, -2], [2, 2])
    assert_found(fk.Problem(diamond, 1, 0), [[1, 0], [0, 1], [-1, 0], [0, -1]], 1e-7)


def test_a_jump_far_from_the_origin():
    problem = fk.Problem(fk.Ball([5e5, 4e6], 1), 0, "(y > 4e6) + sin(x)")
    assert_found(problem, [[5e5 + 1, 4e6], [5e5 - 1, 4e6]], 1e-6)


def test_named_points_are_added_once_and_must_be_on_the_boundary():
    problem = fk.Problem(SQUARE, 0, 0, singular_points=[[0.25, 1.00001], [1, 1]])
    assert_found(problem, [[0.25, 1], [1, 1], [-1, 1], [1, -1], [-1, -1]])
    with pytest.raises(fk.InputError, match=r"singular_points: \(0.25, 0.5\) is not on the bound"):
        fk.Problem(SQUARE, 0, 0, singular_points=[[0.25, 0.5]])


def test_junctions_keep_the_sharpest_corners():
    turn = torch.arange(600, dtype=torch.float64) * math.tau / 600
    radius = 1 + 0.002 * (torch.arange(600) % 2)
    radius[300] = 1.5
    star = fk.Polygon(radius[:, None] * torch.stack([turn.cos(), turn.sin()], 1))
    scaled = fk.Problem(star, 0, [{"flux": 1, "robin": 1}]).scaled
    assert len(scaled.junctions) == 256
    assert scaled.support.user(scaled.junctions)[0][:, 0].min() == pytest.approx(-1.5)
