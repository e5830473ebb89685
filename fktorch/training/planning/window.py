"""How much of an unbounded domain its modes need."""

import math
import time

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.eigenproblem import eigenproblem
from fktorch.problems.far_wells import fading, far_wells, height
from fktorch.problems.problem import Problem
from fktorch.problems.reversal import Reversal
from fktorch.randomness import make_generator
from fktorch.training.fitting.modes import ModeSearch
from fktorch.training.fitting.network_modes import NetworkModes
from fktorch.training.planning.mode_trials import train

#: A window is wide enough once its rim, of this share of its width, holds this share of a mode.
_RIM, _FAINT = 0.1, 1e-6
#: From this share, one more step outwards is sure to do.
_NEARLY = 5e-5
#: It is wider than it need be where modes have fallen this many times by e.
_FALLS = 10
_MOST_WINDOWS = 16


def find_window(problem: Problem, count: int, seed: int, deadline: float) -> tuple[Box, float]:
    """A box beyond which coarse modes have faded, and how far it may raise their eigenvalues.

    Past the `deadline`, the fits are coarser still.
    """
    window = Box(*_first_window(problem))
    # [2, d] the low and high faces that are the window's own, and no wall of the domain.
    sides = torch.stack([problem.domain.low, problem.domain.high]).isinf()
    kept = _marks(problem, (window.low + window.high) / 2)
    for _ in range(_MOST_WINDOWS):
        cut, width = eigenproblem(problem, window), window.size()
        state, weight, level = _coarse_modes(cut, sides, count, seed, deadline)
        x = cut.scaled.frame.to_user(state)
        rims, spare = (sides * each for each in _margins(cut, window, x, weight, level))
        if rims.max() > _NEARLY:
            window = _grown(window, (rims > _FAINT) * (0.3 + 0.7 * (rims > 5e-3)) * width)
            continue
        if len(wells := far_wells(problem, window, min(level, _lowest_rim(cut, window, x, sides)))):
            first, last = _span(x, weight)
            kept = torch.cat([kept, wells - (last - first), wells + (last - first)])
            window = _grown(window, sides * (-_gaps(window, kept)).relu())
            continue
        spare = spare.minimum(_gaps(window, kept)).relu() if len(kept) else spare
        # A window that is far too wide has resolved nothing.
        if (spare.sum(0) > 0.6 * width).any():
            window = _grown(window, -spare)
            continue
        # One last step, outwards wherever no length is to spare, needs no check.
        outwards = (0.15 + 0.4 * (rims > _FAINT)) * width * sides
        window = _grown(window, outwards.where(spare == 0, -spare))
        faint = max(_FAINT, float(rims.max()) / 5)
        return window, faint * _diffusivity(cut, x[:256]) / float(_RIM * window.size().min()) ** 2
    raise InputError(
        f"nothing holds {'a mode' if count == 1 else f'all of {count} modes'} in on this unbounded "
        "domain; bound it, ask for fewer, or give an absorption or a potential that grows"
    )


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


def _diffusivity(problem: Problem, x: Tensor) -> float:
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


def _grown(window: Box, lengths: Tensor) -> Box:
    return Box(window.low - lengths[0], window.high + lengths[1])


def _first_window(problem: Problem) -> tuple[Tensor, Tensor]:
    """Around the region, if there is one, and every finite bound."""
    domain, region = problem.domain, problem.region
    if isinstance(region, Domain):
        low, high = region.low, region.high
    else:
        middle = torch.zeros_like(domain.low) if region is None else region[0]
        middle = middle.clamp(domain.low, domain.high)
        low, high = middle - 3, middle + 3
    if len(marks := _marks(problem, (low + high) / 2)):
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


@torch.no_grad()
def _coarse_modes(
    problem: Problem, sides: Tensor, count: int, seed: int, deadline: float
) -> tuple[Tensor, Tensor, float]:
    """States [N, d], their weights [N] in the modes' mean ρû², and the highest eigenvalue."""
    if problem.dim > MOST_DIMENSIONS:
        network = NetworkModes(problem, seed)
        wells, reach = network.sampler.wells, problem.scaled.frame.reach
        if (sides * _in_rims(Box(-reach, reach), wells).double().mean(1)).max() > 5e-3:
            # No training is needed to see that the window is too small.
            return wells, torch.full_like(wells[:, 0], 1 / len(wells)), math.inf
        train(network, None, 10)
        # The next modes lie about one zero-point energy of an axis higher.
        diffusivity = _diffusivity(problem, problem.domain.low[None])
        state, weight = network.mass(1024)
        x = problem.scaled.frame.to_user(state)
        widest = float((weight @ (x - weight @ x).square()).max())
        return state, weight, network.rough_eigenvalue() + diffusivity / widest * (count > 1)
    search = ModeSearch(problem, 40, count, seed, coarse=True)
    for _ in range(3):
        settled = search.fit().absolute < 3e-3 or time.perf_counter() + 3 * search.lap > deadline
        if settled or not search.refine(2 * len(search.cells)):
            break
    state = problem.scaled.domain.sample(2**14, make_generator(seed, "window"))
    density = Reversal(problem.scaled).log_density(state)
    if not problem.absorption.is_zero:  # Where ρ is huge, ripples would pass for the mode.
        density = density.clamp_max(density[search.found[0].model(state).abs().argmax()])
    squares = [(2 * pair.model(state).abs().log() + density).softmax(0) for pair in search.found]
    return state, torch.stack(squares).mean(0), search.found[-1].value.real
