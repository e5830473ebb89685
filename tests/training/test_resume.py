"""A broken run, resumed, is the unbroken one to the last bit."""

import json
import os
import random
import signal
import time
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import fktorch as fk
from fktorch.storage.archive import read_checkpoint, write_checkpoint
from tests.training import runs
from tests.training.runs import GAUSS_NEWTON, MLP, POINTS, train

pytestmark = [runs.needs_fork, pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")]

#: The arguments, and the steps at which the run is stopped.
CASES = {
    "spheres": ([*MLP, "--steps", 70], (20, 32, 61)),
    "euler": ([*MLP, "--dt", 0.01, "--steps", 70], (20, 33, 69)),
    "noise-free": (["disk-smooth", "--degree", 8, "--steps", 8], (3, 4, 6)),
    "noisy": (["disk-smooth", "--degree", 4, "--dt", 0.01, "--steps", 12], (4, 5, 8)),
    "gauss-newton": ([*GAUSS_NEWTON, "--steps", 16], (3, 8, 10)),
    "cubature": (["disk-smooth", "--degree", 8, "--stepper", "cubature", "--steps", 8], (3, 4, 6)),
}


def break_and_resume(folder, arguments, stops, prepare=lambda patch: None):
    """The first run has --resume too, as a job script's would."""
    for step, number in zip(stops, (SIGKILL, SIGTERM, SIGINT), strict=True):

        def both(patch, step=step, number=number):
            prepare(patch)
            runs.signal_at(step, number)(patch)

        often = ["--save-every", 0] * (number == SIGKILL)
        train(folder, *arguments, *often, "--resume", code=runs.exit_code(number), prepare=both)
        assert runs.steps_saved(folder) == step - (number == SIGKILL)
    assert f"resuming at step {step}" in train(folder, *arguments, "--resume", prepare=prepare).err


@pytest.mark.parametrize("case", CASES)
def test_each_signal_in_turn_changes_no_bit(case, tmp_path):
    arguments, stops = CASES[case]
    train(tmp_path / "whole", *arguments, "--seed", 3)
    break_and_resume(tmp_path / "broken", [*arguments, "--seed", 3], stops)
    assert runs.same_predictions(tmp_path / "whole", tmp_path / "broken")


def test_stops_around_the_end_of_an_epoch(tmp_path):
    def short_epochs(patch):
        usual = fk.Plan.data

        def data(*given):
            made = usual(*given)
            made.dataset.epoch = 8
            return made

        patch.setattr(fk.Plan, "data", data)

    train(tmp_path / "whole", *MLP, "--steps", 36)
    break_and_resume(tmp_path / "broken", [*MLP, "--steps", 36], (9, 16, 25), short_epochs)
    assert runs.same_predictions(tmp_path / "whole", tmp_path / "broken")


def test_a_tolerance_stops_at_the_same_step(tmp_path):
    arguments = ["disk-poisson", "--update", "soap", "--steps", 2430, "--tol", 0.08]
    train(tmp_path / "whole", *arguments)
    assert 30 <= runs.steps_saved(tmp_path / "whole") < 2430
    break_and_resume(tmp_path / "broken", arguments, (11, 12, 29))
    assert runs.same_predictions(tmp_path / "whole", tmp_path / "broken")
    before = runs.contents(tmp_path / "broken")
    assert "was met" in train(tmp_path / "broken", *arguments, "--resume").err
    assert runs.contents(tmp_path / "broken") == before


def test_twenty_kills_leave_a_readable_checkpoint(tmp_path):
    folder, chance = tmp_path / "broken", random.Random(0)
    arguments = [*MLP, "--steps", 300]

    def die_while_writing(patch):
        write, share, writes = Path.write_bytes, chance.random(), iter([False, True])

        def torn(path, data):
            if next(writes):
                write(path, data[: int(share * len(data))])
                os.kill(os.getpid(), SIGKILL)
            return write(path, data)

        patch.setattr(Path, "write_bytes", torn)

    reached = 0
    for kill in range(20):
        command = ["train", *arguments, "--out", folder, "--resume", "--save-every", 0]
        if kill % 4 == 0:
            runs.Process(*command, prepare=die_while_writing).wait(-SIGKILL)
            assert len(list(folder.glob(".last.partial-*.ckpt"))) == 1
        else:
            saved = (folder / "last.ckpt").stat().st_mtime_ns
            run = runs.Process(*command, prepare=runs.at_step(reached + 12, signal.pause))
            while run.process.is_alive() and (folder / "last.ckpt").stat().st_mtime_ns == saved:
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.08))
            run.process.kill()
            run.wait(-SIGKILL)
        assert fk.load(folder)(POINTS).isfinite().all()
        assert runs.steps_saved(folder) > reached
        reached = runs.steps_saved(folder)
    train(folder, *arguments, "--resume")
    train(tmp_path / "whole", *arguments)
    assert runs.same_predictions(tmp_path / "whole", folder)
    assert not list(folder.glob(".*"))


def test_tensorboard_has_each_step_once(tmp_path):
    arguments = [*MLP, "--steps", 120, "--save-every", 1000]
    train(tmp_path, *arguments, code=-SIGKILL, prepare=runs.signal_at(60, SIGKILL))
    assert runs.logged(tmp_path)["train/td_loss"] == [1, 50]
    assert runs.steps_saved(tmp_path) == 1
    train(tmp_path, *arguments, "--resume")
    steps = runs.logged(tmp_path)
    assert steps["train/td_loss"] == [1, 50, 100, 110, 120]
    assert steps["validation/error"] == [50, 110, 120]
    assert all(path.is_file() for path in tmp_path.iterdir())


def test_a_finished_run_is_left_alone_or_extended(tmp_path):
    first = train(tmp_path, *MLP, "--steps", 10, "--seed", 2)
    before = runs.contents(tmp_path)
    for limits in (["--steps", 10], ["--steps", 5], []):
        again = train(tmp_path, "disk-smooth", *limits, "--resume")
        assert again.err.splitlines()[-1] == first.err.splitlines()[-1]
        assert runs.contents(tmp_path) == before
    (tmp_path / "summary.json").unlink()
    train(tmp_path, *MLP, "--resume")
    assert runs.contents(tmp_path) == before

    train(tmp_path, *MLP, "--steps", 60, "--resume")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["steps"] == 60
    assert summary["error"] < json.loads(before["summary.json"])["error"]
    assert runs.logged(tmp_path)["train/td_loss"] == [1, 10, 50, 60]
    assert (tmp_path / "previous.ckpt").read_bytes() == before["last.ckpt"]


def test_a_changed_problem_or_option_is_refused(tmp_path, monkeypatch):
    runs.lighten(monkeypatch)
    disk = fk.Ball([0, 0], 1)
    problem = fk.Problem(disk, forcing=1.0, boundary=0.0)
    # NumPy's numbers must not end up in the checkpoint, which could then not be read.
    given = {"model": fk.MLP(problem, 8), "steps": np.int64(2), "seed": np.int64(1)}
    fk.solve(problem, **given, out=tmp_path)
    before = runs.contents(tmp_path)
    for other, change, message in [
        (fk.Problem(disk, forcing=2.0, boundary=0.0), {}, "problem has changed .* forcing"),
        (
            fk.Problem(fk.Ball([0, 0], 2), forcing=1.0, boundary=0.0),
            {},
            "problem has changed .* domain",
        ),
        (problem, {"seed": 0}, "seed cannot change on resuming: it was 1, and is now 0"),
        (problem, {"stepper": fk.Euler(0.01)}, "stepper cannot change"),
        (problem, {"model": "chebyshev"}, "model cannot change"),
        (problem, {"model": fk.MLP(problem, 16)}, "model cannot change"),
        (problem, {"degree": 4}, "degree cannot change"),
        (problem, {"exits": 4}, "no exits"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            fk.solve(other, **given | change, out=tmp_path, resume=True)
        assert runs.contents(tmp_path) == before


def test_weights_are_not_resumed_in_other_coordinates(tmp_path, monkeypatch):
    runs.lighten(monkeypatch)
    problem = fk.load_problem("disk-poisson")
    fk.solve(problem, degree=2, out=tmp_path)
    saved = read_checkpoint(tmp_path)
    saved["fktorch"]["frame"]["high"] += 0.01
    write_checkpoint(saved, tmp_path / "last.ckpt")
    with pytest.raises(fk.InputError, match="bounds"):
        fk.solve(problem, out=tmp_path, resume=True)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_trainer_of_ones_own_resumes(linear, tmp_path):
    problem = fk.load_problem("disk-smooth")

    def fit(resume=None):
        model = fk.Chebyshev(problem, 4) if linear else fk.MLP(problem, 8)
        module = fk.TDModule(problem, model, validate=False)
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=5, save_top_k=-1)
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_steps=35,
            callbacks=[] if resume else [saver],
            enable_checkpointing=not resume,
            logger=False,
            enable_progress_bar=False,
        )
        data = fk.WalkerData(problem, fk.Euler(0.01), 256, batch=64, epoch=10)
        trainer.fit(module, datamodule=data, ckpt_path=resume)
        assert module.summary["steps"] == 35
        return module.solution()(POINTS)

    whole = fit()
    for step in (10, 15):
        assert not torch.equal(fk.load(tmp_path / f"step={step}.ckpt")(POINTS), whole)
        assert torch.equal(fit(tmp_path / f"step={step}.ckpt"), whole)
