"""A callable maps each point by itself."""

import pytest
import torch
from scipy.interpolate import interp1d

import fktorch as fk

SQUARE = fk.Box([0, 0], [1, 1])


@pytest.mark.parametrize(
    "terms",
    [
        {"forcing": lambda x, u: u * u.mean(), "boundary": 1},
        {"forcing": lambda x, grad: grad[:, 0] / grad.norm(), "boundary": 1},
        {"forcing": lambda x, u: -1000 + u * u.mean(), "boundary": 1},
        {"forcing": lambda x, u: -100 + (u - 2).relu().mean() * u, "boundary": 1},
        {"drift": lambda x: x - x.mean(0), "boundary": 1},
        {"boundary": lambda x: x[:, 0].cumsum(0)},
        {"conductivity": lambda x, u: 1 + u / u.max(), "boundary": "x"},
        {"boundary": 0, "time": {"horizon": 1, "initial": lambda x: x[:, 0] / x[:, 0].sum()}},
        {
            "equations": {
                "u": lambda x, jet: jet("laplace(u)") - jet("v") * jet("v").mean(),
                "v": "laplace(v) = u",
            },
            "boundary": 1,
        },
    ],
    ids=["u", "grad", "offset", "threshold", "drift", "wall", "conductivity", "initial", "system"],
)
def test_one_that_mixes_rows_is_refused(terms):
    with pytest.raises(fk.InputError, match="when the other points change"):
        fk.plan(fk.Problem(SQUARE, **terms))


def test_an_integrand_that_mixes_rows_is_refused():
    solution = fk.solve(fk.Problem(SQUARE, boundary="x"), degree=1)
    with pytest.raises(fk.InputError, match="when the other points change"):
        solution.measure(lambda x, u: (u - u.mean()) ** 2)


def test_a_table_need_not_reach_beyond_the_solution():
    table = interp1d([0, 1], [1, 2])
    problem = fk.Problem(SQUARE, forcing=lambda x, u: table(u.detach()), boundary=0.5)
    assert "forcing" in repr(problem)


def test_a_network_in_float32_is_accepted():
    network = torch.nn.Sequential(torch.nn.Linear(2, 300), torch.nn.Tanh(), torch.nn.Linear(300, 1))
    problem = fk.Problem(SQUARE, forcing=lambda x: network(x.float()), boundary=0)
    assert fk.monte_carlo(problem, [0.5, 0.5], walks=50).mean.isfinite()
