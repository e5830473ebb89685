"""Preconditioned conjugate gradients for least squares (CGLS).

Cholesky's factors of the normal equations lose half the digits. So they only precondition an
iteration on the rows themselves, which wins those back in a few rounds.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: A number for each row of a matrix A, in groups of any shapes.
Rows = Sequence[Tensor]


def cgls(
    times: Callable[[Tensor], Rows],
    gradients: Callable[[Rows], tuple[Tensor, Tensor]],
    right: Rows,
    zero: Tensor,
    rounds: int,
    goes_on: Callable[[int, float, Tensor, Rows], bool],
    line_search: bool = False,
) -> Tensor:
    """The x, shaped like `zero`, that minimises ‖Ax − right‖, where `times` gives Ax.

    Args:
        gradients: Gives Aᵀr for a residual r, plain and preconditioned.
        goes_on: Is asked before each round, with its number, the product of those two, x and r.
        line_search: Whether a step's length is measured on the residual, whose groups must then be
            vectors. But for rounding, that is the length which the recurrence gives.
    """
    x, residual, way, before = zero, right, zero, 1.0
    for turn in range(rounds):
        gradient, guess = gradients(residual)
        gain = float((guess * gradient).sum())
        if not goes_on(turn, gain, x, residual):
            break
        way, before = guess + gain / before * way, gain
        image = times(way)
        length = (
            _dot(residual, image) / _dot(image, image) if line_search else gain / squares(image)
        )
        x = x + length * way
        residual = [own - length * moved for own, moved in zip(residual, image, strict=True)]
    return x


def squares(rows: Rows) -> float:
    return sum(float(own.square().sum()) for own in rows)


def _dot(left: Rows, right: Rows) -> Tensor:
    return torch.stack(list(map(torch.dot, left, right))).sum()
