"""Families, early exercise, Heston's model and calibration, with defaults, against references.

python -m experiments.benchmarks.families [--only NAME ...] [--seed N]
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import fktorch as fk
from experiments.benchmarks import closed_forms as references

PROBLEMS = Path(__file__).parents[1] / "problems"
GREEKS = {"delta": ["x1"], "gamma": ["x1", "x1"], "vega": ["sigma"]}
#: The starting variance and the parameters. Only the second meets the Feller condition.
HESTON = [
    (0.0175, {"kappa": 1.5768, "theta": 0.0398, "xi": 0.5751, "rho": -0.5711, "r": 0}),
    (0.04, {"kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7, "r": 0.03}),
    (0.04, {"kappa": 0.5, "theta": 0.04, "xi": 1, "rho": -0.9, "r": 0}),
]
#: A problem, a point, and the true value there.
AtPoint = tuple[fk.Problem, list, float]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def solved(problem: fk.Problem, seed: int) -> tuple[fk.Solution, str]:
    solve, started = fk.solve, time.process_time()
    return solve(problem, seed=seed), f"{time.process_time() - started:.0f}"


def at_point(name: str, problem: fk.Problem, point: list, reference: float, seed: int) -> None:
    solution, cost = solved(problem, seed)
    off, estimate = solution(point).item() / reference - 1, solution.summary["estimated_error"]
    row(name, f"{reference:.6g}", f"{off:+.3%}", f"{estimate:.3%}", cost)


def uniform(count: int, low: list, high: list, generator: torch.Generator) -> torch.Tensor:
    low, high = (torch.tensor(end, dtype=torch.float64) for end in (low, high))
    return low.lerp(high, torch.rand(count, len(low), dtype=torch.float64, generator=generator))


def call_problem(barrier: float) -> fk.Problem:
    return fk.Problem.from_sde(
        fk.Box([barrier], [math.inf]),
        volatility="sigma * x",
        drift="r * x",
        discount="r",
        payoff="max(x - 100, 0)",
        horizon=1,
        boundary=0,
        region=fk.Box([90], [130]),
        parameters={"sigma": [0.1, 0.4], "r": [0, 0.1]},
    )


def call_error(solution: fk.Solution, exact: Callable, generator: torch.Generator) -> float:
    points = uniform(20_000, [90, 0.05, 0.1, 0], [130, 1, 0.4, 0.1], generator)
    return ((solution(points) - exact(*points.T)).norm() / exact(*points.T).norm()).item()


def call_family(barrier: float, seed: int) -> None:
    name, exact = "Down-and-out calls", references.down_and_out
    if not barrier:
        name, exact = "Plain calls", references.call
    solution, cost = solved(call_problem(barrier), seed)
    generator = torch.Generator().manual_seed(seed)
    error = call_error(solution, exact, generator)
    row(name, "Closed form", f"{error:.1e}", f"{solution.summary['estimated_error']:.1e}", cost)
    for price, greeks in (100, GREEKS), (90.5, ["gamma"]):
        for greek in greeks:
            point = torch.tensor([price, 0.5, 0.25, 0.05], dtype=torch.float64, requires_grad=True)
            truth = exact(*point)
            for column in (2 if each == "sigma" else 0 for each in GREEKS[greek]):
                truth = torch.autograd.grad(truth, point, create_graph=True)[0][column]
            value, doubt = (
                v / truth.detach() for v in fk.derivative(solution, point, *GREEKS[greek])
            )
            row(
                f"… {greek} at {price}",
                f"{truth:.6g}",
                f"{value.item() - 1:+.3%}",
                f"{abs(doubt.item()):.3%}",
                "",
            )
    quotes = uniform(30, [92, 0.1], [128, 1], generator)
    coverage(
        solution, quotes, lambda truth: exact(*quotes.T, *truth), 0.02, [0.15, 0.02], [0.35, 0.08]
    )


def coverage(
    solution: fk.Solution, points: torch.Tensor, exact: Callable, noise: float, *box: list
) -> None:
    """Over 100 data sets, each for other true parameters. The fit is not told the noise."""
    generator, covered, slowest = torch.Generator().manual_seed(1), 0, 0.0
    for truth in uniform(100, *box, generator):
        values = exact(truth) + noise * torch.randn(len(points), generator=generator)
        started = time.process_time()
        found = fk.calibrate(solution, points, values)
        slowest = max(slowest, time.process_time() - started)
        value, stderr = torch.tensor(list(found.values()), dtype=torch.float64).T
        covered += ((value - truth).abs() <= 1.96 * stderr).long()
    counts = ", ".join(f"{name} {count}" for name, count in zip(found, covered, strict=True))
    row(f"… `calibrate` on {len(points)} values", "95 of 100", counts, "", f"at most {slowest:.2f}")


def fin_values(places: torch.Tensor, h: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(references.fin(places.numpy(), h.item()))


def fin_error(solution: fk.Solution, generator: torch.Generator) -> float:
    points = uniform(300, [0, 0, 5], [0.05, 0.005, 500], generator)
    truth = torch.cat([fin_values(point[None, :2], point[2]) for point in points])
    return ((solution(points) - truth).norm() / truth.norm()).item()


def fin(seed: int) -> None:
    solution, cost = solved(fk.load_problem(PROBLEMS / "fin.yaml"), seed)
    error = fin_error(solution, torch.Generator().manual_seed(seed))
    row("Fins", "A series", f"{error:.1e}", f"{solution.summary['estimated_error']:.1e}", cost)
    places = torch.tensor([[x, 0.005] for x in (0.01, 0.02, 0.03, 0.04, 0.05)], dtype=torch.float64)
    coverage(solution, places, partial(fin_values, places), 0.2, [20], [200])


def put_case() -> AtPoint:
    problem = fk.load_problem(PROBLEMS / "american-put.yaml")
    return problem, [36, 1], references.american(36, 40, 0.06, 0, 0.2, 1, -1)


def put(seed: int) -> None:
    at_point("American put", *put_case(), seed)


def geometric_case(dim: int) -> AtPoint:
    pay = f"max(prod(X)^(1/{dim}) - 100, 0)"
    problem = fk.Problem.from_sde(
        fk.Box(0, math.inf, dim=dim),
        volatility="0.25 * X",
        correlation=0.75,
        drift="-0.02 * X",
        payoff=pay,
        obstacle=pay,
        horizon=2,
        boundary=0,
        region={"point": [100] * dim},
    )
    return problem, [100] * dim + [2], references.geometric_call(dim)


def geometric(dim: int, seed: int) -> None:
    at_point(f"American call on {dim} assets", *geometric_case(dim), seed)


def heston_case(variance: float, values: dict[str, float]) -> AtPoint:
    problem = fk.Problem.from_sde(
        fk.Box(0, math.inf, dim=2),
        volatility=["sqrt(y) * x", "xi * sqrt(y)"],
        correlation="rho",
        drift=["r * x", "kappa * (theta - y)"],
        discount="r",
        payoff="max(x - 100, 0)",
        horizon=1,
        boundary=[{"where": "x == 0", "value": 0}, {"flux": 0}],
        region={"point": [100, variance]},
        parameters=values,
    )
    return problem, [100, variance, 1], references.heston(variance, **values)


def heston(seed: int) -> None:
    for variance, values in HESTON:
        problem, point, reference = heston_case(variance, values)
        at_point(f"Heston, ξ = {values['xi']}", problem, point, reference, seed)
        started = time.process_time()
        found = fk.monte_carlo(problem, point, 400_000, seed=seed, check_bias=False)
        off = f"{found.mean.item() / reference - 1:+.2%} ± {found.stderr.item() / reference:.2%}"
        row("… by 400,000 walks", "", off, "", f"{time.process_time() - started:.0f}")


CASES = {
    "barrier": partial(call_family, 90),
    "call": partial(call_family, 0),
    "fin": fin,
    "put": put,
    "geometric-7": partial(geometric, 7),
    "geometric-20": partial(geometric, 20),
    "heston": heston,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Problem | Reference | Off by | Estimated | CPU seconds |\n|---|---|---|---|---|")
    for name in options.only:
        CASES[name](options.seed)


if __name__ == "__main__":
    main()
