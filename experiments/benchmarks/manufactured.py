"""Smooth manufactured problems, drawn at random and solved with defaults.

python -m experiments.benchmarks.manufactured [--first 1000] [--count 20] [--seconds 60]
"""

import argparse
import random
import statistics
import time
from typing import Any

import torch
from torch import Tensor

import fktorch as fk

#: Functions of one variable, each with its first two derivatives.
PROFILES = {
    "sin": (torch.sin, torch.cos, lambda s: -s.sin()),
    "exp": (lambda s: (s / 2).exp(), lambda s: (s / 2).exp() / 2, lambda s: (s / 2).exp() / 4),
    "tanh": (torch.tanh, lambda s: s.cosh() ** -2, lambda s: -2 * s.tanh() * s.cosh() ** -2),
}


class Field:
    """Two ridge functions and a Gaussian bump, of points z [N, D] that span about [−1, 1]."""

    def __init__(self, width: int, chance: random.Random) -> None:
        def vector(size: float) -> Tensor:
            drawn = torch.tensor([chance.gauss(0, 1) for _ in range(width)], dtype=torch.float64)
            return size * drawn / drawn.norm()

        names = [chance.choice(list(PROFILES)) for _ in range(2)]
        self.ridges = [(PROFILES[n], vector(chance.uniform(1, 3)), chance.random()) for n in names]
        self.center, self.rate = vector(0.4), chance.uniform(0.5, 2) / max(1, width / 3)
        self.height = chance.choice([0, 1])

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values [N], gradients [N, D] and Hessians [N, D, D]."""
        pull = -2 * self.rate * (z - self.center)
        u = self.height * (-self.rate * (z - self.center).square().sum(1)).exp()
        slope, unit = u[:, None] * pull, torch.eye(z.shape[1]).to(z)
        bend = u[:, None, None] * (pull[:, :, None] * pull[:, None] - 2 * self.rate * unit)
        for profile, way, phase in self.ridges:
            value, first, second = (part(z @ way + phase) for part in profile)
            u, slope = u + value, slope + first[:, None] * way
            bend = bend + second[:, None, None] * way.outer(way)
        return u, slope, bend


def draw(seed: int) -> tuple[fk.Problem, str]:
    """A problem with its exact solution, and its kind in words."""
    chance = random.Random(seed)
    dim, timed = chance.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10]), chance.random() < 0.4
    shape = chance.choice(["box", "ball", "shell"][: 2 + (dim > 1)] + ["space"] * timed)
    size, horizon = 10 ** chance.uniform(-1, 1), chance.uniform(0.1, 0.5)
    horizon *= size**2
    domain = {
        "box": fk.Box(-size, size, dim=dim),
        "ball": fk.Ball(0, size, dim=dim),
        "shell": fk.Shell(0, size / 2, size, dim=dim),
        "space": fk.Space(dim),
    }[shape]
    terms = [t for t in ("drift", "absorption", "varying", "correlated") if chance.random() < 0.45]
    terms += chance.choice([[], [], ["cubic"], ["gradient"]])
    wall = chance.choice(["value", "value", "robin", "mixed"]) if shape != "space" else "no"
    field, speed = Field(dim + timed, chance), chance.uniform(1, 5) / size
    rho = 0.4 if "correlated" in terms else 0.0
    mixing = torch.full((dim, dim), rho, dtype=torch.float64).fill_diagonal_(1)

    def exact(x: Tensor, t: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor, Any]:
        z = x / size if t is None else torch.cat([x / size, t[:, None] / horizon], 1)
        u, slope, bend = field(z)
        rate = 0 if t is None else slope[:, dim] / horizon
        return u, slope[:, :dim] / size, bend[:, :dim, :dim] / size**2, rate

    def diffusion(x: Tensor) -> Tensor:
        return 1 + 0.5 * (x.sum(1) / size).sin() * ("varying" in terms)

    def drift(x: Tensor) -> Tensor:
        return speed * (x.roll(1, 1) / size).cos() / dim**0.5 * ("drift" in terms)

    def absorption(x: Tensor) -> Tensor:
        return (2 + (x[:, 0] / size).cos()) / size**2 * ("absorption" in terms)

    def reaction(u: Tensor, grad: Tensor) -> Tensor:
        return u**3 / size**2 * ("cubic" in terms) + grad.square().sum(1) / 4 * (
            "gradient" in terms
        )

    def source(x: Tensor, t: Tensor | None = None) -> Tensor:
        u, slope, bend, rate = exact(x, t)
        linear = diffusion(x) * (bend * mixing).sum((1, 2)) + (drift(x) * slope).sum(1)
        return linear - absorption(x) * u - rate - reaction(u, slope)

    def value(x: Tensor, t: Tensor | None = None) -> Tensor:
        return exact(x, t)[0]

    def flux(robin: float) -> dict[str, Any]:
        def data(x: Tensor, t: Tensor | None = None) -> Tensor:
            u, slope, *_ = exact(x, t)
            return (slope * domain.project(x).normal).sum(1) + robin * u

        return {"flux": data, "robin": robin}

    forcing: Any = source
    if "cubic" in terms:
        forcing = lambda x, u, t=None: source(x, t) + reaction(u, 0 * x)  # noqa: E731
    if "gradient" in terms:
        forcing = lambda x, grad, t=None: source(x, t) + reaction(0 * x[:, 0], grad)  # noqa: E731
    held = {"box": f"x1 == {-size!r}", "ball": "x1 < 0", "shell": f"norm(X) > {0.75 * size}"}
    walls = {"value": value, "robin": [flux(2 / size)], "no": None}
    problem = fk.Problem(
        domain,
        forcing,
        walls.get(wall, [{"where": held.get(shape), "value": value}, flux(0.0)]),
        exact=value,
        diffusion=diffusion if "varying" in terms else 1,
        correlation=rho or None,
        drift=drift if "drift" in terms else None,
        absorption=absorption if "absorption" in terms else 0,
        time={"horizon": horizon, "initial": lambda x: value(x, 0 * x[:, 0])} if timed else None,
        region=None if domain.bounded else fk.Box(-size, size, dim=dim),
    )
    return problem, ", ".join([f"{dim}-D {shape}", *["time"] * timed, *terms, f"{wall} walls"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first problem's seed")
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Seed | Problem | Model | Error | Estimate | CPU s |\n|---|---|---|---|---|---|")
    errors = []
    for seed in range(options.first, options.first + options.count):
        (problem, kind), started = draw(seed), time.process_time()
        summary = fk.solve(problem, seconds=options.seconds).summary
        errors.append(summary["error"])
        model = summary["choices"]["model"].partition(" (")[0]
        figures = f"{errors[-1]:.1e} | {summary['estimated_error']:.1e}"
        cost = time.process_time() - started
        print(f"| {seed} | {kind} | {model} | {figures} | {cost:.0f} |", flush=True)
    print(f"\nMedian {statistics.median(errors):.1e}, worst {max(errors):.1e}")


if __name__ == "__main__":
    main()
