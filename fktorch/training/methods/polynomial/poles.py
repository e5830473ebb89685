"""Place singular features outside a 2-D domain, and add more where a fit misses the boundary."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.geometry.vectors import nearest
from fktorch.models.singular import Singular, plane_map
from fktorch.problems.scaled import ScaledProblem

#: At most this many points, which turn by this many radians or more, have poles from the start.
_FIRST, _SHARP = 48, 0.4
_MOST_ORDER, _MOST_DEGREE = 24, 48


class PoleLayout:
    """Poles of two kinds: a graded row at each singular point, and single ones along the walls.

    The single ones serve where polynomials cannot: in bays and inlets, in holes that are not
    round, and beside the many blunt corners of a traced curve. Places are in `plane_map`'s plane.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        sites = scaled.singularities
        assert sites is not None
        self._domain, self._curve, self._plane = scaled.domain, sites.curve, plane_map(scaled)
        self._frame, self._back = scaled.frame, self._plane.inverse()
        self._least = 100 * scaled.support.rounding
        loop, start, width = sites.curve.panels(512, 32)
        rim = sites.curve.at(loop, start + width / 2)
        self._radius = float((rim @ self._plane).norm(dim=1).max())

        self._tips = sites.point @ self._plane
        arriving, leaving = (
            torch.view_as_complex(torch.view_as_real(way) @ self._plane)
            for way in _wall_directions(sites.tangent, sites.angle)
        )
        turn = (leaving / arriving).angle()
        turn = torch.where((sites.angle - math.pi).abs() > 3.14, math.pi - sites.angle, turn)
        self._outward = torch.view_as_real(-1j * arriving.sgn() * (0.5j * turn).exp())
        free, opening = self._clearance(self._tips, self._outward, 0.5)
        self._reach = free.minimum(self._spacing())
        # u goes like r^power. This grading balances the error at the tip against that further out.
        inner = (1 - turn / math.pi).clamp(1e-3, 1.99)
        power = (torch.where(sites.mixed, 0.5, 1.0) / inner).clamp_max(2)
        self._grading = math.pi * ((2 - inner) / (power + 0.25)).sqrt()
        self._usable = self._reach > 10 * self._least
        self._counts = 4 * ((sites.strength >= _SHARP) & self._usable)
        self._counts[_FIRST:] = 0
        # Only in a wide opening do the steps of `_clearance` prove that the whole cut is outside.
        cut = sites.jump & self._usable & (opening > 0.18)
        ends = [self._tips + 1e-14 * self._outward, self._tips + free[:, None] * self._outward]
        self._cuts = torch.cat(ends, 1)[cut]

        holes = sites.curve.outline.hole.nonzero()[:, 0]
        self._holes = torch.cat([rim.new_zeros(0, 3), *(self._hole(rim[loop == n]) for n in holes)])
        self._order, self._degree = max(1, min(6, 100 // max(1, len(holes)))), 12
        self._singles = rim.new_zeros(0, 3)

    def features(self) -> Singular:
        """The features as they stand."""
        tables = self._plane, self._poles(), self._cuts, self._holes
        return Singular(self._frame, *tables, self._order, self._radius, self._degree)

    def state_dict(self) -> dict[str, Any]:
        """All that `refine` changes."""
        return {
            "counts": self._counts.clone(),
            "singles": self._singles,
            "sizes": [self._order, self._degree],
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._counts, self._singles = saved["counts"].clone(), saved["singles"]
        self._order, self._degree = saved["sizes"]

    def refine(self, state: Tensor, error: Tensor, room: int, stalled: bool = False) -> None:
        """Add up to about `room` features, where the errors [N] at wall states [N, 2] are worst.

        If the last ones were little help (`stalled`), more of these are single poles.
        """
        squares, order = error.square().sort(descending=True, stable=True)
        state = state[order[: int((squares.cumsum(0) < 0.98 * squares.sum()).sum()) + 1]]
        z, poles = state @ self._plane, self._poles()
        # The distance to the nearest pole is the finest scale that the model has there.
        scale = nearest(z, poles[:, :2])[0].clamp_max(self._radius)
        outward = self._normals(state)
        free = self._clearance(z, outward, 0.8)[0]
        owner = self._owners(z, scale, free, 0.05 if stalled else 0.5)
        gap, hole = nearest(z, self._holes[:, :2])
        if len(self._holes):
            if self._order < _MOST_ORDER and (gap < 1.3 * self._holes[hole, 2]).any():
                more = min(4, room // (6 * len(self._holes)))
                self._order, room = self._order + more, room - 2 * more * len(self._holes)
            scale = scale.minimum(gap)
        self._degree = min(self._degree + 6, _MOST_DEGREE)

        depth = free.minimum(0.6 * scale)
        singles = torch.cat([z + depth[:, None] * outward, depth[:, None]], 1)
        places = torch.view_as_complex(singles[:, :2].contiguous()).numpy()
        gaps = 0.6 * depth.numpy()
        wanted, grown, chosen = (depth > self._least).numpy(), set(), []
        for row, number in enumerate(owner.tolist()):
            if room <= 0:
                break
            if number >= 0 and number not in grown:
                more = max(2, round(2.5 * float(self._counts[number]) ** 0.5))
                self._counts[number] += more
                grown.add(number)
                room -= 2 * more
            elif number < 0 and wanted[row]:
                wanted &= np.abs(places - places[row]) > np.minimum(gaps, gaps[row])
                chosen.append(row)
                room -= 2
        self._singles = torch.cat([self._singles, singles[chosen]])

    def _owners(self, z: Tensor, scale: Tensor, free: Tensor, share: float) -> Tensor:
        """[N] the singular point whose row of poles serves each wall point best, or -1."""
        gap, site = nearest(z, self._tips)
        if not len(self._tips):
            return site - 1
        reach, way, offset = self._reach[site], self._outward[site], z - self._tips[site]
        to_row = (offset - (offset * way).sum(1, keepdim=True).clamp_min(0) * way).norm(dim=1)
        # The walls of an inlet or a hole need poles between them, however near a corner is.
        served = (gap < share * reach) & (scale < 2 * reach) & (free + 1e-5 > 0.3 * to_row)
        return torch.where(served & self._usable[site], site, -1)

    def _poles(self) -> Tensor:
        """[P, 3] every pole, with its distance from where it belongs."""
        site = torch.repeat_interleave(self._counts)
        rank = torch.arange(len(site), device="cpu") - (self._counts.cumsum(0) - self._counts)[site]
        root, reach = self._counts[site].double().sqrt(), self._reach[site]
        grading = self._grading[site].minimum((reach / self._least).log() / (root - 1))
        depth = (reach * (grading * ((rank + 1.0).sqrt() - root)).exp())[:, None]
        rows = torch.cat([self._tips[site] + depth * self._outward[site], depth], 1)
        poles = torch.cat([rows, self._singles])
        return poles[self._distance(poles[:, :2]) > 0]

    def _spacing(self) -> Tensor:
        """[M] the distance from each singular point to the second nearest of the others."""
        if len(self._tips) < 3:
            return torch.full_like(self._tips[:, 0], self._radius)
        return torch.cdist(self._tips, self._tips).kthvalue(3).values.clamp_max(self._radius)

    def _clearance(self, z: Tensor, outward: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """How far [N] rays run from the boundary before another wall closes in on them.

        That is where the distance to the boundary falls below `share` of what it would be if it
        grew at its first rate. That rate [N] is returned too.
        """
        first = max(1e-6, 10 * self._least)
        opening = self._distance(z + first * outward) / first
        free, rows, step = torch.zeros_like(opening), (opening > 1e-4).nonzero()[:, 0], first
        while len(rows) and step <= self._radius:
            free[rows], step = step, step * 2**0.25
            rows = rows[
                self._distance(z[rows] + step * outward[rows]) >= share * step * opening[rows]
            ]
        return free, opening

    def _hole(self, rim: Tensor) -> Tensor:
        """[1, 3] a point deep in the hole that has these wall states, and its distance to them."""
        z, outward = rim @ self._plane, self._normals(rim)
        inside = z + self._clearance(z, outward, 0.8)[0][:, None] * outward
        depth = self._distance(inside)
        best, middle = inside[depth.argmax()][None], z.mean(0, keepdim=True)
        if not depth.max() > 0:
            return rim.new_zeros(0, 3)
        # A series about the very middle of a round hole converges fastest.
        if ((middle - best) @ self._back).norm() < depth.max() < self._distance(middle) / 0.9:
            best = middle
        return torch.cat([best, nearest(best, z)[0][:, None]], 1)

    def _normals(self, state: Tensor) -> Tensor:
        normal = self._domain.project(state).normal @ self._back
        return normal / normal.norm(dim=1, keepdim=True)

    def _distance(self, z: Tensor) -> Tensor:
        return self._domain.distance(z @ self._back) if len(z) else z[:, 0]


def _wall_directions(tangent: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """The directions of travel [M] before and after each corner, as complex numbers."""
    arriving = torch.complex(*tangent.T)
    return arriving, arriving * (1j * (math.pi - angle)).exp()
