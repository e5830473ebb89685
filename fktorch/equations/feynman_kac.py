"""The equation that a problem's keys are short forms of: the limit of its TD error."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.equations.equation import Directions, Equation, Jet, PerPoints
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time
from fktorch.samplers.points import Points


class _Coefficients(NamedTuple):
    directions: Directions
    discount: Tensor
    #: None if it depends on u or ∇u.
    reward: Tensor | None
    #: Whether the first straight direction is the walkers' velocity.
    moves: bool
    #: [B, d] the deviations, if the curved directions lie along the axes and so give ∇u too.
    deviation: Tensor | None


class FeynmanKac(Equation):
    """½ Σᵢ ∂²u/∂σᵢ² + velocity·∇u − ∂u/∂t − discount·u + reward = 0, in the walkers' clock.

    That is the TD error of a step over its duration, as the step gets short. The σᵢ are the
    columns of the volatility, so one direction for each dimension gives the whole trace.

    Args:
        summed: That of its `Directions`. It must be off if anything else reads the same jets.

    Attributes:
        strength: A factor on a nonlinear forcing, by which a solution can be followed from 0.
        viscosity: A factor on the diffusion, by which one can be followed from a smoother one.
    """

    def __init__(self, scaled: ScaledProblem, summed: bool = False) -> None:
        super().__init__()
        self._summed = summed
        self.scaled, self.strength, self.viscosity = scaled, 1.0, 1.0
        self._dwell, self._coefficients = dwell_time(scaled), PerPoints(self._read)

    def directions(self, points: Points) -> Directions:
        return self._coefficients(points).directions

    def forward(self, points: Points, jet: Jet) -> Tensor:
        return self._dwell * self.rate(points, jet)

    def rate(self, points: Points, jet: Jet) -> Tensor:
        """[B, m] the TD error per unit of clock."""
        reward = self._coefficients(points).reward
        if reward is None:
            reward = self.strength * self._reward(points, jet.value[:, 0], self.slope(points, jet))
        return self.generator(points, jet) + reward[..., None]

    def generator(self, points: Points, jet: Jet) -> Tensor:
        """[B, m] the same with no forcing."""
        known = self._coefficients(points)
        change = jet.second.sum(1) * (self.viscosity / 2) - known.discount[..., None] * jet.value
        return change + jet.first[:, jet.second.shape[1]] if known.moves else change

    def slope(self, points: Points, jet: Jet) -> Tensor | None:
        """[B, d] ∇u in the units of states, if the forcing reads it."""
        if not self._needs_slope():
            return None
        deviation, dim = self._coefficients(points).deviation, self.scaled.dim
        return jet.first[:, -dim:, 0] if deviation is None else jet.first[:, :dim, 0] / deviation

    def _needs_slope(self) -> bool:
        return "grad" in self.scaled.statement.forcing.reads

    def _columns(self, columns: Tensor) -> Tensor:
        """[B, C, d] the curved directions, from all of the σᵢ [B, d, d]."""
        return columns

    def _read(self, points: Points) -> _Coefficients:
        scaled, state, dim = self.scaled, points.state, self.scaled.dim
        count, others = len(state), (0, state.shape[1] - dim)
        volatility, velocity = scaled.volatility(state), scaled.velocity(state)
        discount, axes = scaled.discount(state), state.new_ones(dim).diag()
        columns = volatility.columns(dim).expand(count, dim, dim)

        straight = []
        moves = scaled.timed or not scaled.statement.drift.is_zero
        if moves:
            way = pad(velocity.expand(count, dim), others)
            if scaled.timed:
                scaled.frame.time(way).fill_(-1)
            straight.append(way[:, None])  # Behind it lie later times, so never one before 0.
        deviation = None
        if self._needs_slope():
            along_axes = volatility.mixing is None and not torch.compiler.is_compiling()
            if along_axes and volatility.deviation.min() > 1e-100:
                deviation = volatility.deviation
            else:
                straight.append(pad(axes, others).expand(count, -1, -1))

        # Where diffusion is the weakest term, u has layers as thin as the root of its share.
        lengths = scaled.frame.position(points.lengths)
        spreading = dim * (volatility.deviation / lengths).square().amax(1)
        total = spreading + discount.abs() + (velocity / lengths).abs().amax(1) + 1e-3
        if scaled.timed:
            total = total + 1 / scaled.frame.time(points.lengths)
        directions = Directions(
            pad(self._columns(columns), others),
            torch.cat(straight, 1) if straight else None,
            (spreading / total).sqrt().clamp_min(1e-3),
            summed=self._summed,
        )
        reward = None if scaled.statement.nonlinear else scaled.reward_rate(state)
        return _Coefficients(directions, discount, reward, moves, deviation)

    def _reward(self, points: Points, u: Tensor, slope: Tensor | None) -> Tensor:
        """[B] a nonlinear forcing's, with the derivatives that `linearised_rate` finds."""
        here, there = u.detach(), None if slope is None else slope.detach()
        reward = self.scaled.reward_rate(points.state, here, there)
        if not u.requires_grad:
            return reward
        in_u, in_slope = linearised_rate(self.scaled, points.state, here, there)
        reward = reward + in_u * (u - here)
        return reward if slope is None else reward + (in_slope * (slope - slope.detach())).sum(1)


def linearised_rate(
    scaled: ScaledProblem, state: Tensor, u: Tensor, slope: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The reward rate's derivatives in `u` [B] and in `slope` [B, d].

    They are differences, since a callable need not compute in torch.
    """
    reads, rate = scaled.statement.forcing.reads, scaled.reward_rate(state, u, slope)
    in_u = torch.zeros_like(u)
    if "u" in reads:
        step = _nudge(u)
        in_u = (scaled.reward_rate(state, u + step, slope) - rate) / step
    if slope is None or "grad" not in reads:
        return in_u, u.new_zeros(len(u), scaled.dim)
    step = _nudge(slope)
    axes = step.expand(scaled.dim).diag()
    changes = [scaled.reward_rate(state, u, slope + axis) - rate for axis in axes]
    return in_u, torch.stack(changes, 1) / step


def _nudge(values: Tensor) -> Tensor:
    size = values.abs().mean()
    return 1e-7 * size.where(size > 0, 1)
