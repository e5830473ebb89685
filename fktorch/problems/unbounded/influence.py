"""How terms that depend on u carry a change further than a problem's walkers go."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.problems.medium import USUAL_SLOPE
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal, uniform

#: The data are read out to so many times the walkers' reach.
_FAR = 1e3


class Influence(NamedTuple):
    #: [N, d] velocities that walkers may have beside the drift.
    speeds: Tensor
    #: The powers of e by which a change may grow within the horizon.
    growth: float
    #: The factor by which a conductivity may exceed that at a typical u.
    spreading: float


def influence(scaled: ScaledProblem) -> Influence:
    """At the values that u starts with, near the region and wherever a front could come from."""
    statement, frame, count = scaled.statement, scaled.frame, len(scaled.probes)
    x, t = scaled.support.user(scaled.probes)
    if not (statement.nonlinear or statement.conducts_nonlinearly):
        return Influence(0 * x[:1], 0.0, 1.0)
    assert statement.initial is not None and statement.horizon and t is not None
    generator, half = make_generator(0, "influence"), (frame.high - frame.low) / 2
    far = frame.center + half * normal(generator, *x.shape) * _FAR ** uniform(generator, count, 1)
    x, t = torch.cat([x, far.where(statement.domain.distance(far)[:, None] < 0, x)]), t.repeat(2)
    u, grad = _start(scaled, x)
    speeds, offset = _speeds(scaled, x, t, u, grad), x - frame.center
    arrives = (speeds * offset).sum(1) * statement.horizon > 0.3 * offset.square().sum(1)
    near = ((offset / half).abs().amax(1) < 30) & u.isfinite()
    # Data that grow without end say nothing of a front.
    bounded = u[u.isfinite()].abs().max() <= 2 * u[near].abs().max()
    known = u[u.isfinite()] if bounded else u[:count]
    values = known.min().lerp(known.max(), uniform(generator, count))
    x, t, grad, step = x[:count], t[:count], grad[:count], 1e-6 * (float(known.abs().max()) or 1.0)
    ends = (statement.forcing(x, check=False, t=t, u=values + h, grad=grad) for h in (0, step))
    growth = float((torch.sub(*ends) / step).nan_to_num(0, 0, 0).max()) * statement.horizon
    arrives[:count] = True
    return Influence(speeds[arrives], max(growth, 0.0), _spreading(scaled, x, t, values))


def _start(scaled: ScaledProblem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The initial value [N] and its gradient [N, d]. Some take a held wall's value instead."""
    initial, steps = scaled.statement.initial, 1e-4 * (scaled.frame.high - scaled.frame.low)
    assert initial is not None
    u = initial(x, check=False)
    grad = torch.stack([initial(x + h, check=False) - u for h in steps.diag()], 1) / steps
    walls = scaled.walls.probes[:256]
    if len(walls):
        held, data, _ = scaled.walls.condition(walls)
        u = torch.cat([data.where(held, u[: len(walls)]), u[len(walls) :]])
    return u, grad.nan_to_num(0, 0, 0)


def _speeds(scaled: ScaledProblem, x: Tensor, t: Tensor, u: Tensor, grad: Tensor) -> Tensor:
    """[N, d] the drift that a forcing stands for by reading ∇u."""
    forcing = scaled.statement.forcing
    if "grad" not in forcing.reads:
        return 0 * x
    step = 1e-3 * (grad.norm(dim=1) + 1e-6 * (u.abs() + 1e-100) / scaled.frame.scale)[:, None]
    changes = [
        torch.sub(*(forcing(x, check=False, t=t, u=u, grad=grad + h * way) for h in (-step, step)))
        for way in x.new_ones(scaled.dim).diag()
    ]
    return (torch.stack(changes, 1) / (2 * step)).nan_to_num(0, 0, 0)


def _spreading(scaled: ScaledProblem, x: Tensor, t: Tensor, u: Tensor) -> float:
    medium, ratio = scaled.statement.medium, torch.ones_like(u)
    for key, power in (("conductivity", 1), ("capacity", -1)):
        for field in (each for each in medium.fields_of(key) if "u" in each.reads):
            own, usual = (
                field(x, check=False, t=t, u=values, grad=0 * x + USUAL_SLOPE)
                .reshape(len(x), -1)
                .amax(1)
                for values in (u, 0 * u + medium.level)
            )
            ratio = ratio * ((own / usual) ** power).nan_to_num(1, 1, 1).clamp(1, 1e4)
    return float(ratio.max())
