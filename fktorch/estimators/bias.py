"""Sum up, over many points, the bias that Monte Carlo saw between two step sizes."""

from statistics import NormalDist
from typing import NamedTuple

from fktorch.estimators.monte_carlo import Estimate

#: The chance that noise alone makes some point look biased.
_FALSE_ALARM = 0.003
#: Walkers move in float32, so relative differences this small are rounding.
_ROUNDING = 1e-6


class BiasSummary(NamedTuple):
    """The mean bias over the `points` that were walked from, and the largest one, at `row`."""

    points: int
    mean: float
    mean_stderr: float
    row: int
    largest: float
    largest_stderr: float
    #: Whether the bias is both beyond chance and too large to ignore beside the standard error.
    significant: bool


def summarise_bias(estimate: Estimate) -> BiasSummary | None:
    """None if the bias was not measured, or no point lies in the domain."""
    if estimate.bias is None or estimate.bias_stderr is None:
        return None
    # The unknowns of coupled diffusions count as further points.
    width = estimate.mean.shape[1:].numel()
    mean, biases, noise = (
        v.flatten() for v in (estimate.mean, estimate.bias, estimate.bias_stderr)
    )
    rows = biases.isfinite().nonzero()[:, 0]
    if not len(rows):
        return None
    # Points on the boundary have exact values, which would only dilute the mean.
    walked = rows[(biases[rows] != 0) | (noise[rows] > 0)]
    rows = walked if len(walked) else rows
    bias, stderr, count = biases[rows], noise[rows], len(rows)
    score = (bias / stderr.hypot(_ROUNDING * mean[rows])).nan_to_num(0, 1e9, -1e9)
    somewhere = score.abs().max() > -NormalDist().inv_cdf(_FALSE_ALARM / 2 / count)
    # A shared bias shows in the mean long before it does at any one point. A score of 0.5 is a
    # bias of 0.7 standard errors of u, with which a 95% interval misses twice as often.
    throughout = score.mean().abs() > max(3 / count**0.5, 0.5)
    top = int(bias.abs().argmax())
    return BiasSummary(
        count,
        float(bias.mean()),
        float(stderr.norm()) / count,
        int(rows[top]) // width,
        float(bias[top]),
        float(stderr[top]),
        bool(somewhere or throughout),
    )
