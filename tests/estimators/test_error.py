"""The error estimate against the true error, on models of known quality."""

import pytest
import torch
from torch import nn

import fktorch as fk
from fktorch.estimators.error import estimate_error
from fktorch.estimators.references import exact_reference
from fktorch.io.problem.builtin import builtin_names
from fktorch.models.value import Value
from fktorch.randomness import make_generator


class Perturbed(nn.Module):
    """The exact solution plus `size` times an untrained network."""

    def __init__(self, problem, size):
        super().__init__()
        self.problem, self.size, self.network = problem, size, fk.MLP(problem, 8, 2).double()

    def forward(self, state):
        x, t = self.problem.scaled.support.user(state)
        return self.problem.exact(x, t=t, check=False) + self.size * self.network(state)


def ratio(problem, model, stepper):
    value = Value(model)
    truth = exact_reference(problem.scaled, make_generator(1)).errors(value)["u"]
    return estimate_error(problem.scaled, value, stepper, make_generator(2), rounds=3).value / truth


@pytest.mark.parametrize("name", builtin_names())
def test_an_untrained_model(name):
    problem = fk.load_problem(name)
    assert 0.7 < ratio(problem, fk.MLP(problem, 8, 2).double(), fk.Spheres()) < 1.4


@pytest.mark.parametrize("name", ["disk-smooth", "laplace-10d"])
def test_a_nearly_exact_model(name):
    problem = fk.load_problem(name)
    assert 0.7 < ratio(problem, Perturbed(problem, 1e-4), fk.Spheres()) < 1.4


def test_favouring_the_places_where_the_error_gathers_does_not_inflate_it():
    class Layer(nn.Module):
        def forward(self, state):
            return 1 + 0.1 * problem.scaled.frame.to_user(state)[:, 0] ** 20

    problem = fk.Problem(fk.Box([0], [1]), 0, 1)
    estimate = estimate_error(problem.scaled, Value(Layer()), fk.Spheres(), make_generator(0))
    truth, stderr = 0.1 / 41**0.5, (estimate.high - estimate.low) / 4
    assert abs(estimate.value - truth) < 4 * stderr < 0.7 * truth


def test_with_euler_steps():
    u = "exp(-t) * sin(x)"
    problem = fk.Problem(fk.Box([0], [2]), 0, u, time={"horizon": 1, "initial": "sin(x)"}, exact=u)
    assert 0.7 < ratio(problem, Perturbed(problem, 1.0), fk.Euler(0.05)) < 1.4


@pytest.mark.filterwarnings("ignore:the solution is poor")
def test_the_bias_of_a_poor_rule_shows_as_error():
    problem = fk.load_problem("disk-poisson")
    summary = fk.solve(problem, degree=2, stepper=fk.Euler(0.04, exit="naive"), steps=20).summary
    assert summary["error"] > 0.2
    assert summary["estimated_error"] == pytest.approx(summary["error"], rel=0.2)


def test_noise_is_not_passed_off_as_a_measurement():
    problem = fk.Problem(fk.Box([0], [1]), "2 + 2 * x", "x^2", drift=1, exact="x^2")
    estimate = estimate_error(
        problem.scaled, Value(Perturbed(problem, 0)), fk.Euler(0.01), make_generator(0), rounds=1
    )
    assert estimate.low == 0 < estimate.value < estimate.high


def test_at_a_point():
    problem = fk.Problem(
        fk.Space(3),
        time={"horizon": 1, "initial": "dot(X, X)"},
        region={"point": 0},
        exact="dot(X, X) + 6*t",
    )
    model = Perturbed(problem, 0)
    estimate = estimate_error(
        problem.scaled, Value(model, level=0.6), fk.Euler(0.1), make_generator(0)
    )
    assert estimate.low < 0.1 < estimate.high < 0.13
    assert torch.equal(
        problem.scaled.frame.to_user(problem.scaled.support.sample(1, make_generator(0))),
        torch.tensor([[0.0, 0, 0, 1]]).double(),
    )
