"""A small residual network."""

import copy
import math
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import gelu, silu

from fktorch.equations.taylor import joined
from fktorch.errors import InputError, check_choice, check_count
from fktorch.models.basis import frame_of
from fktorch.models.model import Model
from fktorch.models.tangents import LayerTangent, Tangent
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.randomness import directions, make_generator, uniform

_MOST_DEPTH = 1000


class MLP(Model):
    """`depth` residual layers of `width` units, in float32 unless Gauss-Newton trains it.

    Its inputs are the coordinates, standardised over the domain, and their mean square, which
    would otherwise take a unit for each dimension. A periodic one enters by its sine and cosine.
    Like every model it takes the walkers' scaled states; call the `Solution` that wraps it.

    Args:
        problem: Gives the dimension and the inputs' scales.
        width: Units in a layer; by default it follows the dimension.
        depth: Layers; by default it follows the dimension.
        gated: Use silu(Wx)·(Vx), which holds products of its inputs, rather than gelu(Wx).
            By default not on an unbounded domain, where they blow up on the odd far walker.
        waves: Further inputs: sines in random directions, with wavelengths from 6 to 50 times
            the domain's thickness. They resolve thin or intricate shapes in few dimensions.
        seed: Fixes the initial weights.
        activation: "tanh" for tanh(Wx)·(1 + Vx), or tanh(Wx) if not gated. It holds products
            and sharp fronts alike, and suits Gauss-Newton.
    """

    mean: Tensor
    deviation: Tensor
    wave_vectors: Tensor

    def __init__(
        self,
        problem: Problem | Frame,
        width: int | None = None,
        depth: int | None = None,
        *,
        gated: bool | None = None,
        waves: int = 0,
        seed: int = 0,
        activation: str | None = None,
    ) -> None:
        super().__init__()
        frame = frame_of(problem)
        # A user's subclass may compute anything.
        self.smooth = type(self).__module__.startswith("fktorch.")
        self.dim, inputs = frame.dim, len(frame.reach) + 1 + len(frame.periodic)
        self._angles = list(frame.periodic)
        self._frequencies = [2 * math.pi / float(frame.period[axis]) for axis in frame.periodic]
        usual = (32, 3) if frame.dim <= 24 else (64, 2)
        self.width = check_count("width", usual[0] if width is None else width)
        self.depth = check_count("depth", usual[1] if depth is None else depth)
        if self.depth > _MOST_DEPTH:
            raise InputError(f"depth is {self.depth:,}, and the limit is {_MOST_DEPTH:,}")
        bounded = isinstance(problem, Frame) or problem.domain.bounded
        self.gated = bounded if gated is None else bool(gated)
        # From a frame alone the scales are placeholders, for a checkpoint to fill in.
        states = torch.stack([frame.middle - frame.reach, frame.middle + frame.reach])
        self.standardise(states if isinstance(problem, Frame) else problem.scaled.probes)
        generator = make_generator(seed, "weights")
        self.waves = check_count("waves", waves, 0)
        if self.waves:
            thickness = 1.0 if isinstance(problem, Frame) else problem.scaled.thickness
            size = 8 ** -uniform(generator, self.waves, 1) / thickness
            vectors = size * directions(generator, self.waves, self.dim)
            for axis, frequency in zip(self._angles, self._frequencies, strict=True):
                vectors[:, axis] = (vectors[:, axis] * 2 / frequency).round() * frequency
            phases = 2 * math.pi * uniform(generator, self.waves, 1)
            self.register_buffer("wave_vectors", torch.cat([vectors, phases], 1).float())
        self.activation = activation and check_choice("activation", activation, ["tanh"])
        sizes = [inputs + self.waves + self._further_inputs()] + [self.width] * (self.depth - 1)
        self.layers = nn.ParameterList(
            _affine(size, self.width * (2 if self.gated else 1), generator) for size in sizes
        )
        # What the first layer makes of coordinates that do not matter must all be unlearned.
        self.layers[0].data[:, : self.dim] *= min(1.0, 16 / self.dim)
        self.output = _affine(self.width, 1, generator, gain=0.1)

    def standardise(self, states: Tensor) -> None:
        """Give the inputs a mean of 0 and a deviation of 1 over these states [N, D]."""
        mean, deviation = states.mean(0), states.std(0).clamp_min(1e-12)
        x = (states - mean) / deviation
        x[:, self._angles] = 0
        square = x[:, : self.dim].square().mean(1, keepdim=True)
        self.register_buffer("mean", torch.cat([mean, square.mean(0)]).float()[:, None])
        self.register_buffer(
            "deviation", torch.cat([deviation, square.std(0).clamp_min(0.2)]).float()[:, None]
        )

    def forward(self, state: Tensor) -> Tensor:
        """[B] values at states [B, D]."""
        return self.run(self.inputs(state))

    def inputs(self, state: Tensor) -> Tensor:
        """[I, B]. Units run down the rows, so that the gate and the value are each contiguous.

        The states may be a `Taylor`, so this keeps to the operations which that has.
        """
        given = state.to(self.mean.dtype).T
        x = given.sub(self.mean[:-1]).div(self.deviation[:-1])
        if self._angles:
            periodic = torch.tensor(self._angles, device=self.mean.device)
            angle = given[periodic].mul(self.mean.new_tensor(self._frequencies)[:, None])
            x = x.index_fill(0, periodic, 0)
        square = x[: self.dim].square().mean(0, keepdim=True)
        inputs = [x, square.sub(self.mean[-1]).div(self.deviation[-1])]
        if self._angles:
            inputs = [x.index_copy(0, periodic, angle.sin()), inputs[1], angle.cos()]
        if self.waves:
            vectors, phases = self.wave_vectors.split([self.dim, 1], 1)
            inputs.append(given[: self.dim].T.matmul(vectors.T).T.add(phases).sin())
        return joined(inputs)

    def run(self, hidden: Tensor) -> Tensor:
        """[B] outputs from the inputs. `Pass` does the same with derivatives."""
        for number, layer in enumerate(self.layers):
            change = self._activated(_apply(layer, hidden))
            hidden = hidden + change if number else change
        return _apply(self.output, hidden)[0]

    def tangent(self) -> Tangent | None:
        plain = self.smooth and all(p.requires_grad for p in self.parameters())
        return LayerTangent(self) if plain else None

    def takes(self, frame: Frame) -> bool:
        """Whether it has the inputs that a network for this frame would."""
        own = self.dim, len(self.mean) - 1, self._angles
        return own == (frame.dim, len(frame.reach), list(frame.periodic))

    def matrices(self) -> list[Tensor]:
        """Those of the layers, and last that of the output."""
        return [*self.layers, self.output]

    @torch.no_grad()
    def widened(self, width: int, generator: Generator) -> Self:
        """The same function, with fresh units in each layer that nothing reads yet."""
        twin, grown, halves = copy.deepcopy(self), [], 2 if self.gated else 1
        for number, layer in enumerate(self.matrices()):
            if number:
                unread = layer.new_zeros(len(layer), width - self.width)
                layer = torch.cat([layer[:, :-1], unread, layer[:, -1:]], 1)
            if number < self.depth:
                fresh = _affine(layer.shape[1] - 1, halves * (width - self.width), generator)
                parts = (part.unflatten(0, (halves, -1)) for part in (layer, fresh.to(layer)))
                layer = torch.cat(list(parts), 1).flatten(0, 1)
            grown.append(nn.Parameter(layer))
        twin.width, twin.layers, twin.output = width, nn.ParameterList(grown[:-1]), grown[-1]
        return twin

    def label(self) -> str:
        extras = (
            (", gated" if self.gated else "")
            + (", tanh" if self.activation else "")
            + (f", {self.waves} waves" if self.waves else "")
        )
        return f"mlp, {self.depth} × {self.width}{extras}"

    def describe(self) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in ("width", "depth", "gated", "waves")}
        return {"kind": "mlp", **sizes, "activation": self.activation}

    def _further_inputs(self) -> int:
        """How many a subclass adds."""
        return 0

    def _activated(self, mixed: Tensor) -> Tensor:
        gate, value = mixed.chunk(2) if self.gated else (mixed, mixed)
        if not self.activation:
            return silu(gate) * value if self.gated else gelu(mixed)
        # torch's own tanh is several times slower than its sigmoid.
        tanh = (2 * gate).sigmoid() * 2 - 1
        return torch.addcmul(tanh, tanh, value) if self.gated else tanh


def _affine(inputs: int, outputs: int, generator: Generator, gain: float = 1.0) -> nn.Parameter:
    """[outputs, inputs + 1] weights whose last column is the bias.

    As one matrix they share a preconditioner in SOAP, which also then has half as many tensors
    to step.
    """
    drawn = 2 * uniform(generator, outputs, inputs + 1, dtype=torch.float32) - 1
    return nn.Parameter(drawn * gain / inputs**0.5)


def _apply(layer: Tensor, hidden: Tensor) -> Tensor:
    weight, bias = layer.split([layer.shape[1] - 1, 1], 1)
    return torch.addmm(bias, weight, hidden)
