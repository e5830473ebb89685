"""How far errors will grow where a system lingers near an unstable state.

They grow as its own distance from that state does, as ahead of an invading population.
"""

import torch
from torch import Tensor

from fktorch.formulas.symbolic.nodes import Jet
from fktorch.problems.system.relations import Tables
from fktorch.problems.system.system import System

#: Growth ends at this share of the unknowns' sizes, and is followed up to e to the second.
_NEAR, _MOST = 0.1, 18.0


def log_growth(
    system: System, tables: Tables, values: Tensor, sizes: Tensor, time: float
) -> Tensor:
    """[...] within this time, by the reactions alone, where the unknowns have `values` [..., m]."""
    zero, size = torch.zeros_like(values[..., 0]), len(system)
    if system.linear or set(system.time_orders) != {1}:
        return zero

    def jets(key: Jet) -> Tensor:
        return zero if key.axes or key.time else values[..., key.component]

    table = zero.new_zeros(2, *zero.shape, size, size)
    for (row, key), slope in system.inside.slopes(tables, jets).items():
        if not key.axes:
            table[key.time, ..., row, key.component] = slope
    right = torch.cat([table[0], system.inside(tables, jets)[..., None]], -1)
    rates = -torch.linalg.solve_ex(table[1], right)[0].nan_to_num(0, 0, 0)
    fastest = torch.linalg.eigvals(rates[..., :-1]).real.amax(-1).clamp_min(0)
    room = (_NEAR * fastest / (rates[..., -1].abs() / sizes).amax(-1)).log().nan_to_num(0)
    return room.minimum(fastest * time).clamp(0, _MOST)
