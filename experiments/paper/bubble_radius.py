"""Figure 2: the bias against the bubble radius, whose value at 0 gives the naive rule's order."""

import itertools
import math
from pathlib import Path

import fktorch as fk
from experiments.paper import disk, drawing
from experiments.paper.claims import Claim, Measured, below, near

WALKS = {0.1: 2**16, 0.01: 2**15, 0.001: 2**13}
QUICK_WALKS = {0.1: 2**12, 0.01: 2**13, 0.0025: 2**12}


def run(out: Path, quick: bool) -> list[Claim]:
    walks = QUICK_WALKS if quick else WALKS
    fine = min(walks)
    sweep = dict.fromkeys(walks, (0, 0.2, 0.4, disk.BUBBLE, 0.8, 1))
    if quick:
        sweep = {0.1: (0, disk.BUBBLE), 0.01: (0, disk.BUBBLE), fine: (0,)}
    figure, axes = drawing.panels(1, 2, 10, 4)
    bias, seeds = {}, itertools.count()
    for panel, name in zip(axes, disk.PROBLEMS, strict=True):
        # A control variate leaves the mean as it is, and takes away most of the noise.
        control = disk.train(name, "max-sampling", 2**10, 2**7).solution()
        for dt, radii in sweep.items():
            for radius in radii:
                stepper = fk.Euler(
                    dt, exit="bubble-wrap", bubble=radius, hit="corrected", source="left"
                )
                bias[name, dt, radius] = disk.bias(name, stepper, walks[dt], next(seeds), control)
            curve = [bias[name, dt, radius] for radius in radii]
            values, bars = [b.value for b in curve], [2 * b.stderr for b in curve]
            panel.errorbar(radii, values, bars, marker="o", markersize=3, label=f"Δτ = {dt}")
        panel.axhline(0, color="black", linewidth=0.6)
        panel.axvline(disk.BUBBLE, color="gray", linestyle="--", label=f"{disk.BUBBLE:.4f}")
        panel.set(title=name, xlabel="bubble radius / √Δτ", ylabel="bias ± 2 standard errors")
        panel.legend(loc="lower right")
    drawing.save(figure, out, "bubble-radius")

    order = {}
    for name in disk.PROBLEMS:
        fall, span = abs(bias[name, 0.01, 0] / bias[name, fine, 0]), math.log(0.01 / fine)
        order[name] = Measured(math.log(fall.value) / span, fall.stderr / fall.value / span)
    slope = f"order from Δτ = 0.01 to {fine}"
    return [
        *(
            near(f"order {n}", f"{n}: the naive exit's bias is of order √Δτ", slope, order[n], 0.5)
            for n in disk.PROBLEMS
        ),
        near(
            "corollary",
            "Its error in the forcing's integral is of order Δτ (Corollary 1, read as a mean)",
            f"Poisson: {slope}",
            order["Poisson"],
            1,
        ),
        near(
            "overshoot",
            "A walk overshoots a flat wall by 0.5826 √Δτ (Theorem 2)",
            "mean overshoot / √Δτ",
            overshoot(2**14 if quick else 2**17),
            disk.BUBBLE,
        ),
        *(
            below(
                f"radius {name}",
                f"{name}: a bubble of 0.5826 √Δτ removes nearly all the bias",
                "Δτ = 0.01: share of the naive exit's bias left",
                abs(bias[name, 0.01, disk.BUBBLE] / bias[name, 0.01, 0]),
                0.25,
            )
            for name in disk.PROBLEMS
        ),
    ]


def overshoot(walks: int, dt: float = 0.01) -> Measured:
    """How far outside (−1, 1) a walk is first seen, in steps of √dt."""
    problem, stepper = fk.Problem(fk.Box([-1], [1]), 0, 0), fk.Euler(dt, exit="naive", hit="naive")
    place = fk.sample_exits(problem, [0], walks, time_limit=100, stepper=stepper).place
    past = (place.abs() - 1) / dt**0.5
    return Measured(float(past.mean()), float(past.std()) / walks**0.5)
