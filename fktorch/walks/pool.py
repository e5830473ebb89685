"""A pool of walkers that never runs dry."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.randomness import make_generator, restore, uniform
from fktorch.samplers.uniform import Sampler
from fktorch.shapes import rows_where
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper, as_stepper
from fktorch.walks.transition import Transition
from fktorch.walks.wall_steps import wall_transition

#: The coarse steps by which walkers that set out from a region are spread over all times.
_AGES = 25


class WalkerPool:
    """Steps all its walkers at once, and respawns those that exit.

    Args:
        problem: What the walkers earn, and where they may go.
        stepper: How they move; by default `Euler()`.
        walkers: How many there are.
        lifetime: Respawn a walker after this many steps. By default Euler walkers go on until
            they exit, and sphere walkers, which would crowd the boundary, take one step.
        seed: With `rank`, it fixes the pool's own random stream.
        rank: Pools of different ranks are independent.
        device: Where the walkers live.
        sampler: Where they start; a plan has one that suits its model.
    """

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper | None = None,
        walkers: int = 4096,
        *,
        lifetime: int | None = None,
        seed: int = 0,
        rank: int = 0,
        device: torch.device | str = "cpu",
        sampler: Sampler | None = None,
    ) -> None:
        self.scaled = check_is_problem(problem).scaled
        self.stepper = as_stepper(stepper or Euler()).resolved(self.scaled)
        self.walkers = check_count("walkers", walkers)
        usual = None if self.stepper.exits else 1
        self.lifetime = usual if lifetime is None else check_count("lifetime", lifetime)
        self.sampler = sampler or self.stepper.sampler(self.scaled)
        self.generator = make_generator(seed, "pool", rank, device=device)
        self.steps = 0
        self._discounts = problem.boundary.reflects or not problem.absorption.is_zero
        dtype = self.stepper.dtype(self.scaled)
        self.state = self.sampler.starts(self.walkers, self.generator).to(dtype)
        if self.scaled.timed and self.scaled.support.region is not None and self.stepper.exits:
            # TD is stable only on the walkers' steady stream, in which all ages are present.
            coarse = Euler(self.scaled.dt_unit / _AGES)
            for age in range(_AGES):
                self._move(coarse, age, _AGES)

    def __repr__(self) -> str:
        return f"WalkerPool({self.stepper!r}, walkers={self.walkers})"

    def step(self) -> Transition:
        """Move every walker once. Later steps leave the returned tensors alone."""
        self.steps += 1
        transition = self._move(self.stepper, self.steps, self.lifetime)
        return self._weighted(transition, on_wall=False)

    def boundary_transitions(self, count: int) -> Transition:
        """`count` transitions from fresh states on the boundary."""
        if self.scaled.walls.reflects and self.stepper.exits:
            raise InputError("walkers that reflect need no boundary transitions, and take none")
        state = self.sampler.walls(count, self.generator)
        if not len(state):
            raise InputError("the domain has no boundary to take transitions from")
        return self._weighted(wall_transition(self.scaled, state), on_wall=True)

    def to_user(self, state: Tensor) -> Tensor:
        """States [..., D] of a transition, as float64 points in the user's coordinates."""
        return self.scaled.frame.to_user(state)

    def state_dict(self) -> dict[str, Any]:
        """All that later steps depend on."""
        return {"state": self.state, "steps": self.steps, "generator": self.generator.get_state()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The inverse of `state_dict`."""
        if saved["state"].shape != self.state.shape:
            count = len(saved["state"])
            raise InputError(f"the saved pool has {count} walkers, not {self.walkers}")
        self.state, self.steps = saved["state"].to(self.state), saved["steps"]
        restore(self.generator, saved["generator"])

    def _weighted(self, transition: Transition, on_wall: bool) -> Transition:
        own, factor = transition.importance, self.sampler.importance(transition.state, on_wall)
        if factor is None:
            return transition
        return transition._replace(importance=factor if own is None else own * factor)

    def _move(self, stepper: Stepper, clock: int, lifetime: int | None) -> Transition:
        transition = stepper.step(self.scaled, self.state, self.generator)
        if not stepper.infinitesimal:  # Those steps need the model as it goes on past a face.
            transition = transition.wrapped(self.scaled.frame)
        survival = transition.survival
        if self._discounts:
            # Ending walks at the discount rate keeps the states where they matter to u.
            ended = uniform(self.generator, self.walkers, dtype=survival.dtype) >= survival
        else:
            ended = survival.logical_not()
        if lifetime is not None:
            ended[clock % lifetime :: lifetime] = True
        self.state = transition.next_state[:, 0].clone()
        rows = rows_where(ended)
        if len(rows):
            fresh = self.sampler.starts(len(rows), self.generator).to(self.state)
            if self.scaled.timed and self.scaled.support.region is None and stepper.exits:
                # Going on from the same time, and from 0 round to the horizon, keeps times uniform.
                time = self.scaled.frame.time(self.state)[rows]
                self.scaled.frame.time(fresh).copy_(torch.where(time > 0, time, 1))
            self.state.index_copy_(0, rows, fresh.where(ended[rows, None], self.state[rows]))
        return transition
