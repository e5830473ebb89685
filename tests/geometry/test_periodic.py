"""A periodic cell against its tiling, and the smooth sheets that bound a domain."""

import itertools

import pytest
import torch

import fktorch as fk
from fktorch.geometry.periodic import Periodic, wrapped
from fktorch.geometry.sheets import sheets_of
from fktorch.randomness import make_generator, uniform


@pytest.mark.parametrize("seed", range(6))
def test_the_distance_is_that_to_the_nearest_copy_of_any_hole(seed):
    generator = make_generator(seed, "holes")
    centers = 1.2 * uniform(generator, 2, 2) - 0.6
    corners = centers[1] + 0.3 * torch.tensor([[-1, -1], [1, -0.5], [0, 1]])
    holes = [fk.Ball(centers[0], 0.2), fk.Polygon(corners)]
    cell = Periodic(fk.Difference(fk.Box(-1, 1, dim=2), *holes), [0, 1], 0 * centers[0], 1.0)
    x = 6 * uniform(generator, 300, 2) - 3
    shifts = torch.tensor(list(itertools.product(range(-4, 5, 2), repeat=2)))
    gaps = torch.stack([hole.distance(x + shift) for hole in holes for shift in shifts])
    torch.testing.assert_close(cell.distance(x), -gaps.amin(0))
    inside = x[cell.distance(x) < 0]
    assert cell.distance(cell.project(inside).point).abs().max() < 1e-9


def test_the_tiling_keeps_holes_that_share_their_bounds():
    corners = torch.tensor(
        [[-0.6, -0.6], [0.6, 0.6], [0.4, 0.6], [-0.6, -0.4]], dtype=torch.float64
    )
    holes = [fk.Polygon(corners), fk.Polygon(corners * torch.tensor([1, -1]))]
    cell = Periodic(fk.Difference(fk.Box(-1, 1, dim=2), *holes), [0], 0 * corners[0], 1.0)
    x = 2 * uniform(make_generator(0, "points"), 500, 2) - 1
    assert (cell.tiled().distance(x) < 0).equal(cell.distance(x) < 0)


def test_wrapping_moves_by_whole_periods_and_leaves_the_faces_alone():
    x = 40 * uniform(make_generator(0, "points"), 200, 2) - 20
    x[0], period = 1.5, torch.tensor([3.0, 0.0])
    moved = wrapped(x, 0.0, period)
    turns = (x - moved)[:, 0] / 3
    assert moved[:, 0].abs().max() == 1.5 and moved[0, 0] == 1.5
    assert moved[:, 1].equal(x[:, 1]) and (turns - turns.round()).abs().max() < 1e-14


BOX, BALL = fk.Box(-1, 1, dim=4), fk.Ball(0.3, 0.8, dim=4)
SHAPES = [BOX, BALL, fk.Shell(0, 0.5, 1, dim=4), BOX - BALL, BOX & BALL, BOX | BALL]


@pytest.mark.parametrize("domain", [*SHAPES, BOX - fk.Box(0, 2, dim=4), BOX - (BALL - BOX)])
def test_sheets_are_all_positive_just_inside_and_one_is_zero_on_the_walls(domain):
    generator, sheets = make_generator(0, "sheets"), sheets_of(domain, domain.low, domain.high)
    x = domain.low + domain.size() * uniform(generator, 2000, 4)
    least = torch.stack([sheet(x) for sheet in sheets]).amin(0)
    assert (least > 0).equal(domain.distance(x) < 0)
    x = domain.sample_boundary(200, generator)
    assert torch.stack([sheet(x) for sheet in sheets]).amin(0).abs().max() < 1e-6
