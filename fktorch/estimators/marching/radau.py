"""Collocation in time at Radau's points (Hairer and Wanner, 1996), and its linear equations.

A step of degree s is a polynomial through its start and s stages, of which the last is its end.
That is L-stable, and of order 2s − 1 there. Newton's method solves (B/h ⊗ M + I ⊗ J)·x = r.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix, SparseLU
from fktorch.estimators.multifrontal import Cholesky


class Radau(NamedTuple):
    nodes: Tensor  # [s]  the stages' shares of the step
    weights: Tensor  # [s]  of their quadrature
    #: [s, s] B, from the stages' changes since the start to the slopes there.
    slopes: Tensor
    #: [s + 1, s + 1] from the start and the stages to terms in Legendre's polynomials.
    terms: Tensor

    def at(self, shares: Tensor) -> Tensor:
        """[N, s + 1] from the start and the stages to the values at these shares of the step."""
        table = legendre.legvander(2 * shares.numpy() - 1, len(self.nodes))
        return torch.from_numpy(table) @ self.terms

    def through_stages(self, shares: Tensor) -> Tensor:
        """[N, s] the same from the stages alone, for what has no value at the start."""
        tables = (
            legendre.legvander(2 * v.numpy() - 1, len(self.nodes) - 1) for v in (shares, self.nodes)
        )
        return torch.from_numpy(next(tables) @ np.linalg.inv(next(tables)))

    def extrapolation(self, shares: Tensor, degree: int) -> Tensor:
        """[N, s + 1] to so many steps past the end, by the terms up to this degree."""
        degree = min(degree, len(self.nodes))
        table = torch.from_numpy(legendre.legvander(1 + 2 * shares.numpy(), degree) - 1)
        found = table @ self.terms[: degree + 1]
        found[:, -1] += 1
        return found


@functools.cache
def radau(degree: int) -> Radau:
    roots = np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1]))
    roots[-1] = 1
    terms = np.linalg.inv(legendre.legvander(np.append(-1, roots), degree))
    slopes = 2 * legendre.legval(roots, legendre.legder(terms)).T[:, 1:]
    parts = (roots + 1) / 2, np.linalg.inv(slopes)[-1], slopes, terms
    return Radau(*(torch.from_numpy(part.copy()) for part in parts))


class StageSolver(Protocol):
    #: How many real numbers a solve reads, and whether it is exact for a constant M and J.
    size: int
    exact: bool

    def solve(self, right: Tensor) -> Tensor:
        """x [s, P, n] from r."""


class Diagonalised:
    """With one M and J for all stages, B's eigenvectors part the equations. `degree` is even."""

    exact = True

    def __init__(self, slope: BlockMatrix, mass: Tensor, degree: int, span: float) -> None:
        values, vectors = torch.linalg.eig(radau(degree).slopes)
        kept = values.imag > 0  # The others are their conjugates.
        self._into, self._back = vectors.inverse()[kept], 2 * vectors[:, kept]
        own = slope.own + values[kept, None, None, None] / span * mass
        shifts = len(mass) * torch.arange(len(own), device="cpu")[:, None, None]
        shared = slope.shared.to(own).repeat(len(own), 1, 1, 1)
        pairs = (slope.pairs + shifts).flatten(0, 1)
        self._factors = SparseLU(BlockMatrix(pairs, own.flatten(0, 1), shared))
        self.size = 2 * self._factors.size

    def solve(self, right: Tensor) -> Tensor:
        parted = self._into @ right.flatten(1).to(self._into)
        found = self._factors.solve(parted.view(-1, right.shape[2])).view_as(parted)
        return (self._back @ found).real.reshape_as(right)


class Blended:
    """One real factorisation, which is exact for very slow and very fast modes alone.

    It takes more iterations, but a fraction of the work and memory (Brugnano and Magherini, 2002).
    """

    exact = False

    def __init__(
        self,
        factorise: Callable[[Tensor], Cholesky | SparseLU],
        mass: Tensor,
        degree: int,
        span: float,
    ) -> None:
        slopes = radau(degree).slopes
        rate = float(torch.linalg.eigvals(slopes).abs().min())
        self._mass = rate / span * mass
        self._blend = rate * slopes.inverse() - torch.ones_like(slopes[0]).diag()
        self._factors = factorise(self._mass)
        self.size = self._factors.size

    def solve(self, right: Tensor) -> Tensor:
        first = self._factors.solve(right.permute(1, 2, 0))
        return (first + self._factors.solve(self._mass @ first @ self._blend.T)).permute(2, 0, 1)


class Coupled:
    """Each stage has its own M and J, as a front that passes within a step needs."""

    exact = True

    def __init__(self, slope: BlockMatrix, mass: Tensor, span: float) -> None:
        table, mass = radau(len(slope.own)).slopes / span, mass.expand_as(slope.own)
        own = table[:, None, :, None] * mass.permute(1, 2, 0, 3)[:, None]  # [P, s, n, s, n]
        shared = own.new_zeros(*slope.pairs.shape, *own.shape[1:])
        for stage in range(len(table)):
            own[:, stage, :, stage] += slope.own[stage]
            shared[:, :, stage, :, stage] = slope.shared[stage]
        blocks = (each.flatten(-2).flatten(-3, -2) for each in (own, shared))
        self._factors = SparseLU(BlockMatrix(slope.pairs, *blocks))
        self.size = self._factors.size

    def solve(self, right: Tensor) -> Tensor:
        found = self._factors.solve(right.transpose(0, 1).flatten(1))
        return found.unflatten(1, (len(right), -1)).transpose(0, 1)
