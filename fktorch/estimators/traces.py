"""A piecewise model's features at the states of a rule, laid out for batched products."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.models.polytopes import Polytopes
from fktorch.samplers.monomials import derivatives
from fktorch.samplers.quadrature import Rule

#: States in a block of work.
_BLOCK = 8192


def in_rows(rule: Rule, width: int) -> Rule:
    """As [C, width, ...], with the same `sides` [C, 2] along each row. Padding weighs nothing."""
    fresh = torch.ones_like(rule.weight, dtype=torch.bool)
    fresh[1:] = (rule.sides[1:] != rule.sides[:-1]).any(1)
    first = fresh.nonzero()[:, 0]
    counts = first.diff(append=first.new_tensor([len(fresh)]))
    needed = (counts + width - 1) // width
    group = torch.repeat_interleave(needed)
    turn = torch.arange(len(group), device=group.device) - (needed.cumsum(0) - needed)[group]
    place = turn[:, None] * width + torch.arange(width, device=group.device)
    real = place < counts[group, None]
    index = first[group, None] + place * real
    return Rule(
        rule.x[index], rule.weight[index] * real, rule.normal[index], rule.sides[first[group]]
    )


class Local(NamedTuple):
    """A function at C × Q states."""

    value: Tensor  # [C, Q]
    gradient: Tensor  # [C, Q, d]
    #: The part of k∇u that is the point sources' own, whose integrals are known.
    known: Tensor | float


class Trace:
    """One side [C] of the rows of a rule. Positions and gradients are in the user's units."""

    def __init__(self, model: Polytopes, rows: Rule, side: int, solids: Tensor) -> None:
        self.model, self.cell, self._states = model, rows.sides[:, side], rows.x
        self.solid, frame = solids[self.cell], model.frame
        self.x = (frame.center.to(rows.x) + frame.scale * rows.x).flatten(0, 1)
        self.features = rows.x.new_empty(*rows.weight.shape, model.coefficients.shape[1])
        for block in self.blocks():
            self.features[block] = model.features(rows.x[block], self.cell[block])
        table = derivatives(frame.dim, model.degree).to(rows.x)
        #: The features that a derivative is made of.
        self.lower = self.features[..., : table.shape[1]]
        self._table, self._axes = table.flatten(0, 1), model.axes[self.cell] / frame.scale
        self._singular: tuple[Tensor, Local] | None = None

    def blocks(self) -> Iterator[slice]:
        size = max(1, _BLOCK // self._states.shape[1])
        return (slice(start, start + size) for start in range(0, len(self.cell), size))

    def of(self, coefficients: Tensor, strengths: Tensor, sloped: bool = True) -> Local:
        """The model with these coefficients [P, n] and strengths [S]."""
        own, gradient = coefficients[self.cell], self._states[:, :, :0]
        value = (self.features @ own[..., None])[..., 0]
        if sloped:
            local = (own @ self._table.T).unflatten(1, (self.x.shape[1], -1))
            gradient = self.lower @ (self._axes @ local).mT
        if not strengths.any():
            return Local(value, gradient, 0.0)
        extra = self.singular(strengths)
        return Local(
            value + extra.value, gradient + extra.gradient if sloped else gradient, extra.known
        )

    def singular(self, strengths: Tensor) -> Local:
        """The point sources' part alone."""
        if self._singular is None or not self._singular[0].equal(strengths):
            potentials = self.model.potentials
            shape = self._states.shape
            scale = self.model.frame.scale
            assert potentials is not None
            given = (
                self._states.flatten(0, 1),
                self.solid.repeat_interleave(shape[1]),
                strengths[None],
            )
            gradient, flux = (part.view(shape) for part in potentials.slopes(*given))
            found = (
                potentials(*given).view(shape[:2]),
                gradient / scale,
                flux / scale ** (shape[2] - 1),
            )
            self._singular = strengths.clone(), Local(*found)
        return self._singular[1]

    def tested(self, scalar: Tensor | None, vector: Tensor | None = None) -> Tensor:
        """[P, n] Σ scalar·φ + vector·∇φ over the states, from [C, Q] and [C, Q, d]."""
        sums = (
            0 * self.features[:, 0] if scalar is None else (scalar[:, None] @ self.features)[:, 0]
        )
        if vector is not None:
            sums = sums + (self._axes @ (vector.mT @ self.lower)).flatten(1) @ self._table
        return torch.zeros_like(self.model.coefficients.data).index_add_(0, self.cell, sums)

    def along(self, block: slice, vector: Tensor) -> Tensor:
        """[c, Q, n] the features' derivatives along `vector` [C, Q, d], in one of the `blocks`."""
        local = vector[block] @ self._axes[block]
        return (local[..., None] * self.lower[block, :, None]).flatten(2) @ self._table

    def stiffness(self, block: slice, k: Tensor) -> Tensor:
        """[c, n, n] Σ ∇φ·k·∇φ, for `k` [C, Q] or [C, Q, d, d]."""
        lower, axes, dim = self.lower[block], self._axes[block], self.x.shape[1]
        if k.ndim == 2:
            gram = lower.mT @ (k[block, :, None] * lower)
            middle = (axes @ axes)[:, :, None, :, None] * gram[:, None, :, None]
        else:
            local = (axes[:, None] @ k[block] @ axes[:, None]).flatten(2)
            middle = lower.mT @ (local[..., None] * lower[:, :, None]).flatten(2)
            middle = middle.unflatten(2, (dim, dim, -1)).transpose(1, 2)
        return self._table.T @ middle.reshape(len(lower), len(self._table), -1) @ self._table

    def gram(self, weight: Tensor, lower: bool = False) -> Tensor:
        """[P, n, n] Σ weight·φ·φ, or the same of the `lower` features."""
        features = self.lower if lower else self.features
        total = features.new_zeros(len(self.model.center), *[features.shape[2]] * 2)
        for block in self.blocks():
            products = features[block].mT @ (weight[block, :, None] * features[block])
            total.index_add_(0, self.cell[block], products)
        return total

    def steepness(self, normal: Tensor) -> Tensor:
        """[C, Q] about the inverse of each polytope's half-width along `normal` [C, Q, d]."""
        return (normal @ self._axes).square().sum(2).sqrt()
