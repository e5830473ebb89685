"""Remake the gallery's pictures and numbers: `python -m experiments.gallery`."""

import argparse
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

import torch

import fktorch as fk

PROBLEMS = Path(__file__).parent / "problems"
#: Each problem file, with the options of `fktorch train`.
GALLERY = {
    "link": {"tol": 1e-4},
    "electrodes": {"tol": 1e-4},
    "guitar": {"tol": 1e-4},
    "lake": {"tol": 1e-4},
    "torus": {},
    "cells": {"update": "soap", "steps": 2000},
}


def read_options(description: str, names: Iterable[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(names), default=list(names))
    parser.add_argument("--runs", type=Path, default=Path("runs"), metavar="DIR")
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"), metavar="DIR")
    parser.add_argument("--reuse", action="store_true", help="load earlier runs, if there are any")
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # as `fktorch train` does
    return options


def train(name: str, settings: dict, options: argparse.Namespace) -> fk.Solution:
    """Do what `fktorch train` does with these settings, and print the command and its result."""
    out = options.runs / name
    flags = "".join(f" --{key} {value}" for key, value in settings.items())
    print(f"\nfktorch train experiments/problems/{name}.yaml --out {out}{flags}", flush=True)
    if options.reuse and (out / "summary.json").exists():
        solution = fk.load(out / "last.ckpt")
    else:
        problem, solve = fk.load_problem(PROBLEMS / f"{name}.yaml"), fk.solve
        started = time.process_time()  # after the imports
        solution = solve(problem, out=out, overwrite=True, **settings)
        print(f"  CPU seconds: {time.process_time() - started:.1f}")
    summary = solution.summary
    for key in ("estimated_error", "estimated_error_interval", "estimate_note", "choices"):
        print(f"  {key}: {summary.get(key)}", flush=True)
    return solution


def main() -> None:
    options = read_options(__doc__, GALLERY)
    for name in options.only:
        train(name, GALLERY[name], options)
        shutil.copy(options.runs / name / "solution.png", options.figures / f"gallery-{name}.png")


if __name__ == "__main__":
    main()
