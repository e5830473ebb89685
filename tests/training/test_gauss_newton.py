"""Gauss-Newton TD and the defaults that use it, against exact solutions."""

import math
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from scipy.integrate import quad
from torch import nn

import fktorch as fk
from experiments.benchmarks.manufactured import draw
from fktorch.models.tangents import Tangent
from fktorch.randomness import make_generator, normal
from fktorch.training.solvers.damped import DampedSystem
from tests.training.runs import POINTS, QUIET

pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore:there is no estimated error.*skipped"
)
PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
CUBIC, DISK = fk.load_problem(PROBLEMS / "cubic-2d.yaml"), fk.load_problem("disk-smooth")
#: So long that no run is cut short, however slow the machine.
AMPLE = 1e4


def assert_honest(summary, error):
    assert summary["error"] < error
    assert 1 / 3 < summary["estimated_error"] / summary["error"] < 3


@pytest.mark.parametrize("gated", [True, False])
@pytest.mark.parametrize("activation", [None, "tanh"])
def test_the_tuned_jacobian_is_that_of_any_module(gated, activation):
    model = fk.MLP(DISK, 5, 3, gated=gated, waves=2, activation=activation).double()
    tuned, plain, generator = model.tangent(), Tangent(model), make_generator(0)
    states, factors = normal(generator, 7, 3, 2), normal(generator, 7, 3, 1)
    found = []
    for tangent in (tuned, plain):
        theta = tangent.get()
        tangent.jacobian(theta, states, factors, jacobian := theta.new_empty(7, len(theta)))
        torch.testing.assert_close(
            tangent.values(theta, states), model(states.view(-1, 2)).view(7, 3, 1)
        )
        found.append(jacobian @ jacobian.T)  # The two order their weights differently.
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("gated", [True, False])
def test_a_network_grows_without_changing_its_function(gated):
    model, states = fk.MLP(DISK, 4, 3, gated=gated).double(), DISK.scaled.probes[:5]
    wider = model.widened(7, make_generator(0))
    torch.testing.assert_close(wider(states), model(states))
    wider.output.data[0, 6] = 1
    assert not torch.allclose(wider(states), model(states))
    fk.MLP(DISK, 7, 3, gated=gated).load_state_dict(wider.state_dict())


@pytest.mark.parametrize("shape", [(500, 300), (150, 300)])
def test_damped_steps_solve_the_normal_equations(shape):
    jacobian, errors = normal(make_generator(0), *shape), normal(make_generator(1), shape[0])
    system = DampedSystem(jacobian)
    assert system.factor(5.0) and system.factor(0.3)
    step = system.solve(errors)
    assert (jacobian.T @ (errors + jacobian @ step) + 0.3 * step).abs().max() < 1e-10


def test_defaults_reach_many_digits_and_stop():
    summary = fk.solve(CUBIC, seconds=AMPLE).summary
    assert summary["ended_by"] == "settled" and summary["error"] < 1e-9


def test_a_committor_is_its_integral_to_the_estimated_error():
    """With a drift of −V′, u′ is in proportion to exp(V)."""

    def integral(end):
        return quad(lambda x: math.exp(3 * (x * x - 1) ** 2), -1, end, epsabs=0, epsrel=1e-13)[0]

    x = torch.linspace(-1, 1, 401, dtype=torch.float64)
    exact = x.new_tensor([integral(end) for end in x.tolist()]) / integral(1)
    solution = fk.solve(fk.load_problem(PROBLEMS / "double-well.yaml"), seconds=AMPLE)
    error, summary = float((solution(x) - exact).norm() / exact.norm()), solution.summary
    assert error < summary["estimated_error_interval"][1] < 1e-9


@pytest.mark.parametrize("seed", [2, 14])
def test_flux_walls_with_time_or_a_gradient_term(seed):
    summary = fk.solve(draw(seed)[0], seconds=AMPLE, tol=1e-6).summary
    assert summary["tol_met"] and summary["error"] < 1e-6


@pytest.mark.parametrize(("seed", "error"), [(0, 3e-5), (4, 2e-3), (9, 5e-5)])
def test_a_network_in_several_dimensions(seed, error):
    problem, _ = draw(seed)
    model = fk.MLP(problem, 8, 2, gated=True, activation="tanh")
    assert_honest(fk.solve(problem, model=model, update="gauss-newton", steps=70).summary, error)


def test_a_network_forms_a_layer_and_no_ramp():
    problem = fk.load_problem(PROBLEMS / "layer-100.yaml")
    model = fk.MLP(problem, 7, 3, activation="tanh")
    assert_honest(fk.solve(problem, model=model, update="gauss-newton", steps=90).summary, 3e-3)


def own_module(activation=nn.Tanh):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(2, 12), activation(), nn.Linear(12, 12), activation(), nn.Linear(12, 1)
    )


def test_a_module_of_ones_own_under_a_trainer_of_ones_own(tmp_path):
    module = fk.TDModule(CUBIC, own_module(), "gauss-newton")
    trainer = Trainer(max_steps=70, **QUIET)
    trainer.fit(module, fk.WalkerData(CUBIC, fk.Cubature()))
    assert_honest(module.summary, 1e-4)
    trainer.save_checkpoint(tmp_path / "u.ckpt")
    assert fk.load(tmp_path / "u.ckpt", model=own_module())([0.3, 0.4]) == module.solution()(
        [0.3, 0.4]
    )


def test_a_stalled_network_grows():
    problem = fk.Problem(fk.Box([0], [1]), "-400 * sin(20 * x)", 0)
    start = fk.TDModule(problem, fk.MLP(problem, 1, 1, activation="tanh")).solution()
    solution = fk.solve(problem, method="network", start=start, steps=150, estimate_seconds=0)
    assert solution.model.width > 1


def test_a_run_stops_when_it_gains_no_more_and_stays_finished(tmp_path):
    problem = fk.Problem(fk.Box([0], [1]), 0, u := "300 + x", exact=u)
    options = {"model": fk.MLP(problem, 2, 1), "update": "gauss-newton", "out": tmp_path}
    summary = fk.solve(problem, seconds=AMPLE, **options).summary
    assert summary["steps"] < 1000 and summary["error"] < 1e-9
    assert fk.solve(problem, resume=True, **options).summary["steps"] == summary["steps"]


def test_random_features_fit_and_are_saved(tmp_path):
    model = fk.Chebyshev(CUBIC, 1, features=fk.RandomFeatures(CUBIC, 200, seed=1))
    solution = fk.solve(CUBIC, model=model, update="gauss-newton", out=tmp_path, estimate_seconds=0)
    # The features are nearly dependent, so rounding leaves 1e-8 to 4e-7, by seed and by torch.
    assert solution.summary["error"] < 1e-6
    assert fk.load(tmp_path)([0.3, 0.4]) == solution([0.3, 0.4])


def test_bratus_problem_by_its_closed_form():
    solution = fk.solve(fk.Problem(fk.Box([0], [1]), "-3 * exp(u)", 0), seconds=AMPLE)
    assert float(solution(0.5)) == pytest.approx(0.6401467, abs=1e-7)


WAVE = fk.load_problem("wave-10d")
KINKED = fk.load_problem(PROBLEMS / "down-and-out-call.yaml")


@pytest.mark.parametrize(
    ("problem", "options", "update"),
    [
        (WAVE, {"model": "mlp"}, "a network, by Gauss-Newton"),
        (WAVE, {"model": "mlp", "steps": 5}, "a network, by Gauss-Newton"),
        (WAVE, {"model": fk.MLP(WAVE, 4)}, "a network, by Gauss-Newton"),
        (WAVE, {"model": fk.MLP(WAVE, 64)}, "SOAP"),
        (DISK, {"model": own_module()}, "SOAP"),
        (WAVE, {"exits": 5}, "SOAP"),
        (WAVE, {"stepper": fk.Euler()}, "SOAP"),
        (WAVE, {"update": "soap"}, "SOAP"),
        (KINKED, {"method": "network"}, "a network, by Gauss-Newton"),
        (fk.load_problem(PROBLEMS / "hjb.yaml"), {}, "SOAP"),
    ],
)
def test_which_runs_take_gauss_newton(problem, options, update):
    assert update in str(fk.plan(problem, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update": "gauss-newton", "stepper": fk.Euler()}, "no noise"),
        ({"update": "gauss-newton", "exits": 9}, "no noise"),
        ({"update": "soap", "stepper": fk.Cubature()}, "too short"),
        ({"update": "gauss-newton", "model": own_module(nn.ReLU)}, "has kinks"),
        ({"update": "gauss-newton", "model": fk.MLP(DISK, 128)}, "takes up to"),
        ({"update": "newton"}, "update must be one of"),
    ],
)
def test_what_does_not_go_together_is_refused(options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.solve(DISK, **options)


def test_a_step_makes_no_tensor_on_the_default_device():
    module = fk.TDModule(CUBIC, fk.MLP(CUBIC, 4), "gauss-newton", steps=9)
    batches = iter(fk.WalkerData(CUBIC, fk.Cubature(), 2048).dataset)
    before, _ = module.solution()(POINTS[0]), next(batches)
    with torch.device("meta"):
        module.ladder.step(next(batches))
    assert module.solution()(POINTS[0]) != before


def test_a_forcing_with_no_value_at_0():
    problem = fk.Problem(
        CUBIC.domain, "log(u) - x - y + 2 * exp(x + y)", u := "exp(x + y)", exact=u
    )
    assert fk.solve(problem, degree=9).summary["error"] < 1e-8


def test_a_steady_unbounded_problem_takes_cubature_only_with_a_warning():
    problem = fk.Problem(fk.Box([0], [math.inf]), 0, 1, absorption=1, region=fk.Box([0], [2]))
    assert "SOAP" in str(fk.plan(problem, method="network"))
    with pytest.warns(fk.AccuracyWarning, match="grows without end"):
        solution = fk.solve(problem, degree=12, stepper=fk.Cubature())
    assert float(solution(1)) == pytest.approx(1 / math.e, abs=0.05)


def test_asking_for_it_keeps_the_digits_of_singular_features():
    problem = fk.load_problem("disk-dirichlet")
    summary = fk.solve(problem, update="gauss-newton", estimate_seconds=0).summary
    assert summary["error"] < 1e-7
