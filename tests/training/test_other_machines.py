"""Machines that the tests do not run on, as far as they can be simulated."""

import io
import os
import subprocess
import sys

import lightning
import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.utilities import rank_zero_only

import fktorch as fk
from fktorch.cli.main import main
from tests.training import runs
from tests.training.simulated_gpu import on_gpu, simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
DISK, WAY = fk.Ball([0, 0], 1), torch.tensor([1.0, 2.0], dtype=torch.float64)
SMOOTH, ANY = fk.load_problem("disk-smooth"), runs.QUIET | {"accelerator": "auto"}


@pytest.fixture(autouse=True)
def _light(monkeypatch, tmp_path):
    runs.lighten(monkeypatch)
    monkeypatch.chdir(tmp_path)


def holding_tensors():
    walls = [
        {"where": "x > 0", "value": lambda x: np.sin(x.numpy()[:, 1])},
        {"flux": "x", "robin": 1},
    ]
    return fk.Problem(DISK, lambda x: x @ WAY, walls)


RUNS = {
    "soap": (holding_tensors, {"update": "soap", "steps": 5}),
    "nonlinear": (
        lambda: fk.Problem(DISK, lambda x, u, grad: u**2 + grad @ WAY, 1),
        {"update": "soap", "steps": 5},
    ),
    "least squares": (holding_tensors, {"degree": 4, "steps": 2}),
    "gauss-newton": (holding_tensors, {"model": "mlp", "update": "gauss-newton", "steps": 1}),
    "galerkin": (
        lambda: fk.Problem(fk.Box([-1, -1], [1, 1]), conductivity=1, source=1, boundary=0),
        {"method": "galerkin", "tol": 0.01},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_gpu_gives_what_the_cpu_gives(name):
    problem, options = RUNS[name]
    expected = fk.solve(
        problem := problem(), estimate_seconds=None if "tol" in options else 0, **options
    )
    with simulated_gpu() as gpu:
        hurried = None if "tol" in options else 0.5
        found = fk.solve(
            problem, accelerator="cuda", out="run", estimate_seconds=hurried, **options
        )
        assert gpu.waits
        values = found.cuda()(torch.tensor(runs.POINTS, dtype=torch.float64).cuda())
        assert on_gpu(values)
        torch.testing.assert_close(values.cpu(), expected(runs.POINTS), rtol=1e-4, atol=1e-5)
        assert fk.derivative(found, runs.POINTS, "x1").value.isfinite().all()


def test_a_callable_may_hold_tensors_of_the_gpu():
    with simulated_gpu():
        way = WAY.cuda()
        disk = fk.Sdf(lambda x: (x * way / way).norm(dim=1) - 1, [-2, -2], [2, 2])
        problem = fk.Problem(disk, 0, lambda x: x @ way)
        for device in ("cpu", "cuda"):
            step = fk.WalkerPool(problem, fk.Spheres(), 8, device=device).boundary_transitions(8)
            assert on_gpu(step.reward) == (device == "cuda")
            x = problem.scaled.frame.to_user(step.state).cpu()
            torch.testing.assert_close(step.reward.cpu(), x @ WAY, rtol=0, atol=1e-5)


def test_a_step_of_descent_does_not_wait_for_the_gpu():
    waits = []

    class Count(Callback):
        def on_train_batch_end(self, *_):
            waits.append(gpu.waits)

    module = fk.TDModule(SMOOTH, fk.MLP(SMOOTH), validate=False)
    with simulated_gpu() as gpu:
        Trainer(**ANY | {"accelerator": "cuda"}, max_steps=12, callbacks=Count()).fit(
            module, fk.WalkerData(SMOOTH)
        )
    assert waits[2] > 0 and waits[-1] == waits[2]


@pytest.mark.parametrize("first", ["cpu", "cuda"])
def test_a_run_resumes_on_another_device(first):
    with simulated_gpu():
        for accelerator, steps in [(first, 2), ({"cpu": "cuda", "cuda": "cpu"}[first], 4)]:
            module = fk.TDModule(SMOOTH, fk.MLP(SMOOTH), validate=False)
            data = fk.WalkerData(SMOOTH, fk.Euler(0.01), walkers=2**16, batch=64)
            trainer = Trainer(**ANY | {"accelerator": accelerator}, max_steps=steps)
            trainer.fit(module, data, ckpt_path=None if steps == 2 else "a.ckpt")
            trainer.save_checkpoint("a.ckpt")
            assert on_gpu(data.dataset.pool.state) == (accelerator == "cuda")
    assert fk.load("a.ckpt").summary["steps"] == 4


def test_a_mac_trains_on_its_cpu(monkeypatch, fktorch):
    for accelerator in (MPSAccelerator, lightning.fabric.accelerators.MPSAccelerator):
        monkeypatch.setattr(accelerator, "is_available", staticmethod(lambda: True))
    plan = fk.plan(fk.load_problem("disk-poisson"), degree=2)
    trainer, module = Trainer(**ANY, max_epochs=-1), plan.module()
    assert trainer.strategy.root_device.type == "mps"
    trainer.fit(module, plan.data())
    assert trainer.validate(module, verbose=False)[0]["validation/error"] < 1e-9
    assert fk.solve(plan.request.problem, degree=2, accelerator="auto").summary["error"] < 1e-9
    for name, cause in [("mps", "no float64"), ("cuda", "no cuda device"), ("gpus", "one of")]:
        if not (name == "cuda" and torch.cuda.is_available()):
            code, _, message = fktorch("train", "disk-poisson", "--out", "a", "--accelerator", name)
            assert code == 2 and cause in message


def test_a_lone_process_of_a_job_array_logs_its_curves(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_PROCID", "3")
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning's import would set it
    fk.solve(SMOOTH, degree=4, steps=2, out="run")
    assert b"train/td_loss" in next(tmp_path.glob("run/events*")).read_bytes()


AS_ON_WINDOWS = """
import os, socket
import torch.distributed as dist
from fktorch.processes import launch, parallel
os.getppid = dist.TCPStore = os.fork = None
launch.join(2)
ranks = parallel.gather(parallel.rank())
if parallel.rank() == 0:
    print(ranks)
"""


def test_ranks_start_without_what_windows_lacks(tmp_path):
    variables = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS], capture_output=True, env=variables)
    assert (done.returncode, done.stdout.strip()) == (0, b"[0, 1]"), done.stderr.decode()
    assert not list(tmp_path.iterdir())


def test_output_keeps_users_names_in_any_locale(monkeypatch):
    fk.solve(fk.load_problem("disk-poisson"), degree=2).save("a.ckpt")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main(["measure", "a.ckpt", "--of", "π*u"])
    assert "integral[π*u]".encode() in sys.stdout.buffer.getvalue()
