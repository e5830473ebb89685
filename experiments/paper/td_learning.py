"""Figure 6: TD's coefficients as it learns, and its final error over the disk."""

import itertools
from pathlib import Path
from typing import Any

import lightning
import numpy as np

import fktorch as fk
from experiments.paper import disk, drawing
from experiments.paper.claims import Claim, Measured, below

CASES = list(itertools.product(disk.PROBLEMS, ("naive", "max-sampling")))
TOLERANCE = {"Dirichlet": 0.005, "Poisson": 0.003}


class History(lightning.Callback):
    def __init__(self) -> None:
        self.rows: list[np.ndarray] = []

    def on_train_batch_end(self, trainer: Any, module: fk.TDModule, *rest: Any) -> None:
        self.rows.append(disk.coefficients(module))


def run(out: Path, quick: bool) -> list[Claim]:
    steps, history_steps = (2**8, 2**6) if quick else (2**10, 2**11)
    small, short, runs = (2**10, 2**7, 3) if quick else (2**12, 2**8, 8)
    grid = disk.polar_grid(40, 180)
    figure, axes = drawing.panels(2, 4, 13, 7, height_ratios=[1, 1.1])
    final = {}
    for (top, bottom), (name, exit) in zip(axes.T, CASES, strict=True):
        history, constant = History(), fk.GeometricDescent(0.15, decay=1)
        disk.train(name, exit, 2**4, history_steps, update=constant, callbacks=[history])
        for k, (label, value) in enumerate(disk.COEFFICIENTS[name].items()):
            top.plot(np.array(history.rows)[:, k], color=f"C{k}", linewidth=0.8, label=label)
            top.axhline(value, color=f"C{k}", linestyle="--", linewidth=0.8)
        top.set(title=f"{name}, {exit} exit", xlabel="step of 16 walkers", ylabel="coefficient")
        top.set_ylim((-0.2, 0.62) if name == "Dirichlet" else (-0.12, 0.18))
        top.legend(loc="lower right", ncols=3, columnspacing=1, handlelength=1)

        walkers = 2**12 if quick and exit == "naive" else 2**14
        module = disk.train(name, exit, walkers, steps)
        learned = module.solution()(grid.reshape(-1, 2)).detach().numpy().reshape(grid.shape[:2])
        error = learned - disk.exact(name, grid)
        size = 1.3 * np.abs(error).max()
        mesh = drawing.draw_disk(bottom, error, vmin=-size, vmax=size)
        bar = figure.colorbar(mesh, label="TD − solution", location="bottom", shrink=0.9)
        bar.ax.locator_params(nbins=4)
        # Smaller runs give the noise, which falls as the square root of the samples.
        spread = disk.repeats(name, exit, small, short, runs).std(0, ddof=1)
        stderr = spread * (small * short / (walkers * steps)) ** 0.5
        values = map(Measured, disk.coefficients(module), stderr)
        final[name, exit] = dict(zip(disk.COEFFICIENTS[name], values, strict=True))
    drawing.save(figure, out, "td-learning")

    found = [
        Claim(
            f"{name} {label}",
            f"{name}: TD with max-sampling finds {label}",
            f"{label} = {disk.COEFFICIENTS[name][label]:.4g} ± {TOLERANCE[name]}",
            measured,
            bool(abs(measured.value - disk.COEFFICIENTS[name][label]) <= TOLERANCE[name]),
        )
        for name in disk.PROBLEMS
        for label, measured in sorted(final[name, "max-sampling"].items())
    ]
    for name, label in (("Dirichlet", "c₁"), ("Poisson", "c₀₀")):
        statement = f"{name}: TD with the naive exit misses {label}"
        limit = disk.COEFFICIENTS[name][label] - TOLERANCE[name]
        found.append(below(f"{name} naive", statement, label, final[name, "naive"][label], limit))
    return found
