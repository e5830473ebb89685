"""When and where walks leave the domain."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count, check_positive
from fktorch.problems.extent import as_points
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.randomness import make_generator
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper, as_stepper


@dataclass(frozen=True)
class Exits:
    """Each exit's `time` [walks] and `place` [walks, d]; infinity and NaN if there was none.

    `time` is in Δτ, for which a walker's covariance is the diffusion A.
    """

    time: Tensor
    place: Tensor

    @property
    def sde_time(self) -> Tensor:
        """[walks] in the time of the SDE whose generator is A:∇² + b·∇, as `from_sde` has it."""
        return self.time / 2


def sample_exits(
    problem: Problem,
    point: Any,
    walks: int,
    *,
    time_limit: float,
    stepper: Stepper | None = None,
    seed: int = 0,
) -> Exits:
    """Walk from one `point` of a steady problem until a `value` wall absorbs, or `time_limit`.

    Times are in Δτ, the time of a standard Brownian motion. For a `from_sde` problem that is
    twice the SDE's own, which is `sde_time`. Discounts end no walk.
    """
    if check_is_problem(problem).ranges:
        raise InputError(
            "sample_exits takes one member of a family; choose it with problem.at(...)"
        )
    start = as_points(point, problem.dim, timed=False)
    stepper, walks = as_stepper(stepper or Euler()), check_count("walks", walks)
    if problem.horizon is not None or not stepper.exits or len(start) != 1:
        raise InputError("sample_exits takes a steady problem, one point and Euler steps")
    if problem.infinity is not None:
        raise InputError("sample_exits cannot time walks that go by way of infinity")
    scaled = problem.scaled_around(start)
    stepper = stepper.resolved(scaled)
    if problem.domain.distance(start) > 0:
        raise InputError("the point is outside the domain")
    limit = check_positive("time_limit", time_limit) / scaled.dt_unit
    generator = make_generator(seed, "exits", device=start.device)
    state = scaled.frame.to_state(start).repeat(walks, 1)
    time, place = torch.full_like(state[:, 0], torch.inf), torch.full_like(state, torch.nan)
    rows, clock = torch.arange(walks, device=start.device), torch.zeros_like(time)
    while len(rows):
        move = stepper.step(scaled, state, generator)
        state, clock = move.next_state[:, 0], clock + move.elapsed
        left = (move.survival == 0) & (clock <= limit * (1 + 1e-12))
        time[rows[left]], place[rows[left]] = clock[left], state[left]
        going = (move.survival > 0) & (clock < limit)
        rows, state, clock = rows[going], state[going], clock[going]
    return Exits(time * scaled.dt_unit, scaled.frame.to_user(place))
