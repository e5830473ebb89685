"""How much a comparison's left − right varies over the domain: the scale of its tolerance."""

import torch
from torch import Tensor

_NUDGE = 1e-3


def nudge(points: Tensor) -> Tensor:
    """Each row moved a little towards another that is unrelated to it, even in a sorted grid."""
    order = torch.arange(len(points), device=points.device) * 2_654_435_761 % len(points)
    return torch.lerp(points, points[order], _NUDGE)


def spread(gap: Tensor, nudged: Tensor) -> float:
    """The spread of `gap` [N] or [N, k]; `nudged` is the same at the nudged points."""
    gaps, slopes = (v.reshape(len(v), -1).T for v in (gap, (nudged - gap).abs() / _NUDGE))
    return max(_column(*pair) for pair in zip(gaps, slopes, strict=True))


def _column(gap: Tensor, slope: Tensor) -> float:
    finite = gap.isfinite() & slope.isfinite()
    gap, slope = gap[finite], slope[finite]
    if not len(gap):
        return 0.0
    # Twice the interquartile range is the width of a uniform sample.
    values = gap.unique()
    quarter = len(values) // 4
    width = 2 * float(values[-1 - quarter] - values[quarter])
    # exp(50*x) > 2 spreads over many decades far from where it switches. So the slope near the
    # switch caps the width; for a linear gap, the cap is ten times the width and has no effect.
    nearest = gap.abs().argsort()[: len(gap) // 10 + 8]
    cap = 30 * float(slope[nearest].mean())
    return min(width, cap) if cap else width
