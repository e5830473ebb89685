"""Values and controls at the nodes of a lattice, and the local polynomials through them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.models.model import Float64Model
from fktorch.problems.decisions.dates import SAME
from fktorch.problems.frame import Frame

_MOST_NUMBERS = 3 * 10**7


def stencil(
    nodes: Tensor, x: Tensor, width: int, first: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """[N, width] twice: the numbers of the rising `nodes` around each of `x` [N], and Lagrange's
    weights on them. `first` [N] says where each stencil begins, if that is not to be looked up.
    """
    if first is None:
        first = torch.searchsorted(nodes, x.detach().contiguous()) - width // 2
        first = first.clamp(0, nodes.shape[0] - width)
    index = first[:, None] + torch.arange(width, device=x.device)
    places, weights = nodes[index].unbind(1), []
    gaps = [x - place for place in places]
    for own in range(width):
        others = [n for n in range(width) if n != own]
        top, bottom = gaps[others[0]], places[own] - places[others[0]]
        for other in others[1:]:
            top, bottom = top * gaps[other], bottom * (places[own] - places[other])
        weights.append(top / bottom)
    return index, torch.stack(weights, 1)


def around(axes: Sequence[Tensor], x: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """[N, widthᵈ] twice, for positions [N, d] among the flattened nodes. Beyond the last node the
    weights go on in a straight line.
    """
    index, weight = torch.zeros_like(x[:, :1], dtype=torch.long), torch.ones_like(x[:, :1])
    for nodes, own in zip(axes, x.unbind(1), strict=True):
        within = own.clamp(nodes[0], nodes[-1]) if width > 2 else own
        numbers, shares = stencil(nodes, within, width)
        if width > 2:
            slopes = torch.zeros(2, width, dtype=x.dtype, device=x.device)
            slopes[0, 0], slopes[0, 1], slopes[1, -2], slopes[1, -1] = -1, 1, -1, 1
            below = (own - within).clamp_max(0) / (nodes[1] - nodes[0])
            above = (own - within).clamp_min(0) / (nodes[-1] - nodes[-2])
            shares = shares + torch.stack([below, above], 1) @ slopes
        index = (index[:, :, None] * nodes.shape[0] + numbers[:, None]).flatten(1)
        weight = (weight[:, :, None] * shares[:, None]).flatten(1)
    return index, weight


class Lattice(Float64Model):
    """Values are cubic in space and quadratic in time, and controls are linear in space.

    Args:
        shape: The nodes along each axis.
        levels: The times that are kept; 1 if it is steady. A date has one on each side of it.
        entries: Those of the controls.

    Attributes:
        nodes: Those of all the axes in a row, as states.
        times, firsts: [levels] in order, and the first of the three that serve from each on.
    """

    continuous, in_units, smooth = False, True, True
    nodes: Tensor
    times: Tensor
    firsts: Tensor
    controls: Tensor

    def __init__(self, frame: Frame, shape: Sequence[int], levels: int, entries: int) -> None:
        super().__init__()
        self.frame, self.shape, self.entries = frame, list(shape), entries
        count = math.prod(shape)
        if len(shape) != frame.dim or count * levels * (1 + entries) > _MOST_NUMBERS:
            raise InputError("the lattice does not suit its dimension, or is too large")
        like = frame.unit
        self.values = torch.nn.Parameter(like.new_empty(levels, count), requires_grad=False)
        self.register_buffer("controls", like.new_empty(levels, count, entries))
        self.register_buffer("nodes", torch.cat([torch.arange(n).to(like) for n in shape]))
        self.register_buffer("times", torch.arange(levels).to(like))
        self.register_buffer("firsts", like.new_zeros(levels, dtype=torch.long))

    def forward(self, state: Tensor) -> Tensor:
        return self._read(self.values[..., None], state, 4)[:, 0]

    def policy(self, state: Tensor) -> Tensor:
        lists = self.nodes.split(self.shape)
        low, high = (torch.stack([own[end] for own in lists]) for end in (0, -1))
        within = self.frame.moved(state, self.frame.position(state).clamp(low, high))
        return self._read(self.controls, within, 2)

    def label(self) -> str:
        nodes = " × ".join(str(count - 2) for count in self.shape)
        return f"a lattice of {nodes} nodes" + (
            f", at {len(self.times)} times" if len(self.times) > 1 else ""
        )

    def describe(self) -> dict[str, Any]:
        sizes = {"shape": self.shape, "levels": len(self.times), "entries": self.entries}
        return {"kind": "lattice", **sizes}

    def _read(self, table: Tensor, state: Tensor, width: int) -> Tensor:
        """[N, k] from a table [levels, nodes, k]."""
        state = state.double()
        index, weight = around(self.nodes.split(self.shape), self.frame.position(state), width)
        if self.frame.horizon is None:
            return (weight[..., None] * table[0][index]).sum(1)
        time = self.frame.time(state)
        level = (torch.searchsorted(self.times, time.detach() + SAME, right=True) - 1).clamp_min(0)
        levels, shares = stencil(self.times, time, 3, self.firsts[level])
        found = (weight[:, None, :, None] * table[levels[:, :, None], index[:, None]]).sum(2)
        if width == 2:  # A control may switch, and must not overshoot.
            return (shares[..., None] * found).sum(1).clamp(found.amin(1), found.amax(1))
        return (shares[..., None] * found).sum(1)
