import math

import pytest
import torch

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box, Space
from fktorch.geometry.domain import Rescaled
from fktorch.geometry.registry import build_domain
from fktorch.randomness import make_generator


def test_boundary_samples_of_a_long_box():
    z = Box([0, 0, 0], [1, 1, 10]).sample_boundary(100_000, make_generator(0))[:, 2]
    assert float(((z == 0) | (z == 10)).double().mean()) == pytest.approx(1 / 21, abs=0.003)


def test_interior_samples_of_a_ball_in_100_dimensions():
    x = Ball(0, 1, dim=100).sample(10_000, make_generator(0))
    assert float((x**2).sum(1).mean()) == pytest.approx(0.980392, abs=8e-4)


def test_areas():
    assert math.exp(Shell(0, 1, 2, dim=3).log_area()) == pytest.approx(20 * math.pi)
    assert math.exp(Box(0, [1, 1, 10]).log_area()) == pytest.approx(42)


def test_projection_from_the_centre():
    point, normal = Ball([1, 1], 2).project(torch.ones(1, 2))
    assert point.tolist() == [[3, 1]] and normal.tolist() == [[1, 0]]


def test_the_default_rescaling_projects_onto_the_wall_that_is_asked_for():
    square = Rescaled(Box(0, 4, dim=2), torch.full((2,), 2.0, dtype=torch.float64), 2)
    point, normal = square.project_wall(torch.tensor([[0.75, 0.5]]), torch.tensor([1]))
    assert point.tolist() == [[0.75, 1]] and normal.tolist() == [[0, 1]]


def test_unbounded_boxes():
    half, x = Box([-math.inf, 0], math.inf), torch.tensor([[5.0, 2.0], [5.0, -3.0]])
    assert half.distance(x).tolist() == [-2, 3] and half.outline() is None
    assert half.project(x).point.tolist() == [[5, 0], [5, 0]]
    assert build_domain(Space(2).describe()).distance(x).tolist() == [-math.inf] * 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball([0, 0], 0), "radius"),
        (lambda: Ball(0, 1), "dim"),
        (lambda: Ball(0, 1, dim=2.5), "dim"),
        (lambda: Shell([0, 0], 2, 1), "empty"),
        (lambda: Box([0, 1], [1, 1]), "empty"),
        (lambda: Box([0, math.nan], [1, 1]), "finite"),
        (lambda: Box([0, 0], [1, 1, 1]), "coordinates"),
        (lambda: build_domain({"os.system": {}}), "kind of domain"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
