"""Figure 4: the accuracy and the cost of root-finding, for three places to split the bridge."""

from pathlib import Path

import numpy as np

import fktorch as fk
from experiments.paper import drawing, half_line
from experiments.paper.claims import Claim, Measured, above, below

DT, THETAS = 1.5, (0.05, 0.5, 0.95)


def measure(theta: float, walks: int, seed: int) -> tuple[np.ndarray, Measured]:
    """The passage times, and the samples of a bridge that root-finding drew per exit."""
    times, costs, batches = [], [], 8  # the batches' spread gives the cost's standard error
    drawn = []
    stepper = fk.Euler(
        DT,
        hit="root-finding",
        theta=theta,
        epsilon=0.01,
        observer=lambda inside, outside, sample: drawn.append(len(sample)),
    )
    for batch in range(batches):
        drawn.clear()
        times.append(half_line.passage_times(stepper, walks // batches, seed * batches + batch))
        costs.append(sum(drawn) / np.isfinite(times[-1]).sum())
    cost = Measured(np.mean(costs), np.std(costs, ddof=1) / batches**0.5)
    return np.sort(np.concatenate(times)), cost


def run(out: Path, quick: bool) -> list[Claim]:
    walks = 2**15 if quick else 2**17
    times, cost = {}, {}
    for seed, theta in enumerate(THETAS, 1):
        times[theta], cost[theta] = measure(theta, walks, seed)
    corrected = half_line.passage_times(fk.Euler(DT, hit="corrected"), walks)

    figure, (left, middle, right) = drawing.panels(1, 3, 11, 3.6, width_ratios=[3, 3, 2])
    half_line.draw(left, middle, {f"θ = {t}": times[t] for t in THETAS} | {"corrected": corrected})
    left.legend()
    heights = [cost[theta].value for theta in THETAS]
    right.bar_label(
        right.bar(list(map(str, THETAS)), heights, color=["C0", "C1", "C2"]), fmt="%.1f"
    )
    right.set(xlabel="θ", ylabel="bridge samples per exit")
    right.margins(y=0.1)
    figure.suptitle(f"Root-finding under max-sampling, Δτ = {DT}")
    drawing.save(figure, out, "theta")

    low, half, high = (half_line.ks_distance(times[theta]) for theta in THETAS)
    return [
        above(
            "late",
            "Root-finding overestimates the exit time",
            "θ = 0.5, Δτ = 1.5: bias of min(T, 6)",
            half_line.delay(times[0.5]),
            0,
        ),
        above(
            "theta low",
            "θ = 0.05 is worse than the corrected estimate",
            "its KS distance less the corrected one's",
            low - half_line.ks_distance(corrected),
            0,
        ),
        below(
            "theta high",
            "θ = 0.95 is closer to the law than θ = 0.5",
            "its KS distance less that of θ = 0.5",
            high - half,
            0,
        ),
        below(
            "theta reversed",
            "(Ours) It is θ = 0.05 that is closer to the law than θ = 0.95",
            "its KS distance less that of θ = 0.95",
            low - high,
            0,
        ),
        *(
            above(
                f"cost {theta}",
                f"θ = {theta} costs much more than θ = 0.5",
                "ratio of bridge samples",
                cost[theta] / cost[0.5],
                2,
            )
            for theta in (0.05, 0.95)
        ),
    ]
