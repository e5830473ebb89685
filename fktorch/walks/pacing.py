"""How long Euler steps are where one `dt` does not suit the whole domain."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step, default_stride
from fktorch.walks.escape import far_stride


class Pace(NamedTuple):
    """What a time step means in space. It all follows `dt`, so that doubling shows the bias."""

    #: The step over the default one.
    fineness: float
    #: The deviation of a step in any material.
    stride: float

    @property
    def share(self) -> float:
        """The same beside a small feature, as a share of its size."""
        return float(min(0.3, 0.2 * self.fineness**0.5))


@functools.lru_cache(16)
def pace_of(scaled: ScaledProblem, span: float) -> Pace:
    """For steps that take this much of the clock."""
    fineness = span / default_step(scaled)
    return Pace(fineness, default_stride(scaled) * fineness**0.5)


def widest(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """[N] or [1] at least the deviation per unit of clock along any direction."""
    deviation, mixing = scaled.volatility(state)
    return (deviation.amax(1) if mixing is None else deviation.norm(dim=1)).clamp_min(1e-30)


def paced(scaled: ScaledProblem, state: Tensor, span: float) -> Tensor:
    """[N] or [1] the clock time of steps from states [N, D], where `span` is the usual one.

    They are shorter in fast materials, and longer far from walls where nothing varies.
    """
    spans = state.new_full((1,), span)
    if scaled.interfaces is None and scaled.far_field is None:
        return spans
    pace, deviation = pace_of(scaled, span), scaled.volatility(state).deviation.amax(1)
    if scaled.interfaces is not None:
        stride, statement = state.new_full((1,), pace.stride), scaled.statement
        even = scaled.piecewise_constant
        if even:
            # Only walls and interfaces then give a bias, and the latter look after themselves.
            depth = -scaled.domain.distance(scaled.frame.position(state))
            stride = (depth / 4).clamp(pace.stride, 4 * pace.stride)
        timeless = not scaled.timed and statement.drift.is_zero and statement.absorption.is_zero
        own = (stride / deviation).square()
        spans = own if even and timeless else spans.minimum(own)
    if scaled.far_field is not None:
        stride = far_stride(scaled, state, pace.fineness).clamp_min(0)
        spans = spans.maximum((stride / widest(scaled, state)).square())
    if scaled.statement.absorption.is_zero:
        return spans
    # The default step has not seen a small material's absorption.
    return spans.minimum(0.05 * pace.fineness / scaled.discount(state).abs().to(state))


def off_edges(scaled: ScaledProblem, state: Tensor, span: Tensor) -> Tensor:
    """Shorten steps at a box's edges, where a slanted push off one face nears another."""
    domain, slanted = scaled.domain, "conormal" in scaled.terms and scaled.dim > 1
    if not slanted or not isinstance(domain, Box) or scaled.volatility(state).mixing is None:
        return span
    gap = domain.walls(scaled.frame.position(state)).topk(2).values[:, 1]
    return torch.clamp((gap / (3 * widest(scaled, state))).square(), span / 256, span)
