"""Square-root diffusions, against the laws of the Cox-Ingersoll-Ross process."""

import math

import pytest
import torch

import fktorch as fk
from experiments.benchmarks.closed_forms import heston
from experiments.benchmarks.references import PROBLEMS

HALF_LINE = fk.Box([0], [math.inf])


@pytest.mark.parametrize("xi", [0.2, 1.5], ids=["feller", "no-feller"])
def test_the_laplace_transform_of_a_variance(xi):
    problem = fk.Problem.from_sde(
        HALF_LINE,
        volatility=f"{xi} * sqrt(x)",
        drift="2 * (0.04 - x)",
        payoff="exp(-30 * x)",
        horizon=0.5,
        boundary={"flux": 0},
        region={"point": [0.02]},
    )
    found = fk.monte_carlo(
        problem, [[0.02, 0.5], [0, 0.5]], 20_000, stepper=fk.Euler(0.005), check_bias=False
    )
    spread = 1 + 30 * xi**2 * (1 - math.exp(-1)) / 4
    exact = spread ** (-0.16 / xi**2) * (-30 * torch.tensor([0.02, 0]) / math.e / spread).exp()
    assert ((found.mean - exact).abs() < 3.5 * found.stderr + 2e-3 * exact).all()


def test_the_chance_of_extinction():
    problem = fk.Problem.from_sde(
        HALF_LINE, volatility="sqrt(x)", payoff=0, horizon=1, boundary=1, region={"point": [0.3]}
    )
    found = fk.monte_carlo(problem, [0.3, 1], 40_000, stepper=fk.Euler(0.05), check_bias=False)
    assert abs(found.mean - math.exp(-0.6)) < 3.5 * found.stderr


def test_hestons_call_by_walks():
    assert heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711) == pytest.approx(5.7851554, abs=1e-6)
    problem = fk.load_problem(PROBLEMS / "heston-call.yaml")
    found = fk.monte_carlo(
        problem, [100, 0.0175, 1], 30_000, stepper=fk.Euler(0.02), check_bias=False
    )
    assert abs(found.mean - 5.7851554) < 3 * found.stderr + 0.02
