"""How a solution changes with each coefficient of its fields: the tangent linear equations.

They are solved on polytopes of their own, and only to a few digits. Those set the direction of a
search and the width of its errors, while the solution that meets the readings is the accurate one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import first_cuts, graded

#: The fewest steps in time, and the most.
_EVEN, _MOST_STEPS = 14, 600
#: The first step as a share of the horizon, and the most by which one exceeds the last.
_FIRST, _GROWTH = 2e-3, 1.7
_CHUNK = 4096


class Tangent(ABC):
    """Changes are [R, P, m, n]: for each of R coefficients, m components on P polytopes.

    Attributes:
        orders: The highest derivative in time.
    """

    orders: int
    #: The steps for each swing of the solution over its range.
    steps = 22

    def __init__(self, scaled: ScaledProblem, value: Value) -> None:
        self.scaled, self.frame, self._value = scaled, scaled.frame, value

    @abstractmethod
    def initial(self) -> list[Tensor]:
        """The changes in the initial value, and in any initial derivative."""

    @abstractmethod
    def solved(self, time: float | None, rate: float, past: list[Tensor]) -> Tensor:
        """The changes y at this share of the horizon, where ∂ᵏy/∂tᵏ = rateᵏ·y − past[k − 1]."""

    @abstractmethod
    def features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """[N] the polytope at each scaled position [N, d], and [N, n] its functions there."""

    @torch.no_grad()
    def at(self, state: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Some rows [n] of the states [N, D] at a time, with the changes [n, m, R] there."""
        x, rows = self.frame.position(state), torch.arange(len(state), device="cpu")
        if not self.scaled.timed:
            table = _by_term(self.solved(None, 0.0, []))
            yield from ((part, self._read(table, x[part])) for part in rows.split(_CHUNK))
            return
        times, knots = self.frame.time(state), self._knots()
        step = torch.searchsorted(knots, times.contiguous()).clamp(1, len(knots) - 1)
        march = self._march(knots.tolist())
        before = _by_term(next(march))
        for number in range(1, int(step.max()) + 1):
            now = _by_term(next(march))
            for part in filter(len, rows[step == number].split(_CHUNK)):
                share = (times[part] - knots[number - 1]) / (knots[number] - knots[number - 1])
                ends = (self._read(table, x[part]) for table in (before, now))
                yield part, next(ends).lerp(next(ends), share[:, None, None])
            before = now

    def moments(self, project: Callable[[Tensor], Tensor], x: Tensor, time: float | None) -> Tensor:
        """[orders + 1, ...] the solution and its derivatives in time, from values [N, m] at `x`."""
        if time is None:
            return project(self._value(x).view(len(x), -1))[None]
        gap = 1e-3 * min(time, 0.1)
        shares = (torch.full_like(x[:, :1], time - n * gap) for n in range(self.orders + 1))
        found = [project(self._value(torch.cat([x, t], 1)).view(len(x), -1)) for t in shares]
        values, span = torch.stack(found), gap * (self.frame.horizon or 1)
        return torch.stack([values.diff(n=k, dim=0)[0] / (-span) ** k for k in range(len(found))])

    def _march(self, knots: list[float]) -> Iterator[Tensor]:
        """By backward differences of the second order, with steps of any length."""
        horizon, now = self.frame.horizon or 1.0, self.initial()
        yield now[0]
        before, last = now, torch.inf
        for start, end in pairwise(knots):
            span = (end - start) * horizon
            ratio = span / last
            rate = (1 + 2 * ratio) / (1 + ratio) / span
            pairs = zip(now, before, strict=True)
            known = [((1 + ratio) * a - ratio**2 / (1 + ratio) * b) / span for a, b in pairs]
            y = self.solved(end, rate, [known[0], *(rate * known[0] + own for own in known[1:])])
            before, now, last = now, [y, rate * y - known[0]][: self.orders], span
            yield y

    def _knots(self) -> Tensor:
        """From 0 to 1, closer where the solution changes quickly."""
        times = torch.cat(
            [self.scaled.survey.time_knots, torch.linspace(0, 1, 513).to(self.frame.unit)]
        )
        times, state = times.unique(), self.scaled.probes[:48]
        state = state.repeat(len(times), 1)
        self.frame.time(state).copy_(times.repeat_interleave(len(state) // len(times)))
        values = self._value(state).view(len(times), len(state) // len(times), -1)
        ranges = (values.amax(0) - values.amin(0)).norm(dim=0).clamp_min(1e-300)
        moves = (values.diff(dim=0).norm(dim=1) / ranges).amax(1)
        clock = torch.cat([times[:1], (_EVEN * times.diff() + self.steps * moves).cumsum(0)])
        stride, knots, span = max(1.0, float(clock[-1]) / _MOST_STEPS), [0.0], _FIRST / _GROWTH
        while knots[-1] < 1:
            ahead = _interpolated(_interpolated(knots[-1], times, clock) + stride, clock, times)
            span = min(ahead - knots[-1], _GROWTH * span)
            knots.append(knots[-1] + span if knots[-1] + 1.2 * span < 1 else 1.0)
        return times.new_tensor(knots)

    def _read(self, table: Tensor, x: Tensor) -> Tensor:
        cell, features = self.features(x)
        terms = features.shape[1]
        index = cell[:, None] * terms + torch.arange(terms, device="cpu")
        found = embedding_bag(index, table.flatten(1), mode="sum", per_sample_weights=features)
        return found.view(len(x), *table.shape[1:])


def cells_for(scaled: ScaledProblem, count: int) -> Dissection:
    """At least so many polytopes of like size, and more along the problem's features."""
    return graded(first_cuts(Dissection.whole(body_of(scaled)), count, max(count, 80), True))


def _by_term(changes: Tensor) -> Tensor:
    """[P·n, m, R]."""
    return changes.permute(1, 3, 2, 0).flatten(0, 1).contiguous()


def _interpolated(at: float, nodes: Tensor, values: Tensor) -> float:
    after = int(torch.searchsorted(nodes, at).clamp(1, len(nodes) - 1))
    share = (at - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
    return float(values[after - 1].lerp(values[after], share))
