"""`eigen`: the lowest eigenvalues of a problem's operator, and their modes."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count, check_positive, counted, warn
from fktorch.models.concerns import concern
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.eigenproblem import check_eigenproblem, eigenproblem, solved_by_mode
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.randomness import make_generator
from fktorch.training.fitting.modes import Eigenpair
from fktorch.training.judging import Judge
from fktorch.training.planning.mode_trials import find_modes
from fktorch.training.planning.window import find_window
from fktorch.walks.increments import Increments

_MOST_MODES = 100


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest eigenvalues, each as often as it is repeated.

    Attributes:
        eigenvalues: [K] float64, from the lowest up.
        errors: [K] the most that each should be off.
        modes: A solution of mean square 1 for each.
    """

    eigenvalues: Tensor
    errors: Tensor
    modes: list[Solution]

    def __repr__(self) -> str:
        pairs = zip(self.eigenvalues.tolist(), self.errors.tolist(), strict=True)
        return f"Spectrum({', '.join(f'{value:.10g} ± {error:.1e}' for value, error in pairs)})"


@torch.inference_mode(False)
def eigen(
    problem: Problem,
    count: int | None = None,
    *,
    seconds: float | None = None,
    seed: int = 0,
    verbose: bool = False,
) -> Spectrum:
    """Solve −(A:∇²u + b·∇u − c·u) = λ·capacity·u under the problem's walls, whose data must be 0.

    An unbounded domain is cut off where the modes have faded. Of an operator that is not
    symmetric, the modes end before the first complex one, with a warning.

    Args:
        count: How many; by default 3, and 1 above three dimensions.
        seconds: About how long it may take; 30 by default.
        seed: Fixes the random numbers.
        verbose: Print the trials on standard error.
    """
    started, seed = time.perf_counter(), check_count("seed", seed, 0)
    usual = 3 if check_is_problem(problem).dim <= MOST_DIMENSIONS else 1
    count = usual if count is None else check_count("count", count)
    if count > _MOST_MODES:
        raise InputError(f"count may be up to {_MOST_MODES}, not {count}")
    seconds = 30.0 if seconds is None else check_positive("seconds", seconds)
    check_eigenproblem(problem)
    window, lost = (
        (None, 0.0)
        if problem.domain.bounded
        else find_window(problem, count, seed, started + seconds / 2)
    )
    problem = eigenproblem(problem, window)
    left = max(started + seconds - time.perf_counter(), seconds / 2)
    pairs = find_modes(problem, count, left, seed, verbose)
    # Of a repeated eigenvalue, rounding may make a complex pair.
    real = next((n for n, p in enumerate(pairs) if n and abs(p.value.imag) > p.error), len(pairs))
    if real < count:
        cause = "the next eigenvalues are complex" if real < len(pairs) else "no more can be found"
        _warn(f"only {counted(real, 'mode')} of {count} can be given: {cause} for this operator")
    pairs = [pair._replace(error=pair.error + lost) for pair in pairs[:real]]
    facts = {"seconds": time.perf_counter() - started}
    modes = [_solution(problem, pair, facts | {"index": n}) for n, pair in enumerate(pairs, 1)]
    for number, mode in enumerate(modes, 1):
        if message := concern(mode.summary):
            _warn(f"mode {number}: {message}")
            break
    figures = [[pair.value.real, pair.error] for pair in pairs]
    values, errors = torch.tensor(figures, dtype=torch.float64, device="cpu").T
    return Spectrum(values.clone(), errors.clone(), modes)


def _solution(problem: Problem, pair: Eigenpair, facts: dict[str, Any]) -> Solution:
    scaled, value = problem.scaled, Value(pair.model).frozen()
    judge = Judge(problem, Increments(), 0.0, 0.0)
    summary = judge.report(value, make_generator(0, "error"), 1, (0.0, 0.0), bool)
    summary.pop("may_lack_solution", None)
    summary |= facts | {"eigenvalue": pair.value.real, "eigenvalue_error": pair.error}
    described, probes = solved_by_mode(problem, pair.value.real), scaled.probes[:32].clone()
    return Solution(value, scaled.frame, problem.domain, described, summary, probes)


def _warn(message: str) -> None:
    warn(message)
