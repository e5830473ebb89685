"""A plan gives a script's own Trainer all that `solve` does."""

import re
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.overrides import TorchFunctionMode

import fktorch as fk
from tests.training import runs

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
MIXED = Path(__file__).parents[2] / "experiments" / "problems" / "mixed-rectangle.yaml"
DISK = fk.load_problem("disk-smooth")


def fit(plan, resume=None, callbacks=(), **options):
    module = plan.module()
    trainer = Trainer(
        max_epochs=-1, callbacks=[*plan.callbacks(), *callbacks], **runs.QUIET | options
    )
    trainer.fit(module, plan.data(), ckpt_path=resume)
    return module.solution()


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("disk-dirichlet", {}, 1e-7),
        (MIXED, {}, 1e-8),
        ("wave-10d", {"steps": 300, "update": "soap"}, 0.06),
    ],
)
def test_a_plain_trainer_matches_solve_to_the_last_bit(name, options, error):
    problem, options = fk.load_problem(name), {"steps": 99, "seed": 2} | options
    own, solved = fit(fk.plan(problem, **options)), fk.solve(problem, **options)
    points = problem.domain.sample(100, torch.Generator().manual_seed(0))
    assert torch.equal(own(points), solved(points))
    assert own.summary["choices"] == solved.summary["choices"]
    assert own.summary["error"] < error
    # With flux walls, so small an error is overestimated, by as much as the walks' time allows.
    most = 10 if problem.boundary.reflects else 3
    assert 1 / 3 < own.summary["estimated_error"] / own.summary["error"] < most


def test_the_closed_form_fit_runs_in_the_module_and_shows_in_tensorboard(tmp_path):
    plan = fk.plan(fk.load_problem("disk-dirichlet"), method="polynomial")
    assert not plan.module().solution()(runs.POINTS).any()
    solution = fit(plan, logger=TensorBoardLogger(tmp_path, "", ""))
    assert not plan.module().solution()(runs.POINTS).any()
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Scalars("stages/weights")[-1].value == len(solution.model.coefficients)
    for tag in ("stages/polynomial_error", "validation/estimated_error", "validation/error"):
        errors = [event.value for event in events.Scalars(tag)]
        assert len(errors) == solution.summary["steps"] and errors[0] > 0.01 and errors[-1] < 1e-6
    assert 0 < events.Scalars("train/td_loss")[-1].value < 1e-12
    assert b"singular features" in next(tmp_path.glob("events.*")).read_bytes()


def test_a_plan_names_its_methods_in_their_order():
    lines = str(fk.plan(fk.load_problem("committor-10d"), steps=5)).splitlines()
    assert [line.split()[:2] for line in lines] == [
        ["method:", "polynomials"],
        ["method:", "polynomials"],
        ["method:", "a"],
        ["limits:", "steps"],
    ]


class Factorings(TorchFunctionMode):
    """Notes the size of the largest matrix that is factored."""

    largest = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if re.match("linalg_(cholesky|lstsq|lu_factor|qr|solve|svd)", function.__name__):
            self.largest = max(self.largest, *args[0].shape[-2:])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "name",
    ["allen-cahn", "aquifer", "chip", "cylinder-flow", "fin", "max-call", "muller-brown", "torch"],
)
def test_a_plan_makes_no_fit(name):
    problem = fk.load_problem(MIXED.with_name(f"{name}.yaml"))
    with Factorings() as seen:
        plan = fk.plan(problem)
        plan.data()
        assert "method: " in str(plan) and plan.module().budget.steps == 0
    assert seen.largest <= problem.dim  # A diffusion matrix may be factored.


def test_its_module_and_its_data_go_together():
    plan, trainer = fk.plan(DISK), Trainer(**runs.QUIET)
    with pytest.raises(fk.InputError, match=r"use plan.data\(\)"):
        trainer.fit(plan.module(), fk.WalkerData(DISK))


def test_its_callbacks_warn_as_solve_does():
    plan = fk.plan(fk.load_problem("disk-smooth"), degree=1, steps=1)
    with pytest.warns(fk.AccuracyWarning, match="the solution is poor"):
        fit(plan)


def test_its_run_resumes_with_the_same_plan_alone(tmp_path):
    problem = fk.load_problem("disk-dirichlet")
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    whole = fit(fk.plan(problem, steps=4), callbacks=[saver], enable_checkpointing=True)
    again = fit(fk.plan(problem, steps=4), tmp_path / "step=2.ckpt")
    assert torch.equal(again(runs.POINTS), whole(runs.POINTS))
    with pytest.raises(fk.InputError, match="plan cannot change"):
        fit(fk.plan(problem, steps=4, seed=1), tmp_path / "step=2.ckpt")
    with pytest.raises(fk.InputError, match="plan cannot change"):
        fit(fk.plan(problem, degree=5, steps=4), tmp_path / "step=2.ckpt")


def test_sphere_steps_cannot_train_on_an_unbounded_domain_under_any_trainer():
    half = fk.Box([0, -torch.inf], [1, torch.inf])
    problem = fk.Problem(half, 0, "x", region=fk.Box([0, 0], [1, 1]))
    with pytest.raises(fk.InputError, match="needs a bounded domain"):
        fk.plan(problem, stepper=fk.Spheres())
    with pytest.raises(fk.InputError, match="needs a bounded domain"):
        module, data = fk.TDModule(problem, fk.MLP(problem)), fk.WalkerData(problem, fk.Spheres())
        Trainer(max_steps=1, **runs.QUIET).fit(module, data)
