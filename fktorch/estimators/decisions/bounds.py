"""Whole walks under a solution's policy, with its value as the control variate.

They give the value of that policy, which bounds u from one side. A walker that may choose with
hindsight at each date gives the bound from the other (Rogers, 2002; Andersen and Broadie, 2004).
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.decisions.guide import Function, Guide
from fktorch.randomness import uniform
from fktorch.walks.steered import Steered

#: A walker whose weight has fallen below this goes on only by chance, and then with this weight.
_LIGHT = 0.1
#: The most directions along which residuals take second derivatives.
_PROBES = 16


class Walks(NamedTuple):
    """What each of N walks came to."""

    value: Tensor  # [N]
    dual: Tensor  # [N]  the same as `value` unless it was asked for
    cut: Tensor  # [N]  whether it met the limit of steps
    steps: int
    rounds: int
    #: [M, D] some of the states on the way, and [M] the time that each stands for in all N walks.
    visits: tuple[Tensor, Tensor]


class _Link(NamedTuple):
    """One round of steps, and of those walkers the `rows` that went on, with their weights."""

    error: Tensor
    rows: Tensor
    weight: Tensor
    settle: Function
    going: Tensor
    slope: Tensor


@torch.no_grad()
def follow(
    guide: Guide,
    stepper: Steered,
    state: Tensor,
    pairs: int,
    generator: Generator,
    most: int,
    *,
    dual: bool = False,
    residuals: bool = False,
) -> Walks:
    """One walk from each state [N, D], of at `most` so many steps with `pairs` of successors."""
    scaled, links, steps, visits = guide.scaled, list[_Link](), 0, []
    origin, carried = torch.arange(len(state), device=state.device), torch.ones_like(state[:, 0])
    error, survival, cut = torch.zeros_like(carried), carried, torch.zeros_like(carried)
    for turn in range(most + 1):
        weight, chance = survival, (carried * survival.abs() / _LIGHT).clamp_max(1)
        rows = (uniform(generator, len(state)) < chance).nonzero()[:, 0]
        weight, arrival = (weight / chance)[rows], guide.arrive(state[rows])
        going = guide.going(arrival.state) if len(rows) else weight
        slope = arrival.slope(going) if len(rows) else weight
        links.append(_Link(error, rows, weight, arrival.settle, going, slope))
        # A walker that has stopped has no more to add, unless it may think better of that.
        state, origin = arrival.state, origin[rows]
        carried = carried[rows] * weight.abs() * (1 if dual or not turn else slope != 0)
        if not len(rows) or turn == most:
            cut[origin] = 1
            break
        step = guide.step(stepper, state, pairs, generator)
        if residuals:
            error = guide.residual_errors(step, guide.hamiltonian(state, generator, _PROBES))
        else:
            error = guide.errors(step)
        seen = min(len(state), 32)
        visits.append((state[:seen], (carried * step.elapsed)[:seen] * (len(state) / seen)))
        state, survival, steps = step.next_state[:, 0], step.survival, steps + len(state)
    gap = hindsight = torch.zeros_like(going)
    for link in reversed(links):
        settle, going, own = link.settle, link.going, link.weight * link.slope * gap
        gap = link.error.index_add(0, link.rows, own)
        if dual:
            own = link.weight * (settle(going + hindsight) - settle(going)) if len(going) else own
            hindsight = link.error.index_add(0, link.rows, own)
    start = links[0].settle(links[0].going)
    places, times = (torch.cat(own) for own in zip(*visits, strict=True))
    found = start + gap, start + (hindsight if dual else gap), cut
    return Walks(*found, steps, len(visits), (places, times * scaled.duration))
