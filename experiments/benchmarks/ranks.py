"""Transitions a second of two ranks over one single-threaded process, and a long run's memory.

python -m experiments.benchmarks.ranks                   # about two minutes, on two idle cores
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

CASES = {
    "network": ["disk-smooth", "--model", "mlp"],
    "least squares": ["disk-smooth", "--degree", "8", "--dt", "0.01"],
}
TARGET = 1.6
#: Resident memory may grow by this factor from a run's second fifth to its last.
FLAT = 1.05


def command(folder: str, arguments: list[str], seconds: float) -> list[str]:
    train = [sys.executable, "-m", "fktorch", "train", *arguments]
    return [*train, "--out", folder, "--seconds", str(seconds), "--threads", "1"]


def throughput(arguments: list[str], devices: int, seconds: float) -> float:
    """Transitions a second of training time. Each rank has the single process's batch."""
    with tempfile.TemporaryDirectory() as folder:
        line = command(folder, [*arguments, "--devices", str(devices)], seconds)
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        summary = json.loads(Path(folder, "summary.json").read_text())
    plan, trials = summary["settings"]["plan"], summary["settings"]["trial_seconds"]
    transitions = summary["steps"] * (plan["batch"] + plan["boundary"]) * devices
    return transitions / (summary["seconds"] - trials)


def scaling(seconds: float) -> bool:
    ratios = []
    for name, arguments in CASES.items():
        one, two = (throughput(arguments, devices, seconds) for devices in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            apart = sum(pool.map(throughput, [arguments] * 2, [1] * 2, [seconds] * 2))
        ratios.append(two / one)
        print(
            f"{name}: {one:,.0f} and {two:,.0f} a second; {two / one:.2f} (target {TARGET}); "
            f"two unconnected processes, the machine's ceiling: {apart / one:.2f}"
        )
    return min(ratios) >= TARGET


def memory(seconds: float) -> bool:
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        with subprocess.Popen(command(folder, CASES["network"], seconds)) as run:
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
    parser.add_argument("--seconds", type=float, default=5, help="training time of each run")
    parser.add_argument("--memory", type=float, metavar="SECONDS", help="check memory instead")
    given = parser.parse_args()
    sys.exit(0 if (memory(given.memory) if given.memory else scaling(given.seconds)) else 1)
