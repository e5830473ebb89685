"""Steps through one slab of time on one `Space`, each as long as the tolerance allows."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fktorch.estimators.marching.radau import radau
from fktorch.estimators.marching.timetable import Timetable
from fktorch.estimators.systems.balance import floored
from fktorch.estimators.systems.space import Space
from fktorch.estimators.systems.stages import Solved, Stages

#: For this share of the horizon after a jump in the data, layers are too brief to count in full.
_EARLY = 0.01
#: The share of a step's highest term that stands for its error.
_TAIL = 0.25
#: A step shorter than this share of the horizon is the end of a march.
_SHORTEST = 1e-10
#: An unknown with no derivative in time follows the others, and its own signs count this much.
_ALGEBRAIC = 0.3
#: Nor is it measured by less than this share of what the others cause in it.
_CAUSED = 0.1
#: New factors are made once a step takes this many more iterations than it did with fresh ones.
_STALE = 4


@dataclass
class Progress:
    """Where a march stands. Times are shares of the horizon."""

    #: [K − 1, P, m, n]; see `Stages`.
    start: Tensor
    #: [m] the least by which errors are measured, and the largest that each unknown has been.
    least: Tensor
    peak: Tensor
    #: That of the tolerance which errors in space may take.
    share: float
    #: No unknown is measured by less than this share of what the others suggest for it.
    floor: float
    time: float = 0.0
    span: float = 1e-3
    #: The length that the first step should have had, and the steps so far.
    first: float = 0.0
    steps: int = 0
    #: When the space last changed.
    moved: float = 0.0
    #: No step is longer, since longer ones have failed.
    ceiling: float = 1.0
    #: The mean squares so far of the sizes [m], and of the shares of the tolerance that were used.
    squares: Tensor | float = 0.0
    used: list[float] = field(default_factory=lambda: [0.0, 0.0])


class Evolution:
    """Attributes:
    terms, ends: Of each step that was taken, Legendre's terms [s + 1, P, m, n] and its end.
    rough: The `errors` of the space, and the coefficients, at a step that it could not follow.
    """

    def __init__(
        self,
        space: Space,
        progress: Progress,
        timetable: Timetable,
        horizon: float,
        tolerance: float,
        degree: int,
    ) -> None:
        self.space, self.progress, self._timetable = space, progress, timetable
        self._horizon, self._tolerance, self._rule = horizon, tolerance, radau(degree)
        self.terms, self.ends = list[Tensor](), list[float]()
        self.rough: tuple[Tensor, Tensor] | None = None
        self.errors: Tensor | None = None
        self.stuck, self.setup = False, 0.0
        self._moving = progress.least.new_tensor(space.system.time_orders) > 0
        self._stages: Stages | None = None
        self._last: tuple[Tensor, float] | None = None
        self._fresh_iterations = 0

    def sizes(self, coefficients: Tensor) -> Tensor:
        """[m] by which errors are measured: mostly the variation, as an offset costs nothing."""
        space, progress = self.space, self.progress
        own = space.variations(coefficients).maximum(0.02 * space.sizes(coefficients))
        own = floored(
            own.maximum(progress.least).maximum(0.03 * progress.peak), space.natural, progress.floor
        )
        # A pressure makes up for the others' errors within one step, however short that is.
        caused = _CAUSED * space.natural * (own / space.natural)[self._moving].max()
        return own.where(self._moving, own.maximum(caused))

    def step(self, slack: float) -> None:
        """Take one, unless it ends `stuck`, or `rough` by more than `slack` times the tolerance."""
        progress, degree = self.progress, len(self._rule.nodes)
        since, stop = self._timetable.between(progress.time)
        while True:
            longest = min(progress.span, self._timetable.longest(progress.time, degree))
            count = math.ceil((stop - progress.time) / longest - 1e-6)
            span = (stop - progress.time) / count
            if span < _SHORTEST:
                self.stuck = True
                return
            allowed = self._tolerance * max(1.0, _EARLY / (progress.time + span - since)) ** 0.5
            solved = self._solved(span, allowed)
            if solved is None:
                progress.span = progress.ceiling = span / 2.5
                continue
            nodes = self._nodes(solved.state[0], progress.time in (since, progress.moved))
            terms, sizes = torch.tensordot(self._rule.terms, nodes, 1), self.sizes(nodes[-1])
            sizes = sizes.where(self._moving, sizes / _ALGEBRAIC)
            late = _TAIL * float((self.space.sizes(terms[-1]) / sizes).max()) / allowed
            gain = 0.8 * max(late, 1e-12) ** (-1 / degree)
            if late <= 1:
                break
            progress.span = span * min(max(gain, 0.1), 0.7)
            if progress.time > since:  # An oscillation would soon refuse that length again.
                progress.ceiling = progress.span
        self.errors = self.space.errors_after(solved.state, sizes) / (allowed * progress.share) ** 2
        if self.errors.sum() > slack**2:
            self.rough = self.errors, nodes[-1]
            return
        self._keep(solved, nodes, terms, stop if count == 1 else progress.time + span)
        progress.used = [
            progress.used[0] + span * float(self.errors.sum()),
            progress.used[1] + span * late**2,
        ]
        # A new length takes new factors, so it must be worth them.
        progress.ceiling *= 1.03
        longer = min(span * min(gain, 8.0), progress.ceiling)
        progress.span = longer if longer > 1.6 * span else span
        progress.first = progress.first or span * min(gain, 8.0)
        progress.steps += 1
        if count == 1:
            self._stages, self._last, progress.ceiling = None, None, 1.0

    def _solved(self, span: float, allowed: float) -> Solved | None:
        progress, space, horizon = self.progress, self.space, self._horizon
        start, sizes = progress.start, self.sizes(progress.start[0])
        change = start.new_zeros(len(self._rule.nodes), *start.shape[1:])
        if self._last is not None:
            nodes, before = self._last
            table = self._rule.extrapolation(
                self._rule.nodes * span / before, 3 - (span > 1.1 * before) - (span > 3 * before)
            )
            change = torch.tensordot(table, nodes, 1) - start[0]
        aim = max(0.1 * min(allowed, self._tolerance * 3) * max(span, 0.01) ** 0.5, 3e-15)
        if self._stages is None or abs(self._stages.span / (span * horizon) - 1) > 1e-6:
            self._stages = Stages(space, len(change), span * horizon)
        while True:
            fresh = self._stages.ready is None
            if fresh:
                before = space.work
                self._stages.linearise(
                    progress.time * horizon, start, change, space.sizes(start[0])
                )
                self.setup, sizes = space.work - before, self.sizes(start[0])
            weights = (1 / sizes).where(self._moving, 0.1 * _ALGEBRAIC / sizes)
            solved = self._stages.solve(progress.time * horizon, start, change, weights, aim)
            if fresh and solved:
                self._fresh_iterations = solved.iterations
            if solved is None or solved.iterations > self._fresh_iterations + _STALE:
                self._stages.ready = None
            if solved is not None or fresh:
                return solved

    def _nodes(self, stages: Tensor, first: bool) -> Tensor:
        """[s + 1, P, m, n]. Where the data begin, what has no initial value takes the stages'."""
        start = self.progress.start[0]
        if first:
            back = torch.tensordot(
                self._rule.through_stages(0 * self._rule.nodes[:1])[0], stages, 1
            )
            start = start.where(self._moving[:, None], back)
        return torch.cat([start[None], stages])

    def _keep(self, solved: Solved, nodes: Tensor, terms: Tensor, end: float) -> None:
        progress, space = self.progress, self.space
        span, sizes = end - progress.time, space.sizes(nodes[-1])
        norms = torch.arange(1, 2 * len(terms), 2, dtype=terms.dtype, device="cpu").sqrt()
        self.terms.append(terms / norms.view(-1, 1, 1, 1))
        self.ends.append(end)
        self._last = nodes, span
        progress.start, progress.time = solved.state[:-1, -1].clone(), end
        own = space.variations(nodes[-1])
        progress.peak = progress.peak.maximum(own.where(self._moving, 0))
        progress.squares = progress.squares + span * torch.stack([sizes, own]).square()
