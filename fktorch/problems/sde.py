"""From a stochastic differential equation to the terms of its Feynman-Kac equation."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from fktorch.errors import InputError
from fktorch.problems.fields import Field


def sde_terms(
    dim: int, volatility: Any, discount: Any, running: Any, payoff: Any, horizon: float | None
) -> dict[str, Any]:
    """`Problem` arguments for ½σσᵀ:∇²u + μ·∇u − r·u − ∂u/∂t = −running."""
    if (payoff is None) != (horizon is None):
        raise InputError("payoff and horizon go together: give both or neither")
    timed = () if horizon is None else ("t",)
    sigma = Field("volatility", volatility, dim, timed, [(), (dim,), (dim, dim)])
    return {
        "diffusion": _derived(sigma, lambda s: (s @ s.mT if s.ndim == 3 else s * s) / 2),
        "forcing": _derived(Field("running", running, dim, timed), lambda pay: -pay),
        "absorption": discount,
        "time": None if horizon is None else {"horizon": horizon, "initial": payoff},
    }


def _derived(field: Field, change: Callable[[Tensor], Tensor]) -> Any:
    """`change` of a field, still a constant if the field is one."""
    if field.constant is not None:
        return change(field.constant[None])[0]
    if "t" in field.reads:
        return lambda x, t: change(field(x, t=t))
    return lambda x: change(field(x))
