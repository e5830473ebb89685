"""Half-finished runs of format 1 resume, and end where the release that began them did."""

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


def assert_finished(name, solution):
    """Another machine rounds otherwise, so the gap is measured against the way that was left."""
    finished = torch.tensor(RUNS[name]["finished"], dtype=torch.float64)
    left = (fk.load(FROZEN / f"{name}.ckpt")(runs.POINTS) - finished).norm()
    assert (solution(runs.POINTS) - finished).norm() < 0.02 * left


@runs.needs_fork
@pytest.mark.parametrize("name", [name for name, run in RUNS.items() if "arguments" in run])
def test_the_command_resumes(name, tmp_path):
    shutil.copy(FROZEN / f"{name}.ckpt", tmp_path / "last.ckpt")
    command = ["train", *RUNS[name]["arguments"].split(), "--resume", "--out", tmp_path]
    started = runs.ranks(*command) if RUNS[name]["ranks"] == 2 else [runs.Process(*command)]
    assert "resuming at step" in "".join(run.wait().err for run in started)
    assert_finished(name, fk.load(tmp_path))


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
