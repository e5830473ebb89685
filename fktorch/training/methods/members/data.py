"""Where a family's data change in ways that its members have not seen. It takes no solve."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from fktorch.models.members import Members
from fktorch.problems.fields import Field
from fktorch.problems.scaled import ScaledProblem

_TRIES, _PLACES = 512, 96


def data_misses(scaled: ScaledProblem, model: Members, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """[F, K] the relative miss of each datum's own interpolant, at the parameters [K, P].

    `nodes` [M, P] are those of the members. All are in the units of states.
    """
    frame, statement = scaled.frame, scaled.statement
    tries = 2 * SobolEngine(nodes.shape[1]).draw(_TRIES, dtype=torch.float64) - 1
    tries[::3] = (torch.pi / 2 * tries[::3]).sin()
    tries[:64:2] = tries[:64:2].sign()  # the corners
    states = scaled.probes[:1].repeat(_TRIES, 1)
    frame.parameters(states).copy_(tries)
    weights, misses = model.weights(states), [torch.zeros_like(tries[:, 0])]
    on_walls = set(statement.boundary.fields())
    for field in statement.fields():
        places = (scaled.walls.probes if field in on_walls else scaled.probes)[:_PLACES]
        if field.reads & set(frame.ranges) and len(places):
            own, known = (_table(scaled, field, places, values) for values in (tries, nodes))
            size = float(own.square().mean().sqrt()) or 1.0
            misses.append((own - weights @ known).square().mean(1).sqrt() / size)
    return torch.stack(misses), tries


def _table(scaled: ScaledProblem, field: Field, places: Tensor, parameters: Tensor) -> Tensor:
    """[K, ...] the field's values at all the places, for each row of `parameters` [K, P]."""
    state = places.repeat(len(parameters), 1, 1)
    scaled.frame.parameters(state).copy_(parameters[:, None])
    x, t = scaled.support.user(state.flatten(0, 1))
    values = field(x, check=False, t=t, u=torch.ones_like(x[:, 0]), grad=torch.ones_like(x))
    return values.nan_to_num(0, 0, 0).reshape(len(parameters), -1)
