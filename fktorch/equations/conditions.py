"""What must hold on the boundary and across facets, and all the equations of a problem."""

import torch
from torch import Tensor, nn

from fktorch.equations.equation import Directions, Equation, Jet, PerPoints
from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.obstacle import Obstacle
from fktorch.problems.boundary import Condition
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.points import FLUX_DEPTH, Points
from fktorch.shapes import reads_all_rows


class BoundaryCondition(Equation):
    """u = data, or ∂u/∂n + robin·u = data. At time 0 the data are the initial value."""

    def __init__(self, scaled: ScaledProblem) -> None:
        super().__init__()
        self._scaled, self.condition = scaled, PerPoints(self._read)

    def directions(self, points: Points) -> Directions:
        if points.normal is None or (
            not reads_all_rows() and self.condition(points).absorbing.all()
        ):
            return Directions()
        return Directions(straight=points.normal[:, None])

    def forward(self, points: Points, jet: Jet) -> Tensor:
        dirichlet, data, robin = (values[:, None] for values in self.condition(points))
        if points.normal is None or not jet.first.shape[1]:
            return data - jet.value
        depth = FLUX_DEPTH / (points.normal / points.lengths).norm(dim=1, keepdim=True)
        flux = (data - robin * jet.value - jet.first[:, 0]) / (1 / depth + robin.abs())
        return torch.where(dirichlet, data - jet.value, flux)

    def _read(self, points: Points) -> Condition:
        return condition_at(self._scaled, points.state)


class Continuity(Equation):
    """u does not jump between a point and its twin."""

    def forward(self, points: Points, jet: Jet) -> Tensor:
        return jet.value


class SlopeContinuity(Equation):
    """Nor does its derivative along the normal."""

    def directions(self, points: Points) -> Directions:
        assert points.normal is not None
        return Directions(straight=points.normal[:, None])

    def forward(self, points: Points, jet: Jet) -> Tensor:
        return jet.first[:, 0]


def equations_of(scaled: ScaledProblem) -> nn.ModuleDict:
    """The equation for each kind of points in a batch."""
    inside = FeynmanKac(scaled, summed=True)
    return nn.ModuleDict(
        {
            "interior": inside if scaled.statement.obstacle is None else Obstacle(inside),
            "boundary": BoundaryCondition(scaled),
            "facets": Continuity(),
            "facet slopes": SlopeContinuity(),
        }
    )


def condition_at(scaled: ScaledProblem, state: Tensor) -> Condition:
    """At states [B, D] of the boundary or of time 0, where the initial value is a Dirichlet one."""
    if not scaled.timed:
        return scaled.walls.condition(state)
    early = scaled.frame.time(state) <= 0
    if reads_all_rows() and len(scaled.statement.boundary.parts) < 2:
        condition = Condition(torch.ones_like(early), scaled.initial(state), 0 * state[:, 0])
        if not scaled.support.has_walls:
            return condition
        x = scaled.domain.project(scaled.frame.position(state)).point
        later = scaled.walls.condition(scaled.frame.moved(state, x))
        return Condition._make(a.where(early, b) for a, b in zip(condition, later, strict=True))
    condition = Condition(early.clone(), *state.new_zeros(2, len(state)))
    if early.any():
        condition.data[early] = scaled.initial(state[early])
    if not early.all():
        for whole, part in zip(condition, scaled.walls.condition(state[~early]), strict=True):
            whole[~early] = part
    return condition
