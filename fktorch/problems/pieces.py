"""The separate pieces of a domain, each of which needs something to fix the level of u."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.geometry.polyhedra.solids import Faceter, corners_of
from fktorch.geometry.vectors import format_point
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, uniform


def check_pieces(scaled: ScaledProblem) -> None:
    """Refuse a steady problem with a piece that has only flux conditions and no absorption."""
    statement, frame, dim = scaled.statement, scaled.frame, scaled.dim
    domain = statement.domain
    if scaled.timed or not scaled.walls.reflects or dim > MOST_DIMENSIONS or frame.periodic:
        return
    if domain.convex or not domain.bounded or "u" in statement.forcing.reads:
        return
    reach = 2 * frame.position(frame.reach)
    pieces = Faceter(frame.center, frame.scale, Box(-reach, reach)).solid(domain).decompose()
    for corners in map(corners_of, pieces if len(pieces) > 1 else ()):
        generator = make_generator(0, "pieces")
        corners = corners[area_vectors(corners)[:, :dim].any(1)][..., :dim]
        shares = uniform(generator, max(1, 4096 // len(corners)), corners.shape[1])
        x = (shares / shares.sum(1, keepdim=True) @ corners).flatten(0, 1)
        state = scaled.support.at_any_time(scaled.domain.project(x).point, generator)
        if not _is_anchored(scaled, state):
            raise loose_piece(frame.center + frame.scale * x[0])


def loose_piece(x: Tensor) -> InputError:
    return InputError(
        f"the problem is ill-posed: the piece of the domain at {format_point(x)} touches no other, "
        "and has only flux conditions; join it, or give it a `value` or `convection`"
    )


def _is_anchored(scaled: ScaledProblem, walls: Tensor) -> bool:
    """Whether walks can end in the piece that these boundary states [N, D] lie around."""
    absorbing, _, robin = scaled.walls.condition(walls)
    x, inside = scaled.frame.position(walls), scaled.frame.position(scaled.probes)
    near = scaled.probes[((inside >= x.amin(0)) & (inside <= x.amax(0))).all(1)]
    return bool(absorbing.any() or robin.any() or scaled.discount(torch.cat([walls, near])).any())
