"""Jets of any model, from its values at the successors of a very short step."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.equations.equation import Directions, Jet
from fktorch.samplers.points import Points


class _Rule(NamedTuple):
    """Σₖ weights[k]·(u(x + places[k]·h·v) − u(x)) is h or h² times a derivative along v."""

    #: h·v as a share of the point's lengths, at which bias and float64's rounding are about equal.
    step: float
    places: list[float]
    first: list[float]
    second: list[float]


#: By whether the stencil is of high order. The central ones are good to about 1e-8 and 1e-10.
_CENTRAL = {
    False: _Rule(1.4e-4, [1, -1], [1 / 2, -1 / 2], [1, 1]),
    True: _Rule(
        7e-4, [1, -1, 2, -2], [2 / 3, -2 / 3, -1 / 12, 1 / 12], [4 / 3, 4 / 3, -1 / 12, -1 / 12]
    ),
}
_BACKWARD = {
    False: _Rule(2e-6, [-1, -2], [-2, 1 / 2], []),
    True: _Rule(1e-5, [-1, -2, -3], [-3, 3 / 2, -1 / 3], []),
}


class Stencil:
    """Finite differences along each direction.

    Attributes:
        states: [B, K, D] where the model is to be read. With twins, their own K/2 come last.
    """

    def __init__(self, points: Points, directions: Directions, high_order: bool = False) -> None:
        self._twinned = points.twin is not None
        nowhere = points.state[:, None][:, :0]
        curved = nowhere if directions.curved is None else directions.curved
        straight = nowhere if directions.straight is None else directions.straight
        self._central = _Differences(_CENTRAL[high_order], points, curved, directions.fineness)
        self._backward = _Differences(_BACKWARD[high_order], points, straight, 1.0)
        origin = torch.zeros_like(points.state[:, None])
        offsets = torch.cat([origin, self._central.offsets(), self._backward.offsets()], 1)
        if points.twin is None:
            self.states = offsets.add_(points.state[:, None])
        else:
            self.states = torch.cat([x[:, None] + offsets for x in (points.state, points.twin)], 1)

    def jet(self, values: Tensor, level: float = 0.0) -> Jet:
        """From the values [B, K, m] of u − `level`, as a large constant would cost digits."""
        if self._twinned:
            own, other = values.chunk(2, 1)
            values, level = other - own, 0.0
        changes = values[:, 1:] - values[:, :1]
        central, backward = changes.split([self._central.count, self._backward.count], 1)
        first = torch.cat([self._central.first(central), self._backward.first(backward)], 1)
        return Jet(values[:, 0] + level, first, self._central.second(central))


class _Differences:
    """One rule along R directions [B, R, D]."""

    def __init__(self, rule: _Rule, points: Points, ways: Tensor, fineness: Tensor | float) -> None:
        self._rule, self._ways, self.count = rule, ways, ways.shape[1] * len(rule.places)
        speed = (ways / points.lengths[:, None]).abs().amax(2)
        if isinstance(fineness, Tensor):
            fineness = fineness[:, None]
        #: [B, R, 1] the inverse of h, which is 0 for a direction of no length.
        self._rate = (speed / (rule.step * fineness))[..., None]

    def offsets(self) -> Tensor:
        """[B, count, D]."""
        steps = self._ways / self._rate.clamp_min(1e-300)
        return torch.cat([place * steps for place in self._rule.places], 1)

    def first(self, changes: Tensor) -> Tensor:
        return self._combined(changes, self._rule.first) * self._rate

    def second(self, changes: Tensor) -> Tensor:
        return self._combined(changes, self._rule.second) * self._rate.square()

    def _combined(self, changes: Tensor, weights: list[float]) -> Tensor:
        """[B, R, m] from the changes [B, count, m]."""
        parts = changes.unflatten(1, (len(weights), self._ways.shape[1]))
        return (parts * changes.new_tensor(weights)[:, None, None]).sum(1)
