"""A model as a function of one vector of weights, with its Jacobian in them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from fktorch.equations.taylor import Channels, Taylor
from fktorch.models.layer_jets import Pass
from fktorch.shapes import has_fixed_shapes

#: [B, K, D] rows of states or, for a tangent that is `exact`, a `Taylor` [B, D] of K channels.
States = Any
#: States in a block, so that a layer's values stay in the cache.
_BLOCK = 4096
#: The same for the numbers in a layer of the MLP, on each thread.
_LAYER = 2**16
#: Numbers in one block of a linear model's intermediate results.
_NUMBERS = 2**22


class StateCache:
    """Values for the last two tensors of states, as a step asks often for its two kinds of rows."""

    def __init__(self) -> None:
        self._entries: list[tuple[Tensor, Any]] = []

    def get(self, states: Tensor, compute: Callable[[Tensor], Any]) -> Any:
        for seen, found in self._entries:
            if seen is states:
                return found
        self._entries = [*self._entries[-1:], (states, found := compute(states))]
        return found


class Tangent:
    """For any module, by `torch.func`. States come in rows [B, K, D], and all is in float64."""

    #: Whether it can carry derivatives through the model, and so needs no stencil.
    exact = False

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    def get(self) -> Tensor:
        """[P] the weights that are trained."""
        return torch.cat([weights.detach().flatten() for weights in self._trained().values()])

    def set(self, theta: Tensor) -> None:
        for name, values in self._split(theta).items():
            self.model.get_parameter(name).data.copy_(values)

    def values(self, theta: Tensor, states: Tensor) -> Tensor:
        """[B, K, m] outputs under the weights `theta`."""
        parts = states.flatten(0, 1).split(_BLOCK)
        outputs = [functional_call(self.model, self._split(theta), part) for part in parts]
        return torch.cat(outputs).view(*states.shape[:2], -1)

    def jacobian(self, theta: Tensor, states: Tensor, factors: Tensor, out: Tensor) -> None:
        """Fill `out` [B, P] with each row's gradient of Σ factors·outputs, both [K, m]."""

        def row(theta: Tensor, states: Tensor, factors: Tensor) -> Tensor:
            outputs = functional_call(self.model, self._split(theta), states)
            return outputs.reshape(-1) @ factors.reshape(-1)

        size = max(1, _BLOCK // states.shape[1])
        out.copy_(vmap(grad(row), (None, 0, 0), chunk_size=size)(theta, states, factors))

    def _trained(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def _split(self, theta: Tensor) -> dict[str, Tensor]:
        trained = self._trained()
        parts = theta.split([weights.numel() for weights in trained.values()])
        return {
            name: part.view(p.shape) for (name, p), part in zip(trained.items(), parts, strict=True)
        }


class LinearTangent(Tangent):
    """For a model that is linear in its `coefficients`, by its bases' own sums."""

    model: Any

    def values(self, theta: Tensor, states: Tensor) -> Tensor:
        if not theta.any():
            return states.new_zeros(*states.shape[:2], 1)
        return super().values(theta, states)

    def jacobian(self, theta: Tensor, states: Tensor, factors: Tensor, out: Tensor) -> None:
        size = max(16, _NUMBERS // (4 * len(theta) + states[0].numel() * 64))
        parts = states.split(size), factors[..., 0].split(size), out.split(size)
        for block, factor, rows in zip(*parts, strict=True):
            rows.copy_(torch.cat([basis.mean(block, factor) for basis in self.model.bases], 1))
        if not any(self.model.indices[0]):  # Rounding must not act as an absorption.
            out[:, 0] *= out[:, 0].abs() > 1e-15 * factors.abs().sum((1, 2))


class LayerTangent(Tangent):
    """For the MLP: one backward pass, and one batched product a layer."""

    model: Any
    exact = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._cache = StateCache()

    def get(self) -> Tensor:
        return torch.cat([layer.data.flatten() for layer in self.model.matrices()])

    def set(self, theta: Tensor) -> None:
        for layer, values in zip(self.model.matrices(), self._layers(theta), strict=True):
            layer.data.copy_(values)

    def values(self, theta: Tensor, states: States) -> Tensor:
        layers, (blocks, channels) = self._layers(theta), self._cache.get(states, self._inputs)

        def read(inputs: Tensor) -> Tensor:
            output = Pass(self.model, layers, inputs.flatten(2), channels).output
            return output.view(-1, inputs.shape[3])

        return torch.cat([read(inputs) for inputs in blocks], 1).T[..., None]

    def jacobian(self, theta: Tensor, states: States, factors: Tensor, out: Tensor) -> None:
        layers, (blocks, channels) = self._layers(theta), self._cache.get(states, self._inputs)
        sizes = [block.shape[3] for block in blocks]
        parts = blocks, factors[..., 0].split(sizes), out.split(sizes)
        for inputs, factor, rows in zip(*parts, strict=True):
            known = Pass(self.model, layers, inputs.flatten(2), channels)
            known.jacobian(factor.T.reshape(known.output.shape), rows)

    def _inputs(self, states: States) -> tuple[list[Tensor], Channels]:
        """The network's inputs in blocks [I, K, S, b] of b rows, each of S states."""
        data = states.data.transpose(0, 1) if isinstance(states, Taylor) else states
        numbers = self.model.width * len(data) * data.shape[1]
        count = 1 if has_fixed_shapes(data) else 1 + numbers // (_LAYER * torch.get_num_threads())
        parts = data.tensor_split(min(count, len(data)))

        def read(part: Tensor) -> Tensor:
            if isinstance(states, Taylor):
                inputs = self.model.inputs(states.like(part.transpose(0, 1))).data
                return inputs.transpose(0, 1).contiguous()[:, :, None]
            inputs = self.model.inputs(part.transpose(0, 1).flatten(0, 1))
            return inputs.view(len(inputs), 1, -1, len(part))

        channels = states.channels if isinstance(states, Taylor) else Channels()
        return [read(part) for part in parts], channels

    def _layers(self, theta: Tensor) -> list[Tensor]:
        shapes = [layer.shape for layer in self.model.matrices()]
        parts = theta.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
