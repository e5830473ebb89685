import contextlib
import gc
import io
import os
from typing import NamedTuple

import numpy as np
import pytest
import torch

from fktorch.cli.main import main

# The suite runs one process a core, so neither it nor the commands it starts may take more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_collection_finish():
    # Or every full collection would go through all that the tests import.
    gc.freeze()
    gc.set_threshold(50_000)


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
