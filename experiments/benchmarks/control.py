"""What a trained control saves Monte Carlo, and how often its intervals cover the truth.

python -m experiments.benchmarks.control
"""

import time

import torch

import fktorch as fk

REPEATS, WALKS = 400, 100


def main() -> None:
    torch.set_num_threads(1)
    problem = fk.load_problem("laplace-10d")
    point = torch.linspace(0.3, 0.7, 10, dtype=torch.float64)
    points, exact = point.expand(REPEATS, 10), point[0::2] @ point[1::2]
    controls = {
        "None": None,
        "MLP, 5,000 steps": fk.solve(problem, update="soap", steps=5000),
        "Default (Chebyshev)": fk.solve(problem),
    }
    print("| Control | Variance of a walk | µs a walk | Gain in variance × time | Covered |")
    print("|---|---|---|---|---|")
    plain = None
    for name, control in controls.items():
        started = time.process_time()
        estimate = fk.monte_carlo(problem, points, WALKS, control=control)
        cost = (time.process_time() - started) / (REPEATS * WALKS)
        variance = float(estimate.stderr.square().mean()) * WALKS
        plain = plain or variance * cost
        covered = float(((estimate.mean - exact).abs() <= 1.96 * estimate.stderr).double().mean())
        gain = plain / (variance * cost)
        print(f"| {name} | {variance:.1e} | {cost * 1e6:.0f} | {gain:.2g} | {covered:.1%} |")


if __name__ == "__main__":
    main()
