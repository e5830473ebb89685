"""Whether more time gives a better answer, a run ends in time, and its steps fix its result.

python -m experiments.benchmarks.anytime [--seconds 2 4 ...] [NAME ...]
python -m experiments.benchmarks.anytime --methods
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torch

import fktorch as fk
from experiments.benchmarks import scoring
from fktorch.storage.archive import read_checkpoint

PROBLEMS = Path(__file__).parents[1] / "problems"
NAMES = ("burgers", "layer-100", "wave-10d", "committor-10d", "heat-4d")
#: For each method, a command that would use all of its time.
COMMANDS = {
    "polynomial": ["train", PROBLEMS / "heat-4d.yaml", "--method", "polynomial"],
    "elements": ["train", PROBLEMS / "burgers.yaml", "--method", "elements"],
    "galerkin": ["train", PROBLEMS / "chip.yaml"],
    "network": ["train", "wave-10d", "--method", "network"],
    "network, by SOAP": ["train", PROBLEMS / "hjb.yaml"],
    "members": ["train", PROBLEMS / "fin.yaml", "--method", "members"],
    "modes": ["eigen", PROBLEMS / "drum.yaml", "--count", "6"],
    "modes, in 10-D": ["eigen", PROBLEMS / "oscillator-chain.yaml"],
}
_LIMIT = 10


def more_time(names: list[str], limits: list[float]) -> None:
    print(f"| Problem | {' | '.join(f'{limit:g} s' for limit in limits)} | Worst rise |")
    print("|---" * (len(limits) + 2) + "|")
    for name in names:
        score, problem = scoring.Scorer(name), scoring.load(name)
        errors = [score(fk.solve(problem, seconds=limit))["error"] for limit in limits]
        rise = max(error / min(errors[: number + 1]) for number, error in enumerate(errors))
        print(f"| `{name}` | {' | '.join(f'{e:.1e}' for e in errors)} | {rise:.2f} |", flush=True)


def _start(*arguments: object) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "fktorch", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _timed(*arguments: object) -> float:
    started = time.perf_counter()
    if _start(*arguments).wait():
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - started


def _values(folder: Path) -> torch.Tensor:
    solution = fk.load(folder / "last.ckpt")
    return solution.value(solution.probes)


def _kill_half_way(process: subprocess.Popen[bytes], folder: Path) -> int:
    """Returns the step that was saved last."""
    while not (folder / "last.ckpt").exists():
        time.sleep(0.1)
    time.sleep(0.6 * _LIMIT)
    process.send_signal(signal.SIGKILL)
    process.wait()
    return read_checkpoint(folder / "last.ckpt")["fktorch"]["summary"]["steps"]


def each_method(names: list[str], root: Path) -> None:
    """The second run shares its core with a busy process until it is killed. It is then resumed."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    start_up = _timed("train", "disk-poisson", "--degree", 2, "--out", root / "start-up")
    print(f"Start-up takes {start_up:.1f} s.\n")
    print(
        "| Method | Seconds ÷ limit | Steps | Killed after | The same bits |\n|---|---|---|---|---|"
    )
    for name in names:
        timed, counted = root / f"{name} timed", root / f"{name} counted"
        share = (_timed(*COMMANDS[name], "--seconds", _LIMIT, "--out", timed) - start_up) / _LIMIT
        steps = json.loads((timed / "summary.json").read_text())["steps"]
        again = [*COMMANDS[name], "--steps", steps, "--resume", "--out", counted]
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                killed = _kill_half_way(_start(*again), counted)
            finally:
                busy.kill()
        _timed(*again)
        same = "yes" if torch.equal(_values(timed), _values(counted)) else "NO"
        print(f"| {name} | {share:.2f} | {steps} | {killed} | {same} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", nargs="+", type=float, default=[2, 4, 6, 10, 20, 60])
    parser.add_argument("--methods", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fk.AccuracyWarning)
    if options.methods:
        with tempfile.TemporaryDirectory() as folder:
            each_method(options.names or list(COMMANDS), Path(folder))
    else:
        more_time(options.names or list(NAMES), options.seconds)


if __name__ == "__main__":
    main()
