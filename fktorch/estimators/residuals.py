"""An equation's residuals at some points, as a differentiable function of a model's values."""

from typing import Any

import torch
from torch import Tensor

from fktorch.equations.equation import Equation, Jet
from fktorch.equations.stencil import Stencil
from fktorch.equations.taylor import Seeds
from fktorch.models.value import Value
from fktorch.samplers.points import Points

#: States in a block, so that a model's intermediate values stay in the cache.
_BLOCK = 4096


class Residuals:
    """Maps the values [B, K, m] of û − `level` at `states` [B, K, D] to weighted residuals.

    With `exact` jets, the values are the K channels of a `Taylor`.
    """

    def __init__(
        self,
        equation: Equation,
        points: Points,
        level: float = 0.0,
        high_order: bool = False,
        exact: bool = False,
    ) -> None:
        self.equation, self.points, self.level = equation, points, level
        directions, exact = equation.directions(points), exact and points.twin is None
        self._reader = (
            Seeds(points, directions) if exact else Stencil(points, directions, high_order)
        )
        self.states: Any = self._reader.states

    def jet(self, values: Tensor) -> Jet:
        return self._reader.jet(values, self.level)

    def errors(self, values: Tensor) -> Tensor:
        """[B, r]."""
        return self.equation(self.points, self.jet(values)) * self.points.weight[:, None]

    def sensitivities(self, values: Tensor) -> list[Tensor]:
        """For each of the r residuals, its derivatives [B, K, m] in the values."""
        with torch.inference_mode(False), torch.enable_grad():
            values = values.detach().requires_grad_()
            totals = self.errors(values).sum(0)
            return [torch.autograd.grad(total, values, retain_graph=True)[0] for total in totals]


@torch.no_grad()
def jet_of(value: Value, equation: Equation, points: Points, high_order: bool = False) -> Jet:
    """The jet of û that this equation reads."""
    stencil = Stencil(points, equation.directions(points), high_order)
    varying = Value(value.model, 0.0, value.spread, value.unknowns)
    values = torch.cat([varying(part) for part in stencil.states.flatten(0, 1).split(_BLOCK)])
    return stencil.jet(values.view(*stencil.states.shape[:2], -1), value.level)
