"""What meshes and polygons cost as they grow, and the memory of `fktorch predict`.

    python -m experiments.benchmarks.geometry

Times are CPU seconds over all threads: torch gets one, but libigl starts its own for large batches.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import fktorch as fk
from fktorch.geometry.mesh.tree import TriangleTree

STARTS = 256
#: A process inherits its parent's peak memory, so a small one in between does the measuring.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)


def on_torus(around: np.ndarray, across: np.ndarray, tube: np.ndarray) -> np.ndarray:
    """[N, 3] points at these two angles, `tube` away from the unit circle."""
    radius = 1 + tube * np.cos(across)
    return np.stack([radius * np.cos(around), radius * np.sin(around), tube * np.sin(across)], 1)


def bumpy_torus(faces: int) -> fk.Mesh:
    """The same solid at any resolution, with about this many faces."""
    columns = round(math.sqrt(faces / 5))
    rows = round(faces / (2 * columns))
    i, j = np.divmod(np.arange(rows * columns), columns)
    around, across = 2 * np.pi * i / rows, 2 * np.pi * j / columns
    vertices = on_torus(around, across, 0.4 + 0.06 * np.sin(5 * around) * np.cos(3 * across))
    a, b, c, d = (
        (i + di) % rows * columns + (j + dj) % columns
        for di, dj in ((0, 0), (1, 0), (1, 1), (0, 1))
    )
    return fk.Mesh(vertices, np.r_[np.c_[a, b, c], np.c_[a, c, d]])


def in_torus(count: int) -> np.ndarray:
    """[count, 3] points inside `bumpy_torus` at any resolution."""
    around, across, depth = np.random.default_rng(0).random((3, count))
    return on_torus(2 * np.pi * around, 2 * np.pi * across, 0.3 * np.sqrt(depth))


def flower(edges: int) -> fk.Polygon:
    """The same seven petals at any resolution."""
    angle = 2 * np.pi * np.arange(edges) / edges
    return fk.Polygon((1 + 0.3 * np.cos(7 * angle))[:, None] * np.c_[np.cos(angle), np.sin(angle)])


@contextmanager
def timed(owner: Any, name: str) -> Iterator[list[float]]:
    """The CPU seconds of each call of `owner.name`."""
    original, spent = getattr(owner, name), []

    def wrapper(*arguments: Any) -> Any:
        started = time.process_time()
        result = original(*arguments)
        spent.append(time.process_time() - started)
        return result

    with mock.patch.object(owner, name, wrapper):
        yield spent


def walk(make: Callable[[int], Any], size: int, starts: Any, walks: int) -> dict[str, float]:
    """Monte Carlo for torsion on `make(size)`: its set-up time, time a step, and query share."""
    started = time.process_time()
    problem = fk.Problem(make(size), forcing=-1.0, boundary=0.0)
    fk.monte_carlo(problem, starts[:1], walks=2)  # Builds whatever is built on first use.
    setup = time.process_time() - started
    with timed(TriangleTree, "nearest") as search:
        started = time.process_time()
        steps = fk.monte_carlo(problem, starts, walks=walks).steps
        total = time.process_time() - started
    return {"setup": setup, "step": total / steps, "search": sum(search) / total}


def ladder(
    shape: str, make: Callable[[int], Any], sizes: list[int], starts: Any, walks: int
) -> Iterator[str]:
    """A table row for each size."""
    before = None
    for size in sizes:
        result = walk(make, size, starts, walks)
        cells = [
            shape.format(size),
            f"{result['setup']:.2f}",
            f"{1e6 * result['step']:.2f}",
            f"{result['step'] / before:.2f}" if before else "",
            f"{result['search']:.0%}" if result["search"] else "",
        ]
        before = result["step"]
        yield f"| {' | '.join(cells)} |"


def predict_memory(faces: int, count: int) -> float:
    """Peak resident bytes of `fktorch predict` on a CSV of points, for a network on a mesh."""
    problem = fk.Problem(bumpy_torus(faces), forcing=-1.0, boundary=0.0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.AccuracyWarning)  # Memory needs no trained weights.
        checkpoint, points, values = (Path(folder, n) for n in ("u.ckpt", "x.csv", "u.csv"))
        fk.solve(problem, update="soap", steps=1).save(checkpoint)
        np.savetxt(points, in_torus(count), "%.17g", ",", header="x,y,z", comments="")
        command = [sys.executable, "-m", "fktorch", "predict", checkpoint, points]
        with values.open("w") as out:
            done = subprocess.run(
                [sys.executable, "-c", _PEAK, *command], stdout=out, stderr=subprocess.PIPE
            )
        if done.returncode:
            raise RuntimeError(f"predict failed: {done.stderr.decode()}")
        u = np.loadtxt(values, delimiter=",", skiprows=1, usecols=3)
        if len(u) != count or not np.isfinite(u).all():
            raise RuntimeError("predict did not give a value for every point")
    return int(done.stderr.split()[-1]) * (1 if sys.platform == "darwin" else 1024)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    quick = parser.parse_args(arguments).quick
    torch.set_num_threads(1)
    rungs, walks, faces, count = (2, 4, 1000, 1000) if quick else (4, 128, 10**5, 10**6)
    in_flower = flower(100).sample(STARTS, torch.Generator().manual_seed(0)) * 0.95

    print("| Shape | Set-up, s | µs a step | ÷ a tenth the size | In queries |")
    print("|---|---|---|---|---|")
    for shape, make, smallest, starts in (
        ("Mesh, {:,} faces", bumpy_torus, 1000, in_torus(STARTS)),
        ("Polygon, {:,} edges", flower, 100, in_flower),
    ):
        for row in ladder(shape, make, [smallest * 10**k for k in range(rungs)], starts, walks):
            print(row, flush=True)
    print(
        f"\nTorsion, {walks} walks from each of {STARTS} points. The last column is the "
        "share of the time in libigl's closest-point queries."
    )
    peak = predict_memory(faces, count)
    print(
        f"\n`fktorch predict`, {count:,} points from a CSV file, a network on {faces:,} faces: "
        f"{peak / 1e6:.0f} MB at the peak."
    )


if __name__ == "__main__":
    main()
