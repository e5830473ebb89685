"""The map between users' coordinates and the centred, scaled ones in which walkers move."""

from typing import Any

import torch
from torch import Tensor


def column_names(dim: int, timed: bool) -> list[str]:
    """x1…xd and, with time, t."""
    return [f"x{axis + 1}" for axis in range(dim)] + ["t"] * timed


class Frame:
    """A state is ((x − center) / scale, t / horizon): D = d numbers, and one more with time.

    `low` and `high` [d] bound, in the user's coordinates, the part of the domain that matters.
    The states there lie within `middle` ± `reach` [D].
    """

    def __init__(self, low: Tensor, high: Tensor, horizon: float | None = None) -> None:
        self.low, self.high, self.horizon = low, high, horizon
        self.dim = len(low)
        self.center, half = (low + high) / 2, (high - low) / 2
        self.scale = float(half.max())

        def with_time(space: Tensor, time: float | None) -> Tensor:
            return space if horizon is None else torch.cat([space, space.new_tensor([time])])

        self.origin = with_time(self.center, 0)
        self.unit = with_time(torch.full_like(half, self.scale), horizon)
        self.middle = with_time(torch.zeros_like(half), 0.5)
        self.reach = with_time(half / self.scale, 0.5)

    @property
    def columns(self) -> list[str]:
        """The names of a point's D coordinates."""
        return column_names(self.dim, self.horizon is not None)

    def to_user(self, state: Tensor) -> Tensor:
        """States [..., D] as float64 points in the user's coordinates."""
        return torch.addcmul(self.origin.to(state.device), state, self.unit.to(state.device))

    def to_state(self, points: Tensor) -> Tensor:
        """Float64 points [..., D] in the user's coordinates as states."""
        return (points - self.origin.to(points.device)) / self.unit.to(points.device)

    def split(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """Points or states [N, D] as positions [N, d] and times [N] or None."""
        return self.position(points), None if self.horizon is None else self.time(points)

    def position(self, state: Tensor) -> Tensor:
        """[..., d] a view of the positions in points or states [..., D]."""
        return state[..., : self.dim]

    def time(self, state: Tensor) -> Tensor:
        """[...] a view of their times, if there is time."""
        return state[..., self.dim]

    def moved(self, state: Tensor, x: Tensor, elapsed: Tensor | float = 0.0) -> Tensor:
        """The states [N, D] at the positions `x` [N, d], with their times run down by `elapsed`."""
        if self.horizon is None:
            return x
        return torch.cat([x, (self.time(state) - elapsed)[:, None]], 1)

    def matches(self, other: "Frame") -> bool:
        """Whether it maps points alike, to the rounding of the samples that it was found from."""
        if (self.dim, self.horizon) != (other.dim, other.horizon):
            return False
        pairs = (self.low, other.low), (self.high, other.high)
        return all(torch.allclose(*pair, rtol=0, atol=1e-6 * self.scale) for pair in pairs)

    def describe(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "horizon": self.horizon}
