"""Flows that are infinite, as where two held walls meet at different values."""

import math

import torch
from torch import Tensor

from fktorch.geometry.polyhedra.shards import WALL
from fktorch.problems.body import MOST_DIMENSIONS, body_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale

#: A difference below this share of u's spread is no jump.
_JUMP = 1e-3


def infinite_flows(scaled: ScaledProblem, time: float | None) -> dict[int, float]:
    """By the number of the part: ±∞, or NaN if it has both. Beside a jump, ∇u grows as 1/r."""
    boundary, least = scaled.statement.boundary, _JUMP * value_scale(scaled)[1]
    held = [part.absorbing for part in boundary.parts]
    if time == 0 and len(scaled.walls.probes):
        parts, jumps = _at_the_start(scaled)
    elif sum(held) > 1 and 1 < scaled.dim <= MOST_DIMENSIONS:
        parts, jumps = _at_borders(scaled, time)
    else:
        return {}
    found = {}
    for number in (number for number, holds in enumerate(held) if holds):
        own = jumps[parts == number]
        # In space, parts that touch at one point exchange only so much.
        signs = [sign for sign in (1, -1) if (sign * own > least).sum() > (scaled.dim == 3)]
        if signs:
            found[number] = sum(sign * math.inf for sign in signs)
    return found


def _at_the_start(scaled: ScaledProblem) -> tuple[Tensor, Tensor]:
    """The parts [N] at some wall points, and by how much [N] they exceed the initial value."""
    state = scaled.walls.probes[:4096].clone()
    scaled.frame.time(state).zero_()
    parts = scaled.statement.boundary.which(*scaled.walls.user(state))
    return parts, scaled.walls.condition(state).data - scaled.initial(state)


def _at_borders(scaled: ScaledProblem, time: float | None) -> tuple[Tensor, Tensor]:
    """The parts [N] at the corners of facets, and by how much [N] they exceed the others there."""
    body, boundary = body_of(scaled), scaled.statement.boundary
    walls = body.facets.take(body.facets.beyond == WALL)
    held = walls.label.new_tensor([part.absorbing for part in boundary.parts] + [False]).bool()
    walls = walls.take(held[walls.label])
    corners = walls.corners.flatten(0, 1)
    keys = torch.cat(
        [(corners * 2**22 + 0.3).floor(), walls.label.repeat_interleave(scaled.dim)[:, None]], 1
    )
    keys, rows = keys.unique(dim=0, return_inverse=True)
    corners, parts = torch.empty_like(keys[:, :-1]).index_put((rows,), corners), keys[:, -1].long()
    x, place = body.on_walls(corners), keys[:, :-1].unique(dim=0, return_inverse=True)[1]
    rows = (place.bincount()[place] > 1) & ~boundary.is_exempt(x)
    x, parts, place = x[rows], parts[rows], place[rows]
    t = None if time is None else torch.full_like(x[:, 0], time)
    values = boundary.of_parts(parts, x, t, 0 * x[:, 0]).data
    means = place.bincount(values)[place] / place.bincount()[place] if len(place) else values
    return parts, values - means
