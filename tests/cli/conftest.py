import contextlib
import io
from typing import NamedTuple

import numpy as np
import pytest
import torch

from fktorch.cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def header(self):
        return self.out.splitlines()[0].split(",")

    @property
    def table(self):
        return np.loadtxt(io.StringIO(self.out), delimiter=",", skiprows=1, ndmin=2)


@pytest.fixture(scope="session")
def fktorch():
    """Runs the command in this process."""

    def run(*arguments):
        out, err, threads = io.StringIO(), io.StringIO(), torch.get_num_threads()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as stop,
        ):
            main([str(argument) for argument in arguments])
        torch.set_num_threads(threads)
        return Outcome(stop.value.code, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def trained(fktorch, tmp_path_factory):
    """A run on disk-poisson, whose solution is (x² + y² − 1) / 4, and what `train` printed."""
    folder = tmp_path_factory.mktemp("runs") / "a run"
    outcome = fktorch("train", "disk-poisson", "--out", folder, "--degree", 2, "--tol", 1e-8)
    assert outcome.code == 0, outcome.err
    return folder, outcome


@pytest.fixture
def points(tmp_path):
    """Two points inside the unit disk, one outside and one on its boundary."""
    path = tmp_path / "points.csv"
    path.write_text("y,x\n0.4,0.3\n3,3\n0,-0.1234567890123456\n0.6,0.8\n")
    return path
