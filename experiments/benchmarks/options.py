"""Plain calls and puts, far into the tails, against Black and Scholes's formula.

python -m experiments.benchmarks.options [--count 40] [--seed 0] [--jobs 2]

Without --count it solves all 250 of the grid, at a spot of 100 and a rate of 5%.
"""

import argparse
import itertools
import math
import random
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch
from scipy.special import ndtr

import fktorch as fk

SPOT, RATE = 100.0, 0.05
STRIKES, VOLATILITIES = (50, 80, 100, 150, 250), (0.05, 0.1, 0.2, 0.4, 0.8)
HORIZONS = (1 / 52, 0.25, 1, 5, 20)
#: Its sign, 1 for a call and −1 for a put, its strike, its volatility and its horizon.
Option = tuple[int, float, float, float]


def price(sign: int, strike: float, volatility: float, horizon: float) -> float:
    spread = volatility * math.sqrt(horizon)
    above = (math.log(SPOT / strike) + RATE * horizon) / spread + spread / 2
    paid = strike * math.exp(-RATE * horizon)
    return sign * float(SPOT * ndtr(sign * above) - paid * ndtr(sign * (above - spread)))


def problem(sign: int, strike: float, volatility: float, horizon: float) -> fk.Problem:
    return fk.Problem(
        fk.Box([0], [math.inf]),
        boundary=f"max({-sign * strike}, 0) * exp(-{RATE}*t)",
        diffusion=f"{volatility}^2 * x^2 / 2",
        drift=f"{RATE} * x",
        absorption=RATE,
        time={"horizon": horizon, "initial": f"max({sign} * (x - {strike}), 0)"},
        region={"point": [SPOT]},
    )


def run(option: Option, seed: int) -> tuple[float, float]:
    """The error, relative to the price or to 1e-8 of the spot if that is more, and the seconds."""
    torch.set_num_threads(1)
    _, started = fk.solve, time.perf_counter()
    found = float(fk.solve(problem(*option), seed=seed)([SPOT, option[3]]))
    miss = abs(found - price(*option)) / max(price(*option), 1e-8 * SPOT)
    return miss, time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, help="draw so many from between the grid's ends")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="problems at a time")
    given = parser.parse_args()
    options = list(itertools.product((1, -1), STRIKES, VOLATILITIES, HORIZONS))
    if given.count:
        chance = random.Random(given.seed)

        def between(ends: tuple[float, ...]) -> float:
            return float(f"{ends[0] * (ends[-1] / ends[0]) ** chance.random():.3g}")

        options = [
            (chance.choice((1, -1)), between(STRIKES), between(VOLATILITIES), between(HORIZONS))
            for _ in range(given.count)
        ]
    print("| Kind | Strike | Volatility | Horizon | Price | Error | Seconds |\n" + "|---" * 7 + "|")
    results = []
    with ProcessPoolExecutor(given.jobs, get_context("spawn")) as pool:
        for option, found in zip(
            options, pool.map(partial(run, seed=given.seed), options), strict=True
        ):
            cells = " | ".join(f"{number:.3g}" for number in (*option[1:], price(*option), *found))
            print(f"| {'call' if option[0] > 0 else 'put'} | {cells} |", flush=True)
            results.append(found)
    misses, seconds = torch.tensor(results).T
    print(
        f"\nworst error {misses.max():.1e}; {seconds.median():.1f} s, up to {seconds.max():.1f} s"
    )


if __name__ == "__main__":
    main()
