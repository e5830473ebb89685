"""Transitions a second of two ranks over one single-threaded process, and a long run's memory.

python -m experiments.benchmarks.ranks                   # about ten minutes, on two idle cores
python -m experiments.benchmarks.ranks --memory 300      # seconds; Linux only
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

CASES = {
    "Network": ["disk-smooth", "--model", "mlp"],
    "Least squares": ["disk-smooth", "--degree", "8", "--dt", "0.01"],
}
TARGET = 1.6
#: Resident memory may grow by this factor from a run's second fifth to its last.
FLAT = 1.05


class Run(NamedTuple):
    #: Transitions a second of training time. Each rank has the single process's batch.
    speed: float
    error: float


def command(folder: str, arguments: list[str], seconds: float) -> list[str]:
    train = [sys.executable, "-m", "fktorch", "train", *arguments]
    return [*train, "--out", folder, "--seconds", str(seconds), "--threads", "1"]


def train(arguments: list[str], devices: int, seconds: float) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, [*arguments, "--devices", str(devices)], seconds)
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        summary = json.loads(Path(folder, "summary.json").read_text())
    plan, trials = summary["settings"]["plan"], summary["settings"]["trial_seconds"]
    transitions = summary["steps"] * (plan["batch"] + plan["boundary"]) * devices
    return Run(transitions / (summary["seconds"] - trials), summary["error"])


def one_round(arguments: list[str], seconds: float) -> tuple[Run, Run, float]:
    """One process, two ranks, and the speed of two processes that never wait for each other."""
    one, two = (train(arguments, devices, seconds) for devices in (1, 2))
    with ThreadPoolExecutor(2) as pool:
        apart = [pool.submit(train, arguments, 1, seconds) for _ in range(2)]
    return one, two, sum(run.result().speed for run in apart)


def scaling(seconds: float, rounds: int) -> bool:
    """The runs take turns, since the speed of a shared machine's cores drifts."""
    print("| Fit | One process | Two ranks | Ratio | By round | Unconnected | Error: one | two |")
    print("|---|---|---|---|---|---|---|---|")
    ratios = []
    for name, arguments in CASES.items():
        results = [one_round([*arguments, "--seed", str(n)], seconds) for n in range(rounds)]
        ones, twos, aparts = zip(*results, strict=True)
        one, two = (statistics.mean(run.speed for run in runs) for runs in (ones, twos))
        each = [double.speed / single.speed for single, double, _ in results]
        errors = [statistics.median(run.error for run in runs) for runs in (ones, twos)]
        ratios.append(two / one)
        print(
            f"| {name} | {one:,.0f} | {two:,.0f} | {two / one:.2f} "
            f"| {min(each):.2f} to {max(each):.2f} | {statistics.mean(aparts) / one:.2f} "
            f"| {errors[0]:.1e} | {errors[1]:.1e} |",
            flush=True,
        )
    return min(ratios) >= TARGET


def memory(seconds: float) -> bool:
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        with subprocess.Popen(command(folder, CASES["Network"], seconds)) as run:
            while run.poll() is None:
                if Path(folder, "last.ckpt").exists():
                    sizes.append(int(Path(f"/proc/{run.pid}/statm").read_text().split()[1]))
                time.sleep(seconds / 200)
        if run.returncode:
            raise SystemExit(run.returncode)
    fifth = len(sizes) // 5
    medians = [statistics.median(sizes[n * fifth : (n + 1) * fifth]) for n in range(5)]
    print("resident pages in each fifth:", ", ".join(f"{size:,.0f}" for size in medians))
    print(f"last over second: {medians[4] / medians[1]:.3f} (at most {FLAT})")
    return medians[4] <= FLAT * medians[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=10, help="training time of each run")
    parser.add_argument("--rounds", type=int, default=5, help="runs of each kind")
    parser.add_argument("--memory", type=float, metavar="SECONDS", help="check memory instead")
    given = parser.parse_args()
    passed = memory(given.memory) if given.memory else scaling(given.seconds, given.rounds)
    sys.exit(0 if passed else 1)
