"""Products of Chebyshev polynomials, evaluated by matrix products."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fktorch.models.basis import Basis
from fktorch.problems.frame import Frame


class Polynomials(Basis):
    """The products T_i(x₁)·T_j(x₂)·… for the given indices.

    Along a periodic axis, T₁, T₂, T₃, … stand for sin πx, cos πx, sin 2πx, and so on.

    Each is split into a head, all its factors but the last, and that last factor. There are far
    fewer of either than of products, so sums over successors or over coefficients become small
    matrix products, and the [B, K, count] table of all values is never built.
    """

    trusted = True
    middle: Tensor
    reach: Tensor
    head_factors: Tensor
    head: Tensor
    tail: Tensor

    def __init__(self, frame: Frame, indices: Sequence[Sequence[int]]) -> None:
        super().__init__(frame, len(indices))
        width = len(frame.reach)
        self.degree, self.top = max(map(sum, indices)), max(1, max(map(max, indices)))
        heads: dict[tuple[int, ...], int] = {}
        head, tail = [], []
        for index in indices:
            # Row 0 of the table is the constant; T_n of an axis is row 1 + (n − 1)·width + axis.
            rows = [1 + (n - 1) * width + axis for axis, n in enumerate(index) if n] or [0]
            head.append(heads.setdefault(tuple(rows[:-1]), len(heads)))
            tail.append(rows[-1])
        longest = max(1, max(map(len, heads)))
        factors = [[*rows, *[0] * (longest - len(rows))] for rows in heads]
        for name, value in (("head_factors", factors), ("head", head), ("tail", tail)):
            self.register_buffer(name, torch.tensor(value, device="cpu"), persistent=False)
        self.register_buffer("middle", frame.middle.clone(), persistent=False)
        self.register_buffer("reach", frame.reach.clone(), persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        heads, table = self._tables(state)
        return (heads[self.head] * table[self.tail]).T

    def noise_free(self, exact_degree: float) -> bool:
        return exact_degree == math.inf if self.frame.periodic else self.degree <= exact_degree

    def mean(self, states: Tensor, weight: Tensor) -> Tensor:
        if states.shape[1] <= 2:
            return super().mean(states, weight)
        heads, table = (t.T.unflatten(0, weight.shape) for t in self._tables(states.flatten(0, 1)))
        return ((heads * weight[..., None]).mT @ table)[:, self.head, self.tail]

    def combine(self, state: Tensor, coefficients: Tensor) -> Tensor:
        matrix = coefficients.new_zeros(len(self.head_factors), 1 + self.top * state.shape[1])
        matrix = matrix.index_put((self.head, self.tail), coefficients)
        whole = torch.compiler.is_compiling() or torch.jit.is_tracing() or not state.is_cpu
        # Tables that stay in the cache are several times faster.
        parts = [state] if whole else state.split(max(256, 2**18 // len(matrix)))
        tables = map(self._tables, parts)
        return torch.cat([(heads * (matrix @ table)).sum(0) for heads, table in tables])

    def _tables(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The heads [H, B], and every single polynomial [1 + top·D, B]."""
        x = ((state - self.middle) / self.reach).T.contiguous()
        twice = 2 * x
        rows = [torch.ones_like(x[:1]), x]
        for _ in range(1, self.top):
            rows.append(twice * rows[-1] - rows[-2])
        if self.frame.periodic:
            joined = (self.frame.period > 0).to(x.device)[:, None]
            for n in range(1, self.top + 1):
                angle = (n + 1) // 2 * math.pi * x
                rows[n] = (angle.sin() if n % 2 else angle.cos()).where(joined, rows[n])
        table = torch.cat(rows)
        heads = table.index_select(0, self.head_factors[:, 0])
        for column in range(1, self.head_factors.shape[1]):
            heads = heads * table.index_select(0, self.head_factors[:, column])
        return heads, table
