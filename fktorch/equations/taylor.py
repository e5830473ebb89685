"""Exact jets, carried forward through a model (Griewank and Walther, 2008).

A quantity's K channels are its value, its first derivatives along R directions, and its second
ones along the first C of those, or only their sum (Li and others, 2024).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.equations.equation import Directions, Jet
from fktorch.samplers.points import Points


class Channels(NamedTuple):
    """R, C, and the number of channels for second derivatives, which is C or 1."""

    firsts: int = 0
    curved: int = 0
    seconds: int = 0

    def products(self, one: Tensor, other: Tensor) -> Tensor:
        """[..., seconds, B] those of the first derivatives of two quantities [..., K, B]."""
        found = one[..., 1 : 1 + self.curved, :] * other[..., 1 : 1 + self.curved, :]
        return found if self.seconds == self.curved else found.sum(-2, keepdim=True)


class Taylor:
    """A quantity with its channels, which stands in for a tensor in a network's `inputs`.

    `torch.func` would do the same for any function, but takes many times as long.
    With a tensor as the other operand, use a method: `torch.compile` cannot trace the operator.

    Args:
        data: [K, ..., B], or [K, B, D] for states.
    """

    def __init__(self, data: Tensor, channels: Channels) -> None:
        self.data, self.channels = data, channels

    def like(self, data: Tensor) -> "Taylor":
        return Taylor(data, self.channels)

    @property
    def T(self) -> "Taylor":
        return self.like(self.data.mT)

    @property
    def dtype(self) -> torch.dtype:
        return self.data.dtype

    def to(self, dtype: torch.dtype) -> "Taylor":
        return self.like(self.data.to(dtype))

    def sum(self, dim: int, keepdim: bool) -> "Taylor":
        return self.like(self.data.sum(dim + 1, keepdim))

    def mean(self, dim: int, keepdim: bool) -> "Taylor":
        return self.like(self.data.mean(dim + 1, keepdim))

    def index_fill(self, dim: int, index: Tensor, zero: int) -> "Taylor":
        return self.like(self.data.index_fill(dim + 1, index, zero))

    def index_copy(self, dim: int, index: Tensor, source: "Taylor") -> "Taylor":
        return self.like(self.data.index_copy(dim + 1, index, source.data))

    def __getitem__(self, index: Any) -> "Taylor":
        return self.like(self.data[:, *index] if isinstance(index, tuple) else self.data[:, index])

    def matmul(self, matrix: Tensor) -> "Taylor":
        return self.like((matrix.T @ self.data.mT).mT)

    def add(self, other: Any) -> "Taylor":
        if isinstance(other, Taylor):
            return self.like(self.data + other.data)
        data = self.data.clone()
        data[0] += other
        return self.like(data)

    def mul(self, other: Any) -> "Taylor":
        if not isinstance(other, Taylor):
            return self.like(self.data * other)
        data = self.data * other.data[0]
        data[1:] += other.data[1:] * self.data[0]
        data[1 + self.channels.firsts :] += 2 * self._products(other)
        return self.like(data)

    def sub(self, other: Tensor | float) -> "Taylor":
        return self.add(-other)

    def div(self, other: Tensor | float) -> "Taylor":
        return self.like(self.data / other)

    __add__ = __radd__ = add
    __mul__ = __rmul__ = mul
    __sub__, __truediv__ = sub, div

    def __rsub__(self, other: float) -> "Taylor":
        return self.mul(-1).add(other)

    def __pow__(self, n: float) -> "Taylor":
        return self._chain(lambda x: (x**n, n * x ** (n - 1), n * (n - 1) * x ** (n - 2)))

    def square(self) -> "Taylor":
        return self._chain(lambda x: (x.square(), 2 * x, 2))

    def sqrt(self) -> "Taylor":
        return self**0.5

    def abs(self) -> "Taylor":
        return self.mul(self.data[0].sign())

    def log(self) -> "Taylor":
        return self._chain(lambda x: (x.log(), 1 / x, -1 / x.square()))

    def sin(self) -> "Taylor":
        return self._chain(lambda x: (x.sin(), x.cos(), -x.sin()))

    def cos(self) -> "Taylor":
        return self._chain(lambda x: (x.cos(), -x.sin(), -x.cos()))

    def logsumexp(self, dim: int, keepdim: bool) -> "Taylor":
        top = self.data[0].amax(dim, keepdim)
        return self.sub(top)._chain(lambda x: (x.exp(),) * 3).sum(dim, keepdim).log().add(top)

    def _chain(self, derivatives: Callable[[Tensor], tuple[Any, ...]]) -> "Taylor":
        value, slope, bend = derivatives(self.data[0])
        data = self.data * slope
        data[0] = value
        data[1 + self.channels.firsts :] += bend * self._products(self)
        return self.like(data)

    def _products(self, other: "Taylor") -> Tensor:
        pair = (each.data.movedim(0, -2) for each in (self, other))
        return self.channels.products(*pair).movedim(-2, 0)


def joined(parts: list[Any]) -> Any:
    """`torch.cat`, of tensors or of `Taylor`s."""
    if isinstance(parts[0], Taylor):
        return parts[0].like(torch.cat([part.data for part in parts], 1))
    return torch.cat(parts)


class Seeds:
    """What a `Stencil` is for any model, for one that can carry channels.

    Attributes:
        states: [B, D] with their channels.
    """

    def __init__(self, points: Points, directions: Directions) -> None:
        ways = [way for way in directions[:2] if way is not None]
        curved = 0 if directions.curved is None else directions.curved.shape[1]
        seconds = min(curved, 1) if directions.summed else curved
        channels = Channels(sum(way.shape[1] for way in ways), curved, seconds)
        state = points.state.T
        # Each coordinate's channels lie together, as a layer wants them.
        parts = [
            state[:, None],
            *(way.permute(2, 1, 0).expand(-1, -1, state.shape[1]) for way in ways),
        ]
        data = torch.cat([*parts, state.new_zeros(len(state), seconds, state.shape[1])], 1)
        self.states = Taylor(data.permute(1, 2, 0), channels)

    def jet(self, values: Tensor, level: float = 0.0) -> Jet:
        """From the channels [B, K, m] of u − `level`."""
        firsts, curved, seconds = self.states.channels
        value, first, second = values.split([1, firsts, seconds], 1)
        if seconds != curved:
            second = (second / curved).expand(-1, curved, -1)
        return Jet(value[:, 0] + level, first, second)
