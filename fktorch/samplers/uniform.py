"""Where training walkers start, and where boundary transitions are taken."""

from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.problems.periodic import on_faces
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import integers, uniform
from fktorch.samplers.gibbs import following_potential
from fktorch.samplers.points import Points, interior_points
from fktorch.shapes import rows_where

#: A jump in the slope at a periodic face counts as the change over this share of the period.
_SLOPE_LENGTH = 0.03
#: The share of the states that follow a potential.
_FOLLOWING = 0.7


class Sampler:
    """Uniform starts, of which a share `near_walls` is moved to just inside the boundary.

    Those are spread evenly over the boundary's pieces. Without them a small piece, such as the
    inner sphere of a shell in ten dimensions, has almost no states around it. With a
    potential, most states lie in its wells and on its barriers instead.

    Attributes:
        deep: The share that lies at any depth between the middle and the walls. In many dimensions
            no uniform state, and no walk from one, comes near the middle.
    """

    deep = 0.0

    def __init__(self, scaled: ScaledProblem, near_walls: float = 0.0) -> None:
        self.scaled, self.near_walls = scaled, near_walls * scaled.domain.bounded
        self.near_walls *= scaled.support.has_walls

    @cached_property
    def _wells(self) -> Tensor | None:
        return following_potential(self.scaled)

    def starts(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 interior states."""
        state, domain = self.scaled.support.sample_starts(count, generator), self.scaled.domain
        if self._wells is not None:
            rows, x = self._following(count, generator)
            inside = domain.distance(x) < 0
            state[rows[inside], : domain.dim] = x[inside]
        if self.deep:
            x, middle = state[:, : domain.dim], self.scaled.probes[:, : domain.dim].mean(0)
            inner = middle.to(x).lerp(x, (uniform(generator, count, 1) / self.deep).clamp_max(1))
            x.copy_(inner.where(domain.distance(inner)[:, None] < 0, x))
        if not self.near_walls:
            return state
        moved = uniform(generator, count) < self.near_walls
        rows = rows_where(moved)
        if len(rows):
            point, outward = domain.project(domain.sample_pieces(len(rows), generator))
            x = point - uniform(generator, len(rows), 1) * self.scaled.thickness * outward
            inside = ((domain.distance(x) < 0) & moved[rows])[:, None]
            state[rows, : domain.dim] = torch.where(inside, x, state[rows, : domain.dim])
        return self.scaled.frame.wrapped(state)

    def walls(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 boundary states."""
        state, domain = self.scaled.walls.sample(count, generator), self.scaled.domain
        if self._wells is not None and len(state):
            rows, x = self._following(count, generator, 4)
            x = x[domain.distance(x).topk(len(rows)).indices]
            state[rows, : domain.dim] = self.scaled.frame.wrapped(domain.project(x).point)
        return state

    def _following(self, count: int, generator: Generator, each: int = 1) -> tuple[Tensor, Tensor]:
        """Some [n] of `count` rows, and [each·n, d] positions that follow the potential."""
        assert self._wells is not None
        rows = (uniform(generator, count) < _FOLLOWING).nonzero()[:, 0]
        wells = self._wells.to(rows.device)
        own, one, other = (wells[integers(generator, len(wells), each * len(rows))] for _ in "123")
        return rows, self.scaled.frame.wrapped(own + 0.05 * (one - other))

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        """[N] factors on the TD errors at these states, or None if all count alike."""
        return None

    def faces(self, count: int, generator: Generator) -> Points:
        """Up to `count` states on the low periodic faces, with their twins on the high ones."""
        scaled, frame = self.scaled, self.scaled.frame
        for tries in (4, 64, 1024):  # A hole may cover most of a face.
            state, period = on_faces(frame, scaled.support.sample_reach(tries * count, generator))
            rows = (scaled.domain.distance(frame.position(state)) < -1e-3).nonzero()[:, 0]
            if len(rows):
                rows = rows[integers(generator, len(rows), count)]
                break
        points = interior_points(scaled, state[rows])
        return points._replace(normal=_SLOPE_LENGTH * period[rows], twin=(state + period)[rows])

    def state_dict(self) -> dict[str, Any]:
        """What its draws so far have changed in it."""
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The inverse of `state_dict`."""
