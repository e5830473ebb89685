"""Transitions a second of two ranks over one single-threaded process, and a long run's memory.

python -m experiments.benchmarks.ranks                   # about ten minutes, on two idle cores
python -m experiments.benchmarks.ranks --gauss-newton 3  # pairs of runs on wave-10d
python -m experiments.benchmarks.ranks --memory 300      # seconds; Linux only

A shared machine's cores change speed by half from one second to the next. So the runs that are
compared all stay alive, and take turns of a second between SIGCONT and SIGSTOP.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

CASES = {
    "Network": ["disk-smooth", "--model", "mlp", "--update", "soap"],
    "Least squares": ["disk-smooth", "--degree", "8", "--dt", "0.01"],
}
#: The ranks and the limit of each run in a team. The last two never wait for each other.
TEAMS = [[(1, "--seconds")], [(2, "--seconds")], [(1, "--seconds")] * 2]
TARGET, GAUSS_NEWTON = 1.6, 0.7
#: The steps after which errors are compared.
STEPS = 1000
#: Resident memory may grow by this factor from a run's second fifth to its last.
FLAT = 1.05


def command(folder: str, arguments: list[str], devices: int, *options: object) -> list[str]:
    train = [sys.executable, "-m", "fktorch", "train", *arguments, "--out", folder]
    return [*train, "--devices", str(devices), "--threads", "1", *map(str, options)]


def summary_of(arguments: list[str], devices: int, steps: int = STEPS) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, arguments, devices, "--steps", steps)
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        return json.loads(Path(folder, "summary.json").read_text())


def transitions(folder: str) -> float:
    """So far, by the run's own log."""
    events = EventAccumulator(folder).Reload()
    logged = "train/transitions" in events.Tags()["scalars"]
    return events.Scalars("train/transitions")[-1].value if logged else 0.0


@contextmanager
def waiting_run(arguments: list[str], devices: int, limit: str) -> Iterator[tuple[int, str]]:
    """The process group and the folder of an endless run that is under way, but stopped."""
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, arguments, devices, limit, 10**9, "--save-every", 10**9)
        with subprocess.Popen(line, stderr=subprocess.DEVNULL, start_new_session=True) as run:
            try:
                while transitions(folder) < 10**5:
                    if run.poll() is not None:
                        raise SystemExit(f"{' '.join(line)} ended with code {run.returncode}")
                    time.sleep(0.2)
                os.killpg(run.pid, signal.SIGSTOP)
                yield run.pid, folder
            finally:
                if run.poll() is None:
                    os.killpg(run.pid, signal.SIGKILL)


def speeds(arguments: list[str], turns: int) -> list[float]:
    """Each team's transitions a second. Every rank has the single process's batch."""
    with ExitStack() as stack:
        teams = [
            [stack.enter_context(waiting_run(arguments, *run)) for run in team] for team in TEAMS
        ]

        def totals() -> list[float]:
            return [sum(transitions(folder) for _, folder in team) for team in teams]

        before, seconds = totals(), [0.0] * len(teams)
        for number, team in [*enumerate(teams)] * turns:
            started = time.perf_counter()
            for order, pause in ((signal.SIGCONT, 1), (signal.SIGSTOP, 0)):
                for group, _ in team:
                    os.killpg(group, order)
                time.sleep(pause)
            seconds[number] += time.perf_counter() - started
        return [(b - a) / spent for a, b, spent in zip(before, totals(), seconds, strict=True)]


def scaling(turns: int) -> bool:
    print("| Fit | One process | Two ranks | Unconnected | Error of one | Of two |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for name, arguments in CASES.items():
        errors = [f"{summary_of(arguments, devices)['error']:.1e}" for devices in (1, 2)]
        one, *others = speeds(arguments, turns)
        cells = [name, f"{one:,.0f}", *(f"{speed / one:.2f}" for speed in others), *errors]
        print(f"| {' | '.join(cells)} |", flush=True)
        ratios.append(others[0] / one)
    return min(ratios) >= TARGET


def gauss_newton(pairs: int) -> bool:
    """Two ranks divide each step's rows, so they take the same steps as one, in less time."""
    print("| Seed | Seconds of one | Of two | Error of one | Of two |\n|---|---|---|---|---|")
    ratios = []
    for seed in range(pairs):
        arguments = ["wave-10d", "--model", "mlp", "--update", "gauss-newton", "--seed", str(seed)]
        runs = [summary_of(arguments, devices, 150) for devices in (1, 2)]
        cells = [f"{run['seconds']:.1f}" for run in runs] + [f"{run['error']:.1e}" for run in runs]
        print(f"| {seed} | {' | '.join(cells)} |", flush=True)
        ratios.append(runs[1]["seconds"] / runs[0]["seconds"])
    print(f"median ratio of the times: {statistics.median(ratios):.2f} (at most {GAUSS_NEWTON})")
    return statistics.median(ratios) <= GAUSS_NEWTON


def memory(seconds: float) -> bool:
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        with subprocess.Popen(command(folder, CASES["Network"], 1, "--seconds", seconds)) as run:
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
    parser.add_argument("--turns", type=int, default=50, help="seconds that each run gets")
    parser.add_argument("--memory", type=float, metavar="SECONDS", help="check memory instead")
    parser.add_argument(
        "--gauss-newton", type=int, metavar="PAIRS", help="time that update instead"
    )
    given = parser.parse_args()
    if given.gauss_newton:
        sys.exit(not gauss_newton(given.gauss_newton))
    passed = memory(given.memory) if given.memory else scaling(given.turns)
    sys.exit(0 if passed else 1)
