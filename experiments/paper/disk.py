"""The paper's two problems on the unit disk, and its TD recipe for them."""

import functools
import logging
import math
import warnings
from collections.abc import Sequence
from typing import Any

import lightning
import numpy as np
import torch

import fktorch as fk
from experiments.paper.claims import Measured

PROBLEMS = {name: fk.load_problem(f"disk-{name.lower()}") for name in ("Dirichlet", "Poisson")}
EXITS = ("naive", "bubble-wrap", "max-sampling")
HITS = ("naive", "corrected", "exact")
POINT = np.array([0.8 * math.cos(math.pi / 3), 0.8 * math.sin(math.pi / 3)])
#: |ζ(½)| / √(2π)
BUBBLE = 1.4603545088095868 / math.sqrt(2 * math.pi)
#: Each problem's basis, and the exact coefficients in the model's order.
BASIS: dict[str, dict[str, Any]] = {
    "Dirichlet": {"indices": [(0, 0), (2, 2)], "features": ["atan2(2*y, 1 - x**2 - y**2)"]},
    "Poisson": {"indices": [(0, 0), (2, 0), (0, 2)]},
}
COEFFICIENTS = {
    "Dirichlet": {"c₀": 1 / 2, "c₂": 0, "c₁": 1 / math.pi},
    "Poisson": {"c₀₀": 0, "c₂₀": 1 / 8, "c₀₂": 1 / 8},
}


def terms(name: str, points: np.ndarray) -> np.ndarray:
    """[..., 3] the basis at points [..., 2]."""
    x, y = points[..., 0], points[..., 1]
    tx, ty = 2 * x**2 - 1, 2 * y**2 - 1
    others = (tx, ty) if name == "Poisson" else (tx * ty, np.arctan2(2 * y, 1 - x**2 - y**2))
    return np.stack([np.ones_like(x), *others], -1)


def exact(name: str, points: np.ndarray) -> np.ndarray:
    """[...] the solution at points [..., 2]."""
    return terms(name, points) @ list(COEFFICIENTS[name].values())


def polar_grid(rings: int, sectors: int) -> np.ndarray:
    """[rings, sectors, 2] the middles of the cells that `draw_disk` colours."""
    radius = (np.arange(rings)[:, None] + 0.5) / rings
    angle = np.arange(sectors) * 2 * np.pi / sectors
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1)


def even_points(count: int) -> np.ndarray:
    """[count, 2] points of a sunflower spiral, each of which stands for the same area."""
    index = np.arange(count) + 0.5
    angle = index * np.pi * (3 - math.sqrt(5))
    return np.sqrt(index / count)[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)


def bias(name: str, stepper: fk.Euler, walks: int, seed: int, control: Any = None) -> Measured:
    """The Monte Carlo estimate at POINT, less the solution."""
    estimate = fk.monte_carlo(
        PROBLEMS[name], POINT, walks, stepper=stepper, control=control, seed=seed, check_bias=False
    )
    return Measured(float(estimate.mean) - float(exact(name, POINT)), float(estimate.stderr))


def td_stepper(exit: str) -> fk.Euler:
    return fk.Euler(0.01, exit=exit, hit="corrected", source="left")


def train(
    name: str,
    exit: str,
    walkers: int,
    steps: int,
    seed: int = 0,
    update: fk.GeometricDescent | None = None,
    callbacks: Sequence[lightning.Callback] = (),
) -> fk.TDModule:
    """The paper's TD on its three terms; by default with rates that fall a hundredfold."""
    problem = PROBLEMS[name]
    model = fk.Chebyshev(problem, **BASIS[name])
    update = update or fk.GeometricDescent()
    module = fk.TDModule(problem, model, update, steps=steps, validate=False)
    log = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = log.level
    log.setLevel(logging.WARNING)  # or each of the many runs prints a banner
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            lightning.Trainer(
                accelerator="cpu",
                max_epochs=-1,
                callbacks=list(callbacks),
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(module, fk.WalkerData(problem, td_stepper(exit), walkers, seed=seed))
    finally:
        log.setLevel(level)
    return module


def coefficients(module: fk.TDModule) -> np.ndarray:
    return torch.cat([p.detach() for p in module.parameters()]).numpy()


@functools.cache
def repeats(name: str, exit: str, walkers: int, steps: int, runs: int) -> np.ndarray:
    """[runs, 3] the final coefficients of independent runs."""
    modules = (train(name, exit, walkers, steps, seed) for seed in range(1, runs + 1))
    return np.stack([coefficients(module) for module in modules])
