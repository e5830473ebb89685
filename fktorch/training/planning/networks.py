"""The network that Gauss-Newton trains by default: its size, its inputs and its batches."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.models.mlp import MLP
from fktorch.models.warped import WarpedMLP
from fktorch.problems.parameters import is_wide
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import starts_sharp
from fktorch.randomness import make_generator
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.trials import Trials
from fktorch.training.updates.gauss_newton import CANDIDATES, SHARES, has_few_inputs, rows_for
from fktorch.walks.cubature import Cubature
from fktorch.walks.stepper import Stepper

#: The scale of an input on which the initial value does not depend. u still may.
_IDLE = 0.05


def small_network(problem: Problem, trials: Trials) -> MLP:
    """A step's cost goes as the sixth power of the width, and a run needs some hundreds of steps.

    Fronts in few dimensions need a third layer. Elsewhere it only adds poor local minima.
    """
    scaled, few = problem.scaled, has_few_inputs(problem.scaled)
    seconds = min(max(trials.seconds, 2), 2000) if trials.timed else 60
    gated = problem.obstacle is None  # Products overshoot at the edge of the contact region.
    width = round((12 if few and gated else 16) * (seconds / 60) ** 0.1)
    size = round(1.25 * width), 3 if few else 2
    options: Any = {"gated": gated, "activation": "tanh", "seed": trials.seed}
    logs, sharp = _logarithms(scaled), starts_sharp(scaled)
    if logs or sharp:
        turned = sharp and scaled.dim > 3 and not problem.periodic
        model: Any = WarpedMLP(problem, *size, logs=logs, root_time=sharp, turned=turned, **options)
        states = Cubature().sampler(scaled).starts(2048, make_generator(0, "inputs"))
        model.standardise(model.warped(states))
        if turned:
            model.turn_to(_active_inputs(model, scaled, states), states)
    else:
        model = MLP(problem, *size, **options)
    model.narrow(width)  # The rest wakes if training stalls.
    return model


def network_by_cubature(problem: Problem, stepper: Stepper, model: nn.Module) -> Recipe:
    """Rows for all the weights, up to what a step of a few tenths of a second can take."""
    weights = min(2500, sum(p.numel() for p in model.parameters() if p.requires_grad))
    inside, walls = rows_for(problem.scaled, weights)
    inside *= CANDIDATES if has_few_inputs(problem.scaled) else 1
    successors = 2 * problem.dim * len(problem.scaled.frame.reach)
    # One step of the pool serves several batches, to share the cost of its walks.
    blocks = max(1, min(8, 2**22 // (successors * (inside + walls))))
    stepper = stepper.resolved(problem.scaled)
    return Recipe(model, stepper, inside, walls, blocks, update="gauss-newton", shares=SHARES)


def _active_inputs(model: MLP, scaled: ScaledProblem, states: Tensor) -> Tensor:
    """[d, d] the directions of the inputs, each scaled by how much the initial value changes there.

    A payoff on many assets has few that count: its active subspace (Constantine, 2015).
    """
    dim, early, columns = scaled.dim, states.clone(), []
    scaled.frame.time(early).zero_()
    for axis in range(dim):
        moved = early.clone()
        moved[:, axis] += 1e-2 * early[:, axis].std()
        step = (model.inputs(moved) - model.inputs(early))[axis]
        columns.append((scaled.initial(moved) - scaled.initial(early)) / step)
    slopes = torch.stack(columns, 1).nan_to_num(0, 0, 0)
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
        if (power := _elasticity(scaled, axis, zeros[axis])) < 0.35:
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
