"""Whether the errors of what is found from data hold the truth, and what many rows cost.

python -m experiments.benchmarks.inverse [--sets N] [--only NAME ...]
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import fktorch as fk

LINE, SQUARE = fk.Box([0], [1]), fk.Box([0, 0], [1, 1])
PI = math.pi


class Case(NamedTuple):
    """The functions take the two columns of the points: x, and then y or t."""

    domain: fk.Domain
    terms: dict[str, Any]
    u: Callable[..., np.ndarray]
    truth: dict[str, Any]
    readings: int
    noise: float


def _decay(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return sum(np.sin(n * PI * x) * np.exp(-(0.12 * (n * PI) ** 2 + 0.7) * t) for n in (1, 3))


def _bump(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(PI * x) * np.sin(PI * y)


def _swirl(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return x * (1 - x) * y * (1 - y) * np.exp(2 * x)


def _swirl_source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.exp(2 * x) * ((4 * x * x + 4 * x - 2) * y * (1 - y) + 2 * x * (1 - x))


CASES = {
    "decay": Case(
        LINE,
        {"diffusion": "D", "absorption": "c", "boundary": 0, "guess": {"D": 0.3, "c": 0.1}}
        | {"time": {"horizon": 1, "initial": "sin(pi*x) + sin(3*pi*x)"}},
        _decay,
        {"D": 0.12, "c": 0.7},
        200,
        1e-3,
    ),
    "string": Case(
        LINE,
        {"equations": {"u": "dt(dt(u)) = c^2*dx(dx(u))"}, "boundary": 0}
        | {"time": {"horizon": 1, "initial": {"u": "sin(pi*x)", "dt(u)": 0}}},
        lambda x, t: np.sin(PI * x) * np.cos(1.3 * PI * t),
        {"c": 1.3},
        12,
        2e-2,
    ),
    "conductivity": Case(
        SQUARE,
        {"definitions": {"truth": "1/(1 + x^2 + y^2 + (x - 1)^2 + (y - 1)^2)"}, "boundary": 0}
        | {"equations": {"u": "div(k*grad(u)) = div(truth*grad(sin(pi*x)*sin(pi*y)))"}},
        _bump,
        {"k": lambda x, y: 1 / (1 + x**2 + y**2 + (x - 1) ** 2 + (y - 1) ** 2)},
        1000,
        1e-2,
    ),
    "source": Case(SQUARE, {"source": "f", "boundary": 0}, _swirl, {"f": _swirl_source}, 300, 1e-3),
}


def problem_of(case: Case, seed: int, count: int | None = None) -> fk.Problem:
    generator = np.random.default_rng(seed)
    points = generator.random((count or case.readings, 2))
    values = case.u(*points.T) + case.noise * generator.normal(size=len(points))
    kinds = {name: "field" if callable(own) else "constant" for name, own in case.truth.items()}
    return fk.Problem(case.domain, unknowns=kinds, data=(points, values), **case.terms)


def coverage(name: str, sets: int) -> None:
    case, points = CASES[name], np.random.default_rng(0).random((400, 2))
    rows, warned, start = {unknown: [] for unknown in case.truth}, 0, time.perf_counter()
    for seed in range(1, sets + 1):
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = fk.solve(problem_of(case, seed))
        warned += any(each.category is fk.AccuracyWarning for each in caught)
        for unknown, truth in case.truth.items():
            own, exact = solution[unknown], truth(*points.T) if callable(truth) else truth
            misses, errors = np.abs(own(points).numpy() - exact), own.error(points).numpy()
            size = np.mean(np.square(exact))
            rows[unknown].append(
                [np.mean(misses <= errors), *(np.mean(v**2) / size for v in (misses, errors))]
            )
    seconds = (time.perf_counter() - start) / sets
    for unknown, own in rows.items():
        covered, *squares = np.mean(own, 0)
        miss, error = np.sqrt(squares)
        figures = f"{covered:.1%} | {miss:.1e} | {error:.1e} | {warned} | {seconds:.1f}"
        print(
            f"| {name} | {unknown} | {figures} |",
            flush=True,
        )


def scaling() -> None:
    """From reading the file to a solution within 1e-4."""

    def table(rows: int, path: Path, scattered: bool) -> Callable[[], fk.Problem]:
        axis = np.linspace(0, 1, round(rows**0.5))
        x, y = (each.ravel() for each in np.meshgrid(axis, axis))
        x, y = np.random.default_rng(0).random((2, rows)) if scattered else (x, y)
        np.savetxt(path, np.c_[x, y, (1 + x) * (2 + y)], "%.10g", ",", header="x,y,k")
        terms = {"conductivity": "k(x, y)", "boundary": "log(1 + x) + log(2 + y)"}
        return lambda: fk.Problem(SQUARE, tables={"k": path}, **terms)

    def readings(rows: int, path: Path, name: str) -> Callable[[], fk.Problem]:
        case, found = CASES[name], problem_of(CASES[name], 0, rows).inference.readings
        header = "x,t,u" if "time" in case.terms else "x,y,u"
        np.savetxt(path, torch.cat([found.points, found.values], 1), "%.10g", ",", header=header)
        kinds = {n: "field" if callable(own) else "constant" for n, own in case.truth.items()}
        return lambda: fk.Problem(case.domain, unknowns=kinds, data=path, **case.terms)

    kinds = {
        "A table on a grid": (10**6, table, False),
        "A scattered table": (10**6, table, True),
        "Readings for two constants": (10**5, readings, "decay"),
        "Readings for a field": (10**5, readings, "conductivity"),
    }
    print("| Input | Rows | Seconds for a tenth | For all | Ratio |\n|---|---|---|---|---|")
    for label, (rows, write, option) in kinds.items():
        laps = []
        for count in (rows // 10, rows):
            with tempfile.TemporaryDirectory() as folder:
                make, start = write(count, Path(folder) / "rows.csv", option), time.perf_counter()
                fk.solve(make(), tol=1e-4 if write is table else None)
                laps.append(time.perf_counter() - start)
        print(
            f"| {label} | {rows:,} | {laps[0]:.1f} | {laps[1]:.1f} | {laps[1] / laps[0]:.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument(
        "--only", nargs="+", choices=[*CASES, "scaling"], default=[*CASES, "scaling"]
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    fk.solve(problem_of(CASES["string"], 0))  # so that no import is timed
    print("| Case | Unknown | Covered | Miss | Stated | Warnings | Seconds |\n" + "|---" * 7 + "|")
    for name in (name for name in options.only if name in CASES):
        coverage(name, options.sets)
    if "scaling" in options.only:
        scaling()


if __name__ == "__main__":
    main()
