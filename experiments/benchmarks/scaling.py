"""Time a step and peak memory against the dimension; Monte Carlo's memory against its walks.

python -m experiments.benchmarks.scaling      # Linux only
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

STEPS = 300
POISSON = "dim: {0}\ndomain: {{box: {{low: 0, high: 1}}}}\nforcing: 2 * {0}\nboundary: dot(X, X)\n"


def peak_megabytes(*arguments: object) -> float:
    command = [sys.executable, "-m", "fktorch", *map(str, arguments), "--threads", "1"]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return usage.ru_maxrss / 1024


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| d | ms a step | Per dimension, µs | Peak MB | Error |\n|---|---|---|---|---|")
        for dim in (50, 150, 500):
            problem, out = folder / "problem.yaml", folder / str(dim)
            problem.write_text(POISSON.format(dim) + "exact: dot(X, X)\n")
            peak = peak_megabytes(
                "train", problem, "--out", out, "--update", "soap", "--steps", STEPS
            )
            summary = json.loads((out / "summary.json").read_text())
            step = 1e3 * summary["seconds"] / STEPS
            cells = f"{step:.1f} | {1e3 * step / dim:.0f} | {peak:.0f} | {summary['error']:.1e}"
            print(f"| {dim} | {cells} |")
        points = folder / "points.csv"
        points.write_text("0.3,0.4\n")
        print("\n| Walks | Peak MB |\n|---|---|")
        for walks in (10**5, 10**6, 5 * 10**6):
            peak = peak_megabytes("estimate", "disk-poisson", points, "--walks", walks)
            print(f"| {walks:,} | {peak:.0f} |")


if __name__ == "__main__":
    main()
