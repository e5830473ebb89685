"""A network that carries its own derivatives, up to any order, from layer to layer."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from numpy.polynomial import Polynomial
from torch import Generator, Tensor, nn

from fktorch.errors import InputError, check_count
from fktorch.models.model import Float64Model
from fktorch.problems.frame import Frame
from fktorch.randomness import normal

Axes = tuple[int, ...]
_MOST_WEIGHTS = 2**22


class JetMLP(Float64Model):
    """Layers of tanh on the states, on sines and cosines of periodic ones, and on their length.

    Args:
        center, scale: [D] those of the states that it is fitted on.
        level, size: [m] those of its outputs.
    """

    in_units = smooth = True
    center: Tensor
    scale: Tensor
    level: Tensor
    size: Tensor

    def __init__(self, frame: Frame, widths: Sequence[int], **tables: Tensor) -> None:
        super().__init__()
        self.frame, self.widths, self.outputs = frame, list(widths), len(tables["level"])
        for name in ("center", "scale", "level", "size"):
            self.register_buffer(name, tables[name], persistent=False)
        sizes = [frame.moving + len(frame.periodic) + 1, *widths, self.outputs]
        shapes = [(check_count("width", b), a + 1) for a, b in itertools.pairwise(sizes)]
        if sum(map(math.prod, shapes)) > _MOST_WEIGHTS:
            raise InputError(f"this network has up to {_MOST_WEIGHTS:,} weights")
        #: Each has its biases in its last column.
        self.layers = nn.ParameterList(self.level.new_zeros(shape) for shape in shapes)

    def widened(self, widths: Sequence[int], generator: Generator) -> "JetMLP":
        """The same function, with more units. Those of a blank one are all drawn afresh."""
        made = JetMLP(self.frame, widths, **dict(self.named_buffers()))
        blank = not any(layer.any() for layer in self.layers)
        for new, old in zip(made.layers, self.layers, strict=True):
            new.data.copy_(normal(generator, *new.shape) / math.sqrt(new.shape[1]))
            if not blank:
                new.data[: len(old)] = 0
                new.data[: len(old), : old.shape[1] - 1] = old.data[:, :-1]
                new.data[: len(old), -1] = old.data[:, -1]
        made.layers[-1].data *= 0.1 if blank else 1
        return made

    def forward(self, state: Tensor) -> Tensor:
        return self.jets(list(self.layers), state.double(), ((),))[0][:, 0]

    def jets(
        self, layers: Sequence[Tensor], state: Tensor, channels: tuple[Axes, ...]
    ) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """[N, C, m] derivatives along the axes of states; and each layer's input and output.

        The `channels` start with the value, and hold every lower derivative of each.
        """
        found, tape = self._inputs(state, channels), []
        value = state.new_tensor([not axes for axes in channels])[:, None]
        for number, layer in enumerate(layers):
            given = _tanh(found, channels) if number else found
            found = given @ layer[:, :-1].T + value * layer[:, -1]
            tape.append((given, found))
        return found * self.size + value * self.level, tape

    def label(self) -> str:
        weights = sum(layer.numel() for layer in self.layers)
        return f"a network of {' × '.join(map(str, self.widths))} units, {weights} weights"

    def describe(self) -> dict[str, Any]:
        tables = {name: table.cpu() for name, table in self.named_buffers()}
        return {"kind": "jet-mlp", "widths": self.widths, **tables}

    def _inputs(self, state: Tensor, channels: tuple[Axes, ...]) -> Tensor:
        """[N, C, F]."""
        frame, periodic = self.frame, list(self.frame.periodic)
        plain = [axis for axis in range(frame.moving) if axis not in periodic]
        y, rates = (
            (state - self.center) / self.scale,
            2 * math.pi / frame.period[periodic].to(state),
        )
        # Only what is smooth across the faces may depend on a periodic axis.
        radial = state.new_tensor([a in plain and a < frame.dim for a in range(frame.moving)])
        radial = radial / (self.center.new_tensor(max(len(plain), 1)) * 2).sqrt()
        turns, length = state[:, periodic] * rates, (y.square() - 1) @ radial
        values = torch.cat([y[:, plain], turns.cos(), turns.sin(), length[:, None]], 1)
        if len(channels) == 1:
            return values[:, None]
        found = values.new_zeros(len(state), len(channels), values.shape[1])
        found[:, 0] = values
        for number, (axis, *others) in enumerate(channels[1:], 1):
            if set(others) - {axis}:
                continue
            if axis in periodic:
                n, order = periodic.index(axis), 1 + len(others)
                turned, size = turns[:, n] + order * math.pi / 2, rates[n] ** order
                found[:, number, len(plain) + n] = size * turned.cos()
                found[:, number, len(plain) + len(periodic) + n] = size * turned.sin()
            elif len(others) < 2:
                slope = 1 / self.scale[axis]
                found[:, number, plain.index(axis)] = 0 if others else slope
                found[:, number, -1] = 2 * radial[axis] * slope * (slope if others else y[:, axis])
        return found


def closed(derivatives: Sequence[Axes]) -> tuple[Axes, ...]:
    """These with all the lower ones that they need, lowest first."""
    found = {
        part for axes in derivatives for n in range(5) for part in itertools.combinations(axes, n)
    }
    return tuple(sorted(found | {(), *derivatives}, key=lambda axes: (len(axes), axes)))


def _tanh(z: Tensor, channels: tuple[Axes, ...]) -> Tensor:
    """Faà di Bruno's formula on [N, C, W]: a sum over the partitions of each channel's axes."""
    value, slope = z[:, :1].tanh(), Polynomial([0, 1])
    if len(channels) == 1:
        return value
    found = torch.cat([value, torch.zeros_like(z[:, 1:])], 1)
    for targets, factors in _partitions(channels):
        slope = slope.deriv() * Polynomial([1, 0, -1])
        term = functools.reduce(lambda sum_, c: sum_ * value + c, slope.coef[::-1].tolist())
        for column in factors:
            term = term * z[:, column]
        found = found.index_add(1, torch.tensor(targets, device=z.device), term)
    return found


@functools.lru_cache(8)
def _partitions(channels: tuple[Axes, ...]) -> list[tuple[list[int], list[list[int]]]]:
    """By the number of blocks: the channel of each partition, and those of each of its blocks."""
    numbers, found = {axes: n for n, axes in enumerate(channels)}, dict[int, list[list[int]]]()
    for axes in channels[1:]:
        for blocks in _split(axes):
            found.setdefault(len(blocks), []).append([numbers[own] for own in (axes, *blocks)])
    columns = (list(map(list, zip(*found[count], strict=True))) for count in sorted(found))
    return [(targets, factors) for targets, *factors in columns]


def _split(axes: Axes) -> Iterator[list[Axes]]:
    if not axes:
        yield []
        return
    for blocks in _split(axes[1:]):
        yield [axes[:1], *blocks]
        for n, block in enumerate(blocks):
            yield [*blocks[:n], axes[:1] + block, *blocks[n + 1 :]]
