"""A result that cannot be trusted says so, and no phase keeps a signal waiting."""

import signal
import time
import warnings

import pytest
from lightning import Callback

import fktorch as fk
from fktorch.estimators.effort import Effort
from fktorch.estimators.error import estimate_error
from fktorch.randomness import make_generator
from tests.training import runs


def loads_quietly(folder):
    with warnings.catch_warnings(action="error"):
        return fk.load(folder)


@runs.needs_fork
def test_an_unfinished_checkpoint_warns_until_it_is_finished(tmp_path):
    arguments = ["disk-smooth", "--degree", 12, "--steps", 3]
    runs.train(tmp_path, *arguments, code=143, prepare=runs.signal_at(1, signal.SIGTERM))
    with pytest.warns(fk.AccuracyWarning, match="had not finished"):
        fk.load(tmp_path)
    runs.train(tmp_path, *arguments, "--resume")
    assert loads_quietly(tmp_path).summary["steps"] == 3


def test_a_diverged_run_leaves_a_checkpoint_that_warns(tmp_path):
    problem = fk.Problem(fk.Box([0], [1]), "-30 * u^3", 1, time={"horizon": 50, "initial": 1})
    with pytest.raises(fk.TrainingError, match="--update gauss-newton"):
        fk.solve(problem, update="soap", steps=3000, out=tmp_path)
    with pytest.warns(fk.AccuracyWarning, match="failed"):
        fk.load(tmp_path)


@runs.needs_fork
def test_a_poor_run_ends_with_a_warning_and_so_does_its_use(tmp_path):
    last = runs.train(tmp_path, "disk-smooth", "--degree", 1).err.splitlines()[-1]
    assert last.startswith("warning: the solution is poor") and "defaults" in last
    with pytest.warns(fk.AccuracyWarning, match="poor"):
        fk.load(tmp_path)


@runs.needs_fork
def test_the_estimate_can_be_skipped_and_made_later(tmp_path):
    arguments = ["disk-poisson", "--degree", 2]
    last = runs.train(tmp_path, *arguments, "--estimate-seconds", 0).err.splitlines()[-1]
    assert last.startswith("warning: there is no estimated error") and "--resume" in last
    runs.train(tmp_path, *arguments, "--resume")
    assert loads_quietly(tmp_path).summary["estimated_error"] < 1e-10


@pytest.mark.parametrize("options", [{"estimate_seconds": -1}, {"estimate_seconds": 0, "tol": 0.1}])
def test_a_bad_cap_is_refused(options):
    with pytest.raises(fk.InputError, match="estimate_seconds"):
        fk.plan(fk.load_problem("disk-poisson"), **options)


def test_walks_that_are_stopped_early_are_not_believed():
    problem = fk.Problem(fk.Box([0], [1]), -1, {"flux": 0, "robin": 1e-3}, drift=[1])
    value = fk.TDModule(problem, fk.Chebyshev(problem, 2)).solution().value
    found = estimate_error(
        problem.scaled, value, fk.Cubature(), make_generator(0), effort=Effort(0.01, 0.05)
    )
    assert found.doubt and not found.sure


@runs.needs_fork
def test_a_signal_ends_an_operation_that_python_cannot_interrupt(tmp_path):
    def deaf(*_):
        signal.signal(signal.SIGTERM, lambda *_: None)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(200)

    def prepare(patch):
        patch.setattr(Callback, "on_train_batch_start", deaf)

    runs.train(tmp_path, "disk-smooth", code=143, prepare=prepare)
