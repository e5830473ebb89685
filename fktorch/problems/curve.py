"""The boundary of a bounded 2-D domain, parametrised by arc length."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.vectors import length, nearest

_GRID = 384
#: A joint that turns by less than this many radians is straight.
_STRAIGHT = 1e-7


class BoundaryCurve:
    """Places on the boundary, numbered by their length from the start of the first loop.

    A domain with no exact outline gets a fine polygon, whose points are projected onto it.
    """

    def __init__(self, domain: Domain, outline: Outline, corners: Tensor | None = None) -> None:
        self.domain, self.outline, self._exact = domain, outline, corners is None
        #: [M] whether each piece ends in a corner.
        self.corner = (outline.angle - torch.pi).abs() > _STRAIGHT
        if corners is not None:
            self.corner &= nearest(outline.end, corners)[0] < 1e-12
        self._ends = outline.length.cumsum(0)
        #: [L] the length of each loop, and where it starts.
        self.lengths = outline.loop.bincount(outline.length)
        self.starts = self.lengths.cumsum(0) - self.lengths

    def at(self, loop: Tensor, along: Tensor) -> Tensor:
        """[N, 2] the points that lie `along` [N] from the start of each `loop` [N], going round."""
        place = self.starts[loop] + along % self.lengths[loop]
        first, last = (torch.searchsorted(self.outline.loop, loop + step) for step in (0, 1))
        piece = torch.searchsorted(self._ends, place).clamp(first, last - 1)
        share = 1 - (self._ends[piece] - place) / self.outline.length[piece]
        point = self.outline.point(piece, share.clamp(0, 1))
        return point if self._exact else self.domain.project(point).point

    def panels(self, count: int, least: int) -> tuple[Tensor, Tensor, Tensor]:
        """About `count` stretches, and at least `least` a loop: their loops, starts and lengths."""
        counts = (count * self.lengths / self.lengths.sum()).ceil().long().clamp_min(least)
        loop = torch.repeat_interleave(counts)
        rank = torch.arange(len(loop), device=loop.device) - (counts.cumsum(0) - counts)[loop]
        width = (self.lengths / counts)[loop]
        return loop, rank * width, width


def find_curve(domain: Domain) -> BoundaryCurve | None:
    """The curve of a bounded 2-D domain; None if it has no outline and a grid cannot find one."""
    outline = domain.outline()
    if outline is not None:
        return BoundaryCurve(domain, outline)
    from contourpy import contour_generator

    # Uneven margins keep grid lines off the walls of round-numbered shapes.
    steps = torch.linspace(-0.0113, 1.0171, _GRID, dtype=torch.float64, device="cpu")
    x, y = (domain.low + steps[:, None] * domain.size()).T
    heights = domain.distance(torch.cartesian_prod(x, y)).view(_GRID, _GRID).T
    lines = contour_generator(x.numpy(), y.numpy(), heights.numpy()).lines(0.0)
    found = [_sharpened(domain, torch.as_tensor(line, device="cpu")[:-1]) for line in lines]
    if not found:
        return None
    try:
        polygon = Polygon.from_loops([loop.numpy() for loop, _ in found])
    except InputError:
        return None
    return BoundaryCurve(domain, polygon.outline(), torch.cat([corners for _, corners in found]))


def _sharpened(domain: Domain, line: Tensor) -> tuple[Tensor, Tensor]:
    """A contour [n, 2] with the corners that it cuts off put back, and those corners."""
    point, normal = domain.project(line)
    rows = (length(normal - normal.roll(-1, 0)) > 0.2).nonzero()[:, 0]
    if not len(rows):
        return point, point[:0]
    ends = torch.stack([point[rows], point.roll(-1, 0)[rows]], 1)
    normals = torch.stack([normal[rows], normal.roll(-1, 0)[rows]], 1)
    reach, middle = 8 * float(domain.size().max()) / _GRID, ends.mean(1)
    sharp = torch.ones_like(rows, dtype=torch.bool)
    for _ in range(5):
        # Close in on where the two tangents cross. On a smooth bend they become parallel.
        tip = torch.linalg.solve_ex(normals, (normals * ends).sum(2)).result
        sharp &= (length(tip - middle) < reach) & (length(normals[:, 0] - normals[:, 1]) > 0.15)
        tip = torch.where(sharp[:, None], tip, middle)
        closer = domain.project(torch.lerp(tip[:, None], ends, 0.1).flatten(0, 1))
        ends, normals = (part.view(-1, 2, 2) for part in closer)
    sharp &= domain.distance(tip).abs() < 1e-7
    order = torch.cat([torch.arange(len(point), device=rows.device), rows[sharp]])
    return torch.cat([point, tip[sharp]])[order.argsort(stable=True)], tip[sharp]
