"""Axes, singular walls, contrasts, small bodies and conductivities that read the gradient."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.geometry.lookup import first_holding

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
LINE, SEALED = fk.Box([0], [1]), {"flux": 0}


def test_a_cylinder_has_its_true_volume_and_flows():
    walls = [{"name": "skin", "where": "x == 2", "convection": 5, "ambient": 20}, SEALED]
    terms = {"coordinates": "cylindrical", "conductivity": 4, "source": 10}
    solution = fk.solve(fk.Problem(fk.Box([0, 0], [2, 3]), 0, walls, **terms), steps=1)
    found = solution.measure()
    assert float(solution([0, 1])) == pytest.approx(24.5)
    assert found["volume"].value == pytest.approx(12 * math.pi)
    assert found["area[skin]"].value == pytest.approx(12 * math.pi)
    assert found["flux[skin]"].value == pytest.approx(-120 * math.pi)


def test_a_value_for_all_walls_leaves_the_axis_free_in_training_and_in_walks():
    exact = "sinh(3*x) / x / sinh(3)"
    problem = fk.Problem(LINE, 0, 1, coordinates="spherical", absorption=9, exact=exact)
    assert fk.solve(problem, steps=3).summary["error"] < 1e-7
    found = fk.monte_carlo(problem, [[0.2]], 4000, stepper=fk.Euler(dt=2e-3))
    assert float(found.mean) == pytest.approx(math.sinh(0.6) / 0.2 / math.sinh(3), rel=0.04)


def test_the_modes_of_a_drum_by_its_radius():
    found = fk.eigen(fk.Problem(LINE, 0, 0, coordinates="cylindrical"), 2, steps=3)
    assert found.eigenvalues.sqrt().tolist() == pytest.approx([2.4048255577, 5.5200781103])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"domain": fk.Ball([0, 0], 1), "coordinates": "cylindrical"}, "radius"),
        ({"domain": fk.Box(0, 1, dim=2), "coordinates": "spherical"}, "2 dimensions"),
        ({"domain": LINE, "coordinates": "polar"}, "cylindrical"),
    ],
)
def test_coordinates_that_do_not_fit_are_refused(given, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(boundary=0, **given)


@pytest.mark.parametrize(
    "terms", [{"conductivity": "x^2", "source": "6*x^2"}, {"drift": ["2/x"], "forcing": -6}]
)
def test_a_coefficient_may_vanish_or_be_infinite_on_a_wall(terms):
    walls = [{"where": "x == 1", "value": 0}, SEALED]
    problem = fk.Problem(LINE, boundary=walls, exact="1 - x^2", **terms)
    assert fk.solve(problem, steps=2, method="galerkin").summary["error"] < 1e-9


def test_metal_between_insulators_takes_their_mean():
    metal = {"domain": fk.Box([1, 0], [2, 1]), "conductivity": 6e7}
    walls = [{"where": "x == 0", "value": 1}, {"where": "x == 4", "value": 0}, SEALED]
    problem = fk.Problem(fk.Box([0, 0], [4, 1]), 0, walls, conductivity=1e-12, materials=metal)
    assert float(fk.solve(problem, steps=2)([1.5, 0.5])) == pytest.approx(2 / 3, rel=1e-6)


def test_a_small_ball_gives_off_what_its_radius_says():
    walls = [{"name": "bead", "where": "norm(X) < 0.5", "value": 301}, {"value": 300}]
    flux = fk.solve(fk.Problem(fk.Shell([0, 0, 0], 1e-3, 1), 0, walls), steps=4).measure()[
        "flux[bead]"
    ]
    assert abs(flux.value - 4 * math.pi / 999) < flux.error < 0.05 * flux.value


@pytest.mark.parametrize("power", [1.5, 4])
def test_a_power_law_fluid_between_plates(power):
    rise = power / (power - 1)
    terms = {"conductivity": f"norm(grad)^{power - 2}", "exact": f"(1 - abs(x)^{rise}) / {rise}"}
    solution = fk.solve(fk.Problem(fk.Box([-1], [1]), 0, 0, source=1, **terms), steps=5)
    assert solution.summary["error"] < 1e-4


def test_a_string_over_a_block():
    terms = {"obstacle": "where(0.3 < x < 0.4, 1, -1)", "exact": "min(x/0.3, 1, (1 - x)/0.6)"}
    assert fk.solve(fk.Problem(LINE, 0, 0, **terms), steps=3).summary["error"] < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_many_shapes_are_looked_up_as_a_few_are(seed):
    generator = torch.Generator().manual_seed(seed)
    places, x = (torch.rand(n, 2, generator=generator, dtype=torch.float64) for n in (20, 3000))
    shapes = [fk.Ball(at, 0.1) for at in places] + [fk.Box([0.8, -math.inf], [math.inf] * 2)]
    holds = torch.stack([shape.distance(x) <= 1e-3 for shape in shapes] + [x[:, 0] < 2], 1)
    assert first_holding(shapes, x, 1e-3).equal(holds.int().argmax(1))
