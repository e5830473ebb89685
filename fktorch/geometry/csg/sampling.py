"""Uniform samples of a combination, by rejection from its parts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell, log_ball_volume
from fktorch.geometry.box import Box
from fktorch.geometry.csg.algebra import Cell
from fktorch.geometry.csg.cells import Cells
from fktorch.geometry.csg.tree import clipped
from fktorch.geometry.domain import Domain, rejection_sample
from fktorch.geometry.vectors import length
from fktorch.randomness import choose, directions, uniform

Draw = Callable[[int, Generator], Tensor]


def cell_bounds(cell: Cell) -> tuple[Tensor, Tensor]:
    """Corners [d] of a box around the cell."""
    low, high = cell.low, cell.high
    for atom in (atom for atom, sign in cell.conditions if sign > 0):
        low, high = low.maximum(atom.low), high.minimum(atom.high)
        if isinstance(atom, Ball):  # a cap is narrower than its ball
            gaps = (atom.center.clamp(low, high) - atom.center) ** 2
            reach = (atom.radius**2 - (gaps.sum() - gaps)).clamp_min(0).sqrt()
            low, high = low.maximum(atom.center - reach), high.minimum(atom.center + reach)
    return low, high


def mixture(
    draws: list[Draw], weights: Tensor, count: int, dim: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """[count, dim] points, each from a draw chosen by `weights`, and that choice [count]."""
    choice = choose(generator, weights, count)
    x = uniform(generator, 0).new_empty(count, dim)
    counts = choice.bincount(minlength=len(draws)).tolist()
    drawn = [draw(n, generator) for draw, n in zip(draws, counts, strict=True) if n]
    x[choice.argsort(stable=True)] = torch.cat(drawn)
    return x, choice


class Interior:
    """Draws from the smallest box or ball around each cell, within `frame`."""

    def __init__(self, cells: Cells, frame: Box) -> None:
        self._cells, self._frame, volumes = cells, frame, []
        self._draws: list[Draw] = []
        for cell in cells.cells:
            low, high = cell_bounds(cell)
            low, high = low.maximum(frame.low), high.minimum(frame.high)
            options: list[tuple[float, Domain]] = [(-math.inf, frame)]
            if (low < high).all():
                options = [(float((high - low).log().sum()), Box(low, high))]
            for atom, sign in cell.conditions:
                if sign > 0 and isinstance(atom, Ball):
                    options.append((log_ball_volume(atom.dim, atom.radius), atom))
            volume, shape = min(options, key=lambda option: option[0])
            self._draws.append(shape.sample)
            volumes.append(volume)
        self._weights = frame.low.new_tensor(volumes).softmax(0).nan_to_num(1)

    def sample(self, count: int, generator: Generator) -> Tensor:
        return rejection_sample(self._propose, count, self._frame.dim, generator)

    def _propose(self, count: int, generator: Generator) -> Tensor:
        count = min(count, 2**22 // len(self._draws))
        x, cell = mixture(self._draws, self._weights, count, self._frame.dim, generator)
        # A point in several cells counts only when drawn for the first of them.
        gap, first = self._cells.each(x).min(0)
        return x[(gap == 0) & (first == cell)]


class Source(NamedTuple):
    """The boundary of `shape`, or a patch of it, with its draws by area and by piece."""

    shape: Domain
    log_area: float
    by_area: Draw
    by_piece: Draw


def sources_of(leaves: list[Domain], frame: Box) -> list[Source]:
    """Surfaces that together hold all of the leaves' boundaries within `frame`."""
    sources = []
    for leaf in leaves:
        if (leaf.low >= frame.high).any() or (leaf.high <= frame.low).any():
            continue
        if isinstance(leaf, Ball | Shell):
            sources += [_sphere(Ball(leaf.center, r), frame) for r in (leaf.outer, leaf.inner) if r]
            continue
        shape = (clipped(leaf, frame) if isinstance(leaf, Box) else None) or leaf
        area = shape.log_area()
        if area is None:
            raise InputError(f"a {type(leaf).__name__} cannot be combined without `log_area`")
        sources.append(Source(leaf, area, shape.sample_boundary, shape.sample_pieces))
    return sources


def _sphere(ball: Ball, frame: Box) -> Source:
    """The whole sphere or, of one far larger than the frame, only the cap that can meet it."""
    reach, offset = float(length(frame.size())) / 2, (frame.low + frame.high) / 2 - ball.center
    if ball.dim == 1 or ball.radius < 2 * reach or not offset.any():
        return Source(ball, ball.log_area(), ball.sample_boundary, ball.sample_boundary)
    dim, widest = ball.dim, reach / ball.radius

    def propose(count: int, generator: Generator) -> Tensor:
        # Points of a disc are lifted to the sphere, which thins them out by the cosine.
        across = directions(generator, count, dim)
        axis = (offset / length(offset)).to(across)
        across = across - (across @ axis)[:, None] * axis
        sine = widest * uniform(generator, count) ** (1 / (dim - 1))
        cosine = (1 - sine**2).sqrt()
        unit = cosine[:, None] * axis + (sine / length(across))[:, None] * across
        kept = uniform(generator, count) * cosine < math.sqrt(1 - widest**2)
        return ball.project(ball.center.to(unit) + ball.radius * unit[kept]).point

    def draw(count: int, generator: Generator) -> Tensor:
        return rejection_sample(propose, count, dim, generator)

    share = torch.linspace(0.0005, 0.9995, 1000, dtype=torch.float64, device="cpu")
    stretch = (1 - widest**2 * share ** (2 / (dim - 1))).rsqrt().mean()
    return Source(ball, log_ball_volume(dim - 1, reach) + math.log(stretch), draw, draw)


class Boundary:
    """Draws from the sources, and keeps the points that `exposed` [N, d] -> [N] accepts.

    `trials` holds points [n, d] of each source; they show how much of it is exposed.
    """

    def __init__(
        self,
        sources: list[Source],
        trials: list[Tensor],
        exposed: Callable[[Tensor], Tensor],
        tolerance: float,
    ) -> None:
        self._sources, self._exposed, self._tolerance = sources, exposed, tolerance
        self._dim = trials[0].shape[1]
        shown = exposed(torch.cat(trials)).split([len(x) for x in trials])
        seen = [x[kept] for x, kept in zip(trials, shown, strict=True)]
        self.points = torch.cat([x[: 2048 // len(seen) + 8] for x in seen])
        # Where sources coincide, only the first of them counts.
        self._rivals = [
            (index, rival.shape)
            for index, (source, x) in enumerate(zip(sources, seen, strict=True))
            for rival in sources[:index]
            if _may_coincide(source.shape, rival.shape, tolerance)
            and self._on(rival.shape, x).any()
        ]
        share = self.points.new_tensor([len(x) / len(n) for x, n in zip(seen, trials, strict=True)])
        self._by_area = share.new_tensor([source.log_area for source in sources]).softmax(0)
        self._by_piece = (share > 0) / share.clamp_min(0.05)

    def sample(self, count: int, generator: Generator, by_piece: bool) -> Tensor:
        draws = [source.by_piece if by_piece else source.by_area for source in self._sources]
        weights = self._by_piece if by_piece else self._by_area

        def propose(count: int, generator: Generator) -> Tensor:
            x, source = mixture(draws, weights, count, self._dim, generator)
            kept = self._exposed(x)
            for index, rival in self._rivals:
                own = (kept & (source == index)).nonzero()[:, 0]
                kept[own] = ~self._on(rival, x[own])
            return x[kept]

        return rejection_sample(propose, count, self._dim, generator)

    def _on(self, shape: Domain, x: Tensor) -> Tensor:
        return shape.distance(x).abs() <= self._tolerance


def _may_coincide(one: Domain, other: Domain, tolerance: float) -> bool:
    pairs = (one, other), (other, one)
    return all((a.low.numpy() <= b.high.numpy() + tolerance).all() for a, b in pairs)
