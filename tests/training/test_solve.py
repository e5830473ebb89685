"""Training end to end, against exact solutions.

Other rounding acts like another seed, so most bounds are 2 to 3 times the worst of a few seeds.
"""

import json
import math
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader

import fktorch as fk
from tests.training.runs import QUIET

PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
DISK = fk.load_problem("disk-poisson")
pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore:there is no estimated error.*skipped"
)


def unjudged(problem, **options):
    """A solution without its error estimate."""
    return fk.solve(problem, estimate_seconds=0, **options)


def fit(module, data, **options):
    Trainer(**QUIET | options).fit(module, data)
    return module


@pytest.mark.parametrize("name", ["disk-poisson", "disk-smooth", "laplace-10d"])
def test_defaults_reach_rounding_on_smooth_problems(name):
    summary = fk.solve(fk.load_problem(name)).summary
    assert summary["error"] < 1e-11 and summary["estimated_error"] < 1e-11


@pytest.mark.parametrize(
    ("center", "radius", "level"), [(0.0, 1.0, 0.0), (3e-6, 1e-6, 0.0), (4e6, 50.0, 300.0)]
)
@pytest.mark.parametrize(("update", "steps", "error"), [(None, 1, 1e-8), ("soap", 400, 6e-3)])
def test_units_and_offsets_make_no_difference(center, radius, level, update, steps, error):
    ball = fk.Ball(center, radius, dim=3)
    solution = unjudged(fk.Problem(ball, -6 / radius**2, level), update=update, steps=steps)
    point = [center + 0.5 * radius, center, center]
    assert float(solution(point)) - level == pytest.approx(0.75, abs=error)
    assert float(solution.gradient(point)[0, 0]) * radius == pytest.approx(-1, abs=3 * error)


def test_the_default_moves_to_a_network_where_polynomials_fail():
    problem = fk.load_problem("committor-10d")
    solution = fk.solve(problem, steps=56)
    summary = solution.summary
    assert isinstance(solution.model, fk.MLP) and summary["stages"][0]["method"] == "polynomial"
    assert summary["error"] < 0.012
    assert 0.5 < summary["estimated_error"] / summary["error"] < 2
    assert abs(solution(torch.eye(10)).mean()) < 0.05


def test_a_network_with_waves_resolves_a_thin_shape_and_is_saved_whole(tmp_path):
    strip = fk.Polygon([[0, 0], [20, 0], [20, 1], [0, 1]])
    solution = unjudged(fk.Problem(strip, -1, 0), update="soap", steps=700)
    points = [[10, 0.5], [0.5, 0.5]]
    assert solution(points).tolist() == pytest.approx([0.125, 0.09823], rel=0.02)
    solution.save(tmp_path / "strip.ckpt")
    assert torch.equal(fk.load(tmp_path / "strip.ckpt")(points), solution(points))


def test_exact_never_reaches_training():
    def trained(exact):
        return unjudged(fk.Problem(DISK.domain, "x", "y", exact=exact), steps=1)([0.2, 0.3])

    assert trained(None) == trained("100 * x")


def test_heat_conduction_in_si_units():
    u = "300 + 200 * exp(-1.2e-5 * 400 * t) * cos(20 * x)"
    cooled = {
        "robin": 50,
        "flux": "50 * 300 + 200 * exp(-1.2e-5 * 400 * t) * (50 * cos(1) - 20 * sin(1))",
    }
    problem = fk.Problem(
        fk.Box([0], [0.05]),
        boundary=[{"where": "x == 0", "flux": 0}, cooled],
        diffusion=1.2e-5,
        time={"horizon": 120, "initial": "300 + 200 * cos(20 * x)"},
        exact=u,
    )
    expected = 300 + 200 * math.exp(-0.576) * math.cos(0.4)
    estimate = fk.monte_carlo(problem, [0.02, 120], 2000, check_bias=False)
    assert abs(estimate.mean - expected) < 4 * estimate.stderr < 8
    solution = fk.solve(problem, degree=6, stepper=fk.Euler(), steps=60)
    assert float(solution([0.02, 120])) == pytest.approx(expected, abs=0.7)
    assert "time step's bias" in solution.summary["estimate_note"]


def test_a_drift_on_a_line():
    solution = unjudged(
        fk.load_problem(PROBLEMS / "double-well.yaml"), stepper=fk.Euler(), steps=150
    )
    assert solution([-0.5, -0.25]).tolist() == pytest.approx([0.0706108, 0.2180749], abs=0.003)


def test_an_option_and_its_delta():
    solution = unjudged(
        fk.load_problem(PROBLEMS / "down-and-out-call.yaml"), update="soap", steps=1200
    )
    assert float(solution([100, 0.5])) == pytest.approx(6.7924, rel=0.008)
    assert float(solution.gradient([100, 0.5])) == pytest.approx(0.7508, rel=0.015)
    with pytest.warns(fk.AccuracyWarning, match="outside the problem's region"):
        solution([150, 0.5])


@pytest.mark.parametrize(
    ("forcing", "initial", "steps", "expected", "error"),
    [
        ("u^2", "2", 600, 1.0, 0.002),  # u′ = −u²
        # Cole-Hopf; without the forcing, 1. Seeds spread to 3%, and no less at twice the steps.
        ("dot(grad, grad)", "x^2", 1000, math.log(3) / 2, 0.04),
    ],
)
def test_nonlinear_forcing(forcing, initial, steps, expected, error):
    problem = fk.Problem(
        fk.Space(1), forcing, time={"horizon": 0.5, "initial": initial}, region={"point": 0}
    )
    solution = fk.solve(problem, update="soap", steps=steps)
    assert float(solution([0, 0.5])) == pytest.approx(expected, rel=error)
    summary, error = solution.summary, abs(float(solution([0, 0.5])) / expected - 1)
    low, high = summary["estimated_error_interval"]
    assert 0.5 * low <= error <= 1.3 * high < 0.1 and "linearised" in summary["estimate_note"]
    with pytest.raises(fk.InputError, match="use the MLP"):
        fk.solve(problem, update="least-squares", steps=1, stepper=fk.Euler())


def test_a_tolerance_stops_the_run_or_is_reported_unmet():
    met = fk.solve(DISK, update="soap", tol=0.02, steps=8100).summary
    assert met["tol_met"] and met["steps"] < 1000 and met["error"] < 0.02
    with pytest.warns(fk.AccuracyWarning, match="tolerance 1e-09 was not met"):
        assert not fk.solve(DISK, update="soap", tol=1e-9, steps=30).summary["tol_met"]


def test_a_run_leaves_its_files_curves_and_picture(tmp_path):
    solution = fk.solve(DISK, degree=2, stepper=fk.Euler(0.02), steps=60, out=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["steps"] == 60
    assert (tmp_path / "solution.png").stat().st_size > 5000
    assert fk.load(tmp_path / "last.ckpt")([0.3, 0.4]) == solution([0.3, 0.4])
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag in (
        "train/td_loss",
        "train/transitions_per_second",
        "validation/monte_carlo_error",
        "validation/estimated_error",
    ):
        assert events.Scalars(tag)[-1].step == 60
    assert events.Scalars("validation/error")[-1].value == pytest.approx(solution.summary["error"])
    assert events.Scalars("coefficients/c2_0")[-1].value == pytest.approx(1 / 8, abs=0.005)
    assert events.Tags()["images"] == ["solution"]


def test_any_module_with_any_optimiser():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 1))
    module = fk.TDModule(DISK, model, lambda parameters: torch.optim.Adam(parameters, 0.05))
    assert fit(module, fk.WalkerData(DISK), max_steps=500).summary["error"] < 0.045


def test_a_run_stops_after_so_many_exits():
    module = fk.TDModule(DISK, fk.Chebyshev(DISK, 2), exits=1000, validate=False)
    summary = fit(module, fk.WalkerData(DISK, fk.Euler(0.01), 256), max_epochs=-1).summary
    assert 1000 <= summary["exits"] < 1050


def test_divergence_is_an_error():
    module = fk.TDModule(DISK, fk.Chebyshev(DISK, 2), fk.GeometricDescent(rate=1e3), steps=500)
    with pytest.raises(fk.TrainingError, match="diverged at step"):
        fit(module, fk.WalkerData(DISK, fk.Euler(0.01)), max_epochs=-1)


def test_half_precision_and_mismatched_data_are_refused():
    with pytest.raises(fk.InputError, match="precision 32 or 64"):
        fit(
            fk.TDModule(DISK, fk.MLP(DISK)),
            fk.WalkerData(DISK),
            max_steps=1,
            precision="bf16-mixed",
        )
    with pytest.raises(fk.InputError, match="different problems"):
        fit(
            fk.TDModule(DISK, fk.MLP(DISK)),
            fk.WalkerData(fk.load_problem("disk-smooth")),
            max_steps=1,
        )


def test_loader_workers_are_refused():
    dataset = fk.TransitionDataset(fk.WalkerPool(DISK, walkers=4))
    with pytest.raises(fk.InputError, match="num_workers=0"):
        next(iter(DataLoader(dataset, batch_size=None, num_workers=1)))
