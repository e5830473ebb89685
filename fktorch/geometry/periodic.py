"""A box whose opposite faces are joined along some axes, with shapes that repeat in each period."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.domain import Difference
from fktorch.geometry.csg.tree import outer_and_holes
from fktorch.geometry.domain import Domain, Projection, rejection_sample
from fktorch.randomness import make_generator


def wrapped(x: Tensor, middle: Tensor | float, period: Tensor) -> Tensor:
    """[..., D] moved by whole periods [D] to within half of one of `middle`; 0 stands for none.

    A point on a face stays there, whichever way it was rounded.
    """
    period = period.to(x)
    turns = (x.detach() - middle) * ((1 - 1e-13) / period).nan_to_num(posinf=0)
    return x - turns.round() * period


def box_and_holes(domain: Domain) -> tuple[Box, list[Domain]]:
    """Those of a box, or of a difference that starts with one."""
    box, holes = outer_and_holes(domain)
    if not isinstance(box, Box):
        raise InputError("periodic needs a box, or a difference of a box and its holes")
    return box, holes


class Repeated(Domain):
    """`shape`, and its copies at whole multiples of `period` [d]."""

    def __init__(self, shape: Domain, period: Tensor) -> None:
        middle = ((shape.low + shape.high) / 2).nan_to_num(0, 0, 0)
        if isinstance(shape, Box):  # One that spans the period has no faces across it.
            spans = (period > 0) & (shape.high - shape.low >= period * (1 - 1e-9))
            shape = Box(*_opened(shape, spans))
        self.shape, self._middle, self._period = shape, middle, period
        self.low, self.high = _opened(shape, period != 0)
        self.exact_distance, self.rounding = shape.exact_distance, shape.rounding
        # Only of these is the copy with the nearest middle always the nearest one.
        turns = (0,) if isinstance(shape, Ball | Box | Shell) else (0, 1)
        self._others = _shifts(period, turns)[1:]

    def distance(self, x: Tensor) -> Tensor:
        return self._nearest(x)[0]

    def project(self, x: Tensor) -> Projection:
        image = self._nearest(x)[1]
        point, normal = self.shape.project(image)
        return Projection(point + (x - image), normal)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self.shape.sample_boundary(count, generator)

    def _nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance [N], and each point [N, d] as the nearest copy sees it."""
        middle = self._middle.to(x)
        image = near = wrapped(x, middle, self._period)
        distance = self.shape.distance(near)
        for shift in self._others.to(x):
            other = near - shift.copysign(near - middle)
            gap = self.shape.distance(other)
            image, distance = other.where((gap < distance)[:, None], image), gap.minimum(distance)
        return distance, image


def _shifts(period: Tensor, turns: Sequence[int]) -> Tensor:
    """[M, d] every move by one of these numbers of periods [d] along each axis that has one."""
    choices = (turns if length else (0,) for length in period.tolist())
    return period * period.new_tensor(list(itertools.product(*choices)))


def _opened(shape: Domain, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Its corners [d], moved to infinity along the axes in the mask [d]."""
    return shape.low.masked_fill(axes, -math.inf), shape.high.masked_fill(axes, math.inf)


class Periodic(Domain):
    """One cell of an endless domain. Samples lie in the cell, and queries may lie anywhere.

    The joined faces are no walls, so with no others every distance is −∞.

    Args:
        cell: A box less its holes, in the user's coordinates.
        center, scale: It answers in the coordinates (x − center) / scale.
    """

    def __init__(self, cell: Domain, axes: Sequence[int], center: Tensor, scale: float) -> None:
        box, holes = box_and_holes(cell)
        self.cell, box = cell.rescaled(center, scale), box.rescaled(center, scale)
        self.low, self.high = self.cell.low, self.cell.high
        joined = torch.zeros_like(box.low, dtype=torch.bool)
        joined[list(axes)] = True
        self.period = (box.high - box.low).where(joined, 0)
        self._box, self._open = box, Box(*_opened(box, joined))
        self._sides = (self._open.low.isfinite() | self._open.high.isfinite()).nonzero()[:, 0]
        self._holes = [Repeated(hole.rescaled(center, scale), self.period) for hole in holes]
        self.has_walls = bool(len(self._sides) or holes)
        self.exact_distance = all(hole.exact_distance for hole in holes)
        self.convex, self.rounding, self.grain = not holes, cell.rounding, cell.grain
        self.thickness = min(self.cell.thickness, box.thickness)

    def walls(self, x: Tensor) -> Tensor:
        """[N, F] the box's other sides, and last the nearest hole."""
        columns = [self._open.walls(x)[:, self._sides.to(x.device)]]
        if self._holes or not self.has_walls:
            columns.append(-self._gaps(x).amin(1, keepdim=True))
        return torch.cat(columns, 1)

    def distance(self, x: Tensor) -> Tensor:
        return self.walls(x).amax(1)

    def project(self, x: Tensor) -> Projection:
        return self.project_wall(x, self.walls(x).argmax(1))

    def project_wall(self, x: Tensor, wall: Tensor) -> Projection:
        point, normal, sides = x.clone(), torch.zeros_like(x), self._sides.to(x.device)
        rows = wall < len(sides)
        if rows.any():
            point[rows], normal[rows] = self._open.project_wall(x[rows], sides[wall[rows]])
        if self._holes and len(rows := (~rows).nonzero()[:, 0]):
            nearest = self._gaps(x[rows]).argmin(1)
            for number in nearest.unique().tolist():
                own = rows[nearest == number]
                point[own], inward = self._holes[number].project(x[own])
                normal[own] = -inward
        return Projection(point, normal)

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self.cell.sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        # In many dimensions, the area of a hole is lost beside that of the joined faces.
        return self._on_walls(count, generator, by_area=self.dim <= 3 or not self._holes)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._on_walls(count, generator, by_area=False)

    def tiled(self) -> Domain:
        """The cell and half a period around it, as an ordinary domain."""
        box = Box(self._box.low - self.period / 2, self._box.high + self.period / 2)
        x, copies = box.sample(16, make_generator(0, "copies")), list[Domain]()
        for hole, shift in itertools.product(self._holes, _shifts(self.period, (-1, 0, 1))):
            copy = hole.shape.rescaled(shift, 1.0)
            # A hole that crosses a face is listed on both sides.
            listed = any(copy.distance(x).allclose(other.distance(x), 0, 1e-9) for other in copies)
            if (copy.low < box.high).all() and (copy.high > box.low).all() and not listed:
                copies.append(copy)
        return Difference(box, *copies) if copies else box

    def _gaps(self, x: Tensor) -> Tensor:
        """[N, H] the distance to each hole."""
        gaps = [hole.distance(x) for hole in self._holes]
        return torch.stack(gaps or [torch.full_like(x[:, 0], torch.inf)], 1)

    def _on_walls(self, count: int, generator: Generator, by_area: bool) -> Tensor:
        draw = self.cell.sample_boundary if by_area else self.cell.sample_pieces

        def propose(tries: int, generator: Generator) -> Tensor:
            x = draw(tries, generator)
            return x[self.distance(x).abs() < 1e-9 + 4 * self.rounding]

        return rejection_sample(propose, count * self.has_walls, self.dim, generator)
