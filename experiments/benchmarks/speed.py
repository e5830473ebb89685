"""Median errors in many dimensions after a fixed time, side by side with another checkout.

python -m experiments.benchmarks.speed [NAME ...] [--against FOLDER]

Every run has its own process and one thread, and two run at a time.
"""

import argparse
import os
import statistics
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lightning.pytorch  # noqa: F401  (so that no run's time includes it)
import torch
from torch import Tensor

import fktorch as fk

#: The time limits of this checkout. The other one gets the last.
LIMITS = {
    "wave-10d": (30, 60),
    "bump-20d": (30, 60),
    "committor-10d": (30, 60),
    "two-body-100d": (60,),
}


def two_body(dim: int) -> fk.Problem:
    """Δu + u − u³ = f in the unit ball (Hu, Shukla, Karniadakis and Kawaguchi, 2024).

    u = (1 − |x|²) Σᵢ cᵢ sin(xᵢ + cos xᵢ₊₁ + xᵢ₊₁ cos xᵢ), with normal cᵢ.
    """
    c = torch.randn(dim - 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def with_laplacian(x: Tensor) -> tuple[Tensor, Tensor]:
        left, right, weights = x[:, :-1], x[:, 1:], c.to(x)
        cos_left, cos_right = left.cos(), right.cos()
        phase = left + cos_right + right * cos_left
        in_left, in_right = 1 - right * left.sin(), cos_left - right.sin()
        sin, cos = phase.sin(), phase.cos()
        series, outward = sin @ weights, (cos * (left * in_left + right * in_right)) @ weights
        curvature = -(sin * (in_left**2 + in_right**2) + cos * (phase - left)) @ weights
        factor = 1 - x.square().sum(1)
        return factor * series, factor * curvature - 4 * outward - 2 * dim * series

    def forcing(x: Tensor, u: Tensor) -> Tensor:
        exact, laplacian = with_laplacian(x)
        return laplacian + exact - exact**3 - u + u**3

    ball = fk.Ball(0, 1, dim=dim)
    return fk.Problem(ball, forcing=forcing, boundary=0, exact=lambda x: with_laplacian(x)[0])


def run(name: str, seconds: float, seed: int) -> None:
    warnings.simplefilter("ignore", fk.AccuracyWarning)
    problem = two_body(100) if name == "two-body-100d" else fk.load_problem(name)
    solution = fk.solve(problem, seconds=seconds, seed=seed)
    x = problem.domain.sample(50_000, torch.Generator().manual_seed(1))
    error = (solution(x) - problem.exact(x)).norm() / problem.exact(x).norm()
    print(float(error), solution.summary["estimated_error"], solution.summary["seconds"])


def _in_process(folder: Path, *arguments: object) -> list[float]:
    settings = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--run", *map(str, arguments)]
    return [*map(float, subprocess.check_output(command, env=settings).split())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        run(options.run[0], float(options.run[1]), int(options.run[2]))
        return
    here, rows = Path(__file__).parents[2], []
    for name in options.names or LIMITS:
        rows += [(here, name, seconds) for seconds in LIMITS[name]]
        rows += [(options.against, name, LIMITS[name][-1])] if options.against else []
    print("| Problem | Checkout | Limit | Error | Its estimate | Seconds |\n" + "|---" * 6 + "|")
    with ThreadPoolExecutor(2) as pool:
        runs = [[pool.submit(_in_process, *row, seed) for seed in range(3)] for row in rows]
        for (folder, name, limit), seeds in zip(rows, runs, strict=True):
            figures = zip(*(seed.result() for seed in seeds), strict=True)
            error, estimate, seconds = map(statistics.median, figures)
            row = (
                f"`{name}` | {folder.name} | {limit} | {error:.1e} | {estimate:.1e} | {seconds:.0f}"
            )
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
