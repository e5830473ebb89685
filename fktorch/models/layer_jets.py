"""A network's channels from layer to layer, and back. Units run down the rows, as in [W, K, N].

Every nonlinear step is a product a(g)·p, of an activation and a factor.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.equations.taylor import Channels


class Gate(NamedTuple):
    """a(g)·p for `g` and any `p` [W, K, N], where `a` holds a(g) and its derivatives [W, 1, N]."""

    channels: Channels
    g: Tensor
    p: Tensor | None
    a: Sequence[Tensor]

    def forward(self) -> Tensor:
        channels, g, p, a = self
        level = 1 if p is None else p[:, :1]
        found = g * (a[1] * level)
        if p is not None:
            found.addcmul_(p, a[0])
        found[:, :1] = a[0] * level
        if channels.seconds:
            second = found[:, 1 + channels.firsts :]
            second.addcmul_(channels.products(g, g), a[2] * level)
            if p is not None:
                second.addcmul_(channels.products(g, p), a[1], value=2)
        return found

    def backward(self, slope: Tensor) -> Tensor:
        """Derivatives in its channels [W, K, N], as those in g and then in any p [2W, K, N]."""
        channels, g, p, a = self
        level = 1 if p is None else p[:, :1]
        with_g = (slope[:, 1:] * g[:, 1:]).sum(1, keepdim=True)
        # The derivatives in the value of g are those in the value of p, with a′ in place of a.
        own, next_ = a[0] * slope[:, :1] + a[1] * with_g, a[1] * slope[:, :1] + a[2] * with_g
        in_g, curved = slope * (a[1] * level), slice(1, 1 + channels.curved)
        if channels.seconds:
            second = slope[:, 1 + channels.firsts :]
            bent = (second * channels.products(g, g)).sum(1, keepdim=True)
            own, next_ = own + a[2] * bent, next_ + a[3] * bent
            in_g[:, curved].addcmul_(g[:, curved], second * (a[2] * level), value=2)
        in_g[:, :1] = next_ * level
        if p is None:
            return in_g
        in_p = slope * a[0]
        in_p[:, :1] = own
        in_g[:, :1] += a[1] * (slope[:, 1:] * p[:, 1:]).sum(1, keepdim=True)
        if channels.seconds:
            crossed = (second * channels.products(g, p)).sum(1, keepdim=True)
            in_g[:, :1].addcmul_(a[2], crossed, value=2)
            in_g[:, curved].addcmul_(p[:, curved], second * a[1], value=2)
            in_p[:, curved].addcmul_(g[:, curved], second * a[1], value=2)
        return torch.cat([in_g, in_p])


class Pass:
    """One pass of an `MLP` with these `layers` over its `inputs` [I, K, N].

    Attributes:
        output: [K, N].
    """

    def __init__(
        self, model: Any, layers: Sequence[Tensor], inputs: Tensor, channels: Channels
    ) -> None:
        hidden = inputs[:-2] if model.walled else inputs
        self._layers = layers
        self._given: list[Tensor] = []
        self._gates: list[Gate] = []
        for number, layer in enumerate(layers):
            mixed = (layer[:, :-1] @ hidden.flatten(1)).view(len(layer), *hidden.shape[1:])
            mixed[:, 0] += layer[:, -1:]
            self._given.append(hidden)
            if number == len(layers) - 1:
                break
            g, p = mixed.chunk(2) if model.gated else (mixed, None)
            if model.gated and model.activation:
                mixed[model.width :, 0] += 1
            activation = _tanh if model.activation else _silu if model.gated else _gelu
            self._gates.append(Gate(channels, g, p, activation(g[:, :1])))
            change = self._gates[-1].forward()
            hidden = change.add_(hidden) if number else change
        self._wall = None
        if model.walled:
            lift, factor = inputs[-2:].chunk(2)
            one, zero = torch.ones_like(factor[:, :1]), torch.zeros_like(factor[:, :1])
            self._wall = Gate(channels, factor, mixed, [factor[:, :1], one, zero, zero])
            mixed = self._wall.forward() + lift
        self.output = mixed[0]

    def jacobian(self, factors: Tensor, out: Tensor) -> None:
        """Fill `out` [B, P] with each row's gradient of Σ `factors`·output.

        The factors are [K, N], and row b has the states b, B + b, and so on.
        """
        slope, carried, rows = factors[None], None, len(out)
        slope = slope if self._wall is None else self._wall.backward(slope)[1:]
        blocks = out.split([layer.numel() for layer in self._layers], 1)
        for number in reversed(range(len(self._layers))):
            layer, block = self._layers[number], blocks[number].unflatten(1, (len(slope), -1))
            left, right = (v.reshape(len(v), -1, rows) for v in (slope, self._given[number]))
            # So small a product is several times slower on strided factors.
            left, right = left.permute(2, 0, 1).contiguous(), right.permute(2, 1, 0).contiguous()
            block[..., :-1] = left * right if right.shape[1] == 1 else left @ right
            block[..., -1] = slope[:, 0].unflatten(1, (-1, rows)).sum(1).T
            if number:
                back = (layer[:, :-1].T @ slope.flatten(1)).unflatten(1, slope.shape[1:])
                carried = back if carried is None else back.add_(carried)
                slope = self._gates[number - 1].backward(carried)


def _tanh(x: Tensor) -> list[Tensor]:
    value = (2 * x).sigmoid_().mul_(2).sub_(1)  # torch's own tanh is several times slower.
    slope = 1 - value.square()
    return [value, slope, -2 * value * slope, slope * (4 - 6 * slope)]


def _silu(x: Tensor) -> list[Tensor]:
    value, *slopes = (part / 2 ** (n + 1) for n, part in enumerate(_tanh(x / 2)))
    return _times_x(x, [value + 0.5, *slopes])


def _gelu(x: Tensor) -> list[Tensor]:
    bell = (-x.square() / 2).exp() / math.sqrt(2 * math.pi)
    return _times_x(x, [torch.special.ndtr(x), bell, -x * bell, (x.square() - 1) * bell])


def _times_x(x: Tensor, f: list[Tensor]) -> list[Tensor]:
    """x·f and its derivatives, from those of f."""
    return [x * f[0], *(x * f[n] + n * f[n - 1] for n in (1, 2, 3))]
