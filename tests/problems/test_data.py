"""Users' data is read where and as they meant it."""

import copy
import math
import pickle
from math import inf

import numpy as np
import pytest
import torch
import trimesh

import fktorch as fk
from fktorch.geometry.vectors import as_typed
from fktorch.randomness import make_generator

DISK = fk.Ball([0, 0], 1)


def agrees(problem, point, value, walks=2000, **options):
    estimate = fk.monte_carlo(problem, point, walks, check_bias=False, **options)
    assert estimate.stderr < 0.2 * abs(value)
    return abs(estimate.mean - value) < 4 * estimate.stderr + 1e-3 * abs(value)


@pytest.mark.parametrize("seed", range(20))
def test_a_callable_sees_flat_walls_exactly(seed):
    chance = np.random.default_rng(seed)
    xs, ys = np.sort(chance.choice(999, (2, 3), replace=False) - 300) / 10.0 ** chance.integers(4)
    xs[2] += math.pi  # a bound need not be a decimal
    shape = fk.Box([xs[0], ys[0]], [xs[2], ys[2]]) - fk.Box([xs[1], ys[1]], [inf, inf])

    def on_a_wall(x):
        return np.isin(x[:, 0], xs) | np.isin(x[:, 1], ys)

    scaled = fk.Problem(shape, 0, on_a_wall).scaled
    assert scaled.walls.condition(scaled.walls.sample(500, make_generator(seed))).data.all()


def test_functions_with_a_cut_along_a_wall():
    box = fk.Box([-5, 0], [5, 1])
    assert agrees(fk.Problem(box, 0, "atan2(y, x)"), [-0.5, 0.1], math.atan2(0.1, -0.5))
    root = fk.Problem(fk.Box([0, 0], [10, 1]), "3.75 * sqrt(y)", "y^2.5")
    assert agrees(root, [5, 0.5], 0.5**2.5, stepper=fk.Euler(0.005))


def test_a_wall_of_a_float32_mesh_is_where_it_was_drawn(tmp_path):
    trimesh.creation.box(bounds=[[0, 0, 100], [200, 200, 102.3]]).export(tmp_path / "plate.stl")
    plate = fk.load_geometry(tmp_path / "plate.stl")
    for domain in (plate, plate - fk.Ball([0, 0, 100], 5)):
        assert agrees(fk.Problem(domain, 0, "z == 102.3"), [100, 100, 101.15], 0.5, 400)


def test_a_wall_given_in_float32_is_where_it_was_typed():
    low, high = torch.tensor([0.1, -1234.56]), torch.tensor([0.7, 3e-9])
    assert fk.Box(low, high).describe()["box"] == {"low": [0.1, -1234.56], "high": [0.7, 3e-9]}
    assert fk.Ball(torch.zeros(2), torch.tensor(2.0)).radius == 2
    any_values = np.random.default_rng(0).standard_cauchy(10_000).astype(np.float32)
    assert (as_typed(any_values).astype(np.float32) == any_values).all()


@pytest.mark.parametrize("total", [lambda x: x.square().sum(), lambda x: np.linalg.norm(x)])
def test_a_sum_over_the_points_is_no_constant(total):
    with pytest.raises(fk.InputError, match=r"boundary returns one number.*dim=1"):
        fk.Problem(DISK, 0, total)


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_network_as_data_is_not_trained():
    network = torch.nn.Linear(2, 1)
    with pytest.raises(RuntimeError, match="in forcing, which is given float64"):
        fk.Problem(DISK, network, 0)
    problem = fk.Problem(DISK, network.double(), network)
    assert fk.monte_carlo(problem, [0, 0], 10).mean.isfinite()
    fk.solve(problem, model="mlp", steps=3)
    assert network.weight.grad is None


@pytest.mark.parametrize("volatility", [[1, -1], ["1", "0 * x - 1"], ["0 * y - 1", "1"]])
def test_a_negative_volatility_turns_its_correlation_round(volatility):
    problem = fk.Problem.from_sde(
        fk.Space(2), volatility=volatility, correlation=0.9, payoff="x * y", horizon=1
    )
    assert agrees(pickle.loads(pickle.dumps(problem)), [0, 0, 1], -0.9, stepper=fk.Euler(0.25))


def test_a_copy_compares_to_rounding_too():
    time = {"horizon": 1, "initial": 1}
    problem = fk.Problem(fk.Space(2) - DISK, 0, "norm(X) <= 1", time=time)
    assert agrees(copy.deepcopy(problem), [1.2, 0, 1], 1, 100)


@pytest.mark.parametrize(
    ("domain", "where"),
    [
        (fk.Box(0, 1, dim=1000), "x7 == 0"),
        (fk.Box([0, 0, 0], [100, 1e-3, 1e-3]), "x == 0"),
        (fk.Ball(0, 1, dim=50), "x1 > 0.7"),
    ],
)
def test_a_part_with_little_area_is_found(domain, where):
    assert fk.Problem(domain, 0, [{"where": where, "value": 1}, {"flux": 0}]).scaled.walls.reflects


@pytest.mark.parametrize("domain", [DISK, fk.Polygon([[1, 0], [0, 1], [-1, 0], [0, -1]])])
def test_a_part_that_is_one_tip_applies_nowhere(domain):
    with pytest.raises(fk.InputError, match="part 1 applies nowhere"):
        fk.Problem(domain, 0, [{"where": "x == 1", "value": 1}, {"value": 0}])


@pytest.mark.parametrize(("x", "y"), [(0, 0.1), (5, 0.5)])
def test_a_part_far_from_the_points_counts(x, y):
    def half_plane(where):
        parts = [{"where": where, "value": 1}, {"value": 0}]
        return fk.Problem(fk.Box([-inf, 0], [inf, inf]), 0, parts)

    seen = (math.atan2(y, x - 1) - math.atan2(y, x + 1)) / math.pi
    assert agrees(half_plane("abs(x) < 1"), [x, y], seen, 4000)
    with pytest.raises(fk.InputError, match="part 1 applies nowhere"):
        fk.monte_carlo(half_plane("y == 1"), [x, y])


def test_a_point_near_a_wall_does_not_set_the_step():
    problem = fk.Problem(fk.Box([0], [inf]), 0, 1, absorption=1)
    assert agrees(problem, 0.01, math.exp(-0.01), max_steps=5000)
    assert not fk.monte_carlo(problem, 0.01, 200, max_steps=5000).truncated


def test_walkers_that_escape_are_refused_at_once():
    outside = fk.Space(3) - fk.Ball([0, 0, 0], 1)
    with pytest.raises(fk.InputError, match="escape to infinity"):
        fk.Problem(outside, 0, 1, region={"point": [2, 0, 0]})
    fk.Problem(outside & fk.Box([-inf, -inf, -3], inf), 0, 1, region={"point": [2, 0, 0]})


def test_a_callable_region_needs_no_rebuilding():
    region = fk.Sdf(lambda x: x.norm(dim=1) - 1, -2, 2, dim=2)
    problem = fk.Problem(fk.Space(2), -1, absorption=1, region=region)
    assert fk.TDModule(problem, fk.MLP(problem)).solution()([0, 0]).isfinite()
