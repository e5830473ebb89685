"""Two gloo ranks on the loopback interface."""

import io
import itertools
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.processes import launch, parallel
from fktorch.storage.archive import read_checkpoint
from fktorch.storage.migration import TRAINING_KEY
from fktorch.training import budget
from fktorch.training.budget import Budget
from fktorch.training.solvers.descent import PERIOD
from tests.training import runs
from tests.training.runs import GAUSS_NEWTON, MLP, train

pytestmark = runs.needs_fork
NOISY = ["disk-smooth", "--degree", 6, "--dt", 0.002]


def train_on_two(folder, *arguments, codes=(0, 0), prepare=(None, None)):
    started = runs.ranks("train", *arguments, "--out", folder, prepare=prepare)
    return [run.wait(code) for run, code in zip(started, codes, strict=True)]


def stages(folder):
    return [rank["climbers"][0]["stage"] for rank in read_checkpoint(folder)[TRAINING_KEY]["ranks"]]


def error_of(folder):
    return json.loads((folder / "summary.json").read_text())["error"]


@pytest.mark.parametrize("arguments", [[*MLP, "--steps", 200], [*NOISY, "--steps", 40]])
def test_two_ranks_match_one_and_survive_signals(arguments, tmp_path):
    one, two, broken = (tmp_path / name for name in ("one", "two", "broken"))
    train(one, *arguments)
    first, second = train_on_two(two, *arguments)
    assert first.err.count("estimated error") == 1
    assert second.err == second.out == ""
    assert len(runs.contents(two)) == len(runs.contents(one)) == 4
    assert error_of(two) < 1.3 * error_of(one) < 0.1
    pools = [stage["rows"]["pool"]["state"] for stage in stages(two)]
    assert (pools[0] != pools[1]).any(1).all()
    assert not runs.same_predictions(one, two)

    # Each rank alone gets a signal. The saves, at which the ranks meet, depend on the clock.
    again = [*arguments, "--resume"]
    _, lost = train_on_two(
        broken, *again, codes=(-SIGKILL, 2), prepare=(runs.signal_at(3, SIGKILL), None)
    )
    assert "lost contact" in lost.err
    for rank, number in ((0, SIGTERM), (1, SIGTERM), (1, SIGINT)):
        step = runs.steps_saved(broken) + 2
        prepare = [runs.signal_at(step, number) if rank == own else None for own in (0, 1)]
        train_on_two(broken, *again, codes=[128 + number] * 2, prepare=prepare)
        assert step <= runs.steps_saved(broken) < arguments[-1]
    assert "had 2 processes" in train(broken, *again, code=2).err
    train_on_two(broken, *again)
    assert runs.same_predictions(two, broken)


def test_the_first_ranks_clock_stops_both(tmp_path):
    def by_the_step(patch):
        """It ticks 5 ms a step, whatever the machine does."""
        steps, count = [], Budget.count
        patch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: len(steps) / 200))
        patch.setattr(Budget, "count", lambda *given: steps.append(1) or count(*given))

    def slow(patch):
        ticks = itertools.count()
        patch.setattr(budget, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))

    timed, counted = tmp_path / "timed", tmp_path / "counted"
    train_on_two(timed, *MLP, "--seconds", 1, prepare=(by_the_step, slow))
    steps = runs.steps_saved(timed)
    assert 150 <= steps <= 200 + PERIOD
    train_on_two(counted, *MLP, "--steps", steps)
    assert runs.same_predictions(timed, counted)


def test_gauss_newton_adds_the_ranks_gram_matrices(tmp_path):
    arguments = [*GAUSS_NEWTON, "--steps", 24, "--resume"]
    train_on_two(tmp_path / "whole", *arguments)
    assert torch.equal(
        *(stage["value"]["weights"]["output"] for stage in stages(tmp_path / "whole"))
    )
    assert error_of(tmp_path / "whole") < 1e-3
    stop = (None, runs.signal_at(5, SIGTERM))
    train_on_two(tmp_path / "broken", *arguments, codes=(143, 143), prepare=stop)
    train_on_two(tmp_path / "broken", *arguments)
    assert runs.same_predictions(tmp_path / "whole", tmp_path / "broken")


def test_networks_step_apart_and_meet_at_their_mean(tmp_path):
    def weights(steps, folder):
        train_on_two(tmp_path / folder, *MLP, "--steps", steps)
        return [stage["solver"]["weights"]["model.output"] for stage in stages(tmp_path / folder)]

    assert torch.equal(*weights(PERIOD, "met"))
    assert not torch.equal(*weights(PERIOD + 3, "apart"))


SCRIPT = """
import lightning, torch
import fktorch as fk
from fktorch.processes.parallel import gather

print("the script starts", flush=True)
problem = fk.load_problem("disk-poisson")
early = [fk.WalkerData(problem, fk.Euler(0.01)) for _ in range(2)]
assert all(data.dataset for data in early)  # before the ranks have met
solutions = [fk.solve(problem, update="soap", steps=20, devices=2)]
for model in (fk.MLP(problem, 8), fk.Chebyshev(problem, 2)):
    module, data = fk.TDModule(problem, model, validate=False), early.pop()
    lightning.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_steps=100, logger=False,
        enable_checkpointing=False,
    ).fit(module, data)
    assert not torch.equal(*gather(data.dataset.pool.state))
    solutions.append(module.solution())
assert abs(solutions[-1]([0.3, 0.4]) + 0.1875) < 0.01
for solution in solutions:
    assert torch.equal(*gather(solution([0.3, 0.4])))
    solution.save("u.ckpt")
"""


def test_a_script_ends_with_one_solution_from_different_walkers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stdout.count("the script starts") == 2
    assert fk.load(tmp_path / "u.ckpt").model.degree == 2


def test_the_first_rank_estimates_and_refuses_for_both(tmp_path):
    train_on_two(tmp_path, "disk-dirichlet", "--tol", 1e-5)
    assert error_of(tmp_path) < 1e-5
    first, second = train_on_two(tmp_path, "disk-dirichlet", codes=(2, 2))
    assert "already holds a run" in first.err
    assert second.err == ""


@pytest.mark.parametrize("command", [["train", "--out", "run"], ["estimate", "points.csv"]])
def test_ranks_with_different_problems_are_refused(command, tmp_path):
    def machine(forcing):
        folder = tmp_path / str(forcing)
        folder.mkdir()
        (folder / "points.csv").write_text("0,0")
        (folder / "disk.yaml").write_text(
            f"domain: {{ball: {{center: [0, 0], radius: 1}}}}\nboundary: 0\nforcing: {forcing}"
        )
        return lambda patch: patch.chdir(folder)

    for run in runs.ranks(command[0], "disk.yaml", *command[1:], prepare=(machine(1), machine(2))):
        assert "rank 1 differs from rank 0 in forcing" in run.wait(2).err


@pytest.mark.parametrize("saves", [0, 1000])
def test_divergence_on_the_second_rank_brings_the_earlier_run_back(saves, tmp_path):
    def spoil(patch):
        usual, calls = fk.MLP.forward, itertools.count()
        patch.setattr(fk.MLP, "forward", lambda *x: usual(*x) * (1, math.nan)[next(calls) > 12])

    train(tmp_path, "disk-poisson", "--degree", 2)
    earlier = (tmp_path / "last.ckpt").read_bytes()
    arguments = [*MLP, "--steps", 200, "--overwrite", "--save-every", saves]
    first, _ = train_on_two(tmp_path, *arguments, codes=(2, 2), prepare=(None, spoil))
    assert "diverged" in first.err
    assert (tmp_path / "last.ckpt").read_bytes() == earlier


def test_two_ranks_take_turns_alike_among_methods_and_members(tmp_path):
    fin = Path(__file__).parents[2] / "experiments" / "problems" / "fin.yaml"
    train_on_two(tmp_path, fin, "--steps", 16)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {stage["method"] for stage in summary["stages"]} == {"polynomial", "members"}


def test_monte_carlo_shares_its_walks(tmp_path):
    np.save(tmp_path / "points.npy", np.array([[0.3, 0.4]]))

    def estimate(run):
        return np.loadtxt(io.StringIO(run.wait().out), delimiter=",", skiprows=1)[2:]

    command = ["estimate", "disk-poisson", tmp_path / "points.npy", "--walks"]
    first, second = runs.ranks(*command, 8000)
    (mean, stderr), half = estimate(first), estimate(runs.Process(*command, 4000))
    assert second.wait().out == ""
    assert abs(mean + 0.1875) < 4 * stderr
    assert stderr == pytest.approx(half[1] / 2**0.5, rel=0.1)
    assert mean != half[0]  # as it would be if both took the same walks


def test_a_prompt_cannot_start_ranks(monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(fk.InputError, match="need a script"):
        fk.solve(fk.load_problem("disk-poisson"), devices=2)


def test_a_script_that_has_solved_alone_cannot_start_ranks(monkeypatch):
    runs.lighten(monkeypatch)
    monkeypatch.setattr(sys, "argv", ["script.py"])
    monkeypatch.setattr(subprocess, "Popen", None)
    fk.solve(problem := fk.load_problem("disk-poisson"), degree=2)
    with pytest.raises(fk.InputError, match="repeat its earlier solve"):
        fk.solve(problem, devices=2)


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_ranks_that_leave_right_after_an_exchange_do_not_hang():
    """With torch 2.6, about one in fifteen can."""

    def brief(patch):
        launch.join(None)
        parallel.broadcast(parallel.gather(0))
        signal.alarm(20)
        launch.leave()
        os._exit(0)

    for _ in range(12):
        for run in runs.ranks(prepare=(brief, brief)):
            run.wait()


BUSY_RANKS = """
import os, time
from fktorch.processes import parallel
from fktorch.processes.launch import join
join(2)
pids = parallel.gather(os.getpid())
if parallel.rank() == 0:
    print(pids[1], flush=True)
time.sleep(600)
"""


def test_a_busy_rank_does_not_outlive_the_one_that_started_it():
    with subprocess.Popen([sys.executable, "-c", BUSY_RANKS], stdout=subprocess.PIPE) as first:
        second = int(first.stdout.readline())
        assert running(second)
        first.kill()
    deadline = time.monotonic() + 60
    while running(second) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running(second)


def test_torchrun_on_two_nodes_that_share_no_folder(tmp_path):
    arguments = ["disk-poisson", "--update", "soap", "--steps", "20"]
    whole, nodes = tmp_path / "whole", [tmp_path / "node0", tmp_path / "node1"]
    train_on_two(whole, *arguments)
    stop = (runs.signal_at(3, SIGTERM), None)
    train_on_two(nodes[0] / "run", *arguments, codes=(143, 143), prepare=stop)
    nodes[1].mkdir()
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={runs.free_port()}"]
    command = ["-m", "fktorch", "train", *arguments, "--out", "run", "--resume"]
    started = [
        subprocess.Popen(
            [*torchrun, f"--node-rank={number}", *command],
            cwd=folder,
            env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for number, folder in enumerate(nodes)
    ]
    try:
        said = "".join(process.communicate(timeout=600)[1] for process in started)
    finally:
        for process in started:
            process.terminate()
    assert [process.returncode for process in started] == [0, 0], said
    assert said.count("resuming at step") == said.count("true error") == 1
    assert not runs.contents(nodes[1])
    assert torch.equal(fk.load(nodes[0] / "run")(runs.POINTS), fk.load(whole)(runs.POINTS))
