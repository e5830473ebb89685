"""Walker steps a second: the pool, a plain NumPy walker, and the step's random numbers alone.

python -m experiments.benchmarks.walkers
"""

import statistics
import time
from collections.abc import Callable

import numpy as np
import torch

import fktorch as fk

REPEATS, STEPS, SETTLE = 7, 20, 100


def numpy_walker(dim: int, count: int, dt: float) -> Callable[[], object]:
    """Torsion in the unit ball as one would write it: max-sampling, the corrected hit, respawns."""
    rng = np.random.default_rng(0)

    def spawn(n: int) -> np.ndarray:
        x = rng.standard_normal((n, dim))
        return x * (rng.random((n, 1)) ** (1 / dim) / np.linalg.norm(x, axis=1, keepdims=True))

    x = spawn(count)
    depth = 1 - np.linalg.norm(x, axis=1)

    def step() -> object:
        nonlocal x, depth
        old, new = x, x + np.sqrt(dt) * rng.standard_normal((count, dim))
        after = 1 - np.linalg.norm(new, axis=1)
        out = rng.random(count) < np.exp(np.clip(-2 * depth * after / dt, -80, 0))
        share = depth[out] / (depth[out] + np.abs(after[out]))
        place = old[out] + share[:, None] * (new[out] - old[out])
        new[out] = place / np.linalg.norm(place, axis=1, keepdims=True)
        reward = np.full(count, dt / 2)
        reward[out] *= share
        x, depth = new.copy(), after
        x[out] = spawn(len(share))
        depth[out] = 1 - np.linalg.norm(x[out], axis=1)
        return old, new, ~out, reward

    return step


def random_numbers(dim: int, count: int) -> Callable[[], object]:
    """d normals and one uniform a walker, in float32: less than any step can draw."""
    generator = torch.Generator().manual_seed(0)
    return lambda: (
        torch.randn(count, dim, generator=generator),
        torch.rand(count, generator=generator),
    )


def rates(steppers: list[Callable[[], object]], count: int) -> list[float]:
    """Median walker steps a second, taking turns so that all see the same machine."""
    laps: list[list[float]] = [[] for _ in steppers]
    for _ in range(REPEATS):
        for step, times in zip(steppers, laps, strict=True):
            started = time.perf_counter()
            for _ in range(STEPS):
                step()
            times.append(time.perf_counter() - started)
    return [count * STEPS / statistics.median(times) for times in laps]


def main() -> None:
    print("| d | Walkers | Threads | Pool | NumPy | Random | Pool / NumPy | Random / pool |")
    print("|---|---|---|---|---|---|---|---|")
    for dim, count in ((2, 2**17), (10, 2**15), (100, 2**13)):
        problem = fk.Problem(fk.Ball(0, 1, dim=dim), forcing=-1, boundary=0)
        pool = fk.WalkerPool(problem, fk.Euler(), count)
        steppers = [
            pool.step,
            numpy_walker(dim, count, pool.stepper.dt),
            random_numbers(dim, count),
        ]
        for _ in range(SETTLE):  # fresh walkers exit more often than the steady stream
            for step in steppers:
                step()
        for threads in (1, 2):
            torch.set_num_threads(threads)
            ours, plain, floor = rates(steppers, count)
            print(
                f"| {dim} | {count:,} | {threads} | {ours / 1e6:.3g} M | {plain / 1e6:.3g} M "
                f"| {floor / 1e6:.3g} M | {ours / plain:.2f} | {floor / ours:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
