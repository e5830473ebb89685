"""FastLSQ's one-shot fit of random sines, for Δu = f with Dirichlet data."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import fktorch as fk
from experiments.benchmarks.scoring import Function

PROBLEMS = ("disk-smooth", "sines-5d", "wave-10d")
SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
#: The weight that FastLSQ's own examples give the boundary.
WALL_WEIGHT = 100.0


class Poisson:
    """A problem in the form that `fastlsq.solve_linear` takes."""

    def __init__(self, problem: fk.Problem, seed: int) -> None:
        self.problem, self.dim = problem, problem.dim
        self.generator = torch.Generator().manual_seed(seed)

    def get_train_data(self, n_pde: int, n_bc: int) -> tuple[Tensor, Tensor, Tensor]:
        inside = self.problem.domain.sample(n_pde, self.generator)
        walls = self.problem.domain.sample_boundary(n_bc, self.generator)
        return inside, walls, self.problem.forcing(inside)

    def build(self, solver: Any, inside: Tensor, walls: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        rows = [solver.basis.laplacian(inside), WALL_WEIGHT * solver.basis.evaluate(walls)]
        values = WALL_WEIGHT * self.problem.boundary(walls, None).data
        return torch.cat(rows), torch.cat([f, values])[:, None]


def run(
    problem: fk.Problem, seconds: float, seed: int, score: Callable[[Function], dict]
) -> list[dict[str, float]]:
    """Add features while the next fit should end within `seconds`, and give the best score so far.

    The features' scale is chosen by the true error at the smallest size, and that search is not
    timed. Both favour FastLSQ.
    """
    import fastlsq  # Not above, since it changes torch's default dtype.

    def fit(count: int, scale: float) -> dict[str, float]:
        torch.manual_seed(seed)
        sizes = {"n_blocks": 1, "hidden_size": count, "n_pde": 2 * count, "n_bc": 3 * count // 2}
        started = time.process_time()
        result = fastlsq.solve_linear(
            Poisson(problem, seed), scale=scale, return_metrics=False, verbose=False, **sizes
        )
        spent = time.process_time() - started
        return {"cpu_seconds": spent, "unknowns": count, **score(lambda x: result["u_fn"](x)[:, 0])}

    count = 700
    scale = min(SCALES, key=lambda scale: fit(count, scale)["error"])
    curve, last = [], 0.0
    while 3 * last < seconds and (not curve or curve[-1]["error"] > 1e-13):
        result = fit(count, scale)
        count, last = round(1.45 * count), result["cpu_seconds"]
        curve += [result] * (not curve or result["error"] < curve[-1]["error"])
    return curve
