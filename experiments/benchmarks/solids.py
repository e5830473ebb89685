"""3-D parts beside NGSolve: `python -m experiments.benchmarks.solids [--race | --faces]`."""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import fktorch as fk
from experiments.benchmarks.references import PROBLEMS
from experiments.geometry.make import torus
from fktorch.randomness import make_generator

#: For each problem, the value from which its rise is counted, and a row of `measure`.
CASES = {
    "heat-sink": (25.0, "mean[base]"),
    "chip": (40.0, "mean"),
    "cube-capacitance": (0.0, "flux[cube]"),
    "torus": (0.0, "integral"),
}
#: NGSolve's ladder of meshes or orders. The last rung is the reference.
LEVELS = 4
AIM = 1e-3


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process of its own, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def train(problem: fk.Problem, **limits: float) -> tuple[fk.Solution, float, int]:
    """The solution, its CPU seconds without those of imports, and the peak in MB."""
    torch.set_num_threads(1)
    solve, started = fk.solve, time.process_time()
    solution = solve(problem, **limits)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return solution, time.process_time() - started, peak


def ours(name: str, points: np.ndarray, limits: dict[str, float]) -> tuple[Any, ...]:
    solution, seconds, peak = train(fk.load_problem(PROBLEMS / f"{name}.yaml"), **limits)
    values = solution(points).numpy()
    estimate = solution.summary["estimated_error"] * np.linalg.norm(values)
    return values, solution.measure()[CASES[name][1]], estimate, seconds, peak


def peer(name: str, level: int, points: np.ndarray) -> Any:
    from experiments.benchmarks import ngsolve_peer

    return tuple(ngsolve_peer.solve(name, level, points))


def points_of(name: str) -> np.ndarray:
    support = fk.load_problem(PROBLEMS / f"{name}.yaml").scaled.support
    return support.user(support.sample(2000, make_generator(1)))[0].numpy()


def after(name: str, points: np.ndarray, steps: int, seed: int) -> tuple[np.ndarray, float]:
    """The values after so many stages, and the CPU seconds from the file on."""
    started = time.process_time()
    problem = fk.load_problem(PROBLEMS / f"{name}.yaml")
    reading = time.process_time() - started
    solution, seconds, _ = train(problem, steps=steps, seed=seed)
    return solution(points).numpy(), reading + seconds


def race(name: str) -> None:
    """The median seconds to `AIM`: at the first rung within it, and interpolated between two."""
    points = points_of(name)
    truth = apart(peer, name, LEVELS - 1, points)[0]

    def climb(run: Callable[[int, int], tuple[Any, ...]], rung: int) -> tuple[float, float]:
        errors, times = [], []
        while not errors or errors[-1] > AIM:
            runs = [run(rung + len(errors), seed) for seed in range(3)]
            gaps = (np.linalg.norm(values - truth) for values, *_ in runs)
            errors.append(statistics.median(gaps) / np.linalg.norm(truth - CASES[name][0]))
            times.append(statistics.median(each[-1] for each in runs))
        return times[-1], np.exp(np.interp(-np.log(AIM), -np.log(errors), np.log(times)))

    own = climb(lambda steps, seed: apart(after, name, points, steps, seed), 4)
    other = climb(lambda level, _: apart(peer, name, level, points), 0)
    cells = (f"{a:.1f} | {b:.1f} | {a / b:.1f}" for a, b in zip(own, other, strict=True))
    print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def compare(name: str) -> None:
    points, (ambient, row) = points_of(name), CASES[name]
    *rungs, (truth, best, unknowns, _) = (apart(peer, name, n, points) for n in range(LEVELS))
    rise = np.linalg.norm(truth - ambient)
    for limits in ({"seconds": 3.0}, {}):
        values, found, estimate, seconds, peak = apart(ours, name, points, limits)
        print(
            f"| `{name}` | fktorch, {'3 s' if limits else 'default'} | {seconds:.1f} "
            f"| {np.linalg.norm(values - truth) / rise:.1e} | {estimate / rise:.1e} "
            f"| `{row}` {found.value:.7g} ± {found.error:.1e} | {peak} MB |"
        )
    for values, quantity, count, seconds in rungs:
        print(
            f"| | NGSolve | {seconds:.1f} | {np.linalg.norm(values - truth) / rise:.1e} | "
            f"| {quantity:.7g} | {count:,} unknowns |"
        )
    print(f"| | Reference | | | | {best:.7g} | {unknowns:,} unknowns |", flush=True)


def ring(faces: int) -> tuple[int, float, float, int]:
    """Torsion in a torus of about so many faces, until `--tol 1e-2` is met."""
    across = round((faces / 5) ** 0.5)
    rows = [line.split() for line in torus(round(2.5 * across), across).splitlines()]
    vertices, corners = (np.array([r[1:] for r in rows if r[0] == k], float) for k in "vf")
    started = time.process_time()
    problem = fk.Problem(fk.Mesh(vertices, corners - 1), -1, 0)
    setup = time.process_time() - started
    solution, seconds, peak = train(problem, tol=1e-2, update="energy")
    return len(corners), setup + seconds, solution.summary["estimated_error"], peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--faces", action="store_true", help="time ever finer meshes instead")
    parser.add_argument("--race", action="store_true", help=f"time the way to {AIM:g} instead")
    options = parser.parse_args()
    if options.race:
        print("| Problem | fktorch | NGSolve | Ratio | Interpolated: fktorch | NGSolve | Ratio |")
        print("|---" * 7 + "|")
        for case in options.only:
            if case != "torus":  # Its reference is not that good.
                race(case)
    elif options.faces:
        print("| Faces | CPU s | Estimated error | Peak MB |\n|---|---|---|---|")
        for count in (1_000, 10_000, 100_000, 1_000_000):
            print("| {:,} | {:.1f} | {:.1e} | {} |".format(*apart(ring, count)), flush=True)
    else:
        print(
            "| Problem | Solver | CPU s | Error | Estimated | Quantity | Size |\n"
            + "|---" * 7
            + "|"
        )
        for case in options.only:
            compare(case)
