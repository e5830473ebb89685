"""A model's relative L2 error, measured without the exact solution.

The TD errors along a walk from x add up, on average, to u(x) − û(x). So the square of their mean
over a few walks, less its variance, is an unbiased estimate of the squared error there.
"""

import math
import time
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from fktorch.estimators.harmonic import split_control
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import choose
from fktorch.walks.defaults import for_validation
from fktorch.walks.stepper import Stepper

_ROUNDING = 1e-13


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimate, and an interval of two standard errors around it.

    Where the walks' own noise hides the error, `low` is 0 and `value` is the level of that noise.
    """

    value: float
    low: float
    high: float


def estimate_error(
    scaled: ScaledProblem,
    value: Value,
    stepper: Stepper,
    generator: Generator,
    *,
    rounds: int = 8,
    seconds: float = math.inf,
    walk: float = 0.0,
) -> ErrorEstimate:
    """Walk in rounds until the estimate is good to about 10%, or `rounds` or `seconds` run out.

    `value` should compute in float64. The equation must be linear. For `walk` see
    `for_validation`.
    """
    started, stepper = time.perf_counter(), for_validation(scaled, stepper, walk)
    if scaled.support.at_points:
        return _at_point(scaled, value, stepper, generator, rounds, seconds)
    pool = scaled.support.sample(min(8192, 2**18 // scaled.dim), generator)
    values, chance = _importance(scaled, value, pool)
    points, walks = (256, 4) if scaled.dim <= 24 else (128, 2)
    control, stepper = split_control(scaled, value, stepper)
    if control is not value:
        # What is left is cheap to check, and its TD errors on the walls mostly cancel.
        walks = 8 if scaled.walls.reflects else 32
    sums = pool.new_zeros(4)
    for done in range(1, rounds + 1):
        lap = time.perf_counter()
        rows = choose(generator, chance, points)
        # The longest walks take most of the time; cutting them loses that share of the error.
        starts, cut = pool[rows], points * walks // 40
        tally, _ = run_walks(
            scaled, stepper, starts, walks, generator, control=control, stragglers=cut
        )
        weight, noise = 1 / chance[rows], tally.variance_of_mean
        squared = weight * (tally.mean.square() - noise)
        size = weight * ((values[rows] + tally.mean).square() - noise)
        # Rounds count by their walks, which is how their variances go while noise dominates.
        sums += walks * torch.stack(
            [sums.new_ones(()), squared.mean(), walks * squared.var() / points, size.mean()]
        )
        count, total, variance, norm = sums.tolist()
        estimate = _from_squares(total / count, variance**0.5 / count, norm / count)
        now = time.perf_counter()
        settled = estimate.high < _ROUNDING or (done > 1 and estimate.high < 1.2 * estimate.value)
        # One unlucky walk can triple a short estimate, so a doubtful one gets twice the time.
        allowed = seconds * (2 if done == 1 or estimate.high > 1.3 * estimate.value else 1)
        late = now - started + 1.5 * (now - lap) > allowed
        if settled or late or not math.isfinite(estimate.value):
            break
        if (weight * noise).mean() > squared.mean():
            walks = min(2 * walks, 256)
    return estimate


def _importance(scaled: ScaledProblem, value: Value, states: Tensor) -> tuple[Tensor, Tensor]:
    """û [N], and sampling chances [N] of mean 1 that favour where its error tends to gather.

    That is where it is steep, and near where it misses the boundary value. Uniform points alone
    would often miss an error that sits in a thousandth of the volume.
    """
    values, slope = value.with_slope(states)
    signs = [torch.ones_like(values), slope.square().sum(1)]
    if scaled.support.has_walls:
        frame = scaled.frame
        wall = frame.moved(states, scaled.domain.project(frame.position(states)).point)
        absorbing, data, _ = scaled.walls.condition(wall)
        with torch.no_grad():
            signs.append((absorbing * (value(wall) - data)).square())
    chance = torch.stack([(sign / sign.mean()).nan_to_num(1, 1, 1) for sign in signs]).mean(0)
    return values, chance / chance.mean()


def _from_squares(squared: float, stderr: float, norm: float) -> ErrorEstimate:
    if norm <= 0:  # u is 0, or lost in the error: relative to the error itself, the error is 1
        norm = max(squared, stderr) or 1.0
    middle, low, high = max(squared, stderr), squared - 2 * stderr, max(squared, 0) + 2 * stderr
    return ErrorEstimate(*(math.sqrt(max(part, 0) / norm) for part in (middle, low, high)))


def _at_point(
    scaled: ScaledProblem,
    value: Value,
    stepper: Stepper,
    generator: Generator,
    rounds: int,
    seconds: float,
) -> ErrorEstimate:
    """For a region of one point: |u − û| / |u| there."""
    started, state, walks = time.perf_counter(), scaled.support.sample(1, generator), 1024
    total = None
    for _ in range(rounds):
        tally, _ = run_walks(scaled, stepper, state, walks, generator, control=value)
        total = tally if total is None else total.merged(tally)
        gap, stderr = abs(float(total.mean)), float(total.variance_of_mean.sqrt())
        if stderr < 0.1 * gap or 2 * (time.perf_counter() - started) > seconds:
            break
        walks = int(total.walks)
    assert total is not None
    with torch.no_grad():
        size = abs(float(value(state) + total.mean)) or 1.0
    return ErrorEstimate(
        max(gap, stderr) / size, max(gap - 2 * stderr, 0) / size, (gap + 2 * stderr) / size
    )
