"""Whether `train` keeps to its time, and how soon it obeys SIGTERM, on the given problem files.

python -m experiments.benchmarks.budget [--seconds 10] [--signals 20] [PROBLEM ...]
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import fktorch as fk

PROBLEMS = Path(__file__).parents[1] / "problems"
DEFAULT = [
    str(PROBLEMS / f"{name}.yaml") for name in ("burgers", "heat-4d", "muller-brown", "torus")
]


def start(problem: str, folder: str, *options: object) -> subprocess.Popen:
    line = [sys.executable, "-m", "fktorch", "train", problem, "--out", folder, *map(str, options)]
    return subprocess.Popen(line, stderr=subprocess.DEVNULL)


def wall_time(problem: str, *options: object) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        if start(problem, folder, *options).wait() or not Path(folder, "last.ckpt").exists():
            raise SystemExit(f"{problem} failed")
        return time.perf_counter() - started


def overruns(problems: list[str], seconds: float, start_up: float) -> bool:
    print("| Problem | Seconds less start-up, ÷ the limit |\n|---|---|")
    ratios = []
    for problem in problems:
        ratios.append((wall_time(problem, "--seconds", seconds) - start_up) / seconds)
        print(f"| `{Path(problem).stem}` | {ratios[-1]:.2f} |", flush=True)
    return max(ratios) <= 1.25


def signalled(problems: list[str], seconds: float, start_up: float, count: int) -> bool:
    """Each run must end soon, and leave either nothing or a checkpoint that opens."""
    chance, waits, saved = random.Random(0), [], 0
    while len(waits) < count:
        with tempfile.TemporaryDirectory() as folder:
            run = start(chance.choice(problems), folder, "--seconds", seconds)
            time.sleep(chance.uniform(0.6 * start_up, start_up + 1.15 * seconds))
            if run.poll() is not None:
                continue
            started = time.perf_counter()
            run.send_signal(signal.SIGTERM)
            if run.wait() not in (0, 143, -signal.SIGTERM):
                return False
            waits.append(time.perf_counter() - started)
            if Path(folder, "last.ckpt").exists():
                with warnings.catch_warnings(action="ignore"):
                    saved += fk.load(folder).summary is not None
    print(f"{count} signals: the longest wait was {max(waits):.1f} s; {saved} left a checkpoint")
    return max(waits) <= 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=DEFAULT)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--signals", type=int, default=0, help="send so many, instead")
    given = parser.parse_args()
    start_up = min(wall_time("disk-poisson", "--degree", 2) for _ in range(2))
    print(f"start-up, as a run with next to no work: {start_up:.1f} s")
    arguments = given.problems, given.seconds, start_up
    sys.exit(not (signalled(*arguments, given.signals) if given.signals else overruns(*arguments)))


if __name__ == "__main__":
    main()
