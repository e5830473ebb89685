"""Exact distances, projections and samples from an outline."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from fktorch.geometry.cover import Cover
from fktorch.geometry.domain import Domain, Projection, describe_rescaled
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.capsules import SegmentTree
from fktorch.geometry.planar.curves import as_complex
from fktorch.geometry.vectors import length
from fktorch.randomness import choose_by_total, uniform

_CORNER = 1e-3  # a joint that turns by less is as good as flat when a sign is wanted
_ARC_BATCH = 2**16


class Region(Domain):
    """The part of the plane to the left of an outline. `description` is what rebuilds it."""

    def __init__(self, outline: Outline, description: dict[str, Any]) -> None:
        self._outline, self._description = outline, description
        self.low, self.high = outline.bounds()
        self._finders: dict[torch.device, _Finder] = {}

    def outline(self) -> Outline:
        return self._outline

    def distance(self, x: Tensor) -> Tensor:
        return self._finder(x.device).locate(x).distance.to(x.dtype)

    def project(self, x: Tensor) -> Projection:
        finder = self._finder(x.device)
        _, piece, along = finder.locate(x)
        t = (0.5 + along / finder.outline.length[piece]).clamp_(0, 1)
        point, normal = finder.outline.point(piece, t), finder.outline.normal(piece, t)
        return Projection(point.to(x.dtype), normal.to(x.dtype))

    def piece_at(self, x: Tensor) -> Tensor:
        """[N] the piece of the outline that is nearest to each point."""
        return self._finder(x.device).locate(x).piece

    def sample(self, count: int, generator: Generator) -> Tensor:
        return self._cover.sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator) -> Tensor:
        return self._sample_outline(self._by_length, count, generator)

    def sample_pieces(self, count: int, generator: Generator) -> Tensor:
        return self._sample_outline(self._by_loop, count, generator)

    def log_area(self) -> float:
        return math.log(self._by_length[-1])

    def rescaled(self, center: Tensor, scale: float) -> Domain:
        return Region(self._outline.rescaled(center, scale), describe_rescaled(self, center, scale))

    def describe(self) -> dict[str, Any]:
        return self._description

    @cached_property
    def _cover(self) -> Cover:
        return Cover(self.distance, self.low, self.high)

    @cached_property
    def _by_length(self) -> Tensor:
        return self._outline.length.cumsum(0)

    @cached_property
    def _by_loop(self) -> Tensor:
        loop, lengths = self._outline.loop, self._outline.length
        share = 1 / loop.bincount(lengths)[loop]
        # Among many holes, the outer boundary still gets a quarter of the points.
        share = 3 * share / len(self._outline.hole) + 1 / lengths.sum()
        return (lengths * share).cumsum(0)

    def _sample_outline(self, total: Tensor, count: int, generator: Generator) -> Tensor:
        piece = choose_by_total(generator, total, count)
        return self._finder(piece.device).outline.point(piece, uniform(generator, count))

    def _finder(self, device: torch.device) -> "_Finder":
        if device not in self._finders:
            self._finders[device] = _Finder(self._outline, (self.low + self.high) / 2, device)
        return self._finders[device]


class _Location(NamedTuple):
    """[N] each: signed distance, nearest piece, and position along it from its middle."""

    distance: Tensor
    piece: Tensor
    along: Tensor


class _Finder:
    """An outline's search tables on one device.

    It works in float64: the sign comes from the nearest piece, and float32 cannot tell which of
    the two sides of a thin spike is nearer.
    """

    def __init__(self, outline: Outline, origin: Tensor, device: torch.device) -> None:
        self.outline, self._origin = outline.to(device), origin.tolist()
        straight = outline.sweep == 0
        self._segments = straight.nonzero()[:, 0].to(device)
        self._arcs = (~straight).nonzero()[:, 0].to(device)
        start, end = outline.start - origin, outline.end - origin
        if straight.any():
            self._tree = SegmentTree(as_complex(start[straight]), as_complex(end[straight]), device)
        # A piece's frame: a segment's middle and direction, or an arc's centre and middle spoke.
        bearing = outline.phase + outline.sweep / 2
        spoke = torch.stack([bearing.cos(), bearing.sin()], 1)
        chord = end - start
        direction = torch.where(straight[:, None], chord / length(chord)[:, None], spoke)
        anchor = torch.where(straight[:, None], (start + end) / 2, outline.center - origin)
        self._frames = torch.cat([anchor.T, direction.T, outline.length[None] / 2]).to(device)
        half = outline.sweep.abs() / 2
        arcs = torch.cat([anchor.T, spoke.T, torch.stack([outline.radius, half.cos(), half.sin()])])
        self._arc_table = arcs[:, ~straight, None].to(device)
        self._corner_signs = _corner_signs(outline).to(device)

    def locate(self, points: Tensor) -> _Location:
        points = points.detach().double()
        x, y = points[:, 0] - self._origin[0], points[:, 1] - self._origin[1]
        squared, piece = self._nearest(x, y)
        distance = squared.sqrt_()
        x0, y0, cos, sin, half = (field.index_select(0, piece) for field in self._frames)
        x, y = x.sub_(x0), y.sub_(y0)
        along, right = (cos * x).addcmul_(sin, y), (sin * x).addcmul_(cos, y, value=-1)
        if len(self._arcs):
            turn, radius = self.outline.sweep[piece].sign(), self.outline.radius[piece]
            along = torch.where(turn == 0, along, torch.atan2(-right, along) * radius * turn)
            right = torch.where(turn == 0, right, (torch.hypot(x, y) - radius) * turn)
        # Past a corner the side of a piece says nothing, but the corner's own angle does.
        past = torch.add(along.abs(), distance, alpha=1e-7) >= half
        corner = self._corner_signs.index_select(0, torch.add(along > 0, piece, alpha=2)).mul_(past)
        return _Location(distance.copysign_(corner.add_(right.sign_())), piece, along)

    def _nearest(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if not len(self._arcs):
            return self._tree.nearest(x, y)
        step = _ARC_BATCH // len(self._arcs) + 1
        found = [self._to_arcs(*xy).min(0) for xy in zip(x.split(step), y.split(step), strict=True)]
        squared = torch.cat([batch.values for batch in found])
        piece = self._arcs[torch.cat([batch.indices for batch in found])]
        if not len(self._segments):
            return squared, piece
        other, segment = self._tree.nearest(x, y)
        return squared.minimum(other), torch.where(other < squared, self._segments[segment], piece)

    def _to_arcs(self, x: Tensor, y: Tensor) -> Tensor:
        """[A, N] squared distances to the arcs."""
        x0, y0, cos, sin, radius, end_cos, end_sin = self._arc_table
        x, y = x - x0, y - y0
        along, across = (cos * x).addcmul_(sin, y), (cos * y).addcmul_(sin, x, value=-1).abs_()
        to_circle = x.mul_(x).addcmul_(y, y).sqrt_().sub_(radius).square_()
        beyond = across * end_cos > along * end_sin
        along, across = along.sub_(radius * end_cos), across.sub_(radius * end_sin)
        return torch.where(beyond, along.mul_(along).addcmul_(across, across), to_circle)


def _corner_signs(outline: Outline) -> Tensor:
    """[2M] for each start and end: 2 if points nearest to it are outside, -2 if inside, or 0."""
    joint = np.unique(as_complex(outline.end), return_inverse=True)[1]
    widest = np.zeros(len(joint))
    np.maximum.at(widest, joint, outline.angle.numpy())
    turn = math.pi - widest[joint]
    # Only a wedge of at least π has points nearest to its tip, however many wedges meet there.
    flat = (np.abs(turn) < _CORNER) & (np.bincount(joint)[joint] == 1)
    at_end = torch.from_numpy(np.where(flat, 0.0, np.where(turn > 1e-7, 2.0, -2.0)))
    return torch.stack([at_end[outline.next.argsort()], at_end], 1).ravel()
