"""The exact boundary of a 2-D domain, as straight segments and circular arcs."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

_ARC_STEP = math.pi / 64


@dataclass(frozen=True, eq=False)
class Outline:
    """M pieces in L closed loops, in order along each loop, with the domain on their left.

    Coordinates are float64. Neighbours may join smoothly, with an `angle` of π; a whole circle is
    one piece that follows itself. Where the boundary touches itself, each wedge of the domain has
    its own joint, so a hole that touches the outer boundary is part of that loop.
    """

    #: [M, 2] where each piece starts and ends; `end` equals `start[next]`.
    start: Tensor
    end: Tensor
    #: [M] the angle that an arc turns through, positive anticlockwise; 0 for a segment.
    sweep: Tensor
    #: [M, 2] and [M]: an arc's circle. The radius of a segment is 0.
    center: Tensor
    radius: Tensor
    #: [M] the piece that follows, and the loop that the piece is in (ascending).
    next: Tensor
    loop: Tensor
    #: [M] the interior angle at `end`, from 0 to 2π; above π at a re-entrant corner.
    angle: Tensor
    #: [L] whether each loop is a hole, and so runs clockwise.
    hole: Tensor

    def __len__(self) -> int:
        return len(self.sweep)

    @cached_property
    def length(self) -> Tensor:
        """[M] the length of each piece."""
        chord = torch.linalg.vector_norm(self.end - self.start, dim=1)
        return torch.where(self.sweep == 0, chord, self.radius * self.sweep.abs())

    @cached_property
    def curved(self) -> bool:
        """Whether any piece is an arc."""
        return bool(self.sweep.any())

    def point(self, piece: Tensor, t: Tensor) -> Tensor:
        """[N, 2] the points at the fractions `t` [N] of the way along the pieces [N]."""
        t = t.to(self.start.dtype)
        point = torch.lerp(self.start[piece], self.end[piece], t[:, None])
        if not self.curved:
            return point
        on_arc = self.center[piece] + self.radius[piece, None] * self._radial(piece, t)
        return torch.where(self.sweep[piece, None] == 0, point, on_arc)

    def tangent(self, piece: Tensor, t: Tensor) -> Tensor:
        """[N, 2] unit tangents in the direction of travel, at the same places as `point`."""
        tangent = (self.end[piece] - self.start[piece]) / self.length[piece, None]
        if not self.curved:
            return tangent
        turn = self.sweep[piece, None].sign()
        return torch.where(turn == 0, tangent, -turn * _to_the_right(self._radial(piece, t)))

    def normal(self, piece: Tensor, t: Tensor) -> Tensor:
        """[N, 2] outward unit normals, at the same places as `point`."""
        return _to_the_right(self.tangent(piece, t))

    def polylines(self) -> list[Tensor]:
        """One closed line [n, 2] a loop, for plotting: its last point repeats its first."""
        steps = (self.sweep.abs() / _ARC_STEP).ceil().long().clamp_min(1)
        piece = torch.repeat_interleave(steps)
        step = torch.arange(len(piece), device=piece.device) - (steps.cumsum(0) - steps)[piece]
        points = self.point(piece, step.double() / steps[piece])
        lines = points.split(self.loop[piece].bincount().tolist())
        return [torch.cat([line, line[:1]]) for line in lines]

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The corners [2] of the smallest box that holds the outline."""
        points = [self.start]
        for quarter, axis in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)]):
            turned = (quarter * math.pi / 2 - self.phase) * self.sweep.sign() % math.tau
            extreme = self.center + self.radius[:, None] * self.start.new_tensor(axis)
            points.append(extreme[turned < self.sweep.abs()])
        low, high = torch.cat(points).aminmax(dim=0)
        return low, high

    def rescaled(self, center: Tensor, scale: float) -> "Outline":
        """The same outline in the coordinates (x - center) / scale."""
        moved = {key: (getattr(self, key) - center) / scale for key in ("start", "end", "center")}
        return replace(self, radius=self.radius / scale, **moved)

    def to(self, device: torch.device | str) -> "Outline":
        """The same outline on another device."""
        return Outline(*(getattr(self, field.name).to(device) for field in fields(self)))

    @cached_property
    def phase(self) -> Tensor:
        """[M] the direction from an arc's centre to its start, as an angle."""
        offset = self.start - self.center
        return torch.atan2(offset[:, 1], offset[:, 0])

    def _radial(self, piece: Tensor, t: Tensor) -> Tensor:
        angle = self.phase[piece] + t * self.sweep[piece]
        return torch.stack([angle.cos(), angle.sin()], 1)


def _to_the_right(vector: Tensor) -> Tensor:
    return torch.stack([vector[:, 1], -vector[:, 0]], 1)
