"""Variance × time of Monte Carlo on flux walls, with stars and with default Euler steps.

python -m experiments.benchmarks.stars [NAME ...]
"""

import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

import fktorch as fk

#: Walks with stars on the mixed square. Euler steps, and the other problems, get fewer.
WALKS = 1_000_000
_TORUS = Path(__file__).parents[1] / "geometry" / "torus.obj"


class Case(NamedTuple):
    problem: fk.Problem
    point: list[float]
    #: None where it is not known.
    exact: float | None
    #: With stars, and with Euler steps.
    walks: tuple[int, int]


def mixed_square() -> Case:
    parts = [{"where": "x == 1", "value": "cos(pi * y)"}, {"flux": 0}]
    problem = fk.Problem(fk.Box([0, 0], [1, 1]), boundary=parts)
    exact = math.cosh(0.7 * math.pi) * math.cos(0.2 * math.pi) / math.cosh(math.pi)
    return Case(problem, [0.7, 0.2], exact, (WALKS, WALKS // 10))


def robin_square() -> Case:
    """u = x² + y², whose slope across every wall is 2."""
    wall = {"robin": 3, "flux": "2 + 3 * (x**2 + y**2)"}
    problem = fk.Problem(fk.Box([-1, -1], [1, 1]), forcing=4, boundary=wall)
    return Case(problem, [0.4, -0.6], 0.52, (WALKS // 5, WALKS // 100))


def l_shape() -> Case:
    """u = r^(2/3)·cos(2θ/3), which has no flux through the sides of the re-entrant corner."""
    domain = fk.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
    u = "(x**2 + y**2)**(1/3) * cos(2/3 * (atan2(-x - y, y - x) + 3 * pi / 4))"
    parts = [{"where": "max(abs(x), abs(y)) < 1", "flux": 0}, {"value": u}]
    exact = 0.05 ** (1 / 3) * math.cos(2 / 3 * math.atan2(0.1, 0.2))
    return Case(fk.Problem(domain, boundary=parts), [0.2, 0.1], exact, (WALKS // 5, WALKS // 100))


def thin_plate() -> Case:
    """u = exp(−10x)·cos(10y), in a plate twelve times as long as it is thick."""
    parts = [{"where": "abs(y) < 0.05", "value": "exp(-10 * x) * cos(10 * y)"}]
    parts += [{"robin": "10 * tan(0.5)", "flux": 0}]
    problem = fk.Problem(fk.Box([0, -0.05], [1.2, 0.05]), boundary=parts)
    return Case(problem, [0.1, 0], math.exp(-1), (WALKS // 20, WALKS // 1000))


def torus() -> Case:
    """A heated ring that is cooled all over."""
    domain = fk.load_geometry(_TORUS)
    problem = fk.Problem(domain, forcing=-1, boundary={"robin": 1 / domain.thickness, "flux": 0})
    inside = domain.sample(1, torch.Generator().manual_seed(0))[0]
    return Case(problem, inside.tolist(), None, (WALKS // 100, WALKS // 1000))


CASES = {case.__name__: case for case in (mixed_square, robin_square, l_shape, thin_plate, torus)}


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    print("| Problem | Stepper | Walks | u | Error | Steps a walk | Walks a second | Gain |")
    print("|---|---|---|---|---|---|---|---|")
    for name in names or CASES:
        problem, point, exact, (many, few) = CASES[name]()
        costs = []
        for stepper, walks in ((fk.Euler(), few), (fk.Stars(), many)):
            stepper.resolved(problem.scaled)  # Builds whatever is built on first use.
            started = time.process_time()
            found = fk.monte_carlo(problem, [point], walks, stepper=stepper, check_bias=False)
            seconds, mean, stderr = time.process_time() - started, found.mean[0], found.stderr[0]
            costs.append(float(stderr) ** 2 * seconds)
            error = "" if exact is None else f"{mean - exact:+.5f}"
            print(
                f"| {name} | {type(stepper).__name__} | {walks:,} | {mean:.5f} ± {stderr:.5f} "
                f"| {error} | {found.steps / walks:.0f} | {walks / seconds:,.0f} "
                f"| {costs[0] / costs[-1]:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
