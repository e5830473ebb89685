"""The sizes of a system's unknowns and rows, from its symbol, so that users need give none."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from fktorch.formulas.symbolic.nodes import Jet
from fktorch.problems.system.system import System

Slopes = Mapping[tuple[int, Jet], Tensor]
_SWEEPS = 24


def gains(slopes: Slopes, waves: Tensor, rate: float, shape: tuple[int, int]) -> Tensor:
    """[..., r, m] by how much each row answers a unit wave in each component.

    The slopes broadcast with the wavenumbers [..., d], and `rate` stands for ∂/∂t.
    """
    lead = torch.broadcast_shapes(waves.shape[:-1], *(slope.shape for slope in slopes.values()))
    found = waves.new_zeros(*lead, *shape)
    for (row, key), slope in slopes.items():
        size = math.prod((waves[..., axis] for axis in key.axes), start=rate**key.time)
        found[..., row, key.component] += slope.abs() * size
    return found


def natural_sizes(system: System, table: Tensor, sizes: Tensor) -> Tensor:
    """[..., m] at which the components count alike in the `gains` [..., r, m] of the equations.

    It is Sinkhorn's iteration (1967), from their `sizes` [m], which decide wherever unknowns
    are only weakly coupled. The unknown of the highest order keeps its own size.
    """
    owners = table.new_tensor([system.unknowns.index(system.owner(c)) for c in range(len(system))])
    alike = (owners[:, None] == owners).to(table.dtype)
    found = start = sizes.where(sizes > 0, sizes.max() if sizes.any() else 1.0)
    for _ in range(_SWEEPS * (len(system.unknowns) > 1)):
        scaled = table * found[..., None, :]
        columns = (scaled / scaled.sum(-1, keepdim=True).clamp_min(1e-300)).sum(-2)
        columns = columns @ alike / alike.sum(0)
        found = found / columns.where(columns > 0, 1)
    lead = max(range(len(system)), key=lambda c: (system.time_orders[c] > 0, system.orders[c]))
    return (found / found[..., lead, None] * start[lead]).expand(table.shape[:-2] + sizes.shape)


def by_unknown(system: System, squares: Tensor) -> Tensor:
    """[..., m] for each component, the root of the sum of these over its unknown's components."""
    sums = [
        squares[..., u.place].sum(-1, keepdim=True).expand_as(squares[..., u.place])
        for u in system.unknowns
    ]
    return torch.cat(sums, -1).sqrt()


def floored(sizes: Tensor, natural: Tensor, share: float) -> Tensor:
    """[m] with an unknown that is all but 0 measured by a `share` of what the others suggest."""
    return sizes.maximum(share * natural * (sizes / natural).max()).clamp_min(1e-150)
