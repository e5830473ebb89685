"""Transitions a second of two ranks over one single-threaded process, and a long run's memory.

python -m experiments.benchmarks.ranks                   # about ten minutes, on two idle cores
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

from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

CASES = {
    "Network": ["disk-smooth", "--model", "mlp"],
    "Least squares": ["disk-smooth", "--degree", "8", "--dt", "0.01"],
}
#: The ranks of each run in a team. The last never wait for each other: the machine's ceiling.
TEAMS = {"one": [1], "two": [2], "apart": [1, 1]}
TARGET = 1.6
#: The steps after which errors are compared.
STEPS = 1000
#: Resident memory may grow by this factor from a run's second fifth to its last.
FLAT = 1.05


def command(folder: str, arguments: list[str], devices: int, *options: object) -> list[str]:
    train = [sys.executable, "-m", "fktorch", "train", *arguments, "--out", folder]
    return [*train, "--devices", str(devices), "--threads", "1", *map(str, options)]


def summary_of(arguments: list[str], devices: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, arguments, devices, "--steps", STEPS)
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        return json.loads(Path(folder, "summary.json").read_text())


def logged_steps(folder: str) -> int:
    files = Path(folder).glob("events.*")
    return max((e.step for path in files for e in EventFileLoader(str(path)).Load()), default=0)


@contextmanager
def waiting_run(arguments: list[str], devices: int) -> Iterator[tuple[int, str]]:
    """The process group and the folder of an endless run that is under way, but stopped."""
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, arguments, devices, "--steps", 10**9, "--save-every", 10**9)
        with subprocess.Popen(line, stderr=subprocess.DEVNULL, start_new_session=True) as run:
            try:
                while logged_steps(folder) < 100:
                    if run.poll() is not None:
                        raise SystemExit(f"{' '.join(line)} ended with code {run.returncode}")
                    time.sleep(0.2)
                os.killpg(run.pid, signal.SIGSTOP)
                yield run.pid, folder
            finally:
                if run.poll() is None:
                    os.killpg(run.pid, signal.SIGKILL)


def batches_a_second(arguments: list[str], turns: int) -> dict[str, float]:
    """For each team. Every rank has the single process's batch."""
    with ExitStack() as stack:
        teams = {
            team: [stack.enter_context(waiting_run(arguments, devices)) for devices in sizes]
            for team, sizes in TEAMS.items()
        }

        def batches(team: str) -> int:
            pairs = zip(TEAMS[team], teams[team], strict=True)
            return sum(devices * logged_steps(folder) for devices, (_, folder) in pairs)

        before, seconds = {team: batches(team) for team in teams}, dict.fromkeys(teams, 0.0)
        for team in [*teams] * turns:
            started = time.perf_counter()
            for number, pause in ((signal.SIGCONT, 1), (signal.SIGSTOP, 0)):
                for group, _ in teams[team]:
                    os.killpg(group, number)
                time.sleep(pause)
            seconds[team] += time.perf_counter() - started
        return {team: (batches(team) - before[team]) / seconds[team] for team in teams}


def scaling(turns: int) -> bool:
    print("| Fit | One process | Two ranks | Ratio | Ceiling | Error of one | Error of two |")
    print("|---|---|---|---|---|---|---|")
    ratios = []
    for name, arguments in CASES.items():
        summaries = [summary_of(arguments, devices) for devices in (1, 2)]
        plan, speeds = summaries[0]["settings"]["plan"], batches_a_second(arguments, turns)
        one, two, apart = (speeds[team] * (plan["batch"] + plan["boundary"]) for team in TEAMS)
        errors = " | ".join(f"{summary['error']:.1e}" for summary in summaries)
        ratios.append(two / one)
        speed = f"{one:,.0f} | {two:,.0f} | {two / one:.2f} | {apart / one:.2f}"
        print(f"| {name} | {speed} | {errors} |", flush=True)
    return min(ratios) >= TARGET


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
    parser.add_argument("--turns", type=int, default=60, help="seconds that each run gets")
    parser.add_argument("--memory", type=float, metavar="SECONDS", help="check memory instead")
    given = parser.parse_args()
    passed = memory(given.memory) if given.memory else scaling(given.turns)
    sys.exit(0 if passed else 1)
