"""Keep Euler steps on their own side of a wall that is thinner than they are long."""

import torch
from torch import Tensor

from fktorch.geometry.thin_walls import first_contact
from fktorch.geometry.vectors import nearest
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.hits import Crossing


class Sides:
    """For the steps in `rows`, the tangent plane of the wall that each ran into stands for it.

    The distance to the nearest wall says nothing of one that a step has passed clean through. So
    for such steps, the depth beyond that plane is put into `after` [N, F].
    """

    def __init__(
        self, scaled: ScaledProblem, start: Tensor, end: Tensor, rows: Tensor, after: Tensor
    ) -> None:
        self._domain, self._thinnest = scaled.domain, scaled.thinnest_wall
        self._start, self._near = start.double(), torch.zeros_like(start[:, 0], dtype=torch.bool)
        self._point, self._normal = torch.zeros_like(self._start), torch.zeros_like(self._start)
        self._near[rows], end = True, end.double()
        met, point, normal = self._contacts(rows, end[rows])
        rows = rows[met]
        if len(rows):
            beyond = ((end[rows] - point) * normal).sum(1).to(after)
            turned = (self._domain.project(end[rows]).normal * normal).sum(1) < 0
            passed = (beyond > 0) & (turned | (after[rows].amax(1) < 0.5 * beyond))
            rows = rows[passed]
            self._point[rows], self._normal[rows] = point[passed], normal[passed]
            after[rows, 0] = beyond[passed]

    def keep_to_side(self, row: Tensor, crossing: Crossing, place: Tensor) -> Crossing:
        """The crossings by walkers `row` [M] with their normals; `place` [M, d] is mended too."""
        ahead = (crossing.after > crossing.before)[:, None]
        point, normal = self._domain.project(crossing.end.where(ahead, crossing.start))
        passed = self._normal[row].any(1, keepdim=True)
        point = self._point[row].where(passed, point)
        normal = self._normal[row].where(passed, normal)
        # The bridge is sampled about the wall, and may lie beyond it. Inside, a chord ends sooner.
        beyond = ((place - point) * normal).sum(1, keepdim=True)
        place -= (beyond + 0.1 * self._thinnest).clamp_min(0) * normal * self._near[row, None]
        self.stop_short(row, place)
        return crossing._replace(outward=normal)

    def stop_short(self, rows: Tensor, end: Tensor) -> None:
        """Move each `end` [R, d] of the walkers `rows` [R] that is beyond a wall back to it."""
        chosen = self._near[rows].nonzero()[:, 0]
        met, point, normal = self._contacts(rows[chosen], end[chosen])
        end[chosen[met]] = point - 0.01 * self._thinnest * normal

    def _contacts(self, rows: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which chords [R] meet a wall before their end, and its points and normals [n, d]."""
        start = self._start[rows]
        share = first_contact(self._domain, start, end, self._thinnest) if len(rows) else end[:, 0]
        met = share < 1
        if not met.any():
            return met, end[:0], end[:0]
        return met, *self._domain.project(start.lerp(end, share[:, None])[met])


def one_sided(
    scaled: ScaledProblem, start: Tensor, end: Tensor, before: Tensor, after: Tensor, spread: Tensor
) -> Sides | None:
    """None if no step can have got half-way through a wall. Otherwise `after` [N, F] is mended.

    `spread` [N] is each step's deviation, by which its path may stray from its chord.
    """
    if scaled.thinnest_wall == torch.inf:
        return None
    walls, length = scaled.thin_walls, (end - start).norm(dim=1) + 3 * spread
    rows = (length + before.amax(1) > 0.3 * walls.thinnest).nonzero()[:, 0]
    gap = nearest(start[rows], walls.points.to(start))[0]
    rows = rows[gap < length[rows] + walls.spacing]
    if not len(rows):
        return None
    return Sides(scaled, start, end, rows, after)
