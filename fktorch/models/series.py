"""Several unknowns as series in space, whose coefficients are polynomials in each step of time."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError, check_count, counted
from fktorch.geometry.partition import Partition
from fktorch.models.cell_lookup import cell_at, within
from fktorch.models.model import Float64Model
from fktorch.problems.frame import Frame
from fktorch.samplers import legendre

#: The most numbers in one model, and in one block of its intermediate results.
MAX_NUMBERS, _BLOCK = 2**26, 2**21


class Series(Float64Model):
    """A map from states [B, D] to [B, m].

    Args:
        shape: That of its coefficients: steps, Legendre's terms in each, and then those of space.
        knots: The ends of its steps but the last, as shares of its time.
    """

    in_units = True

    def __init__(self, frame: Frame, shape: Sequence[int], knots: Sequence[float]) -> None:
        super().__init__()
        if math.prod(check_count("shape", size) for size in shape) > MAX_NUMBERS:
            raise InputError(f"a series has up to {MAX_NUMBERS:,} coefficients")
        self.frame, self.knots, self.outputs = frame, list(knots), shape[3]
        self.coefficients = nn.Parameter(frame.unit.new_zeros(*shape))

    def forward(self, state: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._values(state.double())
        size = max(64, _BLOCK // self._numbers_a_point())
        return torch.cat([self._values(part) for part in state.double().split(size)])

    def describe(self) -> dict[str, Any]:
        return {"shape": list(self.coefficients.shape), "knots": self.knots}

    def _in_time(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The step [B] of each state, and the weights [B, terms] within it."""
        if self.frame.horizon is None:
            return torch.zeros_like(state[:, 0], dtype=torch.long), torch.ones_like(state[:, :1])
        time, knots = self.frame.time(state), state.new_tensor([0.0, *self.knots, 1.0])
        step = torch.bucketize(time.detach().contiguous(), knots[1:-1])
        share = (time - knots[step]) / (knots[step + 1] - knots[step])
        return step, legendre.along_axis(2 * share - 1, self.coefficients.shape[1] - 1)

    def _values(self, state: Tensor) -> Tensor:
        raise NotImplementedError

    def _numbers_a_point(self) -> int:
        raise NotImplementedError


class CellSeries(Series):
    """Legendre's products in each polytope. The coefficients in space are [P, m, n].

    Args:
        middle, axes: [P, d] and [P, d, d], the map of each polytope into [−1, 1]ᵈ.
        slabs, slack: See `slabs_of`.
        window: [2, d] where an unbounded domain is cut off. Beyond it, values stay as they are.
        rivalled: Whether it keeps a `rival`, which is about as far from it as the truth is.
    """

    continuous = False
    middle: Tensor
    axes: Tensor
    slabs: Tensor
    window: Tensor
    rival: Tensor | None

    def __init__(
        self,
        frame: Frame,
        shape: Sequence[int],
        knots: Sequence[float],
        degree: int,
        tree: dict[str, Tensor],
        slack: float,
        rivalled: bool,
        **tables: Tensor,
    ) -> None:
        super().__init__(frame, shape, knots)
        if math.comb(check_count("degree", degree) + frame.dim, degree) != shape[4]:
            raise InputError("the series has the wrong number of terms for its degree")
        self.degree, self.slack, self.partition = degree, slack, Partition(**tree)
        for name in ("middle", "axes", "slabs", "window"):
            self.register_buffer(name, tables[name], persistent=False)
        self.register_buffer("rival", self.coefficients.data.clone() if rivalled else None)

    def second_fit(self) -> "CellSeries | None":
        if self.rival is None:
            return None
        twin = copy.deepcopy(self)
        twin.coefficients.data, twin.rival = self.rival, None
        return twin

    def label(self) -> str:
        count, terms = counted(len(self.partition), "cell"), self.coefficients[0, 0].numel()
        return f"{count}, degree {self.degree}, {terms} terms"

    def describe(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).cpu() for name in ("middle", "axes", "slabs", "window")}
        own = {"degree": self.degree, "tree": self.partition.describe(), "slack": self.slack}
        own |= {"kind": "cell-series", "rivalled": self.rival is not None}
        return super().describe() | own | tables

    def _values(self, state: Tensor) -> Tensor:
        x = within(self.frame.position(state), self.window[0], self.window[1])
        roots = torch.zeros_like(x[:, 0], dtype=torch.long)
        cell = cell_at(self.partition, self.slabs, self.slack, x.detach(), roots)
        y = ((x - self.middle[cell])[:, None] @ self.axes[cell])[:, 0]
        step, weights = self._in_time(state)
        own = self.coefficients[step, :, cell].flatten(1, 2)
        terms = own @ legendre.products(y, self.degree)[..., None]
        return (weights[:, None] @ terms.view(-1, weights.shape[1], self.outputs))[:, 0]

    def _numbers_a_point(self) -> int:
        return self.coefficients[0, :, 0].numel()


class FourierSeries(Series):
    """Products of cosines and sines over a period. The coefficients in space are [1, m, *K].

    Along each axis there are the cosines from the wavenumber 0 on, and then the sines from 1 on.
    """

    smooth = True

    def __init__(self, frame: Frame, shape: Sequence[int], knots: Sequence[float]) -> None:
        super().__init__(frame, shape, knots)
        self._reach = frame.reach.tolist()

    def label(self) -> str:
        return f"{' × '.join(map(str, self.coefficients.shape[4:]))} sines and cosines"

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": "fourier-series"}

    def _values(self, state: Tensor) -> Tensor:
        (step, weights), table = self._in_time(state), self.coefficients[:, :, 0]
        waves = [self._waves(state, axis) for axis in range(self.frame.dim)]
        if torch.compiler.is_compiling():
            each = _summed(table.flatten(0, 2), waves).view(-1, *table.shape[:3])
            own = each.gather(1, step.view(-1, 1, 1, 1).expand(-1, 1, *table.shape[1:3]))[:, 0]
            return (weights[:, None] @ own)[:, 0]
        found = state.new_zeros(len(state), self.outputs)
        for number in step.unique().tolist():
            rows = (step == number).nonzero()[:, 0]
            here, shares = [wave[rows] for wave in waves], weights[rows]
            if not state.requires_grad and (shares == shares[0]).all():  # as in a picture
                values = _summed(torch.tensordot(shares[0], table[number], 1), here)
            else:
                each = _summed(table[number].flatten(0, 1), here).view(len(rows), -1, self.outputs)
                values = (shares[:, None] @ each)[:, 0]
            found = found.index_put((rows,), values)
        return found

    def _waves(self, state: Tensor, axis: int) -> Tensor:
        count = self.coefficients.shape[4 + axis] // 2 + 1
        turn = math.pi * (state[:, axis, None] / self._reach[axis] + 1)
        angles = turn * torch.arange(count, device=state.device)
        return torch.cat([angles.cos(), angles[:, 1:].sin()], 1)

    def _numbers_a_point(self) -> int:
        shape = self.coefficients.shape
        return max(self.coefficients[0].numel() // shape[-1], sum(shape[4:]))


def _summed(table: Tensor, waves: list[Tensor]) -> Tensor:
    """[B, c] from coefficients [c, *K] and each axis's functions [B, K]."""
    found = waves[-1] @ table.flatten(0, -2).T
    for own in reversed(waves[:-1]):
        found = (found.unflatten(1, (-1, own.shape[1])) @ own[..., None])[..., 0]
    return found
