"""A network that meets the values on round walls exactly (Lagaris, Likas and Fotiadis, 1998)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.equations.taylor import joined
from fktorch.errors import InputError
from fktorch.models.featured import FeaturedMLP
from fktorch.problems.held_spheres import held_spheres
from fktorch.problems.scaled import ScaledProblem


class WalledMLP(FeaturedMLP):
    """lift + factor · layers, where the lift has the walls' values and the factor is 0 on them.

    Both are polynomials in the square of the radius, so they are smooth at the centre. The values
    are constants, because a formula for u on a wall need not be finite inside. A box is left out:
    its factor would be a product of d small numbers, which the layers would have to undo.

    Args:
        walls: [1 or 2, 2] the radius of each sphere about the origin, and u on it.
        units: The level and the spread by which the model's output becomes u.
        gain: A multiple of the factor.
    """

    walled = True

    def __init__(
        self,
        *arguments: Any,
        walls: Sequence[Sequence[float]],
        units: Sequence[float],
        gain: float,
        **options: Any,
    ) -> None:
        self.walls, self.units, self.gain = [list(wall) for wall in walls], list(units), float(gain)
        sound = all(len(wall) == 2 and wall[0] > 0 for wall in self.walls)
        if not (sound and len({wall[0] for wall in self.walls}) == len(self.walls) in (1, 2)):
            raise InputError("the network needs one or two walls, each a radius and a value")
        if len(self.units) != 2 or not self.units[1] > 0:
            raise InputError("the network's units must be a level and a positive spread")
        super().__init__(*arguments, **options)

    def inputs(self, state: Tensor) -> Tensor:
        """[I + 2, B] with the lift and the factor last."""
        square = state[:, : self.dim].to(self.mean.dtype).T.square().sum(0, keepdim=True)
        (near, first), (far, last), (level, spread) = self.walls[0], self.walls[-1], self.units
        rise = (last - first) / spread / ((far**2 - near**2) or 1)
        lift = (first - level) / spread + rise * (square - near**2)
        factor = self.gain * _vanishing(square, self.walls)
        return joined([super().inputs(state), lift, factor])

    def run(self, hidden: Tensor) -> Tensor:
        return torch.addcmul(hidden[-2], hidden[-1], super().run(hidden[:-2]))

    def refusal(self, scaled: ScaledProblem) -> str | None:
        if held_spheres(scaled) == self.walls:
            return None
        return "this network holds the wall values of another problem; give its solution as start"

    def label(self) -> str:
        return f"{super().label()}, exact on its walls"

    def describe(self) -> dict[str, Any]:
        own = {"walls": self.walls, "units": self.units, "gain": self.gain}
        return super().describe() | own | {"kind": "walled-mlp"}


def gain_for(scaled: ScaledProblem) -> float:
    """The factor's largest and its typical size lie as far above 1 as below it, with this gain.

    In many dimensions nearly all states are beside a wall, where it is small.
    """
    walls = held_spheres(scaled)
    typical = _vanishing(scaled.frame.position(scaled.probes).square().sum(1), walls)
    deepest = sum(radius**2 for radius, _ in walls) / 2 if len(walls) == 2 else 0.0
    return float(typical.abs().mean() * abs(_vanishing(deepest, walls))) ** -0.5


def _vanishing(square: Tensor | float, walls: Sequence[Sequence[float]]) -> Any:
    """The least polynomial in the `square` of the radius that is 0 on the walls."""
    near, *far = (radius**2 - square for radius, _ in walls)
    return near * far[0] if far else near
