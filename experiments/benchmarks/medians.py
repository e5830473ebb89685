"""Median errors over seeds of fktorch's default runs, beside those of a stored baseline.

    python -m experiments.benchmarks.medians [NAME_OR_GROUP ...] [--out FILE] [--against FILE]

Every run has its own process and one thread, and is added to the out file as it ends; runs that are
already there are skipped. Time limits are on the wall clock, so use an idle machine. Where a case
has several points or eigenvalues, its error is the largest.
"""

import argparse
import json
import math
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

import fktorch as fk
from experiments.benchmarks import closed_forms, equilibria, families, references, scoring, solids

Record = dict[str, Any]
#: A problem, and the function from its solution to the error.
Task = tuple[fk.Problem, Callable[[fk.Solution], float]]

#: The default is a linear fit on these, so the network gets a case of its own.
MLP_PROBLEMS = ("disk-poisson", "laplace-10d", "poisson-50d")
#: NGSolve's last rung for each quantity of `solids.CASES`. Each is itself off by up to about 2e-4
#: of the rise, and the torus's by 2e-3.
SOLIDS = {"heat-sink": 57.25197, "chip": 44.57935, "cube-capacitance": 8.303929, "torus": 7.492097}
#: Loaded once for all the workers. Any that is missing is passed over.
IMPORTS = ["torch._dynamo", "lightning.pytorch", "pytorch_optimizer", "scipy.special"]


class Case(NamedTuple):
    group: str
    #: From the time limit and the seed to the figures of a run.
    run: Callable[[float | None, int], Record]
    #: The time limit; `None` leaves it to fktorch.
    seconds: float | None = None


class Run(NamedTuple):
    case: str
    limit: float | None
    seed: int


def from_file(name: str) -> fk.Problem:
    return fk.load_problem(references.PROBLEMS / f"{name}.yaml")


def largest_gap(points: list, values: list[float], solution: fk.Solution) -> float:
    found = solution(points)
    return (found / found.new_tensor(values) - 1).abs().max().item()


def accuracy(name: str) -> Task:
    return scoring.load(name), lambda solution: scoring.Scorer(name)(solution)["error"]


def solid(name: str) -> Task:
    """The error of one quantity, relative to its rise above ambient."""
    ambient, row = solids.CASES[name]

    def score(solution: fk.Solution) -> float:
        return abs(float(solution.measure()[row].value) - SOLIDS[name]) / (SOLIDS[name] - ambient)

    return from_file(name), score


def reference(name: str) -> Task:
    points, values, _ = references.CASES[name]
    return from_file(name), partial(largest_gap, points, values)


def calls(barrier: float) -> Task:
    exact = closed_forms.down_and_out if barrier else closed_forms.call
    score = partial(families.call_error, exact=exact, generator=torch.Generator().manual_seed(0))
    return families.call_problem(barrier), score


def fins() -> Task:
    return from_file("fin"), partial(families.fin_error, generator=torch.Generator().manual_seed(0))


def option(build: Callable[..., families.AtPoint], *arguments: Any) -> Task:
    problem, point, value = build(*arguments)
    return problem, partial(largest_gap, [point], [value])


def equilibrium(name: str) -> Task:
    problem = fk.Problem(**{"domain": equilibria.SQUARE} | equilibria.manufactured()[name])
    return problem, lambda solution: solution.summary["error"]


def muller_brown() -> Task:
    """Scored by its own estimate, since the finite elements are less accurate than that."""
    return from_file("muller-brown"), lambda solution: solution.summary["estimated_error"]


def describe(solution: fk.Solution) -> Record:
    kept = {key: solution.summary.get(key) for key in ("estimated_error", "steps")}
    return kept | {"model": repr(solution.model)}


def solve(build: Callable[[], Task], model: str | None, seconds: float | None, seed: int) -> Record:
    problem, score = build()
    train = fk.solve  # The first use imports it, which is not to be timed.
    started = time.perf_counter()
    solution = train(problem, model=model, seconds=seconds, seed=seed)
    wall = time.perf_counter() - started
    return {"error": score(solution), "wall_seconds": wall} | describe(solution)


def modes(name: str, seconds: float | None, seed: int) -> Record:
    given, values = equilibria.spectra()[name]
    problem, eigen = fk.Problem(**{"boundary": 0} | given), fk.eigen
    started = time.perf_counter()
    found = eigen(problem, len(values), seconds=seconds, seed=seed)
    wall = time.perf_counter() - started
    truth = found.errors.new_tensor(values)
    record = {"error": (found.eigenvalues / truth - 1).abs().max().item(), "wall_seconds": wall}
    stated = (found.errors / truth).max().item()
    return record | describe(found.modes[0]) | {"estimated_error": stated}


def all_cases() -> dict[str, Case]:
    def solved(
        build: Callable[..., Task], *arguments: Any, model: str | None = None
    ) -> Callable[[float | None, int], Record]:
        return partial(solve, partial(build, *arguments), model)

    def slug(name: str) -> str:
        return name.lower().replace(",", "").replace("-d", "d").replace(" ", "-")

    cases = {name: Case("accuracy", solved(accuracy, name), 60) for name in scoring.PROBLEMS}
    for name in MLP_PROBLEMS:
        cases[f"{name}-mlp"] = Case("accuracy", solved(accuracy, name, model="mlp"), 60)
    for name in SOLIDS:
        cases[f"{name}-3s"] = Case("solids", solved(solid, name), 3)
        cases[name] = Case("solids", solved(solid, name))
    for name in references.CASES:
        cases[name] = Case("references", solved(reference, name), 60)
    cases |= {
        "barrier-calls": Case("families", solved(calls, 90)),
        "plain-calls": Case("families", solved(calls, 0)),
        "fins": Case("families", solved(fins)),
        "american-put": Case("families", solved(option, families.put_case)),
        "american-7": Case("families", solved(option, families.geometric_case, 7)),
        "american-20": Case("families", solved(option, families.geometric_case, 20)),
        "heston": Case("families", solved(option, families.heston_case, *families.HESTON[0])),
    }
    for name in equilibria.manufactured():
        # The periodic square, as against the solid ring.
        cases[slug(name).replace("torus", "flat-torus")] = Case(
            "equilibria", solved(equilibrium, name)
        )
    cases["muller-brown"] = Case("equilibria", solved(muller_brown))
    for name in equilibria.spectra():
        cases[f"eigen-{slug(name)}"] = Case("modes", partial(modes, name))
    return cases


CASES = all_cases()


def measure(run: Run) -> Record:
    torch.set_num_threads(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fk.AccuracyWarning)
        figures = CASES[run.case].run(run.limit, run.seed)
    doubts = [str(each.message) for each in caught if issubclass(each.category, fk.AccuracyWarning)]
    return run._asdict() | figures | {"warnings": doubts}


def measure_all(runs: list[Run], jobs: int) -> Iterator[tuple[Run, Record | BaseException]]:
    """Each run as it ends, with its record or what it raised."""
    for library in ("OMP", "MKL", "OPENBLAS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(IMPORTS)
    pool = ProcessPoolExecutor(jobs, context, max_tasks_per_child=1)
    try:
        pending = {pool.submit(measure, run): run for run in runs}
        for future in as_completed(pending):
            yield pending[future], future.exception() or future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def read(path: Path) -> dict[Run, Record]:
    records = json.loads(path.read_text(encoding="utf-8"))
    return {Run(*(record[key] for key in Run._fields)): record for record in records}


def write(path: Path, records: dict[Run, Record]) -> None:
    """Atomically, so that the file can be read while runs go on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.part")
    lines = ",\n".join(json.dumps(record) for record in records.values())
    draft.write_text(f"[\n{lines}\n]\n", encoding="utf-8")
    draft.replace(path)


def select(records: dict[Run, Record], case: str, limit: float | None) -> list[Record]:
    return [record for run, record in records.items() if (run.case, run.limit) == (case, limit)]


def median(records: list[Record], key: str) -> float | None:
    """A NaN counts as the worst."""
    values = [record[key] for record in records if record[key] is not None]
    values = [math.inf if math.isnan(value) else value for value in values]
    return statistics.median(values) if values else None


def shown(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def figures(records: list[Record], baseline: list[Record] | None) -> dict[str, str]:
    """The medians of `records` by their headings, and how they compare with any baseline."""
    error = median(records, "error")
    cells = {
        "Error": shown(error, ".1e"),
        "Estimated": shown(median(records, "estimated_error"), ".1e"),
        "Seconds": shown(median(records, "wall_seconds"), ".1f"),
        "Steps": shown(median(records, "steps"), ".0f"),
    }
    if baseline is not None:
        before = median(baseline, "error")
        cells["Baseline"] = shown(before, ".1e")
        cells["Ratio"] = shown(error / before if before and error is not None else None, ".2g")
        cells["Baseline seconds"] = shown(median(baseline, "wall_seconds"), ".1f")
    return cells


def table(
    limits: dict[str, float | None], done: dict[Run, Record], baseline: dict[Run, Record] | None
) -> str:
    headings = ["Case", "Group", "Limit", "Runs", *figures([], None if baseline is None else [])]
    rows = [headings, ["---"] * len(headings)]
    for name, limit in limits.items():
        records = select(done, name, limit)
        cells = figures(records, None if baseline is None else select(baseline, name, limit))
        start = [f"`{name}`", CASES[name].group, shown(limit, "g"), str(len(records))]
        rows.append([*start, *cells.values()])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    groups: dict[str, list[str]] = {}
    for name, case in CASES.items():
        groups.setdefault(case.group, []).append(name)
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{group}: {' '.join(names)}" for group, names in groups.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME_OR_GROUP", help="run only these")
    add("--seeds", type=int, default=3)
    add("--jobs", type=int, default=2, help="runs at a time")
    add("--seconds", type=float, help="a time limit in place of each case's own")
    add("--out", type=Path, help="a JSON file that keeps the runs")
    add("--against", type=Path, help="an earlier out file; runs with the same limit are compared")
    options = parser.parse_args(arguments)
    unknown = [name for name in options.names if name not in CASES and name not in groups]
    if unknown:
        parser.error(f"no such case or group: {', '.join(unknown)}; --help lists them")
    if min(options.seeds, options.jobs, 1 if options.seconds is None else options.seconds) <= 0:
        parser.error("--seeds, --jobs and --seconds must be positive")
    if options.against and not options.against.is_file():
        parser.error(f"no such file: {options.against}")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    limits = {
        name: options.seconds or case.seconds
        for name, case in CASES.items()
        if not options.names or name in options.names or case.group in options.names
    }
    done = read(options.out) if options.out and options.out.exists() else {}
    baseline = read(options.against) if options.against else None
    runs = [Run(name, limits[name], seed) for seed in range(options.seeds) for name in limits]
    runs = [run for run in runs if run not in done]

    failed = 0
    for number, (run, outcome) in enumerate(measure_all(runs, options.jobs), 1):
        if isinstance(outcome, BaseException):
            failed += 1
            line = f"FAILED: {outcome!r}"
        else:
            done[run] = outcome
            if options.out:
                write(options.out, done)
            before = None if baseline is None else select(baseline, run.case, run.limit)
            cells = figures([outcome], before)
            line = ", ".join(f"{heading.lower()} {cell}" for heading, cell in cells.items())
            line += ", " + " ".join(outcome["model"].split())[:80]
        print(f"{number}/{len(runs)} {run.case}, seed {run.seed}: {line}", flush=True)

    print("\n" + table(limits, done, baseline))
    if failed:
        sys.exit(f"{failed} runs failed, and are missing from the table")


if __name__ == "__main__":
    main()
