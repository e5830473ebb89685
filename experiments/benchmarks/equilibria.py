"""Periods, free levels, densities, committors and eigenvalues, with defaults, against references.

python -m experiments.benchmarks.equilibria [--only NAME ...] [--seed N]
"""

import argparse
import math
import time
from functools import partial

import numpy as np
import torch
from scipy.special import i0, jn_zeros

import fktorch as fk
from experiments.benchmarks.families import PROBLEMS, row, solved

SQUARE, WAVE = fk.Box(0, 1, dim=2), "sin(2*pi*x) * cos(2*pi*y)"


def double_well(x: np.ndarray) -> np.ndarray:
    return np.exp(-3 * (x**2 - 1) ** 2)


def manufactured() -> dict[str, dict]:
    nodes, weights = np.polynomial.legendre.leggauss(400)
    total, periodic = 3 * double_well(3 * nodes) @ weights, {"periodic": ["x", "y"]}
    bump = "exp(sin(2*pi*x)) * cos(2*pi*y)"
    bend = f"4*pi^2 * (cos(2*pi*x)^2 - sin(2*pi*x) - 1) * {bump}"
    holed = SQUARE - fk.Ball([0.4, 0.5], 0.2)
    moving = "exp(-0.08*pi^2*t) * sin(2*pi*(x + t)) * cos(2*pi*y)"
    return {
        "torus": {"forcing": f"{bend} - {bump}", "absorption": 1, "exact": bump, **periodic},
        "torus with a hole": {"domain": holed, "forcing": bend, "boundary": bump, "exact": bump}
        | periodic,
        "torus in time": {"diffusion": 0.01, "drift": [1, 0], "exact": moving, **periodic}
        | {"time": {"horizon": 1, "initial": WAVE}},
        "Neumann square": {
            "forcing": "-2*pi^2 * cos(pi*x) * cos(pi*y)",
            "boundary": {"flux": 0},
            "normalize": {"mean": 0},
            "exact": "cos(pi*x) * cos(pi*y)",
        },
        "density on a line": {
            "domain": fk.Box([-3], [3]),
            "drift": ["12*x*(x^2 - 1)"],
            "absorption": "12 - 36*x^2",
            "boundary": {"flux": 0, "robin": 288},
            "normalize": {"integral": 1},
            "exact": f"exp(-3*(x^2 - 1)^2) / {total}",
        },
        "density on a circle": {
            "domain": fk.Box([0], [math.tau]),
            "periodic": ["x"],
            "drift": ["-4*sin(2*x)"],
            "absorption": "8*cos(2*x)",
            "normalize": {"integral": 1},
            "exact": f"exp(-2*cos(2*x)) / {math.tau * i0(2)}",
        },
        "density in 6-D": {
            "domain": fk.Box(-6, 6, dim=6),
            "drift": "X",
            "absorption": -6,
            "boundary": {"flux": 0, "robin": 6},
            "normalize": {"integral": 1},
            "exact": "exp(-dot(X, X) / 2) / (2*pi)^3",
        },
    }


def spectra() -> dict[str, tuple[dict, list[float]]]:
    corner, ball = fk.Box(-1, 1, dim=2) - fk.Box(0, 2, dim=2), partial(fk.Ball, 0, 1)
    well = {"domain": fk.Space(10), "absorption": "dot(X, X)", "boundary": None}
    return {
        "disk": ({"domain": ball(dim=2)}, [jn_zeros(n, 1)[0] ** 2 for n in (0, 1, 1)]),
        "L-shape": ({"domain": corner}, [9.6397238440219]),
        "cube": ({"domain": fk.Box(0, 1, dim=3)}, [n * math.pi**2 for n in (3, 6, 6)]),
        "10-D ball": ({"domain": ball(dim=10)}, [jn_zeros(4, 1)[0] ** 2]),
        "10-D oscillator": (well, [10]),
        "10-D oscillator, three modes": (well, [10, 12, 12]),
    }


def solution(name: str, seed: int) -> None:
    found, cost = solved(fk.Problem(**{"domain": SQUARE} | manufactured()[name]), seed)
    row(name, *(f"{found.summary[key]:.1e}" for key in ("error", "estimated_error")), cost)


def modes(name: str, seed: int) -> None:
    (given, truth), eigen, started = spectra()[name], fk.eigen, time.process_time()
    found = eigen(fk.Problem(**{"boundary": 0} | given), len(truth), seed=seed)
    truth = found.errors.new_tensor(truth)
    figures = (found.eigenvalues / truth - 1).abs(), found.errors / truth
    cells = (", ".join(f"{each:.0e}" for each in column) for column in figures)
    row(name, *cells, f"{time.process_time() - started:.0f}")


def muller_brown(name: str, seed: int) -> None:
    """The largest error wherever V is within 8 kT of its minimum."""
    from experiments import example_references as references  # It needs scikit-fem.

    found, cost = solved(problem := fk.load_problem(PROBLEMS / "muller-brown.yaml"), seed)
    x = problem.domain.sample(4000, torch.Generator().manual_seed(0))
    energy = references.potential(*x.T.numpy())
    # The reference's mesh has straight edges.
    x = x[
        (problem.domain.distance(x).numpy() < -2e-3) & (energy < energy.min() + 8 * references.KT)
    ]
    error = np.abs(found(x).numpy() - references.committor(x.numpy(), 0.02)).max()
    row(name, f"{error:.1e}", f"{found.summary['estimated_error']:.1e}", cost)


def main() -> None:
    runs = dict.fromkeys(manufactured(), solution) | {"Müller-Brown": muller_brown}
    runs |= dict.fromkeys(spectra(), modes)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(runs), default=list(runs))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    row("Problem", "Error", "Stated", "CPU seconds")
    for name in options.only:
        runs[name](name, options.seed)


if __name__ == "__main__":
    main()
