"""Figure 3: Brownian root-finding closes in on the exit of one real walk."""

from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

import fktorch as fk
from experiments.paper import disk, drawing
from experiments.paper.claims import Claim

DT, EPSILON, ROUNDS = 0.1, 0.01, 4


def record(seed: int) -> np.ndarray:
    """[rounds, 3, 2] the bracket's inner end, its outer end and the new sample, for one walk."""
    rounds = []
    stepper = fk.Euler(
        DT,
        hit="root-finding",
        epsilon=EPSILON,
        observer=lambda *points: rounds.append([point[0].tolist() for point in points]),
    )
    problem = disk.PROBLEMS["Dirichlet"]
    fk.sample_exits(problem, disk.POINT, 1, time_limit=100, stepper=stepper, seed=seed)
    return np.array(rounds).reshape(-1, 3, 2)


def example() -> np.ndarray:
    """The first walk that reaches the wall in ROUNDS rounds, after samples on both sides of it."""
    for rounds in map(record, range(2000)):
        gap = np.linalg.norm(rounds[:, 2], axis=1) - 1
        if len(gap) == ROUNDS and abs(gap[-1]) <= EPSILON and min(gap) < -0.04 < 0.04 < max(gap):
            return rounds
    raise RuntimeError(f"no walk took {ROUNDS} rounds of root-finding")


def run(out: Path, quick: bool) -> list[Claim]:
    rounds = example()
    low, high = rounds.min((0, 1)), rounds.max((0, 1))
    limits = (low + high)[:, None] / 2 + np.array([-0.65, 0.65]) * (high - low).max()
    figure, axes = drawing.panels(1, ROUNDS, 11, 3.8, sharex=True, sharey=True)
    for number, (panel, (inside, outside, sample)) in enumerate(zip(axes, rounds, strict=True), 1):
        panel.add_patch(Circle((0, 0), 1, facecolor="0.92", edgecolor="black", label="the disk"))
        panel.plot(*np.stack([inside, sample, outside], 1), ":", color="gray")
        panel.plot(*inside, "o", color="C0", label="bracket's start, inside")
        panel.plot(*outside, "s", color="C3", label="bracket's end, outside")
        panel.plot(*sample, "*", color="C2", markersize=12, label="sample of the bridge")
        title = f"Round {number}: distance {np.linalg.norm(sample) - 1:+.3f}"
        panel.set(title=title, xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        panel.set(xlim=limits[0], ylim=limits[1])
        panel.label_outer()
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    drawing.save(figure, out, "root-finding")
    return []
