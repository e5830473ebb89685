"""From a stochastic differential equation to the terms of its Feynman-Kac equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.problems.diffusion import Signed, correlation_matrix, read_correlation
from fktorch.problems.fields import Derived, Field
from fktorch.problems.parameters import Variables


def sde_terms(
    dim: int,
    volatility: Any,
    correlation: Any,
    discount: Any,
    running: Any,
    payoff: Any,
    horizon: float | None,
    variables: Variables,
) -> dict[str, Any]:
    """`Problem` arguments for ½σρσᵀ:∇²u + μ·∇u − r·u − ∂u/∂t = −running."""
    if (payoff is None) != (horizon is None):
        raise InputError("payoff and horizon go together: give both or neither")
    sigma = Field("volatility", volatility, dim, variables, [(), (dim,), (dim, None)])
    diffusion = _derived(sigma, _half_square)
    # A negative volatility turns its correlations round, which its square no longer shows.
    if correlation is not None:
        if sigma.constant is not None and sigma.constant.ndim == 2:
            raise InputError("a volatility matrix holds its correlations; leave out `correlation`")
        constant = read_correlation(correlation, dim, variables).constant
        if sigma.constant is None or constant is None:
            diffusion = Signed(_changed, sigma, _signed_half_square)
        elif sigma.constant.ndim == 1:
            sign = 1 - 2 * (sigma.constant < 0)
            correlation = correlation_matrix(constant[None], dim)[0] * sign * sign[:, None]
    return {
        "diffusion": diffusion,
        "correlation": correlation,
        "forcing": _derived(Field("running", running, dim, variables), torch.neg),
        "absorption": discount,
        "time": None if horizon is None else {"horizon": horizon, "initial": payoff},
    }


def _half_square(sigma: Tensor) -> Tensor:
    return (sigma @ sigma.mT if sigma.ndim == 3 else sigma * sigma) / 2


def _signed_half_square(sigma: Tensor) -> Tensor:
    return sigma * sigma.abs() / 2


def _derived(field: Field, change: Callable[[Tensor], Tensor]) -> Any:
    """`change` of a field, still a constant if the field is one."""
    if field.constant is not None:
        return change(field.constant[None])[0]
    return Derived(_changed, field, change)


def _changed(
    field: Field,
    change: Callable[[Tensor], Tensor],
    x: Tensor,
    t: Tensor | None = None,
    **free: Tensor,
) -> Tensor:
    return change(field(x, check=not free, t=t, **free))
