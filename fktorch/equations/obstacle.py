"""The equation of a walker who may also stop, and be paid an obstacle."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.equations.equation import Directions, Equation, Jet, PerPoints
from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.stencil import Stencil
from fktorch.problems.smoothness import has_ridges
from fktorch.samplers.points import Points

#: A residual counts this many times, beside the gap to the obstacle.
_PATIENCE = 2.0
#: The bound on a residual in the contact region leaves this much room for a model's ripples.
_SLACK = 1.5


class Pay(NamedTuple):
    """The obstacle at B points."""

    jet: Jet
    going: Tensor  # [B, 1]  what going on would lose if u were the obstacle
    flat: Tensor  # [B, 1]  whether it is constant there


class Obstacle(Equation):
    """Of what going on loses and what stopping loses, neither may be negative, and one must be 0.

    Fischer and Burmeister's function of the two is 0 just then, and its square is smooth.
    """

    def __init__(self, going_on: FeynmanKac) -> None:
        super().__init__()
        self.going_on, self.scaled = going_on, going_on.scaled
        self.pay = PerPoints(self._read)

    def directions(self, points: Points) -> Directions:
        return self.going_on.directions(points)

    def forward(self, points: Points, jet: Jet) -> Tensor:
        pay, (going, stopping) = self.pay(points), self.losses(points, jet)
        both = (going.square() + stopping.square() + 1e-300).sqrt() - going - stopping
        # Going on never loses more than it does on the obstacle (Lewy and Stampacchia, 1969).
        # Without that bound, a model could lie above u at little cost.
        most = _SLACK * pay.going.clamp_min(0)
        if not has_ridges(self.scaled):
            both = both - (going - most).relu()
        return torch.where(pay.flat & (most == 0), -going, both) / _PATIENCE

    def losses(self, points: Points, jet: Jet) -> tuple[Tensor, Tensor]:
        """[B, 1] each, in the units of u: by going on, and by stopping."""
        return -_PATIENCE * self.going_on(points, jet), jet.value - self.pay(points).jet.value

    def _read(self, points: Points) -> Pay:
        stencil = Stencil(points, self.directions(points))
        pays = self.scaled.obstacle(stencil.states.flatten(0, 1)).view(len(points.state), -1, 1)
        jet = stencil.jet(pays)
        return Pay(jet, -_PATIENCE * self.going_on(points, jet), (pays == pays[:, :1]).all(1))
