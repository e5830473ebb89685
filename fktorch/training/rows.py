"""Where the rows of a fit come from: walkers' steps, fresh points, or a fixed set."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Generator

from fktorch.errors import InputError, check_count
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.samplers.points import Points, boundary_points, interior_points
from fktorch.samplers.uniform import Sampler
from fktorch.walks.pool import WalkerPool
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition, interleave

#: Steps of walkers, or for each kind of row its `Points` or its quadrature `Rule`.
Batch = Transition | dict[str, Any]


class Rows(ABC):
    """An endless source of batches.

    Attributes:
        exits: How many walkers left the domain in the last batch.
    """

    exits = 0

    @abstractmethod
    def next(self) -> Batch: ...

    @abstractmethod
    def label(self) -> str:
        """What a batch holds, in words."""

    @property
    def walk(self) -> float:
        """The mean number of steps in a walk so far, or 0 if walkers do not go on."""
        return 0.0

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of `state_dict`."""


class Steps(Rows):
    """`batch` walkers of a pool, and `boundary` steps that start on the boundary.

    One step of a larger pool serves several batches, which is cheaper and leaves them less alike.
    """

    def __init__(self, pool: WalkerPool, batch: int, boundary: int) -> None:
        self.pool, self.batch, self.boundary = pool, batch, boundary
        self._batches = pool.walkers // batch
        self._block: Transition | None = None
        self._before, self._served = pool.state_dict(), 0
        self._walked = self._exited = 0

    @classmethod
    def of(
        cls,
        problem: Problem,
        stepper: Stepper,
        sizes: tuple[int, int, int],
        seed: int,
        sampler: Sampler | None = None,
        lifetime: int | None = None,
    ) -> "Steps":
        """From a pool of this rank's own. `sizes` are the two counts, and the batches in a step."""
        batch, boundary, batches = sizes
        options: Any = {"seed": seed, "rank": parallel.rank(), "sampler": sampler}
        pool = WalkerPool(problem, stepper, batch * batches, lifetime=lifetime, **options)
        return cls(pool, batch, boundary)

    def next(self) -> Transition:
        if self._served == self._batches:
            self._block, self._served = None, 0
        if self._block is None:
            self._before = self.pool.state_dict()
            self._block = self.pool.step()
            if self.boundary:
                walls = self.pool.boundary_transitions(self.boundary * self._batches)
                self._block = interleave(self._block, walls, self._batches)
        size = self.batch + self.boundary
        start, self._served = self._served * size, self._served + 1
        batch = self._block.take(slice(start, start + size))
        self.exits = int(((batch.survival == 0) & batch.inside).sum())
        self._walked, self._exited = self._walked + self.batch, self._exited + self.exits
        return batch

    def label(self) -> str:
        return _label(self.batch, "walkers", self.boundary)

    @property
    def walk(self) -> float:
        go_on = self.pool.stepper.exits and self.pool.lifetime != 1
        return self._walked / max(self._exited, 1) if go_on else 0.0

    def state_dict(self) -> dict[str, Any]:
        """The pool before its current step, which loading takes again, and the place in it."""
        counts = [self._walked, self._exited]
        return {"pool": self._before, "served": self._served, "counts": counts}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.pool.load_state_dict(saved["pool"])
        self._before, self._served, self._block = saved["pool"], 0, None
        for _ in range(saved["served"]):
            self.next()
        self._walked, self._exited = saved["counts"]


class Collocation(Rows):
    """Fresh points: `batch` inside and `boundary` others. One draw serves `batches` batches."""

    def __init__(
        self, sampler: Sampler, batch: int, boundary: int, seed: int, batches: int = 1
    ) -> None:
        self.sampler, self.batch, self.boundary = sampler, check_count("batch", batch), boundary
        self._seed, self._rank, self._batches = seed, parallel.rank(), batches
        self._served = 0
        self._block: tuple[int, dict[str, Points]] | None = None

    def next(self) -> dict[str, Points]:
        draw, place = divmod(self._served, self._batches)
        if self._block is None or self._block[0] != draw:
            self._block = draw, self._drawn(make_generator(self._seed, "points", self._rank, draw))
        self._served += 1
        rows = slice(place, None, self._batches)
        parts = {kind: points.take(rows) for kind, points in self._block[1].items()}
        return {kind: points for kind, points in parts.items() if len(points.state)}

    def label(self) -> str:
        return _label(self.batch, "interior points", self.boundary)

    def state_dict(self) -> dict[str, Any]:
        return {"served": self._served, "sampler": self.sampler.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._served, self._block = saved["served"], None
        self.sampler.load_state_dict(saved["sampler"])

    @torch.no_grad()
    def _drawn(self, generator: Generator) -> dict[str, Points]:
        sampler, scaled, count = self.sampler, self.sampler.scaled, self.boundary * self._batches
        state = sampler.starts(self.batch * self._batches, generator)
        drawn = {
            "interior": interior_points(scaled, state).weighted(sampler.importance(state, False))
        }
        if count and scaled.frame.periodic:
            joined = count // 3 if scaled.support.has_walls or scaled.timed else count
            faces = sampler.faces(joined, generator)
            drawn["facets"] = faces.take(slice(0, None, 2))
            drawn["facet slopes"] = faces.take(slice(1, None, 2))
            count -= len(faces.state)
        if count and len(state := sampler.walls(count, generator)):
            drawn["boundary"] = boundary_points(scaled, state).weighted(
                sampler.importance(state, True)
            )
        if self.boundary and len(drawn) == 1:
            raise InputError("the domain has no boundary to take points from")
        return drawn


class Fixed(Rows):
    """The same batch at every step."""

    def __init__(self, batch: dict[str, Any]) -> None:
        self._batch = batch

    def next(self) -> dict[str, Any]:
        return self._batch

    def label(self) -> str:
        return f"{count_rows(self._batch)} fixed points"


def count_rows(batch: Batch) -> int:
    parts = [batch] if isinstance(batch, Transition) else batch.values()
    return sum(len(part.weight) for part in parts)


def _label(count: int, things: str, boundary: int) -> str:
    return f"{count} {things} and {boundary} on the boundary" if boundary else f"{count} {things}"
