"""States with weights over a domain and its walls, twice, so that the two show their own error."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.domain import Domain
from fktorch.geometry.polyhedra.shards import FAR, WALL
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, uniform
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, facet_rule, volume_rule
from fktorch.samplers.splitting import bisected

#: In 1 to 3 dimensions, the better rule's exact degree, and the most polytopes that are added.
_DEGREES, _MOST = (14, 10, 6), (400, 1500, 900)
_BATCHES, _NUMBERS = 32, 2**20


class Nodes(NamedTuple):
    """N of them, in the user's units."""

    x: Tensor  # [N, d]
    weight: Tensor  # [N]
    normal: Tensor  # [N, d]  on a wall
    group: Tensor  # [N]  the two rules' sums agree in each, but for their errors


class Cover(ABC):
    """Two rules inside, and two on the walls.

    Attributes:
        groups: How many there are.
        shared_error: The relative error of areas and volumes that both rules share.
        area_error: A further one, of the areas of the boundary's parts.
    """

    inside: list[Nodes]
    walls: list[Nodes]
    groups: int
    shared_error, area_error = 1e-13, 0.0

    def finer(self, errors: Tensor) -> "Cover | None":
        """One with more nodes in the groups that have these `errors`, if that is affordable."""
        return None

    @abstractmethod
    def rim(self) -> tuple[Tensor, Tensor]:
        """Points [N, d] where extremes may lie: at the walls' corners, and on a region's border."""


class Polytopal(Cover):
    """For up to three dimensions."""

    def __init__(self, cells: Dissection, most: int | None = None) -> None:
        self._most = most or len(cells) + _MOST[cells.dim - 1]
        self._cells, self.groups, self._frame = cells, len(cells), cells.body.scaled.frame
        degree, walls = _DEGREES[cells.dim - 1], cells.surface.take(cells.surface.beyond == WALL)
        self.shared_error += (
            0.2 * cells.body.excess + 1.5 * cells.body.coarseness + 1e-3 * cells.body.tolerance
        )
        self.area_error = cells.body.area_error
        self.inside = [self._nodes(volume_rule(cells, degree - 2 * n, n), 0) for n in (0, 1)]
        self.walls = [self._nodes(facet_rule(cells, walls, degree - 2 * n), 1) for n in (0, 1)]

    def finer(self, errors: Tensor) -> "Polytopal | None":
        order = errors.argsort(descending=True)
        squares = errors[order].square().cumsum(0)
        count = 1 + int((squares < 0.99 * squares[-1]).sum())
        count = min(count, self._most - self.groups)
        cells = bisected(self._cells, order[:count]) if count > 0 else self._cells
        return Polytopal(cells, self._most) if len(cells) > self.groups else None

    def rim(self) -> tuple[Tensor, Tensor]:
        facets, found = self._cells.surface, []
        for kind in (WALL, FAR):
            corners = facets.corners[facets.beyond == kind][..., : self._cells.dim]
            # Just within each facet, so that it is clear which part of the boundary holds.
            found.append(corners.lerp(corners.mean(1, keepdim=True), 1e-4).flatten(0, 1))
        corners, border = found
        return self._cells.body.on_walls(corners), self._frame.center + self._frame.scale * border

    def _nodes(self, rule: Rule, on_wall: int) -> Nodes:
        frame = self._frame
        x = frame.center + frame.scale * (rule.x + rule.normal)
        weight = rule.weight
        body = self._cells.body
        if on_wall:
            x, weight = body.on_walls(rule.x), weight * body.tilt(rule.x, rule.normal)
        metric = body.scaled.statement.medium.metric
        if metric:
            weight = weight * metric.volume(frame.center + frame.scale * rule.x)
        return Nodes(
            x, weight * frame.scale ** (frame.dim - on_wall), rule.normal, rule.sides[:, 0]
        )


class Sampled(Cover):
    """Random points, for any dimension."""

    def __init__(self, scaled: ScaledProblem, region: Domain | None) -> None:
        domain, generator, dim = scaled.statement.domain, make_generator(0, "measure"), scaled.dim
        self.groups, count = _BATCHES, _BATCHES * max(16, min(2048, _NUMBERS // dim // _BATCHES))
        group, shape = torch.arange(count, device="cpu") % _BATCHES, region or domain
        self.inside, self.walls = [], []
        for _ in range(2):
            x = shape.sample(count, generator)
            weight = self._volumes(shape, count, generator) * (domain.distance(x) < 0)
            self.inside.append(
                Nodes(x[weight > 0], weight[weight > 0], 0 * x[weight > 0], group[weight > 0])
            )
            walls = self._on_walls(domain, shape, group, generator)
            real = walls.normal[:, list(scaled.frame.periodic)].abs().sum(1) != 1
            self.walls.append(Nodes._make(values[real] for values in walls))
        border = shape.sample_boundary(count, generator)
        self._border = border[(domain.distance(border) < 0) & (region is not None)]

    def rim(self) -> tuple[Tensor, Tensor]:
        return self._border[:0], self._border

    def _volumes(self, shape: Domain, count: int, generator: torch.Generator) -> Tensor:
        """[count] shares of the volume, whose sum is right on average."""
        log_area = shape.log_area()
        if log_area is None:
            x = shape.low + shape.size() * uniform(generator, count, shape.dim)
            found = (shape.distance(x) < 0).double().view(-1, _BATCHES).mean(0)
            return found.repeat(count // _BATCHES) * shape.size().prod() / count
        x = shape.sample_boundary(count, generator)
        heights = ((x - (shape.low + shape.high) / 2) * shape.project(x).normal).sum(1)
        cones = heights.view(-1, _BATCHES).mean(0).repeat(count // _BATCHES)
        return cones * math.exp(log_area) / shape.dim / count

    def _on_walls(
        self, domain: Domain, shape: Domain, group: Tensor, generator: torch.Generator
    ) -> Nodes:
        count = len(group)
        if domain.bounded and (log_area := domain.log_area()) is not None:
            x, weight = domain.sample_boundary(count, generator), math.exp(log_area) / count
            return Nodes(x, torch.full_like(x[:, 0], weight), domain.project(x).normal, group)
        # The area is that of a thin layer around the walls, over its thickness.
        depth = 0.01 * float(shape.size().min())
        size = shape.size() + 2 * depth
        x = shape.low - depth + size * uniform(generator, 16 * count, shape.dim)
        rows = (domain.walls(x).amax(1).abs() < depth).nonzero()[:, 0]
        point, normal = domain.project(x[rows])
        if shape is not domain:  # The walls go on beyond a region.
            within = shape.distance(point) < 1e-3 * depth
            rows, point, normal = rows[within], point[within], normal[within]
        weight = float(size.prod()) / len(x) / (2 * depth)
        self.shared_error = 0.02
        return Nodes(point, torch.full_like(point[:, 0], weight), normal, rows % _BATCHES)
