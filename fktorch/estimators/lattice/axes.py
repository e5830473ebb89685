"""Where a lattice's nodes lie along each axis: densely where walkers from the region go."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal, uniform

#: The walkers that show where the lattice is needed, and their steps.
_WALKERS, _STEPS = 2048, 48
#: In time, a window reaches so many times as far as all but a thousandth of them do.
_BEYOND = 2.7
#: A steady window is at first so many times their spread, or so many powers of e for a price.
_STEADY, _STEADY_POWERS = 40.0, 9.0
#: A control may make an axis with a floor like a price, so its window is so many regions wide.
_WIDER = 1e4
#: The most by which terms may grow over the outer half of a steady window.
_STEEPEST = 1e3
#: A steady walker is followed for so many of its lifetimes.
_LIFETIMES = 2.0
#: The share of nodes that crowd towards a wall, where a control may make u singular, and how near.
_CROWDING, _NEAREST = 0.15, 1e-4

#: From the user's points [N, D] to controls [N, m].
Policy = Callable[[Tensor], Tensor]


class Axis(NamedTuple):
    """Places are the user's or, if it is `geometric`, their logarithms.

    Nodes are even within the `core`, and thin out as asinh beyond it, over the length `knee`.
    """

    geometric: bool
    low: float
    high: float
    core: tuple[float, float]
    knee: float
    #: Whether nodes also crowd towards the low and the high end.
    crowded: tuple[bool, bool] = (False, False)

    def nodes(self, count: int) -> Tensor:
        """[count + 2] in the user's coordinates. The first and last mirror the next at the ends."""
        ends = self._stretched(
            torch.tensor([self.low, self.high], dtype=torch.float64, device="cpu")
        )
        wanted = ends[0].lerp(ends[1], (torch.arange(count, device="cpu").double() + 0.5) / count)
        low, high = torch.full_like(wanted, self.low), torch.full_like(wanted, self.high)
        for _ in range(60):
            middle = (low + high) / 2
            below = self._stretched(middle) < wanted
            low, high = middle.where(below, low), high.where(below, middle)
        found = torch.cat([2 * self.low - low[:1], low, 2 * self.high - low[-1:]])
        return found.exp() if self.geometric else found

    @property
    def ends(self) -> tuple[float, float]:
        return (
            (math.exp(self.low), math.exp(self.high)) if self.geometric else (self.low, self.high)
        )

    def _stretched(self, y: Tensor) -> Tensor:
        within = y.clamp(*self.core)
        found = within / self.knee + ((y - within) / self.knee).asinh()
        for sign, end, crowded in zip((1, -1), (self.low, self.high), self.crowded, strict=True):
            found += crowded * sign * _CROWDING * ((y - end).abs() + _NEAREST * self.knee).log()
        return found


def find_axes(scaled: ScaledProblem, policy: Policy | None, widening: float) -> list[Axis]:
    """Walkers follow the `policy`, or rest. A window is `widening` times its usual size."""
    statement, dynamics = scaled.statement, scaled.dynamics
    domain = statement.domain
    if domain.bounded:
        return [
            Axis(False, low, high, (low, high), high - low)
            for low, high in zip(domain.low.tolist(), domain.high.tolist(), strict=True)
        ]
    geometric, paths = dynamics.geometric, _paths(scaled, policy)
    usable = (paths > 0) | ~geometric
    paths = paths.log().where(geometric, paths).where(usable, torch.nan)
    found = []
    for axis, y in enumerate(paths.unbind(2)):
        low, high = float(domain.low[axis]), float(domain.high[axis])
        own = bool(geometric[axis])
        if own:
            low, high = -math.inf, math.log(high)
        first, last = float(y[0].min()), float(y[0].max())
        edges = y.nanquantile(y.new_tensor([0.001, 0.16, 0.5, 0.84, 0.999]), dim=1).nan_to_num(
            first
        )
        if scaled.timed:  # A drift takes the walkers' middle along.
            first, last = min(first, float(edges[2].min())), max(last, float(edges[2].max()))
        spread = float((edges[3] - edges[1]).max()) / 2
        extent = max(first - float(edges[0].min()), float(edges[4].max()) - last)
        # Until there is a policy, nothing says how far a control will take them.
        share = 0.3 if dynamics.controls and policy is None and scaled.timed else 0.01
        least = share if own else share * max(abs(first), abs(last)) or 1e-3 * scaled.frame.scale
        knee = max(spread, extent / 8, (last - first) / 4, least)
        if scaled.timed:
            reach = _BEYOND * max(extent, 2 * knee) * widening**0.5
        else:
            knee = _STEADY_POWERS / 4 if own else max(knee, 20 * least)
            reach = _STEADY_POWERS * widening**0.5 if own else _STEADY * knee * widening**2
        steered = bool(dynamics.controls)
        if steered and not (own or scaled.timed) and -math.inf < low < last:
            knee, reach = min(knee, last - low), max(reach, _WIDER * (last - low) * widening**2)
        if own and steered:  # Long gaps would bend a power, and so lead a control astray.
            knee = max(knee, reach / 3)
        ends = max(low, first - reach), min(high, last + reach)
        if not (own or scaled.timed):
            lowest, highest = (
                _tamed(scaled, axis, *pair) for pair in zip((first, last), ends, strict=True)
            )
            ends = lowest, highest
            knee = min(knee, (highest - lowest) / 8)
        if axis in statement.periodic:
            found.append(Axis(False, low, high, (low, high), high - low))
            continue
        crowded = steered and ends[0] == low, steered and ends[1] == high
        found.append(Axis(own, *ends, (first, last), knee, crowded))
    return found


def _tamed(scaled: ScaledProblem, axis: int, start: float, end: float) -> float:
    """An open end, drawn in until no term grows faster towards it than a high power would."""
    dynamics, domain = scaled.dynamics, scaled.statement.domain
    if end in (float(domain.low[axis]), float(domain.high[axis])):
        return end
    x = scaled.support.user(scaled.support.sample(1, make_generator(0, "axes")))[0].repeat(64, 1)
    x[:, axis] = start + (end - start) * 2 ** (-torch.arange(64).to(x) / 4)
    chosen = dynamics.controls.rest.expand(len(x), -1)
    terms = dynamics.terms(x, None, chosen, u=0 * x[:, 0], grad=0 * x)
    sizes: Any = sum(
        own.abs().expand(len(x), *own.shape[1:]).reshape(len(x), -1).sum(1)
        for own in (terms.diagonal, terms.drift, terms.absorption, terms.forcing)
    )
    tame = sizes[:-4] <= _STEEPEST * sizes[4:]
    return float(x[tame.int().argmax(), axis])


def _paths(scaled: ScaledProblem, policy: Policy | None) -> Tensor:
    """[S, N, d] rough walks from the region, in which rare jumps are made common enough to show."""
    dynamics, frame, domain = scaled.dynamics, scaled.frame, scaled.statement.domain
    generator, geometric = make_generator(0, "axes"), dynamics.geometric
    x = frame.position(frame.to_user(scaled.support.sample(_WALKERS, generator)))
    found, dates, span = [x], dynamics.decisions.times, (frame.horizon or 0) / _STEPS
    for step in range(_STEPS):
        t = None if frame.horizon is None else torch.full_like(x[:, 0], frame.horizon - step * span)
        for date in reversed(dates) if t is not None else ():
            if step <= (1 - date / (frame.horizon or 1)) * _STEPS < step + 1:
                x = dynamics.crossing(x, torch.full_like(x[:, 0], date)).x
        chosen = dynamics.controls.rest.expand(len(x), -1)
        if policy is not None:
            chosen = policy(x if t is None else torch.column_stack([x, t]))
        terms = dynamics.terms(x, t, chosen, u=0 * x[:, 0], grad=0 * x)
        span = span or _LIFETIMES * lifetime(scaled) / _STEPS
        unit = x.where(geometric, 1)
        deviation, shift = (2 * span * terms.diagonal).sqrt() / unit, span * terms.drift / unit
        change = deviation * normal(generator, *x.shape) + shift
        # A stiff pull must not throw a walker further out than it was.
        there = (x + change * unit).clamp(domain.low, domain.high)
        back = dynamics.terms(
            x + (there - x).nan_to_num(0) * ~geometric, t, chosen, u=0 * x[:, 0], grad=0 * x
        ).drift
        stiffness = ((terms.drift - back) / (there - x)).nan_to_num(0, 0, 0).clamp_min(0) * span
        change = (change / (1 + stiffness)).nan_to_num(0, 0, 0)
        moved = (x * (change - deviation.square() / 2).clamp(-1, 1).exp()).where(
            geometric, x + change
        )
        for jump, rate in zip(dynamics.jumps, terms.rates, strict=True):
            known = dynamics.controls.split(chosen) | jump.drawn(len(x), generator)
            leap = (jump.to(x, check=False, t=t, **known) - x).nan_to_num(0, 0, 0)
            chance = (rate * span).clamp_min(0.02 / _STEPS * (rate > 0))
            times = (uniform(generator, len(x)) < chance) * chance.clamp_min(1).sqrt()
            moved = moved + leap * times[:, None]
        x = moved.clamp(domain.low, domain.high).where(moved.isfinite(), x)
        x = x.where((x > 0) | ~geometric, found[-1])
        found.append(x)
    return torch.stack(found)


def lifetime(scaled: ScaledProblem) -> float:
    """Of a steady walker: until it is absorbed, or has crossed the frame."""
    x, t = scaled.support.user(scaled.support.sample(256, make_generator(0, "axes")))
    dynamics, size = scaled.dynamics, scaled.frame.high - scaled.frame.low
    terms = dynamics.terms(
        x, t, dynamics.controls.rest.expand(len(x), -1), u=0 * x[:, 0], grad=0 * x
    )
    spreading = terms.diagonal.mean(0) + dynamics.decisions.spreading(x, t)
    leaving = (36 * spreading / size.square() + 2 * terms.drift.abs().mean(0) / size).max()
    return 1 / (max(float(terms.absorption.mean()), float(leaving) / 4) or 1.0)
