"""The default networks: their sizes and their inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.models.compressed import CompressedMLP
from fktorch.models.featured import FeaturedMLP
from fktorch.models.mlp import MLP
from fktorch.models.walled import WalledMLP, gain_for
from fktorch.models.warped import WarpedMLP
from fktorch.problems.grazing import grazed_faces
from fktorch.problems.held_spheres import held_spheres
from fktorch.problems.parameters import is_wide
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.smoothness import starts_sharp
from fktorch.randomness import make_generator
from fktorch.samplers.landmarks import landmarks_of
from fktorch.training.methods.network.viscosity import first_viscosity
from fktorch.training.solvers.resampled import has_few_inputs
from fktorch.walks.cubature import Cubature
from fktorch.walks.paths import is_metastable
from fktorch.walks.stepper import Stepper
from fktorch.walks.tail_states import tail_sampler
from fktorch.walks.trapped import traps

#: The usual units in a layer, and those with which a network first tries to do.
WIDTH, _NARROW = 16, 8
#: The scale of an input on which the initial value does not depend. u still may.
_IDLE = 0.05
#: The shares of the domain's thickness over which ridges are rounded.
_RIDGES = (0.03, 0.08, 0.2)


def for_points(problem: Problem, seed: int) -> MLP:
    """A step's cost goes as the sixth power of the width, and a run needs some hundreds of steps.

    Fronts in few dimensions need a third layer. Elsewhere it only adds poor local minima, and u
    often varies along so few directions that a narrow network holds it.
    """
    scaled, few = problem.scaled, has_few_inputs(problem.scaled)
    gated = problem.obstacle is None  # Products overshoot at the edge of the contact region.
    size = 12 if few and gated else WIDTH, 3 if few else 2
    options: Any = {"gated": gated, "activation": "tanh", "seed": seed}
    tails, logs = tail_sampler(scaled), _logarithms(scaled)
    sharp = starts_sharp(scaled) if tails is None else tails.sharp
    if not (logs or sharp or tails):
        own = features(scaled)
        if gated and not few and not traps(scaled):
            size = _NARROW, 2
        walls = _wall_options(scaled)
        if walls:
            return WalledMLP(problem, *size, **options, **own, **walls)
        return (
            FeaturedMLP(problem, *size, **options, **own)
            if any(own.values())
            else MLP(problem, *size, **options)
        )
    turned = sharp and scaled.dim > 3 and not problem.periodic
    options |= {"logs": logs, "root_time": sharp, "turned": turned}
    states = (tails or Cubature().sampler(scaled)).starts(2048, make_generator(0, "inputs"))
    if tails is None:
        model = WarpedMLP(problem, *size, **options)
    else:
        model = CompressedMLP(problem, *size, floor=tails.floor, **options)
        w = model.compressed(scaled.initial(states))
        model.shift, model.gain = float(w.median()), max(1.0, float(w.std()))
    model.standardise(model.warped(states))
    if turned:
        model.turn_to(_active_inputs(model, scaled, states), states)
    return model


def for_walks(problem: Problem, stepper: Stepper, seed: int) -> MLP:
    """Waves resolve a shape's details, but only steps with little noise can train them."""
    walls = _wall_options(problem.scaled)
    if walls:
        return WalledMLP(problem, seed=seed, peaks=[], ridges=[], roots=[], **walls)
    intricate = not isinstance(problem.domain, Ball | Box | Shell) and problem.dim <= 3
    return MLP(problem, waves=64 if intricate and not stepper.exits else 0, seed=seed)


def output_scale(scaled: ScaledProblem) -> tuple[float, float]:
    """The level and the spread of u, which a peaked source raises more than even samples show."""
    (level, spread), peaks = value_scale(scaled), _peaks(scaled)
    if len(peaks) and not scaled.statement.nonlinear:
        state = scaled.frame.moved(scaled.probes[: len(peaks)], peaks[:, :-1])
        spreading = scaled.volatility(state).deviation.square().mean(1) * scaled.dim
        heights = scaled.reward_rate(state).abs() * peaks[:, -1].square() / spreading
        spread = max(spread, float(heights.max()) / 2)
    return level, spread


def features(scaled: ScaledProblem) -> Any:
    """Inputs for peaks, for grazed faces and, with little diffusion, for where fronts meet."""
    peaks, marks, lengths = _peaks(scaled).tolist(), landmarks_of(scaled), []
    if marks is not None and not scaled.frame.periodic and first_viscosity(scaled) > 1:
        lengths = [share * scaled.thickness for share in _RIDGES]
        if not isinstance(scaled.statement.domain, Box):
            deepest = marks.place[marks.peaks].tolist()
            peaks, lengths = peaks + [[*deepest, 2 * length] for length in lengths], []
    return {"peaks": peaks, "ridges": lengths, "roots": grazed_faces(scaled)}


def exact_walls(scaled: ScaledProblem) -> list[list[float]]:
    """Those of a `WalledMLP`. A trapped walker's u is flat up to a thin layer at the wall."""
    walls = held_spheres(scaled)
    return [] if not walls or traps(scaled) or is_metastable(scaled) else walls


def _wall_options(scaled: ScaledProblem) -> Any:
    walls = exact_walls(scaled)
    return walls and {"walls": walls, "units": output_scale(scaled), "gain": gain_for(scaled)}


def _peaks(scaled: ScaledProblem) -> Tensor:
    """[F, d + 1] the place and the width of each peak of the data."""
    marks = landmarks_of(scaled)
    if marks is None or scaled.frame.periodic:
        return scaled.probes[:0]
    return torch.column_stack([marks.place, marks.width])[: marks.peaks]


def _active_inputs(model: MLP, scaled: ScaledProblem, states: Tensor) -> Tensor:
    """[d, d] the directions of the inputs, each scaled by how much the initial value changes there.

    A payoff on many assets has few that count: its active subspace (Constantine, 2015).
    """
    dim, early = scaled.dim, states.clone()
    scaled.frame.time(early).zero_()

    def differences(share: float) -> Tensor:
        columns, here = [], scaled.initial(early)
        for axis in range(dim):
            moved = early.clone()
            moved[:, axis] += share * early[:, axis].std()
            step = (model.inputs(moved) - model.inputs(early))[axis]
            columns.append((scaled.initial(moved) - here) / step)
        return torch.stack(columns, 1).nan_to_num(0, 0, 0)

    slopes = differences(1e-2)
    if slopes.any(1).sum() < 3 * dim:  # Short steps seldom cross a jump.
        slopes = differences(0.5)
    _, sizes, ways = torch.linalg.svd(slopes / (slopes.norm(dim=1, keepdim=True) + 1e-300), False)
    ways = ways / (ways @ model.inputs(states)[:dim].double()).std(1, keepdim=True)
    return (sizes / sizes[0]).nan_to_num(1).clamp_min(_IDLE)[:, None] * ways


def _logarithms(scaled: ScaledProblem) -> list[list[float]]:
    """The axes whose diffusion grows with the distance from 0, and the wide ranges."""
    frame, domain, found = scaled.frame, scaled.statement.domain, []
    zeros = (-frame.origin / frame.unit).tolist()
    state = scaled.support.sample(256, make_generator(0, "inputs"))
    for axis in range(scaled.dim * (scaled.statement.diffusion.constant is None)):
        if domain.low[axis] < 0 or axis in frame.periodic:
            continue
        power = _elasticity(scaled, axis, zeros[axis])
        if power < 0.35:
            continue
        typical = float((scaled.probes if power < 0.75 else state)[:, axis].median()) - zeros[axis]
        # A price never gets near 0, unless u is wanted there. A variance does.
        reaches = power < 0.75 or state[:, axis].min() - zeros[axis] < 0.1 * typical
        found.append([axis, zeros[axis], typical * (0.5 if reaches else 0.02)])
    for column, ends in enumerate(frame.ranges.values(), frame.moving):
        if is_wide(ends):
            found.append([column, zeros[column], 0.1 * (-1 - zeros[column])])
    return found


def _elasticity(scaled: ScaledProblem, axis: int, zero: float) -> float:
    """The power of the distance from 0 with which the deviation along an axis grows."""
    state = scaled.probes[:64]
    nearer = state.clone()
    nearer[:, axis] = zero + 0.99 * (state[:, axis] - zero)
    inside = scaled.domain.distance(scaled.frame.position(nearer)) < 0

    def deviation(state: Tensor) -> Tensor:
        return scaled.volatility(state[inside]).deviation.expand(-1, scaled.dim)[:, axis]

    if not inside.any():
        return 0.0
    change = (deviation(nearer) / deviation(state)).log().nan_to_num(0)
    return float(change.median()) / math.log(0.99)
