"""Runs that earlier releases began go on from their saved models."""

import json
import shutil
from pathlib import Path

import lightning
import pytest
import torch

import fktorch as fk
from tests.training import runs

FROZEN = Path(__file__).parents[1] / "fixtures" / "format-1" / "half-finished"
RUNS = json.loads((FROZEN / "runs.json").read_text())
SECOND = FROZEN.parents[1] / "format-2" / "half-finished"
LATER = json.loads((SECOND / "runs.json").read_text())


def assert_finished(name, solution):
    """Another machine rounds otherwise, so the gap is measured against the way that was left."""
    finished = torch.tensor(RUNS[name]["finished"], dtype=torch.float64)
    left = (fk.load(FROZEN / f"{name}.ckpt")(runs.POINTS) - finished).norm()
    assert (solution(runs.POINTS) - finished).norm() < 0.02 * left


@runs.needs_fork
@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name, run in RUNS.items() if "arguments" in run])
def test_the_command_resumes_format_1(name, tmp_path):
    shutil.copy(FROZEN / f"{name}.ckpt", tmp_path / "last.ckpt")
    before, arguments = fk.load(tmp_path), RUNS[name]["arguments"].split()
    problem, steps = fk.load_problem(arguments[0]), int(arguments[arguments.index("--steps") + 1])
    run = runs.Process("train", *arguments, "--resume", "--out", tmp_path).wait()
    assert f"resuming at step {before.summary['steps']}" in run.err
    after = fk.load(tmp_path)
    assert before.summary["steps"] < after.summary["steps"] <= steps
    x = problem.domain.sample(2000, torch.Generator().manual_seed(0))
    errors = [float((each(x) - problem.exact(x)).norm()) for each in (before, after)]
    assert errors[1] < (2 if "chebyshev" in repr(after) else 1) * errors[0]


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize("name", LATER)
def test_solve_resumes_format_2(name, tmp_path):
    run, saved = LATER[name], SECOND / f"{name}.ckpt"
    problem = fk.load_problem(
        SECOND / run["problem"] if ".yaml" in run["problem"] else run["problem"]
    )
    shutil.copy(saved, tmp_path / "last.ckpt")
    before = fk.load(tmp_path)
    points = before.frame.to_user(problem.scaled.probes[:200])
    if "signal" not in run:
        assert torch.equal(fk.solve(problem, out=tmp_path, resume=True)(points), before(points))
        assert (tmp_path / "last.ckpt").read_bytes() == saved.read_bytes()
    more = {"members": 12, "network": 8}.get(name, 2)
    after = fk.solve(
        problem, out=tmp_path, resume=True, steps=run["steps"] + more, estimate_seconds=0
    )
    assert after.summary["steps"] > run["steps"] and type(after.model) is type(before.model)
    if name != "draft":
        assert (after(points) - before(points)).norm() < 0.1 * before(points).norm()


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("name", ["own-trainer", "own-trainer-paper"])
def test_a_trainer_of_ones_own_resumes(name):
    problem = fk.load_problem("disk-smooth")
    parts = (fk.Chebyshev(problem, 3), fk.GeometricDescent())
    parts = parts if "paper" in name else (fk.MLP(problem, 8),)
    module = fk.TDModule(problem, *parts, validate=False)
    trainer = lightning.Trainer(max_steps=20, **runs.QUIET)
    data = fk.WalkerData(problem, fk.Euler(0.01), 256, batch=64)
    trainer.fit(module, data, ckpt_path=FROZEN / f"{name}.ckpt")
    assert_finished(name, module.solution())
