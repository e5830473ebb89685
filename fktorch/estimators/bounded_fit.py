"""Nonlinear least squares in a few unknowns, each within [−1, 1], from several starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_STARTS, _ROUNDS, _STEP = 5, 60, 1e-5
#: Each round tries these dampings side by side, as shares of the largest curvature.
_DAMPINGS = (1e-14, 1e-9, 1e-6, 1e-4, 1e-2, 0.3, 10.0)


class Minima(NamedTuple):
    """Where S starts ended, the best first."""

    places: Tensor  # [S, P]
    squares: Tensor  # [S]
    jacobian: Tensor  # [N, P] at the best


def minimise(residuals: Callable[[Tensor], Tensor], unknowns: int, rows: int) -> Minima:
    """By Levenberg and Marquardt's steps. `residuals` maps [K, P] to [K, N], for N `rows`."""
    count = max(16, min(64 * unknowns, 2**16 // rows))
    tries = 2 * SobolEngine(unknowns).draw(count, dtype=torch.float64) - 1
    z = _spread_out(tries[residuals(tries).square().sum(1).argsort()])
    squares, going = residuals(z).square().sum(1), torch.arange(len(z), device="cpu")
    for _ in range(_ROUNDS):
        tries = _steps(z[going], *_linearised(residuals, z[going]))
        found, best = residuals(tries.flatten(0, 1)).square().sum(1).view(len(going), -1).min(1)
        gains, before = found < squares[going], squares[going]
        z[going[gains]], squares[going[gains]] = tries[gains, best[gains]], found[gains]
        if not len(going := going[found < before * (1 - 1e-7)]):
            break
    order = squares.argsort(stable=True)
    return Minima(z[order], squares[order], _linearised(residuals, z[order[:1]])[1][0])


def _spread_out(ranked: Tensor) -> Tensor:
    """The best few of these places [K, P] that are not each other's neighbours."""
    chosen: list[Tensor] = []
    while len(ranked) and len(chosen) < _STARTS:
        chosen.append(ranked[0])
        ranked = ranked[(ranked - ranked[0]).abs().amax(1) > 0.4]
    return torch.stack(chosen)


def _linearised(residuals: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """The residuals [S, N] and their Jacobians [S, N, P], by differences within the bounds."""
    count, steps = z.shape[1], z.new_full(z.shape[1:], _STEP).diag()
    above, below = ((z[:, None] + sign * steps).clamp(-1, 1) for sign in (1, -1))
    table = residuals(torch.cat([z[:, None], above, below], 1).flatten(0, 1))
    own, up, down = table.view(len(z), 2 * count + 1, -1).split([1, count, count], 1)
    return own[:, 0], ((up - down) / (above - below).sum(2, keepdim=True)).mT


def _steps(z: Tensor, residual: Tensor, jacobian: Tensor) -> Tensor:
    """[S, dampings, P] places to try. An unknown that is pressed against its bound stays there."""
    slope = (jacobian.mT @ residual[..., None])[..., 0]
    free = (z.abs() < 1) | (slope * z > 0)
    jacobian, slope = jacobian * free[:, None], slope * free
    curvature, ways = torch.linalg.eigh(jacobian.mT @ jacobian)
    damping = z.new_tensor(_DAMPINGS)[:, None] * curvature[:, None, -1:] + 1e-300
    steps = (slope[:, None] @ ways) / (curvature[:, None].clamp_min(0) + damping) @ ways.mT
    return (z[:, None] - steps * free[:, None]).clamp(-1, 1)
