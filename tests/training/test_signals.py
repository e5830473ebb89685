"""Signals outside the training loop, and what `solve` leaves as it found it."""

import signal
import sys
import threading
from signal import SIGINT, SIGKILL, SIGTERM

import pytest
import torch

import fktorch as fk
from fktorch.cli import options
from fktorch.processes.signals import Signals
from fktorch.training.methods import assessment
from tests.training import runs
from tests.training.runs import MLP, train

pytestmark = [runs.needs_fork, pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")]


def signal_in(module, name, number):
    def prepare(patch):
        usual = getattr(module, name)

        def signalled(*given, **more):
            signal.raise_signal(number)
            return usual(*given, **more)

        patch.setattr(module, name, signalled)

    return prepare


def test_a_run_that_was_to_be_replaced_is_not_offered_for_resuming(tmp_path):
    train(tmp_path, "disk-poisson", "--degree", 2)
    prepare = signal_in(options, "use_threads", SIGTERM)
    run = train(tmp_path, "disk-smooth", "--overwrite", code=143, prepare=prepare)
    assert "--resume" not in run.err


@pytest.mark.parametrize("number", [SIGTERM, SIGINT, SIGKILL])
def test_a_signal_in_the_last_estimate_loses_nothing(number, tmp_path):
    arguments = ["disk-poisson", "--degree", 2]
    prepare = signal_in(assessment, "estimate_error", number)
    train(tmp_path, *arguments, code=runs.exit_code(number), prepare=prepare)
    stopped = fk.load(tmp_path)(runs.POINTS)
    assert stopped[0].item() == pytest.approx(-0.1875)
    assert "estimated error" in train(tmp_path, *arguments, "--resume").err
    assert torch.equal(fk.load(tmp_path)(runs.POINTS), stopped)
    assert set(map(tuple, runs.logged(tmp_path).values())) == {(1,)}
    assert (tmp_path / "summary.json").exists()


def test_a_signal_while_lightning_starts_is_not_lost(tmp_path):
    prepare = signal_in(fk.WalkerData, "train_dataloader", SIGTERM)
    assert "--resume" in train(tmp_path, *MLP, code=143, prepare=prepare).err
    assert runs.steps_saved(tmp_path) == 1


def test_only_a_later_ctrl_c_does_not_wait(monkeypatch):
    reached = []
    with pytest.raises(SystemExit, match="130"), Signals(deferred=True):
        signal.raise_signal(SIGINT)
        signal.raise_signal(SIGINT)
        reached.append("twice at once")
        monkeypatch.setattr("time.monotonic", lambda: float("inf"))
        signal.raise_signal(SIGINT)
        reached.append("again later")
    assert reached == ["twice at once"]


def test_ctrl_c_does_not_close_a_prompt(monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(KeyboardInterrupt), Signals():
        signal.raise_signal(SIGINT)


@pytest.mark.parametrize("stopped", [False, True])
def test_solve_leaves_the_process_as_it_was(stopped, tmp_path, monkeypatch):
    def state():
        handlers = [signal.getsignal(number) for number in (SIGTERM, SIGINT, signal.SIGUSR1)]
        defaults = torch.get_default_dtype(), torch.get_default_device(), torch.is_grad_enabled()
        threads = torch.get_num_threads(), threading.active_count()
        return handlers, defaults, threads, torch.get_rng_state().tolist()

    runs.lighten(monkeypatch)
    monkeypatch.chdir(tmp_path)
    problem = fk.load_problem("disk-smooth")
    with torch.no_grad():
        before = state()
        if stopped:
            runs.signal_at(2, SIGTERM)(monkeypatch)
            with pytest.raises(SystemExit, match="143"):
                fk.solve(problem, update="soap")
        else:
            fk.solve(problem, model="mlp", steps=3)
            fk.solve(problem, steps=1, tol=0.1)
        assert state() == before
    assert not runs.contents(tmp_path)


def test_a_scheduler_s_variables_do_not_start_ranks(monkeypatch):
    runs.lighten(monkeypatch)
    for name, value in {"NTASKS": "4", "PROCID": "0", "JOB_NAME": "job"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    solution = fk.solve(fk.load_problem("disk-poisson"), degree=2)
    assert solution(runs.POINTS)[0].item() == pytest.approx(-0.1875)
