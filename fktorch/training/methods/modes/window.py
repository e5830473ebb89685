"""How much of an unbounded domain its modes need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.far_wells import fading, far_wells, height
from fktorch.problems.problem import Problem

#: A window is wide enough once its rim, of this share of its width, holds this share of a mode.
_RIM, _FAINT = 0.1, 1e-6
#: From this share, one more step outwards is sure to do.
_NEARLY = 5e-5
#: It is wider than it need be where modes have fallen this many times by e.
_FALLS = 10
_MOST_WINDOWS = 16

#: States [N, d], their weights [N] in the modes' mean ρû², and the highest eigenvalue.
Mass = tuple[Tensor, Tensor, float]


class Window(NamedTuple):
    """A box at which an unbounded domain is cut off."""

    low: Tensor
    high: Tensor
    #: [M, d] places that must stay within it.
    kept: Tensor
    #: How many were tried before.
    tries: int = 0
    #: Once it is known to be wide enough, how far it may raise the eigenvalues.
    lost: float | None = None


def first_window(problem: Problem) -> Window:
    low, high = _first_bounds(problem)
    return Window(low, high, _marks(problem, (low + high) / 2))


def own_sides(problem: Problem) -> Tensor:
    """[2, d] the low and high faces that are a window's own, and no wall of the domain."""
    return torch.stack([problem.domain.low, problem.domain.high]).isinf()


def next_window(problem: Problem, cut: Problem, last: Window, mass: Mass, count: int) -> Window:
    """From where `count` coarse modes of the problem lie, once it is `cut` at the last window."""
    window, kept, sides, (state, weight, level) = (
        Box(last.low, last.high),
        last.kept,
        own_sides(problem),
        mass,
    )
    x, width = cut.scaled.frame.to_user(state), window.size()
    rims, spare = (sides * each for each in _margins(cut, window, x, weight, level))

    def moved(lengths: Tensor) -> Window:
        if last.tries + 1 == _MOST_WINDOWS:
            modes = "a mode" if count == 1 else f"all of {count} modes"
            raise InputError(
                f"nothing holds {modes} in on this unbounded domain; bound it, ask for fewer, "
                "or give an absorption or a potential that grows"
            )
        return Window(last.low - lengths[0], last.high + lengths[1], kept, last.tries + 1)

    if rims.max() > _NEARLY:
        return moved((rims > _FAINT) * (0.3 + 0.7 * (rims > 5e-3)) * width)
    wells = far_wells(problem, window, min(level, _lowest_rim(cut, window, x, sides)))
    if len(wells):
        first, end = _span(x, weight)
        kept = torch.cat([kept, wells - (end - first), wells + (end - first)])
        return moved(sides * (-_gaps(window, kept)).relu())
    spare = spare.minimum(_gaps(window, kept)).relu() if len(kept) else spare
    # A window that is far too wide has resolved nothing.
    if (spare.sum(0) > 0.6 * width).any():
        return moved(-spare)
    # One last step, outwards wherever no length is to spare, needs no check.
    lengths = ((0.15 + 0.4 * (rims > _FAINT)) * width * sides).where(spare == 0, -spare)
    low, high, faint = (
        last.low - lengths[0],
        last.high + lengths[1],
        max(_FAINT, float(rims.max()) / 5),
    )
    lost = faint * diffusivity(cut, x[:256]) / float(_RIM * (high - low).min()) ** 2
    return Window(low, high, kept, last.tries + 1, lost)


def is_plainly_small(problem: Problem, cut: Problem, wells: Tensor) -> bool:
    """Whether the operator's own wells [M, d], which take no fit to find, reach into the rim."""
    reach = cut.scaled.frame.reach
    in_rims = _in_rims(Box(-reach, reach), wells).double().mean(1)
    return bool((own_sides(problem) * in_rims).max() > 5e-3)


def _margins(
    cut: Problem, window: Box, x: Tensor, weight: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """[2, d] at the low and high faces: the modes' share in the rim, and the length to spare."""
    width = window.size()
    rims = weight @ _in_rims(window, x).double()
    if cut.dim > MOST_DIMENSIONS:
        first, last = _span(x, weight)
        room = (last - first).maximum(width / 100)
        return rims, _gaps(window, torch.stack([first - room, last + room])).relu()
    # A rough fit leaves ripples all over the window, but the operator shows how modes fade.
    falls = fading(cut, x, window, level)
    spare = width * ((falls > _FALLS).sum(2) - 1).clamp_min(0) / falls.shape[2]
    return rims.minimum(100 * (-2 * falls[..., -1]).exp()), spare


def diffusivity(problem: Problem, x: Tensor) -> float:
    """The greatest k / capacity at positions [N, d]. Over a squared length, it is an eigenvalue."""
    k = problem.medium.conductivity(x, None).reshape(len(x), -1).amax(1)
    return float((k / problem.medium.value("capacity", x)).max())


def _lowest_rim(cut: Problem, window: Box, x: Tensor, sides: Tensor) -> float:
    """The least height there. Where walls hold a mode in, that is below its eigenvalue."""
    heights = height(cut, x[(_in_rims(window, x) & sides[:, None]).any(2).any(0)])
    return float(heights.min()) if len(heights) else math.inf


def _in_rims(window: Box, x: Tensor) -> Tensor:
    """[2, N, d] whether each position lies in the rim at each low and high face."""
    rim = _RIM * window.size()
    return torch.stack([x < window.low + rim, x > window.high - rim])


def _gaps(window: Box, x: Tensor) -> Tensor:
    """[2, d] how far all the positions [M, d] lie within its low and high faces."""
    return torch.stack([x.amin(0) - window.low, window.high - x.amax(0)])


def _first_bounds(problem: Problem) -> tuple[Tensor, Tensor]:
    """Around the region, if there is one, and every finite bound."""
    domain, region = problem.domain, problem.region
    if isinstance(region, Domain):
        low, high = region.low, region.high
    else:
        middle = torch.zeros_like(domain.low) if region is None else region[0]
        middle = middle.clamp(domain.low, domain.high)
        low, high = middle - 3, middle + 3
    marks = _marks(problem, (low + high) / 2)
    if len(marks):
        room = (high - low) / 4
        low, high = low.minimum(marks.amin(0) - room), high.maximum(marks.amax(0) + room)
    return low.where(domain.low.isinf(), domain.low), high.where(domain.high.isinf(), domain.high)


def _marks(problem: Problem, middle: Tensor) -> Tensor:
    """[M, d] the corners of its materials, none of which may be cut off; `middle` if infinite."""
    shapes = [material.domain for material in problem.medium.materials if material.domain]
    ends = [end.where(end.isfinite(), middle) for s in shapes for end in (s.low, s.high)]
    return torch.stack(ends) if ends else middle[None][:0]


def _span(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """[d] the ends, along each axis, of all but a thousandth of the weight on either side."""
    x, order = x.sort(0)
    shares = weight[order].cumsum(0)
    first, last = (x.gather(0, (shares < share).sum(0)[None])[0] for share in (1e-3, 0.999))
    return first, last
