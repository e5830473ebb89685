"""The first passage of a Brownian motion from 0 to 1, whose time has Lévy's law."""

import math
from typing import Any

import numpy as np
import torch

import fktorch as fk
from experiments.paper.claims import Measured

#: The time has no mean, so walks stop here and the laws are compared up to here.
LIMIT = 6.0
TIMES = np.linspace(0, LIMIT, 1201)[1:] - 1e-9  # just short of the jumps at whole steps


def levy(times: np.ndarray) -> np.ndarray:
    return torch.special.erfc(torch.from_numpy(2 * times).rsqrt()).numpy()


def passage_times(stepper: fk.Euler, walks: int, seed: int = 0) -> np.ndarray:
    """[walks] in rising order; infinite for a walk that is still going at LIMIT."""
    problem = fk.Problem(fk.Box([-math.inf], [1]), 0, 0)
    exits = fk.sample_exits(problem, [0], walks, time_limit=LIMIT, stepper=stepper, seed=seed)
    return np.sort(exits.time.numpy())


def ks_distance(times: np.ndarray) -> Measured:
    """The largest gap between the two CDFs up to LIMIT, with the sampling error at that time."""
    law = levy(np.append(times[np.isfinite(times)], LIMIT))
    before = np.arange(len(law)) / len(times)
    after = np.append(before[1:], before[-1])
    gap = np.maximum(law - before, after - law)
    level = law[gap.argmax()]
    return Measured(gap.max(), math.sqrt(level * (1 - level) / len(times)))


def ks_limit(walks: int) -> float:
    """The distance that a sample of the true law exceeds at most once in a thousand."""
    return math.sqrt(math.log(2 / 0.001) / (2 * walks))


def delay(times: np.ndarray) -> Measured:
    """The mean of min(time, LIMIT), less its true value."""
    cut, true = times.clip(max=LIMIT), LIMIT * (1 - levy(TIMES - TIMES[0] / 2).mean())
    return Measured(cut.mean() - true, cut.std() / math.sqrt(len(times)))


def draw(cdf_axes: Any, gap_axes: Any, samples: dict[str, np.ndarray]) -> None:
    """Each sample's CDF and Lévy's in one panel, and their differences in another."""
    for label, times in samples.items():
        cdf = np.searchsorted(times, TIMES) / len(times)
        cdf_axes.plot(TIMES, cdf, label=label, linewidth=1.2)
        gap_axes.plot(TIMES, cdf - levy(TIMES), linewidth=1.2)
    cdf_axes.plot(TIMES, levy(TIMES), "k--", label="Lévy law", linewidth=1)
    cdf_axes.set(xlabel="first-passage time", ylabel="CDF")
    gap_axes.axhline(0, color="black", linestyle="--", linewidth=1)
    gap_axes.set(xlabel="first-passage time", ylabel="CDF − Lévy law")
