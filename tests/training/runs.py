"""Run the command in forked copies of this process, which has paid for the imports already."""

import functools
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fktorch as fk
from fktorch.cli.main import main
from fktorch.storage.archive import read_checkpoint
from fktorch.training import validation
from fktorch.training.budget import Budget
from fktorch.training.methods import assessment

MLP = ["disk-smooth", "--model", "mlp", "--update", "soap"]
GAUSS_NEWTON = ["disk-smooth", "--method", "network"]
POINTS = [[0.3, 0.4], [-0.7, 0.1], [0.05, -0.9]]
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")


@functools.cache
def _warm_up():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        lighten(patch)
        fk.solve(fk.load_problem("disk-poisson"), degree=2, out=folder)
    import pytorch_optimizer  # noqa: F401


def lighten(patch):
    """Cut the pictures and the measurements, which take longer than these runs' training."""
    estimate = assessment.estimate_error
    patch.setattr("fktorch.io.results.plot.picture", lambda *_: np.zeros((2, 2, 3), np.uint8))
    patch.setattr(
        "fktorch.io.results.plot.save_plot", lambda _, path, exact: path.write_bytes(b"png")
    )
    patch.setattr(validation, "monte_carlo_reference", lambda *_: None)
    patch.setattr(assessment, "estimate_error", functools.partial(_rough, estimate))


def _rough(estimate, scaled, value, stepper, generator, effort, **_):
    quick = fk.Spheres() if stepper.exits else stepper
    return estimate(scaled, value, quick, generator, rounds=1, effort=effort)


class Process:
    """The command with these arguments, after `prepare(monkeypatch)`."""

    def __init__(self, *arguments, prepare=None, variables=None):
        _warm_up()
        self._streams = [tempfile.TemporaryFile("w+") for _ in range(2)]  # noqa: SIM115

        def run():
            for number, stream in enumerate(self._streams, 1):
                os.dup2(stream.fileno(), number)
            sys.stdout, sys.stderr = self._streams
            os.environ.update(variables or {})
            patch = pytest.MonkeyPatch()
            lighten(patch)
            if prepare:
                prepare(patch)
            main([str(argument) for argument in arguments])

        self.process = multiprocessing.get_context("fork").Process(target=run, daemon=True)
        self.process.start()

    def wait(self, code=0):
        self.process.join(300)
        self.process.kill()
        for stream in self._streams:
            stream.seek(0)
        self.out, self.err = (stream.read() for stream in self._streams)
        for stream in self._streams:
            stream.close()
        assert self.process.exitcode == code, self.err
        assert "Traceback" not in self.err
        return self


def train(folder, *arguments, code=0, prepare=None):
    return Process("train", *arguments, "--out", folder, prepare=prepare).wait(code)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def ranks(*arguments, prepare=(None, None)):
    """Two processes with the variables that torchrun would give them."""
    shared = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo"}
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    return [
        Process(*arguments, prepare=own, variables=shared | {"RANK": rank, "LOCAL_RANK": rank})
        for rank, own in zip("01", prepare, strict=True)
    ]


def at_step(step, act):
    """Prepares a run to call `act` at the end of this step, before any save."""

    def prepare(patch):
        count = Budget.count

        def counted(budget, *given):
            if budget.steps + 1 == step:
                act()
            count(budget, *given)

        patch.setattr(Budget, "count", counted)

    return prepare


def signal_at(step, number):
    return at_step(step, lambda: signal.raise_signal(number))


def exit_code(number):
    return -number if number == signal.SIGKILL else 128 + number


def steps_saved(folder):
    return read_checkpoint(folder)["fktorch"]["summary"]["steps"]


def same_predictions(one, other):
    return torch.equal(fk.load(one)(POINTS), fk.load(other)(POINTS))


def logged(folder):
    """The steps of each curve that TensorBoard shows."""
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [each.step for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
