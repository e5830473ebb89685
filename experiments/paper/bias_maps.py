"""Figure 1: the bias over the disk at Δτ = 0.1."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.patches import Circle

import fktorch as fk
from experiments.paper import disk, drawing
from experiments.paper.claims import Claim, Measured, above, below

DT, SECTORS = 0.1, 180


def ring(stepper: fk.Euler, radius: float, walks: int, seed: int) -> np.ndarray:
    """[2, SECTORS] estimates and standard errors round a circle, for each of the two problems.

    The rules do not change under rotation, so walks from (radius, 0) serve every angle.
    """
    exits = fk.sample_exits(
        disk.PROBLEMS["Poisson"], [radius, 0], walks, time_limit=100, stepper=stepper, seed=seed
    )
    x, y = exits.place.numpy().T
    share = np.histogram(np.arctan2(y, x), SECTORS, (-np.pi, np.pi))[0] / walks
    turn = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS - np.pi
    start = np.arange(SECTORS)[:, None] * 2 * np.pi / SECTORS
    # g for each start and each turn to the exit, averaged with the walk's mirror image.
    g = np.mean([np.sin(start + turn) > 0, np.sin(start - turn) > 0], 0)
    dirichlet = [g @ share, np.sqrt((g**2 @ share - (g @ share) ** 2).clip(0) / walks)]
    earned = -exits.time.numpy() / 2  # f = 1
    poisson = np.outer([earned.mean(), earned.std() / walks**0.5], np.ones(SECTORS))
    return np.stack([dirichlet, poisson])


def run(out: Path, quick: bool) -> list[Claim]:
    rings, walks = (5, 2**14) if quick else (20, 2**17)
    grid = disk.polar_grid(rings, SECTORS)
    radii, inner = grid[:, 0, 0], 1 - disk.BUBBLE * DT**0.5
    maps, seeds = {}, itertools.count()
    for exit, hit in itertools.product(disk.EXITS, disk.HITS):
        stepper = fk.Euler(DT, exit=exit, hit=hit, source="left")
        both = np.stack([ring(stepper, radius, walks, next(seeds)) for radius in radii], 2)
        if exit == "bubble-wrap":
            both[:, :, radii > inner] = np.nan
        for name, (mean, stderr) in zip(disk.PROBLEMS, both, strict=True):
            maps[name, exit, hit] = mean - disk.exact(name, grid), stderr

    figure, axes = drawing.panels(3, 6, 12, 7.4, sharex=True, sharey=True)
    scale = SymLogNorm(0.01, vmin=-0.2, vmax=0.2)
    cases = itertools.product(disk.HITS, disk.PROBLEMS, disk.EXITS)
    for panel, (hit, name, exit) in zip(axes.flat, cases, strict=True):
        mesh = drawing.draw_disk(panel, maps[name, exit, hit][0], norm=scale)
        panel.set_title(f"{name}\n{exit} exit\n{hit} hit", fontsize=9)
        panel.label_outer()
        if exit == "bubble-wrap":
            panel.add_patch(Circle((0, 0), inner, fill=False, linestyle="--", linewidth=0.6))
    ticks = [-0.2, -0.1, -0.03, -0.01, -0.005, 0, 0.005, 0.01, 0.03, 0.1, 0.2]
    label = "estimate − solution at Δτ = 0.1 (logarithmic beyond ±0.01)"
    style = {"format": "%g", "extend": "both", "aspect": 35, "pad": 0.01}
    figure.colorbar(mesh, ax=axes, ticks=ticks, label=label, **style)
    drawing.save(figure, out, "bias-maps", colours=96)
    return claims(maps)


def claims(maps: dict[tuple[str, str, str], tuple[np.ndarray, np.ndarray]]) -> list[Claim]:
    def peak(score: np.ndarray, stderr: np.ndarray) -> Measured:
        where = np.nanargmax(score)
        return Measured(score.flat[where], stderr.flat[where])

    def largest(*case: str) -> Measured:
        return peak(np.abs(maps[case][0]), maps[case][1])

    # On the x₂ axis, away from the centre, where symmetry leaves no bias.
    top = [v[len(v) // 2 :, SECTORS // 4] for v in maps["Dirichlet", "naive", "naive"]]
    poisson = [maps["Poisson", exit, hit] for exit in disk.EXITS for hit in disk.HITS[:2]]
    found = [
        below(
            "upper half",
            "The naive rules underestimate the Dirichlet solution in the upper half",
            "highest bias on the x₂ axis beyond 0.5",
            peak(*top),
            0,
        ),
        above(
            "jumps",
            "That bias is largest near the jumps in the boundary values",
            "largest bias over the largest on the x₂ axis",
            largest("Dirichlet", "naive", "naive") / peak(np.abs(top[0]), top[1]),
            2,
        ),
        below(
            "corrected g",
            "The corrected boundary estimate reduces the bias",
            "Dirichlet, max-sampling: largest bias over the naive estimate's",
            largest("Dirichlet", "max-sampling", "corrected")
            / largest("Dirichlet", "max-sampling", "naive"),
            1,
        ),
        below(
            "Poisson low",
            "The Poisson solution is always underestimated",
            "highest bias in the paper's six maps",
            peak(*np.stack(poisson, 1)),
            0,
        ),
    ]
    for name, (exit, gain, limit) in itertools.product(
        disk.PROBLEMS,
        [("bubble-wrap", "much reduces the bias", 0.5), ("max-sampling", "gains tenfold", 0.1)],
    ):
        found.append(
            below(
                f"{exit} {name}",
                f"{name}: {exit} with the corrected estimates {gain}",
                "largest bias over that of the naive rules",
                largest(name, exit, "corrected") / largest(name, "naive", "naive"),
                limit,
            )
        )
    return found
