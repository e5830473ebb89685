"""Walks on the error's own equation, and gradients by Monte Carlo."""

import math
from pathlib import Path

import pytest
import torch
from torch import nn

import fktorch as fk
from experiments.benchmarks.manufactured import draw
from fktorch.estimators.error import estimate_error
from fktorch.estimators.gradient import gradient_stencil
from fktorch.estimators.linearised import ErrorProblem
from fktorch.estimators.references import exact_reference
from fktorch.estimators.stopping import hindsight
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.smoothness import is_smooth
from fktorch.randomness import make_generator

CUBIC = fk.load_problem(Path(__file__).parents[2] / "experiments" / "problems" / "cubic-2d.yaml")


class Perturbed(nn.Module):
    def __init__(self, problem, size):
        super().__init__()
        self.problem, self.size = problem, size

    def forward(self, state):
        x, t = self.problem.scaled.frame.split(self.problem.scaled.frame.to_user(state))
        return self.problem.exact(x, t=t) + self.size * (1 + 2 * state.sum(1)).cos()


@pytest.mark.parametrize("seed", [0, 2, 4, 10, 13])
def test_an_error_of_a_millionth_is_measured(seed):
    problem, _ = draw(seed)
    value = Value(Perturbed(problem, 1e-6))
    if problem.scaled.walls.reflects or problem.nonlinear:  # Its data are detached from autograd.
        value.with_slope = lambda state: (value(state), slope_of(value, state))
    truth = exact_reference(problem.scaled, make_generator(1)).errors(value)["u"]
    estimate = estimate_error(problem.scaled, value, fk.Cubature(), make_generator(0), rounds=2)
    assert estimate.value == pytest.approx(truth, rel=0.3)


def slope_of(value, state):
    axes = 1e-5 * torch.eye(state.shape[1], dtype=torch.float64)
    return torch.stack([value(state + axis) - value(state - axis) for axis in axes], 1) / 2e-5


def test_the_linearisation_carries_the_forcings_slope():
    # e″ = 50e − 50·2e-4 with e = 0 at the ends; without the slope, e(½) would be seven times this.
    problem = fk.Problem(fk.Box([0], [1]), "25 * (u**2 - 1)", 1)
    model = fk.Chebyshev(problem, 0)
    model.coefficients.data += 1.0002
    control = fk.TDModule(problem, model, "gauss-newton").solution()
    estimate = fk.monte_carlo(problem, [0.5], 4000, control=control)
    assert estimate.linearised and abs(estimate.mean - 1) < 4 * estimate.stderr + 2e-7 < 2e-6


def test_splitting_keeps_the_mean_of_a_growing_walk():
    problem = fk.Problem(
        fk.Space(1), absorption=-3, time={"horizon": 1, "initial": 1}, region={"point": 0}
    )
    starts = problem.scaled.support.sample(10, make_generator(0))
    tally, _ = run_walks(problem.scaled, fk.Euler(0.05), starts, 1, make_generator(0), spare=999)
    assert tally.walks.min() > 4
    assert (tally.mean * tally.walks).tolist() == pytest.approx([math.exp(3)] * 10)


@pytest.mark.filterwarnings("ignore:there is no estimated error")
def test_a_control_checks_a_nonlinear_equation_to_its_own_accuracy():
    control, point = (
        fk.solve(CUBIC, degree=7, estimate_seconds=0),
        torch.tensor([[0.3, 0.4]], dtype=torch.float64),
    )
    estimate = fk.monte_carlo(CUBIC, point, 400, check_bias=False, control=control, gradient=True)
    exact, slope = math.exp(0.3) * math.sin(2.2), 3 * math.exp(0.3) * math.cos(2.2)
    assert abs(estimate.mean - exact) < 4 * estimate.stderr < 4e-5
    gap = (estimate.gradient[0] - torch.tensor([exact, slope], dtype=torch.float64)).abs()
    assert (gap < 4 * estimate.gradient_stderr[0]).all() and estimate.gradient_stderr.max() < 6e-4
    rough = fk.TDModule(CUBIC, fk.Chebyshev(CUBIC, 1), "gauss-newton").solution()
    with pytest.warns(fk.AccuracyWarning, match="the control is over 2% off"):
        fk.monte_carlo(CUBIC, point, 100, check_bias=False, control=rough)


def test_gradients_hold_inside_beside_and_on_a_wall():
    u = "exp(x / 3) * sin(y / 3) + x**2"
    problem = fk.Problem(fk.Box([0, 0], [6, 3]), 2, u)
    x = torch.tensor([[3, 1.5], [5.99, 1], [2, 0], [7, 0]], dtype=torch.float64)
    with pytest.warns(fk.AccuracyWarning, match="outside"):
        estimate = fk.monte_carlo(problem, x, 20_000, gradient=True)
    (exact,) = torch.autograd.grad(problem.boundary(x.requires_grad_(), None).data.sum(), x)
    gap, stderr = (estimate.gradient - exact)[:3].abs(), estimate.gradient_stderr[:3]
    assert (gap <= 4 * stderr + 1e-9).all() and stderr[0].max() < 0.7
    assert estimate.gradient[3].isnan().all()


def test_the_gradients_intervals_cover_the_truth():
    x = torch.tensor([[0.3, 0.4]], dtype=torch.float64).repeat(200, 1)
    estimate = fk.monte_carlo(fk.load_problem("disk-poisson"), x, 100, gradient=True)
    covered = ((estimate.gradient - x / 2).abs() < 1.96 * estimate.gradient_stderr).double().mean()
    assert 0.91 < covered < 0.99


@pytest.mark.parametrize(
    ("function", "smooth"),
    [
        (lambda s: (20 * s[:, 0]).sin(), True),
        (lambda s: s.sum(1), True),
        (lambda s: s.float().exp().sum(1), True),
        (lambda s: s[:, 0].relu(), False),
        (lambda s: s[:, 0] > 0.3, False),
    ],
)
def test_kinks_are_told_from_curves(function, smooth):
    assert is_smooth(function, CUBIC.scaled) == smooth


def test_what_has_no_residual_is_refused():
    with pytest.raises(fk.InputError, match="give a control"):
        fk.monte_carlo(fk.load_problem("disk-poisson"), [0, 0], stepper=fk.Cubature())
    kinked = fk.solve(
        CUBIC, model=nn.Sequential(nn.Linear(2, 30), nn.ReLU(), nn.Linear(30, 1)), steps=2
    )
    assert kinked.summary["estimated_error"] is None and "kinks" in kinked.summary["estimate_note"]
    with pytest.raises(fk.InputError, match="kinks"):
        fk.monte_carlo(CUBIC, [0.5, 0.5], control=kinked)


def test_the_gradients_stencil_resolves_a_layer():
    problem = fk.Problem(fk.Box([0], [1]), drift=[-50], boundary="exp(50 * (x - 1))")
    state = problem.scaled.frame.to_state(torch.tensor([[0.98]], dtype=torch.float64))
    nodes, weights = gradient_stencil(problem.scaled, state, 10_000)
    values = (50 * (problem.scaled.frame.to_user(nodes)[..., 0] - 1)).exp()
    assert float((weights * values).sum()) / 0.5 == pytest.approx(50 / math.e, rel=2e-3)


def test_an_offset_that_takes_very_long_walks_to_show():
    problem = fk.Problem(fk.Box([0], [1]), -1e-6, {"flux": 0}, absorption=1e-6)
    model = fk.Chebyshev(problem, 0)
    model.coefficients.data += 1.01
    estimate = estimate_error(
        problem.scaled, Value(model), fk.Cubature(), make_generator(0), rounds=1
    )
    assert estimate.value == pytest.approx(0.01, rel=0.2)


def test_walks_with_hindsight_ask_a_model_only_within_the_period():
    class Level(nn.Module):
        def forward(self, state):
            return 1 - (state[:, 0].abs() - 1).relu() ** 3

    scaled = fk.Problem(fk.Box([0], [1]), -1, absorption=1, obstacle=0.5, periodic=["x"]).scaled
    generator = make_generator(0)
    errors = ErrorProblem(scaled, Value(Level()), generator, 10)
    # u is 1, as the model is. Walks end with a weight of 1e-3, at which stopping loses ½.
    assert hindsight(errors, scaled.probes[:64], generator, bool).abs().max() < 1e-3
