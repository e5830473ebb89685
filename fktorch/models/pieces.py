"""Piecewise Chebyshev polynomials, on cells that may be as small and as thin as u needs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError, check_count
from fktorch.geometry.partition import Partition
from fktorch.models.chebyshev import MAX_TERMS, count_terms
from fktorch.models.model import Float64Model
from fktorch.models.polynomials import Polynomials
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.monomials import total_degree

_BLOCK = 4096  # states, so that the table of their features stays in the cache

_MOST_PAIRS = 2**22


class Multipoles(nn.Module):
    """For each of C cells with these `boxes`, the inversion in a sphere about its nearest pole."""

    center: Tensor
    unit: Tensor
    blur: Tensor

    def __init__(self, poles: Tensor, boxes: Tensor) -> None:
        super().__init__()
        if poles.numel() * len(boxes) > _MOST_PAIRS:
            raise InputError("there are too many cells and small features for multipoles")
        center, radius, ones = poles[:, :-1], poles[:, -1], torch.ones_like(boxes[0, 0])
        gaps = (boxes[:, :1] - center).maximum(center - boxes[:, 1:]).clamp_min(0).norm(dim=2)
        gap, nearest = gaps.min(1)
        # A cell that reaches into the feature needs them finite at the centre.
        tables = center[nearest], gap.maximum(radius[nearest]), gap < 0.6 * radius[nearest]
        for name, table in zip(("center", "unit", "blur"), tables, strict=True):
            self.register_buffer(name, table.double(), persistent=False)
        self.polynomials = Polynomials(Frame(-ones, ones), total_degree(len(ones), 3))

    def forward(self, state: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
        """The images [..., D] of states, and the factors [...] on a polynomial's values there."""
        offset = (state - self.center[cell]) / self.unit[cell, None]
        square = offset.square().sum(-1) + self.blur[cell]
        return offset / square[..., None], square ** (1 - state.shape[-1] / 2)


class Pieces(Float64Model):
    """A polynomial of this total degree in each cell of a partition, which `tree` describes.

    Nothing ties them together but the rows of a fit, so the two sides of a thin wall are free.

    Args:
        poles: [M, D + 1] the centres and radii of small features, in a steady problem from 3-D on.
            Each cell then also has the multipoles of the nearest, as the Kelvin transforms of
            cubics. Polynomials alone would need very many cells for so steep a decay.
    """

    continuous = False
    #: [2, C] each cell's sum of squared residuals, and the size of those of their means that stand
    #: for heat gained or lost.
    misfits: Tensor

    def __init__(
        self, frame: Frame, degree: int, poles: Tensor | None = None, **tree: Tensor
    ) -> None:
        super().__init__()
        self.frame, self.degree = frame, check_count("degree", degree)
        self.partition, ones = Partition(**tree), torch.ones_like(frame.reach)
        if count_terms(len(ones), degree) > MAX_TERMS:
            raise InputError(f"a piece may have up to {MAX_TERMS:,} terms")
        self.indices = total_degree(len(ones), degree)
        self.polynomials = Polynomials(Frame(-ones, ones), self.indices)
        self.multipoles, self.poles, terms = None, poles, len(self.indices)
        if poles is not None:
            self.multipoles = Multipoles(poles, self.partition.boxes)
            terms += self.multipoles.polynomials.count
        self.coefficients = nn.Parameter(ones.new_zeros(len(self.partition), terms))
        self.register_buffer("misfits", ones.new_zeros(2, len(self.partition)))

    def forward(self, state: Tensor) -> Tensor:
        state = state.double()
        return self.within(state, self.partition(state.detach()))

    def within(self, state: Tensor, cell: Tensor) -> Tensor:
        """[B] the polynomials of these cells [B] at states [B, D], wherever those lie."""
        if not torch.compiler.is_compiling() and len(state) > _BLOCK:
            return torch.cat(list(map(self.within, state.split(_BLOCK), cell.split(_BLOCK))))
        features = self.polynomials(self._local(state, cell))
        if self.multipoles is not None:
            image, factor = self.multipoles(state, cell)
            features = torch.cat(
                [features, self.multipoles.polynomials(image) * factor[:, None]], 1
            )
        return (features * self.coefficients[cell]).sum(1)

    def sums(self, states: Tensor, cell: Tensor, weight: Tensor) -> Tensor:
        """[B, n] Σₖ weight[k]·φ(states[k]) with the features of cells [B], at states [B, K, D]."""
        sums = self.polynomials.mean(self._local(states, cell[:, None]), weight)
        if self.multipoles is None:
            return sums
        image, factor = self.multipoles(states, cell[:, None])
        return torch.cat([sums, self.multipoles.polynomials.mean(image, weight * factor)], 1)

    def _local(self, state: Tensor, cell: Tensor) -> Tensor:
        return (state - self.partition.middle[cell]) / self.partition.reach[cell]

    @torch.no_grad()
    def resized(self, degree: int, partition: Partition, parents: Tensor) -> "Pieces":
        """The same function, as nearly as can be, on cells that lie within their `parents` [C]."""
        made = Pieces(self.frame, degree, self.poles, **partition.describe())

        def inherited(state: Tensor) -> Tensor:
            cell = parents.repeat_interleave(len(state) // len(parents))
            values = self.within(state, cell)
            return values - made.within(state, cell) if same else values

        same = partition is self.partition
        if same:  # The multipoles then stay as they are.
            made.coefficients[:, len(made.indices) :] = self.coefficients[:, len(self.indices) :]
        made.interpolate(inherited)
        return made

    @torch.no_grad()
    def interpolate(self, function: Callable[[Tensor], Tensor]) -> None:
        """Fit the polynomials to a function of states, which gets as many of each cell in turn."""
        engine = torch.quasirandom.SobolEngine(len(self.frame.reach), scramble=True, seed=0)
        unit = (torch.pi * engine.draw(3 * len(self.indices), dtype=torch.float64)).cos()
        state = self.partition.middle[:, None] + self.partition.reach[:, None] * unit
        values = function(state.flatten(0, 1)).view(len(state), -1)
        self.coefficients[:, : len(self.indices)] = (
            values @ torch.linalg.pinv(self.polynomials(unit)).T
        )

    def refusal(self, scaled: ScaledProblem) -> str | None:
        matches = self.frame.matches(scaled.frame)
        return None if matches else "the model's pieces were made for a problem with other bounds"

    def label(self) -> str:
        cells = len(self.partition)
        return f"{cells} elements, degree {self.degree}, {self.coefficients.numel()} terms"

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "pieces",
            "degree": self.degree,
            "poles": self.poles,
            **self.partition.describe(),
        }
