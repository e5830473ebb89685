"""Problems in time, beside SciPy's method of lines; and the cost of a longer horizon.

python -m experiments.benchmarks.marching [--seconds 30] [NAME ...]
python -m experiments.benchmarks.marching --horizon
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.integrate import solve_ivp

import fktorch as fk
from experiments.benchmarks import scoring

DAY, DEPTH = 86400, (5e-7 * 86400 / np.pi) ** 0.5
#: The errors for which each solver's time is given, and the moments at which they are measured.
GOALS, MOMENTS = (1e-2, 1e-4, 1e-6), (np.arange(40) + 0.618) / 40

Rate = Callable[[float, ndarray], ndarray]


class Case(NamedTuple):
    problem: fk.Problem
    #: From positions [N, d] and times [N].
    exact: Callable[[ndarray, ndarray], ndarray]
    #: From the centres [n] of a grid's cells along an axis to du/dt, by central differences.
    lines: Callable[[ndarray], Rate]
    #: What u's errors are measured from.
    level: float = 0.0


def _walled(u: ndarray, left: float = 0.0, right: float = 0.0) -> ndarray:
    """With a mirrored cell beyond each end of the last axis, for walls at these values."""
    return np.concatenate([2 * left - u[..., :1], u, 2 * right - u[..., -1:]], -1)


def burgers() -> Case:
    def lines(x: ndarray) -> Rate:
        def rate(_: float, u: ndarray) -> ndarray:
            u, h = _walled(u), x[1] - x[0]
            return 0.01 / np.pi * np.diff(u, 2) / h**2 - (u[2:] ** 2 - u[:-2] ** 2) / (4 * h)

        return rate

    def exact(x: ndarray, t: ndarray) -> ndarray:
        return scoring.cole_hopf(torch.from_numpy(x), torch.from_numpy(t)).numpy()

    return Case(scoring.load("burgers"), exact, lines)


def mound() -> Case:
    """Barenblatt's solution of the porous medium equation."""

    def exact(x: ndarray, t: ndarray) -> ndarray:
        width = (1 + 6 * t) ** (1 / 3)
        return np.maximum(1 - (x[:, 0] / width) ** 2, 0) / width

    def lines(x: ndarray) -> Rate:
        return lambda _, u: np.diff(_walled(u * abs(u) / 2), 2) / (x[1] - x[0]) ** 2

    start = {"horizon": 2, "initial": "max(1 - x^2, 0)"}
    return Case(fk.Problem(fk.Box([-3], [3]), 0, 0, conductivity="u", time=start), exact, lines)


def cycles(days: int = 100) -> Case:
    """The damped wave in soil under a daily cycle."""

    def exact(x: ndarray, t: ndarray) -> ndarray:
        return 283 + 8 * np.exp(-x[:, 0] / DEPTH) * np.sin(2 * np.pi * t / DAY - x[:, 0] / DEPTH)

    def lines(x: ndarray) -> Rate:
        def rate(t: float, u: ndarray) -> ndarray:
            surface = 283 + 8 * np.sin(2 * np.pi * t / DAY)
            return 5e-7 * np.diff(_walled(u, surface, 283), 2) / (x[1] - x[0]) ** 2

        return rate

    walls = [{"where": "x == 0", "value": f"283 + 8*sin(2*pi*t/{DAY})"}, {"value": 283}]
    start = {"horizon": days * DAY, "initial": f"283 - 8*exp(-x/{DEPTH})*sin(x/{DEPTH})"}
    problem = fk.Problem(fk.Box([0], [3]), 0, walls, diffusion=5e-7, time=start)
    return Case(problem, exact, lines, 283)


def swirl() -> Case:
    """A Gaussian that spreads as it goes once round."""

    def exact(x: ndarray, t: ndarray) -> ndarray:
        centre = 0.4 * np.stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)], 1)
        spread = 0.01 + 0.004 * t
        return 0.01 / spread * np.exp(-((x - centre) ** 2).sum(1) / spread)

    def lines(x: ndarray) -> Rate:
        def along(u: ndarray, speed: ndarray) -> ndarray:
            u, h = _walled(u), x[1] - x[0]
            return 0.001 * np.diff(u, 2) / h**2 + speed[:, None] * (u[:, 2:] - u[:, :-2]) / (2 * h)

        def rate(_: float, u: ndarray) -> ndarray:
            u = u.reshape(len(x), -1)
            return (along(u, -2 * np.pi * x) + along(u.T, 2 * np.pi * x).T).ravel()

        return rate

    terms = {"diffusion": 0.001, "drift": ["2*pi*y", "-2*pi*x"]}
    start = {"horizon": 1, "initial": "exp(-((x - 0.4)^2 + y^2) / 0.01)"}
    return Case(fk.Problem(fk.Box(-1, 1, dim=2), 0, 0, time=start, **terms), exact, lines)


CASES = {"burgers": burgers, "mound": mound, "cycles": cycles, "swirl": swirl}


def _grid(case: Case, count: int) -> tuple[ndarray, ndarray]:
    """The centres [n] along an axis, and all of them [N, d]."""
    low, high = float(case.problem.domain.low[0]), float(case.problem.domain.high[0])
    x = low + (high - low) * (np.arange(count) + 0.5) / count
    return x, np.stack(np.meshgrid(*[x] * case.problem.dim, indexing="ij"), -1).reshape(
        -1, case.problem.dim
    )


def _error(case: Case, x: ndarray, found: ndarray) -> float:
    """Relative L2, from values [T, N] at the `MOMENTS`."""
    truth = np.stack([case.exact(x, np.full(len(x), t * case.problem.horizon)) for t in MOMENTS])
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth - case.level))


def by_lines(case: Case, seconds: float) -> list[tuple[float, float]]:
    """The seconds and the error on ever finer grids: by LSODA on a line, and explicitly in 2-D."""
    found, count, horizon = [], 50, case.problem.horizon
    while not found or found[-1][0] < seconds / 3:
        axis, x = _grid(case, count)
        options = {"method": "LSODA", "lband": 1, "uband": 1} if x.shape[1] == 1 else {}
        start, tolerance, began = case.exact(x, 0 * x[:, 0]), 0.1 / count**2, time.process_time()
        options |= {"t_eval": MOMENTS * horizon, "atol": tolerance, "rtol": 1e-12}
        values = solve_ivp(case.lines(axis), (0, horizon), start, **options).y
        spent, rows = time.process_time() - began, slice(None, None, len(x) // 2000 + 1)
        found.append((spent, _error(case, x[rows], values[rows].T)))
        count *= 2
    return [pair for pair in found if pair[0] <= seconds]


def _error_of(case: Case, solution: fk.Solution) -> float:
    x = _grid(case, 1999 if case.problem.dim == 1 else 61)[1]
    points = [np.column_stack([x, np.full(len(x), t * case.problem.horizon)]) for t in MOMENTS]
    return _error(case, x, solution(np.stack(points)).numpy())


def by_fktorch(case: Case, seconds: float) -> list[tuple[float, float]]:
    """The same for runs that end after each stage of a timed one."""
    whole = fk.solve(case.problem, seconds=seconds)
    found = [(whole.summary["seconds"], _error_of(case, whole))]
    for stage in whole.summary["stages"]:
        early = fk.solve(case.problem, steps=stage["step"])
        found.append((early.summary["seconds"], _error_of(case, early)))
        if found[-1][1] < min(GOALS) or found[-1][0] > seconds / 3:
            break
    return found


def compare(names: list[str], seconds: float) -> None:
    print("| Problem | Solver |", " | ".join(f"To {goal:.0e}" for goal in GOALS), "| Best error |")
    print("|---" * (3 + len(GOALS)) + "|")
    for name in names:
        for solver, run in (("fktorch", by_fktorch), ("SciPy", by_lines)):
            found = run(CASES[name](), seconds)
            times = (min((s for s, error in found if error < goal), default=None) for goal in GOALS)
            cells = " | ".join("–" if each is None else f"{each:.2g} s" for each in times)
            print(f"| `{name}` | {solver} | {cells} | {min(e for _, e in found):.1e} |", flush=True)


def longer(goal: float = 1e-7) -> None:
    """What `cycles` takes for one error over two horizons, between the marches on either side."""
    print("| Days | Seconds | Numbers in the model |\n|---|---|---|")
    for days in (40, 400):
        case, rows = cycles(days), []
        for stage in fk.solve(case.problem, tol=goal / 100, method="galerkin").summary["stages"]:
            solution = fk.solve(case.problem, steps=stage["step"], method="galerkin")
            tables = (slab.model.history for slab in solution.model.values)
            size = sum(each.amplitudes.numel() + each.modes.numel() for each in tables)
            rows.append([_error_of(case, solution), solution.summary["seconds"], size])
            if rows[-1][0] < goal:
                break
        errors, *costs = np.log(rows[:-3:-1]).T
        seconds, size = (np.exp(np.interp(np.log(goal), errors, each)) for each in costs)
        print(f"| {days} | {seconds:.1f} | {size:,.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(CASES))
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--horizon", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fk.AccuracyWarning)
    longer() if options.horizon else compare(options.names, options.seconds)


if __name__ == "__main__":
    main()
