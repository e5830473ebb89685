"""How far two marches lie apart: over all times, and at the last moment alone."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from fktorch.estimators.error import FADED
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform

#: The moments that are read, and the positions at each.
_MOMENTS, _POSITIONS = 32, 1024


class Comparison(NamedTuple):
    """Root mean squares over all times, in the units of u."""

    absolute: float
    size: float
    variation: float
    #: The difference over the size or, if that is more, the same at the horizon.
    relative: float


@torch.no_grad()
def compare(
    scaled: ScaledProblem, own: nn.Module, other: nn.Module | None, generator: Generator
) -> Comparison:
    counts = [_MOMENTS * _POSITIONS, 4 * _POSITIONS]
    state = scaled.sample_wanted(sum(counts), generator)
    times = (torch.arange(_MOMENTS, device="cpu") + uniform(generator, _MOMENTS)) / _MOMENTS
    if not (scaled.focus and scaled.focus.outer.at_points):
        scaled.frame.time(state).fill_(1)[: counts[0]] = times.repeat_interleave(_POSITIONS)

    def read(model: nn.Module) -> Tensor:
        return torch.cat([model(part) for part in state.split(4096)])

    values = read(own)
    gaps = 0 * values if other is None else values - read(other)
    (size, last), (gap, late) = (map(_rms, each.split(counts)) for each in (values, gaps))
    size = size or 1e-100
    relative = max(gap / size, late / max(last, FADED * size))
    return Comparison(gap, size, float(values.std()), relative)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
