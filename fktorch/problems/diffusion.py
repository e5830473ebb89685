"""The diffusion matrix A, and its square root."""

import copy
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Composite, Derived, Field

_ROUNDING = 1e-7


class Volatility(NamedTuple):
    """A square root of A, as diag(deviation) @ mixing. Axes of length 1 broadcast."""

    deviation: Tensor  # [N, d], with either axis possibly 1
    mixing: Tensor | None = None  # [d, d] or [N, d, d], with rows of length 1

    @property
    def isotropic(self) -> bool:
        return self.mixing is None and self.deviation.shape[1] == 1

    @property
    def singular(self) -> bool:
        """For a constant diffusion: whether there is a direction in which nothing spreads."""
        flat = self.mixing is not None and self.mixing.det().abs() < 1e-6
        return bool(flat or not self.deviation.all())

    def apply(self, noise: Tensor) -> Tensor:
        """Turn standard normals [N, d] into displacements [N, d]."""
        if self.mixing is not None:
            shared = self.mixing.ndim == 2
            noise = noise @ self.mixing.T if shared else (self.mixing @ noise[..., None])[..., 0]
        return noise * self.deviation

    def along(self, normal: Tensor) -> Tensor:
        """[N] variance nᵀAn along unit vectors [N, d]."""
        return self._pull(normal).square().sum(1)

    def conormal(self, normal: Tensor) -> Tensor:
        """[N, d] An / nᵀAn: how a displacement is expected to go with its part along `normal`."""
        vector = self._pull(normal)
        return self.apply(vector) / vector.square().sum(1, keepdim=True).clamp_min(1e-30)

    def double(self) -> "Volatility":
        return Volatility(
            self.deviation.double(), None if self.mixing is None else self.mixing.double()
        )

    def take(self, rows: Tensor) -> "Volatility":
        """The same at some of the points."""
        deviation, mixing = self
        return Volatility(
            deviation if len(deviation) == 1 else deviation[rows],
            mixing if mixing is None or mixing.ndim == 2 else mixing[rows],
        )

    def _pull(self, vector: Tensor) -> Tensor:
        """The transpose of `apply`."""
        vector = vector * self.deviation
        return vector if self.mixing is None else (vector[:, None] @ self.mixing)[:, 0]


class Signed(Derived):
    """A callable diagonal of A whose entries carry the signs of their square roots."""


class Diffusion:
    """A as a scalar, a diagonal (with an optional correlation) or a full matrix."""

    def __init__(self, given: Any, correlation: Any, dim: int, variables: Collection[str]) -> None:
        shapes, own = [(), (dim,), (dim, dim)], isinstance(given, Composite)
        self.field: Field = given if own else Field("diffusion", given, dim, variables, shapes)
        self.correlation = None if correlation is None else correlation_matrix(correlation, dim)
        self._mixing, self._signed = None, isinstance(given, Signed)
        if self.correlation is not None:
            self._mixing = _root(self.correlation[None], "correlation")[0]
        self.constant: Volatility | None = None
        if self.field.constant is not None:
            self.constant = _simplest(self._volatility(self.field.constant[None], None))

    def __call__(self, x: Tensor, t: Tensor | None) -> Volatility:
        """The square root at `x` [N, d], in float64."""
        if self.constant is None:
            return self._volatility(self.field(x, t=t), x)
        deviation, mixing = self.constant
        return Volatility(deviation.to(x), None if mixing is None else mixing.to(x))

    def map(self, change: Callable[[Field], Field]) -> "Diffusion":
        twin = copy.copy(self)
        twin.field = change(self.field)
        return twin

    def _volatility(self, values: Tensor, x: Tensor | None) -> Volatility:
        if values.ndim == 3 and self._mixing is not None:
            raise InputError("correlation goes with a scalar or diagonal diffusion, not a matrix")
        diagonal = (
            values.diagonal(dim1=1, dim2=2) if values.ndim == 3 else values.reshape(len(values), -1)
        )
        if self._signed and self._mixing is not None and (diagonal < 0).any():
            sign = 1 - 2 * (diagonal < 0)
            return Volatility(diagonal.abs().sqrt(), sign[..., None] * self._mixing.to(values))
        lowest = diagonal.amin(1)
        if (lowest < 0).any():
            # A diffusion that vanishes on a wall may dip below zero there by rounding.
            if lowest.min() < -_ROUNDING * diagonal.max():
                raise _indefinite("diffusion", lowest, x)
            diagonal = diagonal.clamp_min(0)
        deviation = diagonal.sqrt()
        if values.ndim < 3:
            return Volatility(deviation, None if self._mixing is None else self._mixing.to(values))
        # An axis with no diffusion can share none, which the correlation below would not show.
        excess = (values.abs() - 2 * deviation[:, :, None] * deviation[:, None]).flatten(1).amax(1)
        if (excess > _ROUNDING * diagonal.amax(1)).any():
            raise _indefinite("diffusion", -excess, x)
        # Factor the correlation, not A, so that axes in very different units keep their digits.
        divisor = torch.where(deviation > 0, deviation, 1.0)
        scaled = values / (divisor[:, :, None] * divisor[:, None, :])
        scaled.diagonal(dim1=1, dim2=2).fill_(1)
        return Volatility(deviation, _root(scaled, "diffusion", x))


def _simplest(volatility: Volatility) -> Volatility:
    """Drop what a constant diffusion does not need, so that a·I is known to be isotropic."""
    deviation, mixing = volatility
    if mixing is not None:
        mixing = mixing.reshape(mixing.shape[-2:])
        if torch.equal(mixing, mixing.diagonal().diag()):
            mixing = None
    return Volatility(
        deviation[:, :1] if (deviation == deviation[0, 0]).all() else deviation, mixing
    )


def correlation_matrix(given: Any, dim: int) -> Tensor:
    """[d, d] from a number or a matrix."""
    matrix = Field("correlation", given, dim, (), [(), (dim, dim)]).constant
    if matrix is None:
        raise InputError("correlation must be constant; give a full diffusion matrix instead")
    if matrix.ndim == 0:
        return matrix.expand(dim, dim).clone().fill_diagonal_(1)
    if (matrix.diagonal() - 1).abs().max() > _ROUNDING:
        raise InputError("correlation must have ones on its diagonal")
    return matrix


def _root(matrix: Tensor, name: str, x: Tensor | None = None) -> Tensor:
    """L with L @ Lᵀ = `matrix` [N, d, d], which may be singular."""
    if (matrix - matrix.mT).abs().max() > _ROUNDING:
        raise InputError(f"{name} must be a symmetric matrix")
    root, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return root
    values, vectors = torch.linalg.eigh(matrix)
    if values.min() < -_ROUNDING * matrix.shape[1]:
        raise _indefinite(name, values[:, 0], x)
    return vectors * values.clamp_min(0).sqrt()[:, None]


def _indefinite(name: str, lowest: Tensor, x: Tensor | None) -> InputError:
    where = "" if x is None else f" at {format_point(x[lowest.argmin()])}"
    return InputError(f"{name} is not positive semi-definite{where}, so the problem is ill-posed")
