"""How far two marches lie apart: over all times, and at the last moment alone."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from fktorch.estimators.error import FADED
from fktorch.estimators.norms import rms
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform

#: The moments that are read, and the positions at each.
_MOMENTS, _POSITIONS = 32, 1024
#: The last moment alone is read at so many times as many.
_LAST = 4


class Comparison(NamedTuple):
    """Root mean squares over all times, in the units of u."""

    absolute: float
    size: float
    variation: float
    #: The difference over the size or, if that is more, the same at the horizon.
    relative: float


@torch.no_grad()
def readings(
    scaled: ScaledProblem,
    own: nn.Module,
    other: nn.Module | None,
    generator: Generator,
    positions: int = _POSITIONS,
) -> tuple[Tensor, Tensor]:
    """The values [N, ...] of one march, and their gaps from the other's."""
    state = scaled.sample_wanted((_MOMENTS + _LAST) * positions, generator)
    times = (torch.arange(_MOMENTS, device="cpu") + uniform(generator, _MOMENTS)) / _MOMENTS
    if not (scaled.focus.outer if scaled.focus else scaled.support).at_points:
        scaled.frame.time(state).fill_(1)[: _MOMENTS * positions] = times.repeat_interleave(
            positions
        )

    def read(model: nn.Module) -> Tensor:
        return torch.cat([model(part) for part in state.split(4096)])

    values = read(own)
    return values, 0 * values if other is None else values - read(other)


def compare(values: Tensor, gaps: Tensor) -> Comparison:
    counts = [len(values) * share // (_MOMENTS + _LAST) for share in (_MOMENTS, _LAST)]
    (size, last), (gap, late) = (map(rms, each.split(counts)) for each in (values, gaps))
    size = size or 1e-100
    relative = max(gap / size, late / max(last, FADED * size))
    return Comparison(gap, size, rms(values - values.mean(0)), relative)
