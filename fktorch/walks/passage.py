"""Euler steps among materials: a step ends where it meets an interface, and the next picks a side.

A step from an interface is one side's own Gaussian step, turned round if it points the other way.
That keeps its second moments, and gives it a mean along kn / σ, where σ is its deviation along the
normal n. With odds of n·kn / σ the two sides' means then cancel for any u whose flux n·k∇u is
continuous. For equal durations in one dimension, this is exactly skew Brownian motion.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.problems.diffusion import Volatility
from fktorch.problems.interfaces import Interfaces
from fktorch.problems.medium import applied
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.walks.exits import stay_chance
from fktorch.walks.hits import bridge_point, first_passage
from fktorch.walks.pacing import widest

#: A step is watched for surfaces within so many deviations, and keeps the fewer from a small one.
_WATCHED, _KEPT = 5.0, 4.0


class Passage:
    """One step of N walkers, for a problem with no interfaces.

    Attributes:
        state: [N, D] where the step's coefficients are read.
        start: [N, d] where it sets out.
        span: [N] or [1], its clock time.
        near: [M] the walkers that may meet an interface.
        launched: [L] those that set out from one.
    """

    def __init__(self, scaled: ScaledProblem, state: Tensor, span: Tensor) -> None:
        self.state, self.start, self.span = state, scaled.frame.position(state), span
        self.near = self.launched = state.new_zeros(0, dtype=torch.long)
        self._scaled = scaled

    def volatility(self) -> Volatility:
        return self._scaled.volatility(self.state)

    def turn(self, way: Tensor) -> None:
        """Turn those displacements [N, d] from an interface round that point to the wrong side."""

    def stop(self, end: Tensor, volatility: Volatility, generator: Generator) -> Volatility:
        """Cut `end` [N, d] and `span` short at interfaces; the volatility of what is left."""
        return volatility

    def confine(self, end: Tensor) -> None:
        """Put each `end` [N, d] that still lies in another material back on its interface."""


class InterfacePassage(Passage):
    """The same with interfaces.

    Args:
        span_of: The clock times [N] or [1] of steps from states [N, D], but for interfaces.
        share: A step's deviation, at most, as a share of the `room` of the interface beside it.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        span_of: Callable[[Tensor], Tensor],
        share: float,
        generator: Generator,
    ) -> None:
        assert scaled.interfaces is not None
        self._scaled = scaled
        self._faces: Interfaces = scaled.interfaces
        faces, frame, count = self._faces, scaled.frame, len(state)
        self.start = frame.position(state).clone()
        gap, shape = faces.distances(self.start).abs().min(1)
        both, on = state, (gap < 2 * faces.offset).nonzero()[:, 0]
        if len(on):
            point, normal = faces.project(self.start[on], shape[on])
            rows = faces.is_inner(point) & ((point - self.start[on]).norm(dim=1) < 3 * faces.offset)
            on, point, aside = on[rows], point[rows], faces.offset * normal[rows]
            # Such a walker is tried on both sides: the inner ones follow all the others.
            both, gap, shape = (torch.cat([v, v[on]]) for v in (state, gap, shape))
            x = frame.position(both)
            self.start[on], x[on], x[count:] = point, point + aside, point - aside
        x, other = frame.position(both), torch.arange(count, len(both), device=on.device)
        span = span_of(both).expand(len(both)).clone()
        if scaled.timed:  # With unequal durations, a jump in the initial value costs half an order.
            span[on] = span[other] = span[on].minimum(span[other])
        deviation = widest(scaled, both).expand(len(both))
        speed = scaled.velocity(both).norm(dim=-1).expand(len(both))
        stride = deviation * span.sqrt() + speed * span
        watched = gap < _WATCHED * stride + 3 * faces.offset
        toward, sides = torch.zeros_like(x), watched.new_zeros(len(x), len(faces.shapes))
        near = watched.nonzero()[:, 0]
        if len(near):
            foot, outward = faces.project(x[near], shape[near])
            sides[near] = faces.sides(x[near])
            inside = sides[near].gather(1, shape[near, None])
            toward[near] = outward.where(~inside, -outward)
            most = faces.ample.to(x)[shape[near], inside[:, 0].long()].minimum(stride[near] / share)
            room = faces.room(foot, toward[near], most.clamp_min(faces.offset))
            reach = (share * room).maximum(gap[near] / _KEPT)
            limit = (reach / deviation[near]).square().minimum(reach / speed[near])
            span[near] = span[near].minimum(1.001 * limit)

        chosen = torch.arange(count, device=on.device)
        if len(on):
            pair = torch.cat([on, other])
            outer, inner = _odds(scaled, both[pair], toward[pair], span[pair]).view(2, -1)
            chosen[on] = on.where((outer + inner) * uniform(generator, len(on)) < outer, other)
        self.state, self.span, self.launched = both[chosen], span[chosen], on
        self._shape, self._toward, self._sides = shape[chosen], toward[chosen], sides[chosen]
        #: 1 outside the nearest shape, and −1 inside it.
        self._side = 1 - 2 * self._sides.gather(1, self._shape[:, None])[:, 0].to(span)
        self._read, self.near = frame.position(self.state), watched[chosen].nonzero()[:, 0]
        self._coming = watched[:count].index_fill(0, on, False).nonzero()[:, 0]

    def turn(self, way: Tensor) -> None:
        rows = self.launched
        way[rows] *= (way[rows] * self._toward[rows]).sum(1, keepdim=True).sign()

    def stop(self, end: Tensor, volatility: Volatility, generator: Generator) -> Volatility:
        if len(self.launched) and end.shape[1] > 1:
            self._bend(end, volatility.take(self.launched))
        rows = self._coming
        if not len(rows):
            return volatility
        shape, side, own = self._shape[rows], self._side[rows, None], volatility.take(rows)
        first, last = self.start[rows], end[rows]
        twice = volatility.take(rows.repeat(2))
        feet = self._foot(torch.cat([first, last]), shape.repeat(2), twice)
        (foot, ahead), (normal, facing) = (v.chunk(2) for v in feet)
        # Beyond the middle of a thin layer, the nearest face is no longer the one that is tested.
        same = (facing * normal).sum(1, keepdim=True) > 0.3
        ahead, facing = ahead.where(same, foot), facing.where(same, normal)
        before, after = (
            (way * n * side).sum(1) / own.along(n).clamp_min(1e-60).sqrt()
            for way, n in ((first - foot, normal), (last - ahead, facing))
        )
        met = uniform(generator, len(rows)) >= stay_chance(before.abs() * after)
        met = met.nonzero()[:, 0]
        if not len(met):
            return volatility
        own, variance = own.take(met), torch.ones_like(before[met])
        fraction = first_passage(before[met], after[met], variance, generator)
        place = bridge_point(first[met], last[met], fraction, 1.0, own, generator)
        foot, normal, faces = foot[met], normal[met], self._faces
        place -= ((place - foot) * normal).sum(1, keepdim=True) * own.conormal(normal)
        point, facing = self._foot(place, shape[met], own)
        inner = faces.is_inner(point)
        # A path that meets the interface beyond a wall is left there for the wall to deal with.
        real = inner | faces.is_inner(foot)
        same = (inner & ((facing * normal).sum(1) > -0.3))[:, None]
        place = point.where(same, place) + faces.offset * side[met] * facing.where(same, normal)
        rows, fraction = rows[met][real], fraction[real]
        end[rows] = place[real]
        self.span[rows] *= fraction
        deviation = volatility.deviation.clone()
        deviation[rows] *= fraction.sqrt()[:, None]
        return volatility._replace(deviation=deviation)

    def confine(self, end: Tensor) -> None:
        rows = self.near
        if not len(rows):
            return
        faces, own = self._faces, self._sides[rows]
        astray, shape = (faces.sides(end[rows]) != own).max(1)
        if not astray.any():
            return
        rows, own, shape = rows[astray], own[astray], shape[astray]
        point, normal = faces.project(end[rows], shape)
        point += faces.offset * normal.where(~own.gather(1, shape[:, None]), -normal)
        good = (faces.sides(point) == own).all(1) & (faces.domain.distance(point) <= 0)
        end[rows] = point.where(good[:, None], self._read[rows])

    def _bend(self, end: Tensor, volatility: Volatility) -> None:
        """Make up for what `confine` takes from steps that leave a curved interface.

        Where it bends towards a step by h, that ends beyond it by h² / (σ√(2π)) on average.
        """
        rows, toward = self.launched, self._toward[self.launched]
        point, normal = self._faces.project(end[rows], self._shape[rows])
        normal *= self._side[rows, None]
        depth = ((end[rows] - point) * normal).sum(1)
        deviation = volatility.along(toward).clamp_min(1e-60).sqrt()
        rise = ((end[rows] - self.start[rows]) * toward).sum(1) - depth
        rise = rise.clamp_min(0).minimum(deviation) * ((normal * toward).sum(1) > 0.5)
        back = rise.square() / (deviation * math.sqrt(2 * math.pi))
        end[rows] -= back[:, None] * volatility.conormal(toward)

    def _foot(self, x: Tensor, shape: Tensor, volatility: Volatility) -> tuple[Tensor, Tensor]:
        """The nearest points [M, d] in the metric of the steps, and the normals there.

        With plain distances, a curved interface and an anisotropic k would cost half an order.
        """
        point, normal = self._faces.project(x, shape)
        if not volatility.isotropic:
            depth = ((x - point) * normal).sum(1, keepdim=True)
            point, normal = self._faces.project(x - depth * volatility.conormal(normal), shape)
        return point, normal


def _odds(scaled: ScaledProblem, state: Tensor, normal: Tensor, span: Tensor) -> Tensor:
    """[M] n·kn / σ for steps from states [M, D] beside an interface."""
    medium = scaled.statement.medium
    odds = (scaled.volatility(state).along(normal).clamp_min(1e-60) * span.clamp_min(1e-60)).rsqrt()
    if not medium.conducts:  # A:∇²u keeps ∇u itself continuous.
        return odds
    k = medium.conductivity(*scaled.support.user(state))
    return odds * (applied(k, normal) * normal).sum(1)
