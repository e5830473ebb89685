"""Error against CPU seconds: fktorch with its defaults, beside DeepXDE, FastLSQ and scikit-fem.

    python -m experiments.benchmarks.accuracy

Every run has its own process and one thread, and is appended to accuracy.jsonl as it ends; runs
that are already there are skipped. fktorch's budget is on the wall clock, so use an idle machine.
The peers come with the `bench` extra.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import fktorch as fk
from experiments.benchmarks import accuracy_report, deepxde_peer, fastlsq_peer, fem_peer
from experiments.benchmarks.scoring import PROBLEMS, Scorer, load

SOLVERS = tuple(accuracy_report.LABELS)
#: The default is a linear fit on these, so the network gets a row of its own.
MLP_PROBLEMS = ("disk-poisson", "laplace-10d", "poisson-50d")
#: A point of fktorch's curve counts its last error estimate too, so each is a run of its own.
SHORTER = (1 / 16, 1 / 4)
#: The finite-element ladder ends with the first solve that takes this share of the time.
LADDER_SHARE = 1 / 40
#: Loaded before any clock starts, with what the solvers would import on first use.
IMPORTS = [
    "experiments.benchmarks.deepxde_peer",
    "experiments.benchmarks.fem_peer",
    "experiments.benchmarks.accuracy_report",
    "fktorch.training.solve",
    "pytorch_optimizer",
    "torch._dynamo",
]


class Run(NamedTuple):
    problem: str
    solver: str
    budget: float
    seed: int


def plan(problem: str, seconds: float, seeds: int, extra_seeds: int) -> list[Run]:
    """The runs on one problem."""
    counts = {"fktorch": seeds}
    if problem in MLP_PROBLEMS:
        counts["fktorch-mlp"] = extra_seeds
    runs = [Run(problem, solver, share * seconds, 0) for solver in counts for share in SHORTER]
    if problem in deepxde_peer.TUNED | deepxde_peer.BORROWED:
        counts["deepxde"] = extra_seeds
    if problem in fastlsq_peer.PROBLEMS:
        counts["fastlsq"] = extra_seeds
    if problem in fem_peer.SHAPES:
        counts["fem-uniform"] = 1
        counts["fem-graded"] = 1 if fem_peer.SHAPES[problem].singular else 0
    return runs + [
        Run(problem, solver, seconds, seed) for solver in counts for seed in range(counts[solver])
    ]


def measure(run: Run) -> dict[str, Any]:
    """A run's record. Its `curve` lists CPU seconds and scores, and ends with the result."""
    problem, score = load(run.problem), Scorer(run.problem)
    record = {**run._asdict(), "best_constant": score.best_constant()}
    if run.solver == "deepxde":
        with contextlib.redirect_stdout(io.StringIO()):
            curve = deepxde_peer.run(run.problem, problem, run.budget, run.seed, score)
        record["recipe_of"] = deepxde_peer.BORROWED.get(run.problem)
    elif run.solver == "fastlsq":
        curve = fastlsq_peer.run(problem, run.budget, run.seed, score)
    elif run.solver.startswith("fem"):
        graded = run.solver == "fem-graded"
        curve = fem_peer.run(run.problem, problem, LADDER_SHARE * run.budget, graded, score)
    else:
        warnings.simplefilter("ignore", fk.AccuracyWarning)  # Short runs are poor on purpose.
        model = "mlp" if run.solver == "fktorch-mlp" else None
        cpu, wall = time.process_time(), time.perf_counter()
        solution = fk.solve(problem, model=model, seconds=run.budget, seed=run.seed)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        curve = [{"cpu_seconds": cpu, **score(solution)}]
        kept = ("steps", "seconds", "estimated_error", "estimate_seconds", "choices")
        record |= {key: solution.summary.get(key) for key in kept}
        record |= {"wall_seconds": wall, "model": type(solution.model).__name__}
    return record | {"curve": curve}


def measure_all(runs: list[Run], jobs: int, path: Path) -> int:
    """Append each run's record to `path` as it ends, and count the runs that failed."""
    for library in ("OMP", "MKL", "OPENBLAS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(IMPORTS)
    pool, failed = ProcessPoolExecutor(jobs, context, max_tasks_per_child=1), 0
    try:
        pending = {pool.submit(measure, run): run for run in runs}
        for number, future in enumerate(as_completed(pending), 1):
            if error := future.exception():
                failed, outcome = failed + 1, f"FAILED: {error!r}"
            else:
                record = future.result()
                with path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(record) + "\n")
                outcome = "{error:.1e} in {cpu_seconds:.2f} s".format(**record["curve"][-1])
            print(f"{number}/{len(runs)} {pending[future]}: {outcome}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    return failed


def read(path: Path) -> dict[Run, dict[str, Any]]:
    """The latest record of each run."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return {Run(*(record[key] for key in Run._fields)): record for record in map(json.loads, lines)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seconds", type=float, default=60.0, help="the time that each run is given")
    add("--seeds", type=int, default=3)
    add("--extra-seeds", type=int, default=1, help="for the MLP rows and the peers")
    add("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="run only these")
    add("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS, help="run only these, or none")
    add("--redo", action="store_true", help="first drop their records")
    add("--jobs", type=int, default=1, help="runs at a time")
    add("--out", type=Path, default=Path("runs/accuracy"))
    options = parser.parse_args(arguments)
    if not min(options.seconds, options.seeds, options.extra_seeds, options.jobs) > 0:
        parser.error("--seconds, --seeds, --extra-seeds and --jobs must be positive")

    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "accuracy.jsonl"
    runs = [
        run
        for problem in PROBLEMS
        for run in plan(problem, options.seconds, options.seeds, options.extra_seeds)
    ]

    def chosen(run: Run) -> bool:
        return run.problem in options.problems and run.solver in options.solvers

    if options.redo:
        kept = [json.dumps(record) + "\n" for run, record in read(path).items() if not chosen(run)]
        path.write_text("".join(kept), encoding="utf-8")
    done = read(path)
    failed = measure_all([r for r in runs if chosen(r) and r not in done], options.jobs, path)

    done = read(path)
    if records := [done[run] for run in runs if run in done]:
        table = accuracy_report.table(records, options.seconds)
        (options.out / "accuracy.md").write_text(table, encoding="utf-8")
        accuracy_report.draw(records, options.out / "accuracy.png")
        print(table)
    if failed:
        sys.exit(f"{failed} runs failed, and are missing from the table")


if __name__ == "__main__":
    main()
