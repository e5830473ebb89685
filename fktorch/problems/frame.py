"""The map between users' coordinates and the centred, scaled ones in which walkers move."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.geometry.periodic import wrapped
from fktorch.problems.parameters import Ranges, ranges_of
from fktorch.storage.points.columns import column_names


class Frame:
    """A state has D numbers: (x − center) / scale, any t / horizon, and the P ranged parameters.

    Those are mapped from their `ranges` to [−1, 1].
    `low` and `high` [d] bound, in the user's coordinates, the part of the domain that matters.
    The states there lie within `middle` ± `reach` [D]. Along the `periodic` axes, that is a period.
    """

    def __init__(
        self,
        low: Tensor,
        high: Tensor,
        horizon: float | None = None,
        ranges: Mapping[str, Any] | None = None,
        periodic: Sequence[int] = (),
    ) -> None:
        self.low, self.high, self.horizon = low, high, horizon
        self.ranges: Ranges = ranges_of(ranges or {})
        self.dim = len(low)
        #: The number of columns that are position or time.
        self.moving = self.dim + (horizon is not None)
        self.center, half = (low + high) / 2, (high - low) / 2
        self.scale = float(half.max())

        ends = low.new_tensor(list(self.ranges.values())).view(-1, 2)

        def joined(space: Tensor, time: float | None, parameters: Tensor) -> Tensor:
            return torch.cat(
                [space, space.new_tensor([time] if horizon is not None else []), parameters]
            )

        self.origin = joined(self.center, 0, ends.mean(1))
        self.unit = joined(torch.full_like(half, self.scale), horizon, ends.diff()[:, 0] / 2)
        self.middle = joined(torch.zeros_like(half), 0.5, torch.zeros_like(ends[:, 0]))
        self.reach = joined(half / self.scale, 0.5, torch.ones_like(ends[:, 0]))
        self.periodic = tuple(periodic)
        #: [D] in the units of states; 0 along an axis that does not repeat.
        self.period = torch.zeros_like(self.reach)
        self.period[list(periodic)] = 2 * self.reach[list(periodic)]

    @property
    def columns(self) -> list[str]:
        """The names of a point's D coordinates."""
        return column_names(self.dim, self.horizon is not None, self.ranges)

    def to_user(self, state: Tensor) -> Tensor:
        """States [..., D] as float64 points in the user's coordinates."""
        return torch.addcmul(self.origin.to(state.device), state, self.unit.to(state.device))

    def to_state(self, points: Tensor) -> Tensor:
        """Float64 points [..., D] in the user's coordinates as states, within the period."""
        return self.wrapped((points - self.origin.to(points.device)) / self.unit.to(points.device))

    def wrapped(self, state: Tensor) -> Tensor:
        """States [..., D] or their positions, moved by whole periods into the bounds."""
        return wrapped(state, 0.0, self.period[: state.shape[-1]]) if self.periodic else state

    def wrapped_points(self, points: Tensor) -> Tensor:
        """The same for points [..., D] in the user's coordinates."""
        if not self.periodic:
            return points
        return wrapped(points, self.origin.to(points), self.period * self.unit)

    def split(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """Points or states [N, D] as positions [N, d], and as the `t` that fields take.

        That is the times [N], or None. With ranges it is all the other columns, [N, D − d].
        """
        if self.ranges:
            return self.position(points), points[..., self.dim :]
        return self.position(points), None if self.horizon is None else self.time(points)

    def position(self, state: Tensor) -> Tensor:
        """[..., d] a view of the positions in points or states [..., D]."""
        return state[..., : self.dim]

    def time(self, state: Tensor) -> Tensor:
        """[...] a view of their times, if there is time."""
        return state[..., self.dim]

    def parameters(self, state: Tensor) -> Tensor:
        """[..., P] a view of their ranged parameters."""
        return state[..., self.moving :]

    def moved(self, state: Tensor, x: Tensor, elapsed: Tensor | float = 0.0) -> Tensor:
        """The states [N, D] at the positions `x` [N, d], with their times run down by `elapsed`."""
        if self.horizon is None:
            return torch.cat([x, self.parameters(state)], 1) if self.ranges else x
        return torch.cat([x, (self.time(state) - elapsed)[:, None], self.parameters(state)], 1)

    def matches(self, other: "Frame") -> bool:
        """Whether it maps points alike, to the rounding of the samples that it was found from."""
        own, others = ((f.dim, f.horizon, f.periodic, *f.ranges.items()) for f in (self, other))
        if own != others:
            return False
        pairs = (self.low, other.low), (self.high, other.high)
        return all(torch.allclose(*pair, rtol=0, atol=1e-6 * self.scale) for pair in pairs)

    def describe(self) -> dict[str, Any]:
        ranges = {name: list(ends) for name, ends in self.ranges.items()}
        bounds = {"low": self.low, "high": self.high, "horizon": self.horizon}
        return bounds | {"ranges": ranges, "periodic": list(self.periodic)}
