"""Monte Carlo and training, with their defaults, against published values.

python -m experiments.benchmarks.references [--seconds 60] [--only NAME ...] [--skip train|estimate]
"""

import argparse
import math
import time
from pathlib import Path

import torch

import fktorch as fk

PROBLEMS = Path(__file__).parents[1] / "problems"


def cole_hopf(strength: float) -> float:
    """HJB at the origin and t = 1: −ln E[exp(−λ·initial)] / λ, where ‖x‖² is 2χ²(100)."""
    square = torch.linspace(1, 400, 40_000, dtype=torch.float64)
    density = (49 * square.log() - square / 2).softmax(0)
    return -math.log(density @ (0.5 + square) ** -strength) / strength


#: The points, their values, and the walks for each (none where the equation is nonlinear).
CASES = {
    "cooled-plate": ([[0.6, 0.2]], [18.254], 100_000),
    "narrow-escape": ([[0, 0]], [1.884], 40_000),
    "double-well": ([[-0.5], [-0.25]], [0.0706108, 0.2180749], 400_000),
    "down-and-out-call": ([[100, 0.5]], [6.7924], 1_000_000),
    "two-asset-call": ([[100, 100, 1]], [21.619], 400_000),
    "allen-cahn": ([[0] * 100 + [0.3]], [0.0527814], 0),
    "default-risk": ([[100] * 100 + [1]], [57.3], 0),
    "hjb": ([[0] * 100 + [1]], [cole_hopf(1)], 0),
    "hjb-10": ([[0] * 100 + [1]], [cole_hopf(10)], 0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skip", choices=["train", "estimate"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Problem | Method | Reference | Off by | CPU seconds |\n|---|---|---|---|---|")
    for name in options.only:
        problem, (points, values, walks) = fk.load_problem(PROBLEMS / f"{name}.yaml"), CASES[name]
        for method in ("estimate", "train"):
            if method == options.skip or (method == "estimate" and not walks):
                continue
            started = time.process_time()
            if method == "train":
                found = fk.solve(problem, seconds=options.seconds, seed=options.seed)(
                    points
                ).tolist()
                noise = [""] * len(values)
            else:
                estimate = fk.monte_carlo(problem, points, walks, check_bias=False)
                found = estimate.mean.tolist()
                noise = [f" ± {s / v:.2%}" for s, v in zip(estimate.stderr, values, strict=True)]
            off = [f"{u / v - 1:+.3%}{s}" for u, v, s in zip(found, values, noise, strict=True)]
            shown, cost = ", ".join(f"{v:.7g}" for v in values), time.process_time() - started
            print(f"| `{name}` | {method} | {shown} | {', '.join(off)} | {cost:.0f} |", flush=True)


if __name__ == "__main__":
    main()
