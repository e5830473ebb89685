"""An earlier run survives whatever goes wrong with a later one."""

import errno
import json
import resource
import signal
from pathlib import Path

import pytest
import torch
from torch import nn

import fktorch as fk
from fktorch.training.running.folder import RunFolder
from tests.training import runs
from tests.training.runs import MLP, train

pytestmark = [runs.needs_fork, pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")]
PROBLEM = fk.load_problem("disk-poisson")


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    """The files of a finished run in `tmp_path`."""
    runs.lighten(monkeypatch)
    fk.solve(PROBLEM, degree=2, out=tmp_path)
    return runs.contents(tmp_path)


class Exploding(nn.Module):
    def __init__(self, calls):
        super().__init__()
        self.weight, self.calls = nn.Parameter(torch.ones(2)), calls

    def forward(self, state):
        self.calls -= 1
        return state @ self.weight * (1 if self.calls > 0 else 1e20)


def test_a_run_is_replaced_only_on_request(earlier, tmp_path):
    with pytest.raises(fk.InputError, match=r"already holds a run.*`overwrite`"):
        fk.solve(PROBLEM, degree=4, out=tmp_path)
    assert runs.contents(tmp_path) == earlier
    (tmp_path / "notes.txt").write_text("mine")
    fk.solve(PROBLEM, degree=4, out=tmp_path, overwrite=True)
    now = runs.contents(tmp_path)
    assert now["previous.ckpt"] == earlier["last.ckpt"]
    assert now["notes.txt"] == b"mine"
    assert fk.load(tmp_path).model.degree == 4
    assert "degree 4" in json.loads(now["summary.json"])["choices"]["model"]
    assert runs.logged(tmp_path)["train/td_loss"] == [1]


def test_resume_replaces_neither_a_damaged_checkpoint_nor_orphaned_results(earlier, tmp_path):
    (tmp_path / "last.ckpt").write_bytes(earlier["last.ckpt"][:-9])
    with pytest.raises(fk.InputError, match="truncated"):
        fk.solve(PROBLEM, out=tmp_path, resume=True)
    (tmp_path / "last.ckpt").unlink()
    with pytest.raises(fk.InputError, match=r"already holds a run \(summary.json\)"):
        fk.solve(PROBLEM, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    "given",
    [{"degree": 500}, {"save_every": -1}, {"resume": True}, {"model": nn.Linear(2, 3)}],
    ids=lambda given: next(iter(given)),
)
def test_bad_input_costs_nothing(earlier, tmp_path, given):
    with pytest.raises(fk.InputError):
        fk.solve(PROBLEM, **given, out=tmp_path, overwrite=True)
    assert runs.contents(tmp_path) == earlier


def test_divergence_brings_the_earlier_run_back(earlier, tmp_path):
    for _ in range(2):
        with pytest.raises(fk.TrainingError, match=r"diverged at step [2-9]"):
            fk.solve(PROBLEM, model=Exploding(9), steps=999, out=tmp_path, overwrite=True)
        assert runs.contents(tmp_path) == earlier


def test_two_runs_cannot_share_a_folder(tmp_path):
    with (
        RunFolder(tmp_path).open(resume=False, overwrite=False),
        pytest.raises(fk.InputError, match="another run is writing"),
    ):
        fk.solve(PROBLEM, out=tmp_path, resume=True)


@pytest.mark.parametrize("out", ["file", "file/run", "taken"])
def test_an_unwritable_folder_is_found_before_training(out, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "taken" / "summary.json").mkdir(parents=True)
    with pytest.raises(fk.InputError, match="cannot write"):
        fk.solve(PROBLEM, update="soap", steps=10**9, out=tmp_path / out, overwrite=True)


def fill_the_disk():
    """From now on the system refuses to write past a file's first 4,096 bytes."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


def refuse_events(patch):
    usual = Path.open

    def refusing(path, mode="r", *given, **more):
        if "tfevents" in path.name and path.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        return usual(path, mode, *given, **more)

    patch.setattr(Path, "open", refusing)


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path):
    arguments, folder = [*MLP, "--steps", 12, "--save-every", 0], tmp_path / "broken"
    run = train(folder, *arguments, code=2, prepare=runs.at_step(6, fill_the_disk))
    assert f"error: cannot write {folder / 'last.ckpt'}: File too large" in run.err
    assert runs.steps_saved(folder) == 5
    assert not list(folder.glob(".*"))
    run = train(folder, *arguments, "--resume", code=2, prepare=refuse_events)
    assert "No space left on device" in run.err
    train(folder, *arguments, "--resume")
    train(tmp_path / "whole", *arguments)
    assert runs.same_predictions(folder, tmp_path / "whole")


@pytest.mark.parametrize("model", [None, "mlp"])
def test_a_tiny_time_limit_still_takes_a_step(model, tmp_path, monkeypatch):
    runs.lighten(monkeypatch)
    summary = fk.solve(PROBLEM, model=model, seconds=1e-9, out=tmp_path).summary
    assert summary["steps"] == 1
    value = fk.load(tmp_path)(runs.POINTS)[0]
    assert value.isfinite() if model else value.item() == pytest.approx(-0.1875)


def test_a_finished_result_survives_until_another_is_finished(earlier, tmp_path):
    arguments = [*MLP, "--steps", 9, "--save-every", 0]
    for option in ("--overwrite", "--overwrite", "--resume"):
        kill = runs.signal_at(3 if option == "--overwrite" else 5, signal.SIGKILL)
        train(tmp_path, *arguments, option, code=-signal.SIGKILL, prepare=kill)
        assert (tmp_path / "previous.ckpt").read_bytes() == earlier["last.ckpt"]
    train(tmp_path, *arguments, "--resume")
    finished = (tmp_path / "last.ckpt").read_bytes()
    fk.solve(PROBLEM, degree=2, out=tmp_path, overwrite=True)
    assert (tmp_path / "previous.ckpt").read_bytes() == finished


def test_two_runs_of_eigen_cannot_share_a_folder(tmp_path):
    with (
        RunFolder(tmp_path, modes=True).open(resume=False, overwrite=False),
        pytest.raises(fk.InputError, match="another run is writing"),
    ):
        fk.eigen(fk.Problem(fk.Box([0], [1]), boundary=0), out=tmp_path)
