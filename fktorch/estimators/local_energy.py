"""A mode's residuals as shares of its own value, which are its eigenvalue less its local energy."""

import torch
from torch import Tensor

from fktorch.equations.conditions import BoundaryCondition
from fktorch.equations.equation import Directions, Equation, Jet, PerPoints
from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.stencil import Stencil
from fktorch.models.mode import Mode
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.points import Points, interior_points


class Relative(Equation):
    """A linear equation with no data, divided by the mode. It takes the jet of `logarithm`."""

    def __init__(self, equation: Equation, model: Mode) -> None:
        super().__init__()
        self.equation, self._factor = equation, model.walls
        self._walls = PerPoints(self._read)

    def directions(self, points: Points) -> Directions:
        return self.equation.directions(points)

    def forward(self, points: Points, jet: Jet) -> Tensor:
        # The model is 0 on a Dirichlet boundary by itself.
        residuals = self.equation(points, self.shares(points, jet))
        if isinstance(self.equation, BoundaryCondition):
            residuals = residuals * ~self.equation.condition(points).absorbing[:, None]
        return residuals * self._walls(points).value

    def shares(self, points: Points, jet: Jet) -> Jet:
        """The mode's own jet over its value."""
        count = jet.second.shape[1]
        own = Jet(1 + 0 * jet.value, jet.first, jet.second + jet.first[:, :count].square())
        return product(self._walls(points), own)

    def _read(self, points: Points) -> Jet:
        """The jet of the factor that is 0 on walls, over its value; all 0 where that is."""
        stencil = Stencil(points, self.directions(points))
        values = self._factor(stencil.states.flatten(0, 1)).view(len(points.state), -1, 1)
        return stencil.jet((values / values[:, :1]).where(values[:, :1] > 0, 0))


class Eigenvalue(Relative):
    """The interior equation, whose unknown coefficient is the model's `rate`."""

    equation: FeynmanKac

    def __init__(self, scaled: ScaledProblem, model: Mode) -> None:
        super().__init__(FeynmanKac(scaled), model)
        self.rate = model.rate
        self.capacity = PerPoints(
            lambda points: scaled.statement.medium.value(
                "capacity", scaled.support.user(points.state)[0]
            )[:, None]
        )

    def forward(self, points: Points, jet: Jet) -> Tensor:
        gain = self.rate * self.capacity(points) * self._walls(points).value
        return super().forward(points, jet) + gain

    def energies(self, points: Points, shares: Jet) -> Tensor:
        """[B, m] what the operator makes of functions with these jets, per unit of clock."""
        return -self.equation.generator(points, shares) / self.capacity(points)


def product(one: Jet, other: Jet) -> Jet:
    """Leibniz's rule."""
    count, left, right = one.second.shape[1], one.value[:, None], other.value[:, None]
    mixed = 2 * one.first[:, :count] * other.first[:, :count]
    first, second = left * other.first + right * one.first, left * other.second + right * one.second
    return Jet(one.value * other.value, first, second + mixed)


def mode_jet(equation: Eigenvalue, model: Mode, points: Points) -> tuple[Stencil, Jet]:
    """The stencil at these points, and the principal mode's jet over its value."""
    stencil = Stencil(points, equation.directions(points))
    values = model.logarithm(stencil.states.flatten(0, 1)).view(len(points.state), -1, 1)
    return stencil, equation.shares(points, stencil.jet(values))


def local_energy(scaled: ScaledProblem, model: Mode, state: Tensor) -> Tensor:
    """[N] what the operator makes of the principal mode, as a share of it, per unit of clock."""
    equation, energies = Eigenvalue(scaled, model), []
    for part in state.split(max(8, 2048 // scaled.dim)):
        points = interior_points(scaled, part)
        energies.append(equation.energies(points, mode_jet(equation, model, points)[1])[:, 0])
    return torch.cat(energies)
