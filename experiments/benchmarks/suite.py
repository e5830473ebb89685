"""PINNacle's problems and three more: fktorch beside DeepXDE and the best published errors.

python -m experiments.benchmarks.suite [--no-peer] [NAME ...]
"""

import argparse
import contextlib
import io
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import fktorch as fk
from experiments.benchmarks.scoring import Function

FOLDER = Path(__file__).parent / "suite_cases"
#: The best errors that were found in papers; docs/benchmarks.md gives their sources.
PUBLISHED = {
    "burgers1d-c": 7.97e-14,
    "poisson2d-c": 1.23e-2,
    "poisson2d-cg": 1.43e-2,
    "poisson3d-cg": 9.47e-2,
    "heat2d-ms": None,
    "heat2d-cg": 2.39e-2,
    "heat2d-lt": 9.99e-1,
    "pnd": 4.67e-4,
    "hnd": 1.19e-4,
    "ns2d-c": 1.13e-4,
    "ns2d-cg": 2.10e-2,
    "wave1d-c": 5.15e-5,
    "wave2d-ms": 9.82e-1,
    "gs": 7.99e-2,
    "ks": 5.12e-7,
    "allen-cahn": 9.43e-7,
    "kdv": 2.17e-6,
    "brusselator": None,
}
#: Gray and Scott's u is 1 nearly everywhere, so only v is scored.
_SCORED = {"gs": slice(1, None)}


def load(name: str) -> fk.Problem:
    return fk.load_problem(FOLDER / f"{name}.yaml")


def score(name: str, function: Function) -> float:
    """The relative L2 error of all the unknowns together, over the rows of the case's table."""
    table = torch.from_numpy(np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1))
    problem, columns = load(name), _SCORED.get(name, slice(None))
    inputs = problem.dim + (problem.horizon is not None)
    with torch.no_grad():
        found: Tensor = function(table[:, :inputs]).view(len(table), -1)[:, columns]
    truth = table[:, inputs:][:, columns]
    return float((found - truth).norm() / truth.norm())


def by_fktorch(name: str, seconds: float) -> str:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fk.AccuracyWarning)
    solve, problem = fk.solve, load(name)
    began = time.process_time()  # after the imports
    solution = solve(problem, seconds=seconds)
    spent = time.process_time() - began
    return f"{score(name, solution):.1e} | {solution.summary['estimated_error']:.1e} | {spent:.0f}"


def by_deepxde(name: str, seconds: float) -> str:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        from experiments.benchmarks import deepxde_suite_peer

        torch.set_num_threads(1)
        return f"{score(name, deepxde_suite_peer.run(load(name), seconds)):.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(PUBLISHED))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    solvers = (by_fktorch, by_deepxde)[: 2 - options.no_peer]
    print("| Case | fktorch | Its estimate | Seconds | DeepXDE | Best published |")
    print("|---" * 6 + "|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        runs = {
            name: [pool.submit(solver, name, options.seconds) for solver in solvers]
            for name in options.names
        }
        for name, own in runs.items():
            cells = [run.result() for run in own] + [""] * options.no_peer
            best = f"{PUBLISHED[name]:.1e}" if PUBLISHED[name] else ""
            print(f"| `{name}` | {' | '.join(cells)} | {best} |", flush=True)


if __name__ == "__main__":
    main()
