"""Polynomials that are orthonormal over each polytope of a dissection."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.models.cell_lookup import slabs_of
from fktorch.models.series import CellSeries
from fktorch.samplers import legendre
from fktorch.samplers.blocks import Blocks
from fktorch.samplers.dissection import Dissection


class CellBasis:
    """Coefficients are [..., P, m, n]. Their norm is the root mean square over all the polytopes.

    The functions come in the order of their degrees, so the first ones span a lower degree.

    Attributes:
        waves: [P, d] about the wavenumber that each resolves along each axis, in the user's units.
    """

    def __init__(self, cells: Dissection, degree: int, inside: Blocks) -> None:
        self.cells, self.degree, self.inside, dim = cells, degree, inside, cells.dim
        self.frame, rows = cells.body.scaled.frame, inside.cells[:, 0].repeat_interleave(dim)
        low, high = (e.view(-1, 1, dim) for e in cells.extents(rows, cells.axes.flatten(0, 1)))
        self._middle = (low.lerp(high, 0.5) @ cells.axes.inverse())[:, 0]
        self._axes = cells.axes * 2 / (high - low)
        self._axes *= self._axes.abs() > 1e-14 * self._axes.abs().amax(2, keepdim=True)
        self.waves = self._axes.norm(dim=2) * max(degree, 2) / 2 / self.frame.scale
        self._root = (inside.weight / inside.weight.sum()).sqrt()
        table = self._plain(inside.x, inside.cells[:, 0]) * self._root[..., None]
        # A wafer's points may not tell all its polynomials apart.
        floor = (
            1e-11 * self._root.norm(dim=1)[:, None, None] * table.new_ones(table.shape[2]).diag()
        )
        self._from_plain = torch.linalg.qr(torch.cat([table, floor], 1), mode="r").R
        self._from_plain *= self._from_plain.diagonal(dim1=1, dim2=2).sign()[..., None]
        identity = table.new_ones(table.shape[2]).diag()
        self._to_plain = torch.linalg.solve_triangular(self._from_plain, identity, upper=True)
        self._values = table @ self._to_plain

    def terms(self, less: int = 0) -> int:
        """How many functions there are, up to this much below the degree."""
        return math.comb(self.degree - less + self.cells.dim, self.cells.dim)

    def table(self, x: Tensor, cell: Tensor, derivatives: Sequence[tuple[int, ...]]) -> Tensor:
        """[B, A, Q, n] at positions [B, Q, d], along each tuple of axes, in the user's units."""
        steps = legendre.differentiation(self.cells.dim, self.degree)
        rates = self._axes[cell, :, :, None, None] / self.frame.scale

        plain = {tuple[int, ...](): self._plain(x, cell)}
        for axes in sorted({own[:n] for own in derivatives for n in range(1, len(own) + 1)}):
            parts = zip(rates[:, axes[-1]].unbind(1), steps, strict=True)
            own = [rate * (plain[axes[:-1]] @ step) for rate, step in parts if rate.any()]
            plain[axes] = functools.reduce(torch.add, own)
        found = torch.cat([plain[axes] for axes in derivatives], 1) @ self._to_plain[cell]
        return found.unflatten(1, (len(derivatives), -1))

    def projected(self, values: Tensor) -> Tensor:
        """The coefficients nearest to values [P, Q, m] at the points inside."""
        return (values * self._root[..., None]).mT @ self._values

    def values(self, coefficients: Tensor) -> Tensor:
        """The inverse of that."""
        return self._values @ coefficients.mT / self._root[..., None]

    def taken_from(self, other: "CellBasis", coefficients: Tensor) -> Tensor:
        """The same function, from its coefficients [P′, m, n] on other polytopes."""
        state = pad(self.inside.x.flatten(0, 1), (0, self.frame.moving - self.cells.dim))
        values = other.model(coefficients[None, None])(state).detach()
        return self.projected(values.view(*self.inside.x.shape[:2], -1))

    @functools.cached_property
    def _measure(self) -> Tensor:
        """[P, Q] the true volume that each point inside stands for."""
        x, metric = self.inside.x, self.cells.body.scaled.statement.medium.metric
        factor = metric.volume(self.frame.center + self.frame.scale * x) if metric else 1
        return self.inside.exact * factor * self.frame.scale**self.cells.dim

    @property
    def volume(self) -> float:
        return float(self._measure.sum())

    def means(self, axes: tuple[int, ...] = ()) -> Tensor:
        """[P, n] what each coefficient adds to the mean of a derivative over the domain."""
        table = self.table(self.inside.x, self.inside.cells[:, 0], [axes])[:, 0]
        return (self._measure[:, None] @ table)[:, 0] / self.volume

    def slopes(self, coefficients: Tensor) -> Tensor:
        """[P, d, d] the integral of ∇e·∇eᵀ, summed over the components of e."""
        steps = legendre.differentiation(self.cells.dim, self.degree)
        local = [self.from_model(self.to_model(coefficients) @ step.T).flatten(1) for step in steps]
        gradient = self._axes @ torch.stack(local, 1)
        return gradient @ gradient.mT

    def model(
        self, terms: Tensor, knots: Sequence[float] = (), rivalled: bool = False
    ) -> CellSeries:
        """From Legendre's terms in time [steps, terms, P, m, n]."""
        cells, (slabs, slack) = self.cells, self.slabs
        window = torch.stack([cells.body.window.low, cells.body.window.high])
        tables = {"middle": self._middle, "axes": self._axes, "slabs": slabs, "window": window}
        tree = cells.partition.describe()
        made = CellSeries(
            self.frame, terms.shape, knots, self.degree, tree, slack, rivalled, **tables
        )
        plain = self.to_model(terms.movedim(2, 0).flatten(1, 3))
        made.coefficients.data.copy_(
            plain.view(len(cells), *terms.shape[:2], *terms.shape[3:]).movedim(0, 2)
        )
        return made

    @functools.cached_property
    def slabs(self) -> tuple[Tensor, float]:
        return slabs_of(self.cells)

    def to_model(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._to_plain.mT

    def from_model(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._from_plain.mT

    def _plain(self, x: Tensor, cell: Tensor) -> Tensor:
        return legendre.products((x - self._middle[cell, None]) @ self._axes[cell], self.degree)
