"""The shapes that a problem is made of, about each of which u changes on that shape's own scale."""

import functools

import torch
from torch import Tensor

from fktorch.geometry.ball import Shell
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain
from fktorch.problems.scaled import ScaledProblem


@functools.lru_cache(4)
def small_shapes(scaled: ScaledProblem) -> tuple[Tensor, Tensor]:
    """The corners [F, d] of those that are far smaller than the domain, in the units of states."""
    statement, frame = scaled.statement, scaled.frame
    shapes = [statement.domain, *(m.domain for m in statement.medium.materials if m.domain)]
    boxes = [box for shape in shapes for box in _boxes(shape)]
    if scaled.focus is not None and not scaled.timed:
        chart = scaled.focus.chart
        boxes.append(torch.stack([chart.low - chart.knee, chart.high + chart.knee]) / chart.unit)
    table = (torch.stack(boxes) - frame.center) / frame.scale
    low, high = table[table.diff(dim=1).amax((1, 2)) < 0.25].unbind(1)
    return low, high


def _boxes(domain: Domain) -> list[Tensor]:
    """[2, d] for each."""
    if isinstance(domain, Combination):
        return [box for part in domain.parts for box in _boxes(part)]
    own = [torch.stack([domain.low, domain.high])]
    if isinstance(domain, Shell):
        own.append(torch.stack([domain.center - domain.inner, domain.center + domain.inner]))
    return own
