"""The jumps that walkers take at the end of an Euler step."""

import torch
from torch import Generator, Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.contact import Absorption


def take_jumps(
    scaled: ScaledProblem,
    state: Tensor,
    end: Tensor,
    elapsed: Tensor,
    absorbed: Absorption | None,
    generator: Generator,
) -> Absorption | None:
    """Move `end` [N, d] by a Poisson number of each kind, and add those that land beyond a wall.

    That splits a step into its diffusion and its jumps, which is exact if the two commute, as those
    of a price do. Otherwise the bias is of the order of the step.
    """
    dynamics, frame = scaled.dynamics, scaled.frame
    x, t = scaled.support.user(frame.moved(state, frame.position(state), elapsed / 2))
    going = torch.ones_like(elapsed, dtype=torch.bool)
    if absorbed is not None:
        going[absorbed.rows] = False
    parts = [] if absorbed is None else [absorbed]
    for jump in dynamics.jumps:
        rates = jump.rate(x, check=True, t=t, **scaled.controls).clamp_min(0)
        counts = torch.poisson(rates * elapsed * scaled.duration, generator)
        while len(rows := ((counts > 0) & going).nonzero()[:, 0]):
            counts[rows] -= 1
            known = {name: values[rows] for name, values in scaled.controls.items()}
            here, when = scaled.support.user(frame.moved(state[rows], end[rows], elapsed[rows] / 2))
            there = jump.to(here, check=True, t=when, **known, **jump.drawn(len(rows), generator))
            place, ended, value = dynamics.landed(there, when)
            end[rows] = ((place - frame.center.to(place)) / frame.scale).to(end)
            going[rows := rows[ended]] = False
            parts.append(Absorption(rows, torch.ones_like(value[ended]), end[rows], value[ended]))
    if not parts:
        return None
    columns = zip(*(part[:4] for part in parts), strict=True)
    return Absorption(*(torch.cat([own.to(each[0]) for own in each]) for each in columns))
