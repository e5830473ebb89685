"""Figure 5: first-passage times under each exit and hit rule, at two steps."""

import itertools
from pathlib import Path

import fktorch as fk
from experiments.paper import drawing, half_line
from experiments.paper.claims import Claim, above, below, near

STEPS, EXITS = (1.5, 0.1), ("max-sampling", "naive")
HITS = ("naive", "corrected", "root-finding", "exact")


def run(out: Path, quick: bool) -> list[Claim]:
    walks = {1.5: 2**17, 0.1: 2**14 if quick else 2**17}
    figure, axes = drawing.panels(2, 4, 13, 6, sharex=True)
    distance, seeds = {}, itertools.count()
    for (top, bottom), (dt, exit) in zip(axes.T, itertools.product(STEPS, EXITS), strict=True):
        samples = {}
        for hit in HITS:
            stepper = fk.Euler(dt, exit=exit, hit=hit, epsilon=0.01)
            samples[hit] = half_line.passage_times(stepper, walks[dt], next(seeds))
            distance[dt, exit, hit] = half_line.ks_distance(samples[hit])
        half_line.draw(top, bottom, samples)
        top.set(title=f"{exit} exit, Δτ = {dt}", xlabel="", ylim=(-0.02, 0.72))
    figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    drawing.save(figure, out, "first-passage")

    naive, corrected, root, exact = (distance[1.5, "max-sampling", hit] for hit in HITS)
    limit = half_line.ks_limit(walks[1.5])
    return [
        below(
            "beats naive",
            "At a large step the corrected time is far better than the naive one",
            "Δτ = 1.5: ratio of KS distances",
            corrected / naive,
            0.5,
        ),
        below(
            "beats corrected",
            "Root-finding is better still",
            "Δτ = 1.5: its KS distance less the corrected one's",
            root - corrected,
            0,
        ),
        near(
            "alike",
            "At a small step the two can hardly be told apart",
            "Δτ = 0.1: the same difference",
            distance[0.1, "max-sampling", "root-finding"]
            - distance[0.1, "max-sampling", "corrected"],
            0,
        ),
        above(
            "naive exit",
            "Under the naive exit no estimate of the time follows the law",
            "least KS distance at either step",
            min((d for case, d in distance.items() if case[1] == "naive"), key=lambda d: d.value),
            half_line.ks_limit(walks[0.1]),
        ),
        Claim(
            "KS accepts",
            "(Ours) A KS test at level 0.001 accepts the exact time",
            f"Δτ = 1.5: KS distance < {limit:.3g}",
            exact,
            bool(exact.value < limit),
        ),
        above(
            "KS rejects",
            "(Ours) It rejects the corrected time",
            "Δτ = 1.5: KS distance",
            corrected,
            limit,
        ),
    ]
