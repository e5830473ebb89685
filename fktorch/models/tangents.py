"""A model as a function of one vector of weights, with its Jacobian in them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

#: States in a block, so that a layer's values stay in the cache.
_BLOCK = 4096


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

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    def get(self) -> Tensor:
        """[P] the weights that are trained."""
        return torch.cat([weights.detach().flatten() for weights in self._trained().values()])

    def set(self, theta: Tensor) -> None:
        for name, values in self._split(theta).items():
            self.model.get_parameter(name).data.copy_(values)

    def values(self, theta: Tensor, states: Tensor) -> Tensor:
        """[B, K] outputs under the weights `theta`."""
        parts = states.flatten(0, 1).split(_BLOCK)
        outputs = [functional_call(self.model, self._split(theta), part) for part in parts]
        return torch.cat(outputs).view(states.shape[:2])

    def jacobian(self, theta: Tensor, states: Tensor, factors: Tensor, out: Tensor) -> None:
        """Fill `out` [B, P] with each row's gradient of Σₖ factors[k]·output(states[k])."""

        def row(theta: Tensor, states: Tensor, factors: Tensor) -> Tensor:
            return functional_call(self.model, self._split(theta), states).reshape(-1) @ factors

        size = max(1, _BLOCK // states.shape[1])
        out.copy_(vmap(grad(row), (None, 0, 0), chunk_size=size)(theta, states, factors))

    @property
    def size(self) -> int:
        """How much of the model is trained. A model that can grow counts it in its own units."""
        return 0

    def resize(self, size: int) -> None:
        """Train this much of the model from now on. The function stays the same."""

    def larger(self) -> int | None:
        """The next `size`, if there is one."""
        return None

    def _trained(self) -> dict[str, nn.Parameter]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}

    def _split(self, theta: Tensor) -> dict[str, Tensor]:
        trained = self._trained()
        parts = theta.split([weights.numel() for weights in trained.values()])
        return {
            name: part.view(p.shape) for (name, p), part in zip(trained.items(), parts, strict=True)
        }


class LayerTangent(Tangent):
    """For the MLP: one backward pass, and one batched product a layer. `size` is the width."""

    model: Any

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._width = int(model.output[0, :-1].count_nonzero()) or model.width
        self._cache = StateCache()

    @property
    def size(self) -> int:
        return self._width

    def resize(self, size: int) -> None:
        self._width = size

    def larger(self) -> int | None:
        wider = min(self.model.width, max(self._width + 1, round(1.25 * self._width)))
        return wider if wider > self._width else None

    def get(self) -> Tensor:
        return torch.cat([layer[index].flatten() for layer, index in self._blocks()])

    def set(self, theta: Tensor) -> None:
        for (layer, index), values in zip(self._blocks(), self._layers(theta), strict=True):
            layer[index] = values

    def values(self, theta: Tensor, states: Tensor) -> Tensor:
        layers = self._layers(theta)
        blocks = self._cache.get(states, self._inputs)
        outputs = [self.model.run(inputs, layers) for inputs in blocks]
        return torch.cat(outputs).view(states.shape[:2])

    def jacobian(self, theta: Tensor, states: Tensor, factors: Tensor, out: Tensor) -> None:
        layers, size = self._layers(theta), max(1, _BLOCK // states.shape[1])
        parts = self._cache.get(states, self._inputs), factors.split(size), out.split(size)
        for inputs, factor, rows in zip(*parts, strict=True):
            tape: list[tuple[Tensor, Tensor]] = []
            with torch.enable_grad():
                output = self.model.run(inputs, layers, tape)
            slopes = torch.autograd.grad(output, [z for _, z in tape], factor.flatten())
            blocks = rows.split([layer.numel() for layer in layers], 1)
            for (hidden, _), slope, block in zip(tape, slopes, blocks, strict=True):
                hidden, slope = (v.detach().unflatten(1, factor.shape) for v in (hidden, slope))
                block = block.unflatten(1, (len(slope), -1))
                block[..., :-1] = slope.transpose(0, 1) @ hidden.permute(1, 2, 0)
                block[..., -1] = slope.sum(2).T

    def _inputs(self, states: Tensor) -> list[Tensor]:
        """The network's inputs, in blocks of whole rows."""
        parts = states.split(max(1, _BLOCK // states.shape[1]))
        return [self.model.inputs(part.flatten(0, 1)) for part in parts]

    def _blocks(self) -> list[tuple[Tensor, tuple[Tensor, Tensor]]]:
        """Each layer, with the index of its rows and columns that are awake."""
        model, blocks = self.model, []
        units = torch.arange(self._width, device=model.output.device)
        for number, layer in enumerate([*model.layers.parameters(), model.output]):
            rows = torch.cat([units, units + model.width]) if model.gated else units
            columns = torch.arange(layer.shape[1], device=units.device)
            columns = torch.cat([units, columns[-1:]]) if number else columns
            blocks.append((layer.data, (rows[: len(layer), None], columns)))
        return blocks

    def _layers(self, theta: Tensor) -> list[Tensor]:
        shapes = [(len(rows), len(columns)) for _, (rows, columns) in self._blocks()]
        parts = theta.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
