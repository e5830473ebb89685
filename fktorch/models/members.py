"""A family as the polynomial, in its parameters, through members that were each solved alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.models.model import Float64Model, declared
from fktorch.models.value import Value
from fktorch.problems.frame import Frame

MOST_DEGREE = 24


@functools.cache
def leja() -> list[float]:
    """Nested nodes in [−1, 1]: each is as far as can be from those before, by their product."""
    grid, nodes = torch.linspace(-1, 1, 2001, dtype=torch.float64, device="cpu"), [0.0, -1.0, 1.0]
    while len(nodes) <= MOST_DEGREE:
        products = (grid[:, None] - grid.new_tensor(nodes)).abs().prod(1)
        # The rounding settles ties alike on every machine.
        nodes.append(round(float(grid[(products / products.max()).round(decimals=9).argmax()]), 3))
    return nodes


class Members(Float64Model):
    """Newton's interpolation on a sparse grid of Leja nodes (Narayan and Jakeman, 2014).

    Args:
        values: Each member's u, as a function of the states of its own entry of `frames`.
        degrees: [M, P] the number of each member's node along each parameter. With any row, all
            the lower ones must be there too.
        poles: For each parameter, None if the polynomial is in the parameter itself, or the state
            below −1 from which its logarithm is taken.
    """

    in_units = True
    nodes: Tensor
    table: Tensor
    inverse: Tensor

    def __init__(
        self,
        frame: Frame,
        values: Sequence[Value],
        frames: Sequence[Frame],
        degrees: Sequence[Sequence[int]],
        poles: Sequence[float | None],
    ) -> None:
        super().__init__()
        self.frame, self.frames, self.values = frame, list(frames), nn.ModuleList(values)
        self.degrees, self.poles = [list(row) for row in degrees], list(poles)
        self.continuous = all(declared(value.model).continuous for value in values)
        self.outputs = values[0].unknowns
        table = torch.tensor(self.degrees, device="cpu")
        nodes = frame.unit.new_tensor(leja()[: int(table.max()) + 1])
        self.register_buffer("nodes", nodes, persistent=False)
        self.register_buffer("table", table, persistent=False)
        self.register_buffer("inverse", self._newton(nodes[table]).inverse(), persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        """[B] or [B, m] values at states [B, D]."""
        weights = self.weights(state)
        return ((weights[..., None] if self.outputs > 1 else weights) * self.each(state)).sum(1)

    def policy(self, state: Tensor) -> Tensor:
        points, pairs = self.frame.to_user(state), zip(self.values, self.frames, strict=True)
        each = [
            declared(value.model).policy(frame.to_state(points[:, : self.frame.moving]))  # type: ignore[arg-type]
            for value, frame in pairs
        ]
        return (self.weights(state)[..., None] * torch.stack(each, 1)).sum(1)

    def at_places(self, state: Tensor) -> Callable[[Tensor], Tensor] | None:
        if self.outputs > 1:
            return None
        each = self.each(state)

        def values(states: Tensor) -> Tensor:
            return (self.weights(states.flatten(0, 1)).view(-1, *each.shape) * each).sum(2)

        return values

    def each(self, state: Tensor) -> Tensor:
        """[B, M] or [B, M, m] the members' values at these places and times."""
        points = self.frame.to_user(state)[:, : self.frame.moving]
        pairs = zip(self.values, self.frames, strict=True)
        return torch.stack([value(frame.to_state(points)) for value, frame in pairs], 1)

    def weights(self, state: Tensor) -> Tensor:
        """[B, M] what each member counts for at these parameters."""
        columns = zip(self.frame.parameters(state).unbind(1), self.poles, strict=True)
        return self._newton(torch.stack([stretched(*pair) for pair in columns], 1)) @ self.inverse

    def coarser(self) -> "Members | None":
        """Without the last two layers of members, since one may add nothing by symmetry."""
        below = (self.table[:, None] <= self.table).all(2).sum(1) > 2
        kept = below.nonzero()[:, 0].tolist()
        if not kept:
            return None
        lists: Any = self.values, self.frames, self.degrees
        values, frames, degrees = ([each[n] for n in kept] for each in lists)
        return Members(self.frame, values, frames, degrees, self.poles).to(self.table.device)

    def label(self) -> str:
        first = declared(self.values[0].model).label()  # type: ignore[arg-type]
        return f"{len(self.values)} members, the first by {first}"

    def describe(self) -> dict[str, Any]:
        return {"kind": "members", "degrees": self.degrees, "poles": self.poles}

    def _newton(self, z: Tensor) -> Tensor:
        """[B, M] for each member, the product that is 0 at all the nodes before its own."""
        # A factor of 2 keeps them near 1, as the capacity of the interval is ½.
        products = [torch.ones_like(z)]
        for number in range(self.nodes.shape[0] - 1):
            products.append(products[-1] * 2 * (z - self.nodes[number]))
        table, result = torch.stack(products, 2), torch.ones_like(z[:, :1])
        for axis in range(len(self.poles)):
            result = result * table[:, axis, self.table[:, axis]]
        return result


def stretched(state: Tensor, pole: float | None) -> Tensor:
    """A parameter's state as the variable of the polynomial. Both run from −1 to 1."""
    if pole is None:
        return state
    whole = state.new_tensor((1 - pole) / (-1 - pole)).log()
    return 2 * ((state - pole) / (-1 - pole)).log() / whole - 1


def unstretched(z: float, pole: float | None) -> float:
    return z if pole is None else pole + (-1 - pole) * ((1 - pole) / (-1 - pole)) ** ((z + 1) / 2)
