"""Random manufactured problems with awkward features: is any answer silently wrong?

python -m experiments.benchmarks.gauntlet [--first 7000] [--count 200] [--seconds 10] [--jobs 2]
"""

import argparse
import math
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import torch

import fktorch as fk
from experiments.benchmarks.kinds import Modes, draw


class Outcome(NamedTuple):
    seed: int
    kind: str
    model: str
    error: float
    high: float
    warned: bool
    seconds: float
    #: The share of points whose error covers the miss, and the mean error over the mean miss.
    covered: float = math.nan
    excess: float = math.nan

    @property
    def silently_wrong(self) -> bool:
        return not (self.warned or self.error <= max(1e-6, 3 * self.high))

    @property
    def verdict(self) -> str:
        if self.silently_wrong:
            return "silently wrong"
        return "right" if self.error < 0.01 else "wrong but flagged"


def run(seed: int, seconds: float) -> Outcome:
    """A wrong result is flagged by a warning, or by an interval that says how wrong it is."""
    torch.set_num_threads(1)
    drawn = draw(seed)
    problem, judged = drawn.problem(), _modes if isinstance(drawn, Modes) else _solution
    _, started = fk.solve, time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fk.AccuracyWarning)
        try:
            model, error, high, *points = judged(drawn, problem, seconds)
        except (fk.TrainingError, fk.InputError) as failure:
            return Outcome(seed, str(drawn), str(failure)[:40], math.inf, math.inf, True, 0)
    warned = any(warning.category is fk.AccuracyWarning for warning in caught)
    return Outcome(
        seed, str(drawn), model, error, high, warned, time.perf_counter() - started, *points
    )


def _solution(_: Any, problem: fk.Problem, seconds: float) -> tuple[Any, ...]:
    summary = (solution := fk.solve(problem, seconds=seconds)).summary
    high = summary.get("estimated_error_interval", [0, 0])[1]
    return (
        summary["choices"]["model"].partition(",")[0],
        summary["error"],
        high,
        *_at_points(solution, problem),
    )


def _at_points(solution: fk.Solution, problem: fk.Problem) -> tuple[float, float]:
    scaled = problem.scaled
    points = scaled.frame.to_user(scaled.support.sample(1000, torch.Generator().manual_seed(1)))
    x, t = scaled.frame.split(points)
    misses, errors = (
        (solution(points) - scaled.statement.exact(x, t=t)).abs(),
        solution.error(points),
    )
    return float((misses <= errors).double().mean()), float(errors.mean() / misses.mean())


def _modes(drawn: Modes, problem: fk.Problem, seconds: float) -> tuple[Any, ...]:
    """The eigenvalue that its stated error covers worst. That must cover it with no margin."""
    found = fk.eigen(problem, len(drawn.eigenvalues), seconds=seconds)
    truth = found.errors.new_tensor(drawn.eigenvalues)[: len(found.errors)]
    errors, size = (found.eigenvalues - truth).abs(), float(truth.abs().max()) + 1 / drawn.horizon
    worst = (errors / found.errors).argmax()
    return f"{len(truth)} modes", float(errors[worst]) / size, float(found.errors[worst]) / size / 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=7000, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--jobs", type=int, default=1, help="problems at a time")
    options = parser.parse_args()
    print("| Seed | Problem | Model | Error | At most | Warned | Seconds | Covered | Excess | |")
    print("|---" * 10 + "|")
    seeds, outcomes = range(options.first, options.first + options.count), []
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for found in pool.map(partial(run, seconds=options.seconds), seeds):
            figures = f"{found.error:.1e} | {found.high:.1e} | {found.warned} | {found.seconds:.1f}"
            figures += f" | {found.covered:.2f} | {found.excess:.1f}"
            cells = f"{found.seed} | {found.kind} | {found.model} | {figures} | {found.verdict}"
            print(f"| {cells} |", flush=True)
            outcomes.append(found)
    counts = Counter(found.verdict for found in outcomes)
    print(
        *(f"\n{name}: {counts[name]}" for name in ("right", "wrong but flagged", "silently wrong"))
    )
    covered, excess = torch.tensor([[found.covered, found.excess] for found in outcomes]).T
    print(f"points covered by their errors: {covered.nanmean():.1%}")
    print(f"mean error over mean miss: {excess.log().nanmean().exp():.1f} in the geometric mean")
    print(f"longest run: {max(found.seconds for found in outcomes):.1f} s")
    raise SystemExit(counts["silently wrong"] > 0)


if __name__ == "__main__":
    main()
