"""Find the boundary points of a steady 2-D problem at which u may not be smooth."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import distances, format_point, nearest
from fktorch.problems.curve import BoundaryCurve, find_curve
from fktorch.problems.walls import Walls

#: Only this many of the strongest are kept.
MOST = 1024
#: A named point may be this far off the boundary, in scaled lengths: it is typed in a few digits.
_TYPED = 2e-4
_WINDOWS, _SAMPLES, _ORDER = 2048, 33, 6
#: Data that is still rough in a window this narrow has a break there.
_NARROW = 3e-5


class Singularities(NamedTuple):
    """M points in scaled coordinates, the strongest first."""

    curve: BoundaryCurve
    point: Tensor  # [M, 2]
    tangent: Tensor  # [M, 2] of the wall that arrives, with the domain on its left
    angle: Tensor  # [M] interior
    #: [M] the angle that the wall turns through, or π where the data breaks or the user says so.
    strength: Tensor
    jump: Tensor  # [M] whether the value of u jumps
    mixed: Tensor  # [M] whether a value meets a flux
    reflecting: Tensor  # [M] whether there is a flux on both sides

    def beside(self, turn: Tensor | float) -> Tensor:
        """[M, 2] places a third of the way to the nearest other point, at an angle to `tangent`."""
        gap = torch.ones_like(self.angle)
        if len(gap) > 1:
            gap = distances(self.point, self.point).kthvalue(2).values
        way = torch.complex(*self.tangent.T) * (1j * (turn + 0 * gap)).exp()
        return self.point + torch.view_as_real(way * gap.clamp(1e-6, 1) / 3)


def named_points(walls: Walls) -> Tensor:
    """[M, 2] the user's `singular_points`, scaled and put exactly on the boundary."""
    given = walls.statement.singular_points
    if not len(given):
        return given
    support, frame = walls.support, walls.support.frame
    x = (given - frame.center) / frame.scale
    point = support.domain.project(x).point if support.has_walls else x + torch.inf
    gap = (point - x).norm(dim=1)
    if not gap.max() <= _TYPED:
        raise InputError(
            f"singular_points: {format_point(given[gap.argmax()])} is not on the boundary, but "
            f"{float(gap.max()) * frame.scale:.3g} from it; move it there or leave it out"
        )
    return point


def find_singularities(walls: Walls) -> Singularities | None:
    """Corners, breaks in the data and named points; None unless one steady, bounded 2-D u."""
    domain = walls.support.domain
    steady = domain.dim == 2 and domain.bounded and not walls.support.timed
    frame = walls.support.frame
    if not steady or frame.ranges or frame.periodic or (curve := find_curve(domain)) is None:
        return None
    outline, noise = curve.outline, walls.support.rounding
    piece = curve.corner.nonzero()[:, 0]
    point, angle = outline.end[piece], outline.angle[piece]
    tangent = outline.tangent(piece, torch.ones_like(angle))
    strength = (angle - torch.pi).abs()
    jump, mixed = (torch.zeros_like(piece, dtype=torch.bool) for _ in range(2))

    breaks, blur, jumps, changes = _breaks(walls, curve, noise)
    named = named_points(walls)
    never = named.new_zeros(len(named), dtype=torch.bool)
    for x, slack, is_jump, is_mixed, is_named in zip(
        torch.cat([breaks, named]),
        blur.tolist() + [1e-7] * len(named),
        torch.cat([jumps, never]).tolist(),
        torch.cat([changes, never]).tolist(),
        [False] * len(breaks) + [True] * len(named),
        strict=True,
    ):
        gap, row = nearest(x[None], point)
        if gap > slack:
            normal = domain.project(x[None]).normal
            point = torch.cat([point, x[None]])
            tangent = torch.cat([tangent, normal.flip(1) * normal.new_tensor([-1, 1])])
            angle, strength = (torch.cat([v, v.new_tensor([torch.pi])]) for v in (angle, strength))
            jump, mixed = (torch.cat([v, v.new_zeros(1)]) for v in (jump, mixed))
            row = row.new_tensor([len(point) - 1])
        jump[row] |= is_jump
        mixed[row] |= is_mixed
        # Smooth data has a kink at every corner, which says nothing new.
        if is_jump or is_mixed or is_named:
            strength[row] = torch.pi
    reflecting = ~mixed & walls.reflects
    if reflecting.any():
        reflecting &= ~walls.condition(domain.project(point - 1e-6 * tangent).point)[0]
    rows = strength.argsort(descending=True, stable=True)[:MOST]
    facts = (point, tangent, angle, strength, jump, mixed, reflecting)
    return Singularities(curve, *(values[rows] for values in facts))


def _breaks(
    walls: Walls, curve: BoundaryCurve, noise: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Where the data is not smooth [N, 2], to within what [N], and if u jumps or changes kind [N].

    Overlapping windows each close in on their largest sixth difference. On smooth data that falls
    to rounding at once; at a kink it falls only with the window's width, and at a jump not at all.
    """
    loop, start, width = curve.panels(_WINDOWS, 16)
    # The odd shift keeps samples off round-numbered points, where a formula may be 0/0.
    start, width = start + 0.318309886 * width, 2 * width
    steps = torch.linspace(0, 1, _SAMPLES, dtype=torch.float64, device="cpu")

    def read(loop: Tensor, start: Tensor, width: Tensor) -> Tensor:
        along = start[:, None] + width[:, None] * steps
        state = curve.at(loop.repeat_interleave(_SAMPLES), along.flatten())
        return torch.stack([v.double() for v in walls.condition(state)], 1).view(-1, _SAMPLES, 3)

    values = read(loop, start, width)
    size = values.abs().amax((0, 1)).clamp_min(1e-300)
    # Data computed in float32, or far from the origin, is rough everywhere.
    grain = (read(loop[::8], start[::8], width[::8] * 0 + _NARROW) / size).diff(n=_ORDER, dim=1)
    floor = max(3e-13, 30 * float(grain.abs().amax((1, 2)).quantile(0.8)))

    def close_in(loop: Tensor, start: Tensor, width: Tensor, values: Tensor) -> list[Tensor]:
        low, high, start, width = start, start + width, start.clone(), width.clone()
        rows = torch.arange(len(loop), device="cpu")
        first, step = torch.zeros_like(start), values[:, 0] * 0
        for level in range(16):
            rough, place = (values / size).diff(n=_ORDER, dim=1).abs().amax(2).max(1)
            first = first if level else rough
            step[rows] = (values[:, -1] - values[:, 0]).abs() / size * (rough > floor)[:, None]
            step[rows, 1] *= values[:, 0, 0]
            going = (rough > floor) & (width[rows] > 1e-12)
            rows, place = rows[going], place[going]
            if not len(rows):
                break
            # A sample to spare on each side keeps the break away from the window's ends.
            start[rows] += width[rows] * (place - 1) / (_SAMPLES - 1)
            width[rows] *= (_ORDER + 2) / (_SAMPLES - 1)
            start = start.clamp(low, high - width)
            try:
                values = read(loop[rows], start[rows], width[rows])
            except InputError:  # a sample met the very point at which the data has no value
                if width[rows].max() > _NARROW:
                    raise
                break
        rows = (width < _NARROW).nonzero()[:, 0]
        rows = rows[first[rows].argsort(descending=True, stable=True)[:MOST]]
        return [v[rows] for v in (loop, start + width / 2, width, step)]

    found, span = close_in(loop, start, width, values), float(width.max())
    if len(found[0]):
        # One break hides another in the same window, so look again on both sides of each.
        loop, known = found[0].repeat(2), found[1].repeat(2)
        start = torch.cat([found[1] + _NARROW, found[1] - _NARROW - span])
        width = torch.full_like(start, span)
        more = close_in(loop, start, width, read(loop, start, width))
        new = nearest(curve.at(*more[:2]), curve.at(loop, known))[0] > 2 * _NARROW
        found = [torch.cat([old, part[new]]) for old, part in zip(found, more, strict=True)]
    loop, place, width, step = found
    mixed = step[:, 0] > 0
    jump = (step[:, 1] > max(1e-5, floor)) & ~mixed
    return curve.at(loop, place), (8 * width).clamp_min(max(1e-9, 100 * noise)), jump, mixed
