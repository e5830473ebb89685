"""The states of a piecewise model, and how much each counts."""

import torch
from torch import Tensor

from fktorch.geometry.partition import Partition
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time, growth_rate, value_scale
from fktorch.samplers.cells import SPACING, CellSites, Sites, joined
from fktorch.samplers.points import Points, boundary_points

#: A polynomial's derivatives exceed the cell's own rates by about this factor.
_STIFFNESS = 3.0


class Rates:
    """How fast walkers at N states leave their cells, whose half-widths are `half` [N, D]."""

    def __init__(self, scaled: ScaledProblem, state: Tensor, half: Tensor) -> None:
        self._scaled, self._half, space = scaled, half, scaled.frame.position(half)
        self._volatility = scaled.volatility(state)
        self.velocity = scaled.velocity(state).expand_as(space)
        #: [N, d] about how fast a forcing that depends on grad carries them.
        self._speed = torch.zeros_like(space)
        if "grad" in scaled.statement.forcing.reads:
            level, spread = value_scale(scaled)
            u, slope = torch.full_like(half[:, 0], level + spread), torch.full_like(space, spread)
            change = scaled.reward_rate(state, u, slope) - scaled.reward_rate(state, u, 0 * slope)
            self._speed += change.abs().nan_to_num(0, 0, 0)[:, None] / spread / scaled.dim
        each = (self._volatility.deviation / space).square() / 2
        each = each + (self.velocity.abs() + self._speed) / space
        self.total = each.sum(1) + scaled.discount(state).abs() + 1e-12
        self.total += 1 / half[:, -1] if scaled.timed else 0

    def through(self, normal: Tensor, either_way: bool) -> tuple[Tensor, Tensor]:
        """The shares [N] of those who diffuse through a face, and of all who leave by it."""
        depth, way = 1 / (normal / self._half).norm(dim=1), self._scaled.frame.position(normal)
        diffusing = self._volatility.along(way) / 2 / depth.square()
        carried = (self.velocity * way).sum(1) - (normal[:, -1] if self._scaled.timed else 0)
        carried = carried.abs() if either_way else carried.clamp_min(0)
        carried = carried + (self._speed * way.abs()).sum(1)
        return diffusing / self.total, (diffusing + carried / depth) / self.total


class ElementPoints:
    """Always the same states, enough to fix each cell's polynomial of this degree and size.

    Every row is a misfit in the units of u, and counts by the walkers that pass through its part
    of the cell. The sum of their squares is then about the energy of the error, however the cells'
    sizes differ.

    Attributes:
        batch: The points of each kind.
    """

    def __init__(
        self, scaled: ScaledProblem, partition: Partition, degree: int, terms: int
    ) -> None:
        self.scaled = scaled
        self._partition, width = partition, partition.reach.shape[1]
        # Fits of two degrees, by which the error is judged, must not share their steps' bias.
        self._stretch = 16 / degree
        inner, across = 3 * terms + 8, 2 * degree + 2 if width <= 2 else degree + 1
        sites = CellSites(scaled, partition, inner, across)
        inside, walls, seams = sites.inside, sites.walls, sites.seams
        # Cells that hold a spot's edge need many more states to weigh it rightly.
        rough = _cells_on_spots(scaled, partition, on_face=False)
        if len(rough) and (more := min(16, 200 // len(rough))) > 1:
            dense = CellSites(scaled, partition, more * inner, 2, rough).inside
            inside = joined(inside.take(~torch.isin(inside.cell, rough)), dense)
        rough = _cells_on_spots(scaled, partition, on_face=True)
        if (
            len(rough)
            and (more := min(4, round((400 / len(rough)) ** (1 / max(width - 1, 1))))) > 1
        ):
            dense = CellSites(scaled, partition, 8, more * across, rough).walls
            walls = joined(walls.take(~torch.isin(walls.cell, rough)), dense)
        self.inside = inside
        self._volume = (2 * partition.reach).prod(1)
        #: [N] the volume that each interior state stands for.
        self.volumes = inside.share * self._volume[inside.cell]

        rates, weight = self._weighed(inside)
        weight = weight / (_STIFFNESS * rates.total * dwell_time(scaled))
        self.batch = {"interior": self._points(inside, weight)}
        #: [C] the rate at which walkers leave each cell.
        self.rates = torch.ones_like(self._volume).scatter_reduce(
            0, inside.cell, rates.total, "mean", include_self=False
        )
        #: The sum of squares of a misfit of 1 everywhere.
        self.capacity = float(self.rates @ self._volume)
        #: [C] the source that a mean misfit of 1, by the rows' weights, amounts to.
        self.conductances = _STIFFNESS * (self.rates * self._volume).sqrt()
        # No polynomial fits a jump, and the attempt must not be paid for by the equation.
        if len(walls.state):
            weight = self._on_walls(walls) * torch.where(torch.isin(walls.cell, rough), 0.1, 1)
            points = self._points(walls, weight)
            normal = boundary_points(scaled, points.state, points.lengths).normal
            self.batch["boundary"] = points._replace(normal=normal)
        if len(seams.state):
            self.batch |= self._on_facets(seams)

    def _points(self, sites: Sites, weight: Tensor) -> Points:
        lengths = self._stretch * self._partition.reach[sites.cell]
        return Points(sites.state, weight, lengths, cells=sites.cell[:, None])

    def _on_facets(self, seams: Sites) -> dict[str, Points]:
        """Values must agree wherever walkers cross, and slopes where they diffuse across."""
        rates, weight = self._weighed(seams)
        diffusing, leaving = rates.through(seams.normal, either_way=True)
        depth = 1 / (seams.normal / self._partition.reach[seams.cell]).norm(dim=1, keepdim=True)
        ahead = seams.state + 3 * SPACING * depth * seams.normal
        beyond = self.scaled.frame.wrapped(ahead)
        points = self._points(seams, weight)._replace(
            normal=depth * seams.normal,
            twin=seams.state + (beyond - ahead),
            cells=torch.stack([seams.cell, self._partition(beyond)], 1),
        )
        found = {"facets": points.weighted(leaving.sqrt())}
        if diffusing.any():
            slopes = points.weighted(diffusing.sqrt() / _STIFFNESS)
            found["facet slopes"] = slopes.take(diffusing > 0)
        return found

    def _weighed(self, sites: Sites) -> tuple[Rates, Tensor]:
        if not len(sites.state):  # A callable need not take an empty batch.
            stand_in = Rates(self.scaled, self.scaled.probes[:1], self._partition.reach[:1])
            return stand_in, sites.share
        rates = Rates(self.scaled, sites.state, self._partition.reach[sites.cell])
        weight = (sites.share * self._volume[sites.cell] * rates.total).sqrt()
        if self.scaled.timed:  # An early misfit has longer to grow.
            weight *= (min(growth_rate(self.scaled), 10) * (0.5 - sites.state[:, -1])).exp()
        return rates, weight

    def _on_walls(self, walls: Sites) -> Tensor:
        """A layer that is thinner than its cell counts only for its share of the cell."""
        rates = self._weighed(walls)[0]
        diffusing, leaving = rates.through(walls.normal, either_way=False)
        held = ~self.scaled.frame.position(walls.normal).any(1)
        if self.scaled.walls.reflects and not held.all():
            held[~held] = self.scaled.walls.condition(walls.state[~held]).absorbing
        elif not self.scaled.walls.reflects:
            held[:] = True
        # Where the diffusion vanishes on a wall, a value is still reached from just inside.
        inner = walls._replace(
            state=walls.state - 0.1 * walls.normal * self._partition.reach[walls.cell]
        )
        rates, weight = self._weighed(inner)
        nearby = rates.through(walls.normal, either_way=False)[1]
        return weight * torch.where(held, leaving.maximum(nearby), diffusing).sqrt()


def _cells_on_spots(scaled: ScaledProblem, partition: Partition, on_face: bool) -> Tensor:
    """[n] the cells that meet a spot of the wall and initial data, or one of the other data."""
    low, high = partition.boxes.unbind(1)
    found = torch.zeros_like(low[:, 0], dtype=torch.bool)
    for spot in scaled.survey.places:
        if (spot.datum.on_wall or spot.datum.initial) == on_face:
            found |= ((low <= spot.high) & (high >= spot.low)).all(1)
    return found.nonzero()[:, 0]
