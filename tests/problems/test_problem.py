import math

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.problems.problem import differences

DISK, SQUARE = fk.Ball([0, 0], 1), fk.Box([0, 0], [1, 1])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_callable_may_return_a_vector_a_column_or_a_number(count):
    forms = [
        3,
        "1 + 2",
        lambda x: 3,
        lambda x: torch.tensor(3.0),
        lambda x: 3 + 0 * x[:, 0],
        lambda x: 3 + 0 * x[:, :1],
        lambda x: np.full(len(x), 3),
    ]
    x = torch.zeros(count, 2, dtype=torch.float64)
    for form in forms:
        assert fk.Problem(DISK, form, 0).forcing(x).tolist() == [3.0] * count


def test_a_callable_that_works_in_place_does_not_move_the_walkers():
    runs = [
        fk.monte_carlo(fk.Problem(DISK, f, 0), [0.1, 0.2], 50).mean
        for f in ("2 * x", lambda x: x.mul_(2)[:, 0])
    ]
    assert runs[0] == runs[1]


def test_comparisons_hold_to_rounding_on_a_wall():
    box = fk.Box([0.1, 0.1], [0.7, 0.3])
    problem = fk.Problem(
        box, 0, [{"where": "y > 0.1", "value": 1}, {"where": "y == 0.1", "value": 1}]
    )
    assert fk.monte_carlo(problem, [0.4, 0.15], 500).mean == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forcing": lambda x: x}, "forcing has the wrong shape"),
        ({"forcing": lambda x: x.sum(0)}, "forcing has the wrong shape"),
        ({"forcing": lambda x: x[None, :, 0]}, "forcing has the wrong shape"),
        ({"forcing": lambda x: None}, "must return real numbers"),
        ({"forcing": lambda x, t: t}, "asks for `t`"),
        ({"forcing": [1, 2]}, "not a list"),
        ({"forcing": "log(x - 0.5)"}, r"forcing is NaN or infinite at \("),
        ({"forcing": math.nan}, "forcing is NaN"),
        ({"boundary": "1 / x"}, "boundary is NaN or infinite"),
        ({"boundary": "u"}, "boundary: "),
        ({"boundary": None}, "`boundary` is missing"),
        ({"boundary": [{"where": "x > 5", "value": 1}, {"value": 0}]}, "part 1 applies nowhere"),
        ({"boundary": [{"value": 0}, {"where": "x == 1", "value": 1}]}, "part 2 applies nowhere"),
        ({"boundary": [{"where": "x < 1", "value": 1}]}, r"at \(1, .* is left to no part"),
        ({"boundary": [{"value": 0, "flux": 1}]}, "not both"),
        ({"boundary": [{"valu": 0}]}, "unknown key 'valu'"),
        ({"boundary": {"robin": -1}}, "robin is negative"),
        ({"boundary": {"flux": 1}}, "only flux conditions"),
        ({"diffusion": "x - 0.5"}, "not positive semi-definite at"),
        ({"diffusion": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"diffusion": [[0, "x"], ["x", 1]]}, "not positive semi-definite"),
        ({"diffusion": [[0, 0.5], [0.5, 1]]}, "not positive semi-definite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        (
            {
                "diffusion": [1, 0],
                "drift": [0, 5],
                "boundary": {"where": "x == 0 or x == 1", "value": 0},
            },
            "left to no part",
        ),
        ({"diffusion": 0}, "nothing moves"),
        ({"correlation": 1.5}, "correlation is not positive semi-definite"),
        ({"drift": [1, 2, 3]}, "3 entries, but the dimension is 2"),
        ({"drift": "x"}, "drift has the wrong shape"),
        ({"time": {"horizon": 0, "initial": 0}}, "horizon must be"),
        ({"region": {"point": 0}}, "region is for unbounded"),
        ({"domain": fk.Space(2), "boundary": None, "region": {"point": 0}}, "ill-posed"),
        ({"domain": fk.Box(0, math.inf, dim=2), "region": {"point": -1}}, "outside the domain"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(arguments, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Problem(**{"domain": SQUARE, "boundary": 0} | arguments)


@pytest.mark.parametrize(
    ("high", "terms"),
    [(1, {"absorption": -15}), (math.inf, {"forcing": -1, "region": {"point": 1}})],
)
def test_a_walk_that_may_have_no_mean_is_warned_of(high, terms):
    with pytest.warns(fk.AccuracyWarning, match="finite mean and variance only if"):
        fk.Problem(fk.Box([0], [high]), boundary=1, **terms)


def test_a_far_point_does_not_disturb_a_near_one():
    problem = fk.Problem(fk.Box([0], [math.inf]), 0, 1, time={"horizon": 2, "initial": 0})
    estimate = fk.monte_carlo(problem, [[0.1, 2], [1e6, 2]], 4000, check_bias=False)
    assert abs(estimate.mean[0] - math.erfc(0.1 / 8**0.5)) < 4 * estimate.stderr[0]


def test_flux_alone_is_enough_with_absorption():
    problem = fk.Problem(fk.Box([0], [1]), -6, {"flux": 0}, absorption=20)
    estimate = fk.monte_carlo(problem, 0.3, 1000, stepper=fk.Euler(0.01), check_bias=False)
    assert abs(estimate.mean - 0.3) < 4 * estimate.stderr + 1e-3


def test_training_on_an_unbounded_domain_needs_a_region():
    with pytest.raises(fk.InputError, match="add `region`"):
        fk.solve(fk.Problem(fk.Space(1), absorption=1))


def test_descriptions_tell_problems_apart():
    def described(forcing, **others):
        return fk.Problem(DISK, forcing, 0, **others).describe()

    assert not differences(described("x + 1"), described("x+1", exact="x"))
    assert not differences(described(lambda x: x[:, 0]), described(lambda p: 1 * p[:, 0]))
    assert differences(described(lambda x: x[:, 0]), described(lambda x: x[:, 1])) == ["forcing"]
    assert differences(described(1), described(1, absorption=1)) == ["absorption"]
