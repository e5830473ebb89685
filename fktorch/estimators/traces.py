"""A piecewise model's features at the states of a rule, laid out for batched products."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.models.polytopes import Polytopes
from fktorch.processes.threads import threaded
from fktorch.samplers.monomials import derivatives
from fktorch.samplers.quadrature import Rule

#: States in a block of work.
_BLOCK = 16384
#: A row costs as much as so many more states, for its blocks of the matrix.
_ROW = 12


def in_rows(rule: Rule, widths: Sequence[int]) -> Rule:
    """As [C, Q, ...], with the same `sides` [C, 2] along each row. Padding weighs nothing.

    Q is the one of the `widths` that makes the least work.
    """
    fresh = torch.ones_like(rule.weight, dtype=torch.bool)
    fresh[1:] = (rule.sides[1:] != rule.sides[:-1]).any(1)
    first = fresh.nonzero()[:, 0]
    counts = first.diff(append=first.new_tensor([len(fresh)]))
    width = min(widths, key=lambda q: int(((counts + q - 1) // q).sum()) * (q + _ROW))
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

    value: Tensor  # [..., C, Q]
    gradient: Tensor  # [..., C, Q, d]
    #: The part of k∇u that is the point sources' own, whose integrals are known.
    known: Tensor | float


class Trace:
    """One side [C] of the rows of a rule. Positions and gradients are in the user's units."""

    def __init__(self, model: Polytopes, rows: Rule, side: int, solids: Tensor) -> None:
        self.model, self.cell, self._states = model, rows.sides[:, side], rows.x
        self.solid, frame = solids[self.cell], model.frame
        self.x = (frame.center.to(rows.x) + frame.scale * rows.x).flatten(0, 1)
        self.features = rows.x.new_empty(*rows.weight.shape, model.coefficients.shape[1])

        def fill(block: slice) -> None:
            self.features[block] = model.features(rows.x[block], self.cell[block])

        list(threaded(fill, self.blocks()))
        table = derivatives(frame.dim, model.degree).to(rows.x)
        #: The features that a derivative is made of.
        self.lower = self.features[..., : table.shape[1]]
        self._table, self._axes = table.flatten(0, 1), model.axes[self.cell] / frame.scale
        self._last: tuple[Tensor, Tensor, Tensor] | None = None
        self._singular: tuple[Tensor, Local] | None = None
        #: [C, Q, 1 + d]. While there is one, whatever is `tested` is added to it as well.
        self.integrand: Tensor | None = None

    def blocks(self) -> Iterator[slice]:
        size = max(1, _BLOCK // self._states.shape[1])
        return (slice(start, start + size) for start in range(0, len(self.cell), size))

    def of(self, coefficients: Tensor, strengths: Tensor, sloped: bool = True) -> Local:
        """The model with these coefficients [..., P, n] and strengths [..., S]."""
        value, gradient = self._polynomial(coefficients, sloped)
        gradient = gradient if sloped else gradient[..., :0]
        if not strengths.shape[-1] or not strengths.any():
            return Local(value, gradient, 0.0)
        extra = self.singular(strengths)
        return Local(
            value + extra.value, gradient + extra.gradient if sloped else gradient, extra.known
        )

    def _polynomial(self, coefficients: Tensor, sloped: bool) -> tuple[Tensor, Tensor]:
        """Its values and any gradients. The last are kept, since many terms read the same."""
        lead, (cells, states, dim) = coefficients.shape[:-2], self._states.shape
        if self._last is not None and self._last[0].equal(coefficients):
            return self._last[1:]
        if not coefficients.any():
            zero = coefficients.new_zeros(())
            return zero.expand(*lead, cells, states), zero.expand(*lead, cells, states, dim)
        # The moments lie along the last axis, so that each table is read only once.
        own = coefficients.reshape(-1, *coefficients.shape[-2:]).permute(1, 2, 0)[self.cell]
        value = (self.features @ own).permute(2, 0, 1).reshape(*lead, cells, states)
        gradient = value[..., None][..., :0]
        if sloped:
            count = own.shape[2]
            local = self._axes @ (self._table @ own).view(cells, dim, self.lower.shape[2] * count)
            local = local.unflatten(2, (-1, count)).permute(0, 2, 3, 1).flatten(2)
            gradient = (self.lower @ local).unflatten(2, (count, dim)).movedim(2, 0)
            gradient = gradient.reshape(*lead, cells, states, dim)
            self._last = None if lead else (coefficients.clone(), value, gradient)
        return value, gradient

    def singular(self, strengths: Tensor) -> Local:
        """The point sources' part alone. It has no leading axes if the strengths are all alike."""
        rows = strengths.reshape(-1, strengths.shape[-1])
        rows = rows[0] if (rows == rows[0]).all() else strengths
        if self._singular is None or not self._singular[0].equal(rows):
            each = [self._of_sources(row) for row in rows.reshape(-1, rows.shape[-1])]
            parts = (torch.stack(part) for part in zip(*each, strict=True))
            found = (part.view(*rows.shape[:-1], *part.shape[1:]) for part in parts)
            self._singular = rows.clone(), Local(*found)
        return self._singular[1]

    def _of_sources(self, strengths: Tensor) -> list[Tensor]:
        potentials, shape, scale = self.model.potentials, self._states.shape, self.model.frame.scale
        assert potentials is not None
        given = self._states.flatten(0, 1), self.solid.repeat_interleave(shape[1]), strengths[None]
        gradient, flux = (part.view(shape) for part in potentials.slopes(*given))
        return [
            potentials(*given).view(shape[:2]),
            gradient / scale,
            flux / scale ** (shape[2] - 1),
        ]

    def tested(self, scalar: Tensor, vector: Tensor | None = None) -> Tensor:
        """[..., P, n] Σ scalar·φ + vector·∇φ, from [..., C, Q] and [..., C, Q, d]."""
        (cells, states, dim), lead = self._states.shape, scalar.shape[:-2]
        count = lead.numel()
        if self.integrand is not None:
            self.integrand[..., 0] += scalar
            self.integrand[..., 1:] += 0 if vector is None else vector
        sums = scalar.reshape(count, cells, states).transpose(0, 1) @ self.features
        if vector is not None:
            vector = vector.reshape(count, cells, states, dim).permute(1, 0, 3, 2).flatten(1, 2)
            local = self._axes[:, None] @ (vector @ self.lower).unflatten(1, (count, dim))
            sums = sums + local.flatten(2) @ self._table
        total = sums.new_zeros(len(self.model.center), *sums.shape[1:])
        total = total.index_add_(0, self.cell, sums).transpose(0, 1)
        return total.reshape(*lead, *total.shape[1:])

    def along(self, block: slice, vector: Tensor) -> Tensor:
        """[..., c, Q, n] the features' derivatives along `vector` [..., C, Q, d], in a block."""
        local = vector[..., block, :, :] @ self._axes[block]
        return (local[..., None] * self.lower[block, :, None]).flatten(-2) @ self._table

    def stiffness(self, block: slice, k: Tensor) -> Tensor:
        """[..., c, n, n] Σ ∇φ·k·∇φ, for `k` [..., C, Q, 1, 1] or [..., C, Q, d, d]."""
        lower, axes, dim, k = (
            self.lower[block],
            self._axes[block],
            self.x.shape[1],
            k[..., block, :, :, :],
        )
        if k.shape[-1] == 1:
            gram = lower.mT @ (k[..., 0] * lower)
            middle = (axes @ axes)[:, :, None, :, None] * gram[..., None, :, None, :]
        else:
            local = (axes[:, None] @ k @ axes[:, None]).flatten(-2)
            middle = lower.mT @ (local[..., None] * lower[:, :, None]).flatten(-2)
            middle = middle.unflatten(-1, (dim, dim, -1)).transpose(-4, -3)
        return self._table.T @ middle.flatten(-2).flatten(-3, -2) @ self._table

    def gram(self, weight: Tensor, lower: bool = False) -> Tensor:
        """[..., P, n, n] Σ weight·φ·φ, or the same of the `lower` features."""
        features = self.lower if lower else self.features
        total = features.new_zeros(
            *weight.shape[:-2], len(self.model.center), *[features.shape[2]] * 2
        )
        return self.summed(
            lambda at: features[at].mT @ (weight[..., at, :, None] * features[at]), total
        )

    def summed(self, products: Callable[[slice], Tensor], total: Tensor) -> Tensor:
        """`total` [..., P, m, n], with each block's `products` [..., c, m, n] added to it."""
        for block, found in zip(self.blocks(), threaded(products, self.blocks()), strict=True):
            total.index_add_(
                -3, self.cell[block], found.expand(*total.shape[:-3], *found.shape[-3:])
            )
        return total

    def steepness(self, normal: Tensor) -> Tensor:
        """[C, Q] about the inverse of each polytope's half-width along `normal` [C, Q, d]."""
        return (normal @ self._axes).square().sum(2).sqrt()
