"""What ten times as many exercise dates cost: the seconds to the same tolerance.

python -m experiments.benchmarks.dates
"""

import statistics
import time

import torch

import fktorch as fk

#: The tolerance in each dimension: a lattice solves the first, and networks the second.
TOLERANCES = {1: 1e-5, 5: 2e-2}


def bermudan_put(dim: int, dates: int) -> fk.Problem:
    payoff = "max(100 - mean(X), 0)"
    return fk.Problem.from_sde(
        fk.Box(-torch.inf, torch.inf, dim=dim),
        volatility="0.3*X",
        drift="0.05*X",
        discount=0.05,
        payoff=payoff,
        horizon=1,
        region={"point": 100},
        dates={"every": 1 / dates, "u": f"max(u, {payoff})"},
    )


def main() -> None:
    torch.set_num_threads(1)
    fk.solve(bermudan_put(1, 2), steps=2)  # so that no import is timed
    print("| Assets | Tolerance | Seconds for 25 dates | For 250 | Ratio |\n|---|---|---|---|---|")
    for dim, tol in TOLERANCES.items():
        seconds = []
        for dates in (25, 250):
            laps = []
            for seed in range(3):
                start = time.perf_counter()
                assert fk.solve(bermudan_put(dim, dates), tol=tol, seed=seed).summary["tol_met"]
                laps.append(time.perf_counter() - start)
            seconds.append(statistics.median(laps))
        few, many = seconds
        print(f"| {dim} | {tol:g} | {few:.1f} | {many:.1f} | {many / few:.1f} |", flush=True)


if __name__ == "__main__":
    main()
