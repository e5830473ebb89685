"""Where a problem's states lie, and how they are drawn."""

import torch
from torch import Generator, Tensor

from fktorch.geometry.domain import Domain
from fktorch.geometry.periodic import Periodic
from fktorch.problems.extent import DEVIATIONS, find_frame, rounding, sample_region
from fktorch.problems.statement import Statement
from fktorch.randomness import make_generator, normal, uniform


class Support:
    """The domain in scaled coordinates or, if it is unbounded, as much as walkers reach.

    They set out from `region`: a domain, or points [M, d], in the user's coordinates.
    """

    def __init__(self, statement: Statement, region: Domain | Tensor | None) -> None:
        self.region, self._stated, self.dim = region, statement.domain, statement.dim
        self.frame = frame = find_frame(statement, region)
        self.domain = domain = (
            Periodic(statement.domain, frame.periodic, frame.center, frame.scale)
            if frame.periodic
            else statement.domain.rescaled(frame.center, frame.scale)
        )
        self.timed, self.at_points = frame.horizon is not None, isinstance(region, Tensor)
        # A payoff on many assets bends so much that a wide cloud would blur the point's value.
        self._cloud = 0.2 if self.dim > 24 and statement.diffusion.constant is None else 1.0
        #: The relative error of a boundary state's coordinates.
        self.rounding = rounding(statement.domain, frame)
        count = max(64, min(2048, 2**18 // self.dim)) + 1
        #: Interior states [N, D] on which scales are measured.
        self.probes = self.sample_reach(count, make_generator(0, "probes"))
        depth = -domain.distance(frame.position(self.probes[: 1 if domain.bounded else None]))
        self.thickness = domain.thickness if domain.bounded else min(1.0, float(depth.max()))
        self.has_walls = bool(depth[0].isfinite())
        #: Whether u is tied anywhere: on walls, at time 0, or across a period.
        self.has_conditions = self.has_walls or self.timed or bool(frame.periodic)

    def user(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The user's positions [N, d], and the `t` of `Frame.split`.

        Rounding must not carry them past the bounds, where a term such as √x has no value.
        """
        x, t = self.frame.split(self.frame.to_user(self.frame.wrapped(state)))
        if self.has_walls:
            x = x.clamp(self._stated.low.to(x), self._stated.high.to(x))
        if self.frame.ranges and t is not None:
            ends = ([(0, self.frame.horizon)] if self.timed else []) + list(
                self.frame.ranges.values()
            )
            t = t.clamp(*t.new_tensor(ends).T)
        return x, t

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 states, uniform over where the solution is wanted."""
        if self.region is None:
            return self.at_any_time(self.domain.sample(count, generator), generator)
        x = sample_region(self.region, self._stated, count, generator)
        state = self.at_any_time((x - self.frame.center.to(x)) / self.frame.scale, generator)
        if self.timed and self.at_points:
            self.frame.time(state).fill_(1)
        return state

    def sample_starts(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 states from which training walks set out."""
        state = self.sample(count, generator)
        if self.timed and self.region is not None:
            # Walkers only move back in time, so half of them start at the horizon.
            self.frame.time(state).mul_(2).clamp_(1e-3, 1)
        if self.at_points:
            # A cloud around the point, dense at its centre, pins down the gradient there too.
            size = uniform(generator, count, 1).square() / max(1.0, self.dim / 4) ** 0.5
            size *= self._cloud
            state = self._scattered(state, size, generator)
        return state

    def sample_reach(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 interior states, spread about as training walkers are."""
        state = self.sample(count, generator)
        if self.region is None:
            return state
        age = uniform(generator, count, 1)
        if self.timed:
            self.frame.time(state).copy_(1 - age[:, 0])
        return self._scattered(state, age.sqrt(), generator)

    def at_any_time(self, x: Tensor, generator: Generator) -> Tensor:
        """[N, D] states at the positions `x` [N, d], with uniform times and parameters."""
        columns = [x, uniform(generator, len(x), 1)] if self.timed else [x]
        count = len(self.frame.ranges)
        if count:
            columns.append(2 * uniform(generator, len(x), count) - 1)
        return torch.cat(columns, 1) if len(columns) > 1 else x

    def _scattered(self, state: Tensor, size: Tensor, generator: Generator) -> Tensor:
        """The states moved by `size` [N, 1] of a whole walk's deviation, if that stays inside."""
        frame = self.frame
        deviation = frame.position(frame.reach).to(state) / DEVIATIONS
        x = frame.position(state) + size * deviation * normal(generator, len(state), self.dim)
        moved = frame.moved(state, frame.wrapped(x))
        return torch.where(self.domain.distance(x)[:, None] < 0, moved, state)
