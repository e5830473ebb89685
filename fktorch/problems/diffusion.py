"""The diffusion matrix A, and its square root."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Composite, Derived, Field
from fktorch.problems.parameters import Variables
from fktorch.shapes import reads_all_rows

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

    def columns(self, dim: int) -> Tensor:
        """[N or 1, d, d] whose rows are the displacements of each unit of noise."""
        root = self.deviation.new_ones(dim).diag() if self.mixing is None else self.mixing
        return (self.deviation[:, :, None] * root).mT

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

    def __init__(self, given: Any, correlation: Any, dim: int, variables: Variables) -> None:
        shapes, own = [(), (dim,), (dim, dim)], isinstance(given, Composite)
        self.field: Field = given if own else Field("diffusion", given, dim, variables, shapes)
        self._mixing, self._signed = None, isinstance(given, Signed)
        #: The correlation [d, d] or, if that depends on a ranged parameter, its field.
        self.correlation: Tensor | None = None
        self.varying_correlation: Field | None = None
        if correlation is not None:
            field = read_correlation(correlation, dim, variables)
            if field.constant is None:
                self.varying_correlation = field
            else:
                self.correlation = correlation_matrix(field.constant[None], dim)[0]
                self._mixing = _root(self.correlation[None], "correlation")[0]
        self.constant: Volatility | None = None
        if self.field.constant is not None and self.varying_correlation is None:
            self.constant = _simplest(_volatility(self.field.constant[None], self._mixing))

    def __call__(self, x: Tensor, t: Tensor | None, **controls: Tensor) -> Volatility:
        """The square root at `x` [N, d], in float64."""
        if self.constant is None:
            mixing = self._mixing
            if self.varying_correlation is not None:
                values = self.varying_correlation(x, check=True, t=t, **controls)
                mixing = _root(correlation_matrix(values, self.field.dim), "correlation")
            return _volatility(self.field(x, check=True, t=t, **controls), mixing, x, self._signed)
        deviation, mixing = self.constant
        return Volatility(deviation.to(x), None if mixing is None else mixing.to(x))

    def matrix(self, x: Tensor, t: Tensor | None, **known: Tensor) -> Tensor:
        """[N, d, d] A itself, if it has a correlation."""
        own = self.field(x, check=False, t=t, **known).reshape(len(x), -1)
        deviation = own.abs().sqrt() * (own.sign() if self._signed else 1)
        correlation = self.correlation
        if correlation is None:
            assert self.varying_correlation is not None
            values = self.varying_correlation(x, check=False, t=t, **known)
            correlation = correlation_matrix(values, self.field.dim)
        return deviation[:, :, None] * correlation.to(x) * deviation[:, None]

    def map(self, change: Callable[[Field], Field]) -> "Diffusion":
        twin = copy.copy(self)
        twin.field = change(self.field)
        return twin

    def described_correlation(self) -> Any:
        if self.varying_correlation is not None:
            return self.varying_correlation.describe()
        return None if self.correlation is None else self.correlation.tolist()


def _volatility(
    values: Tensor, mixing: Tensor | None, x: Tensor | None = None, signed: bool = False
) -> Volatility:
    if values.ndim == 3 and mixing is not None:
        raise InputError("correlation goes with a scalar or diagonal diffusion, not a matrix")
    diagonal = (
        values.diagonal(dim1=1, dim2=2) if values.ndim == 3 else values.reshape(len(values), -1)
    )
    if signed and mixing is not None and (diagonal < 0).any():
        sign = 1 - 2 * (diagonal < 0)
        return Volatility(diagonal.abs().sqrt(), sign[..., None] * mixing.to(values))
    lowest = diagonal.amin(1)
    if reads_all_rows():
        diagonal = diagonal.where(diagonal < -_ROUNDING * diagonal.max(), diagonal.clamp_min(0))
    elif (lowest < 0).any():
        # A diffusion that vanishes on a wall may dip below zero there by rounding.
        if lowest.min() < -_ROUNDING * diagonal.max():
            raise _indefinite("diffusion", lowest, x)
        diagonal = diagonal.clamp_min(0)
    deviation = diagonal.sqrt()
    if values.ndim < 3:
        return Volatility(deviation, None if mixing is None else mixing.to(values))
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


def read_correlation(given: Any, dim: int, variables: Variables) -> Field:
    field = Field("correlation", given, dim, variables, [(), (dim, dim)])
    if field.reads & {"X", "t"}:
        raise InputError("correlation must be constant; give a full diffusion matrix instead")
    return field


def correlation_matrix(values: Tensor, dim: int) -> Tensor:
    """[N, d, d] from numbers [N] or matrices."""
    if values.ndim == 1:
        return values[:, None, None].where(values.new_ones(dim).diag() == 0, 1)
    if (values.diagonal(dim1=1, dim2=2) - 1).abs().max() > _ROUNDING:
        raise InputError("correlation must have ones on its diagonal")
    return values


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
