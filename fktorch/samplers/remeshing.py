"""The next slab's polytopes and degree, from the errors of the last."""

import math

from torch import Tensor

from fktorch.geometry.partition import Partition
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import halved

#: New polytopes are to have this share of the allowed squared error, so that they last a while.
_AIM = 0.1
#: By dimension: the highest degree, and the ratio of the highest terms to those below, under which
#: a further degree pays. One less does above `_SLOW`.
_MOST_DEGREES, _QUICK, _SLOW = (8, 7, 4), (0.35, 0.3, 0.18), 0.55
_LEAST_DEGREE = 2


def next_degree(degree: int, dim: int, terms: Tensor) -> tuple[int, float]:
    """From the squares [2, P] of the highest terms and those below; and the factor on the errors.

    Terms that fall quickly are those of a smooth u (Mavriplis, 1994).
    """
    telling = terms[0] > 0.03 * terms[0].mean()
    if not telling.any():
        return degree, 1.0
    decay = float((terms[0] / terms[1].clamp_min(1e-300))[telling].log().mean().exp())
    if decay < _QUICK[dim - 1] ** 2 and degree < _MOST_DEGREES[dim - 1]:
        more = min(1 + (decay < _QUICK[dim - 1] ** 4), _MOST_DEGREES[dim - 1] - degree)
        return degree + more, max(decay, 0.03) ** more
    if decay > _SLOW**2 and degree > _LEAST_DEGREE:
        return degree - 1, max(1.0, 1 / decay)
    return degree, 1.0


def remeshed(
    cells: Dissection, errors: Tensor, slopes: Tensor, degree: int, most: int, kept: int | None
) -> Partition:
    """Cut those whose error is large, and join those that were cut in vain.

    Args:
        errors: [P] squared, as shares of all that is allowed.
        slopes: [P, d, d] the mean of ∇e·∇eᵀ for each one's error e.
        most: The most polytopes that are added.
        kept: So many of the tree's first nodes stay. With None, nothing is joined.
    """
    excess = errors.nan_to_num(math.inf).clamp(1e-300, 1e100) * len(cells) / _AIM
    # A smooth u would gain twice as many powers by each halving, but a front gains fewer.
    halvings = cells.dim * excess.log() / math.log(2 ** (degree + 1))
    if errors.sum() < 3 * _AIM:
        halvings = 0 * halvings
    turns = halvings.ceil().clamp(0, cells.dim + 1)
    while (2**turns - 1).sum() > most:
        halvings = halvings - max(0.2, 0.1 * float(halvings.max()))
        turns = halvings.ceil().clamp(0, cells.dim + 1)
    made, parents = halved(cells, turns.long(), slopes)
    if kept is None:
        return made.partition
    # Joining two multiplies their squared error by up to this.
    return made.partition.pruned(excess[parents], 4.0 ** (degree + 1), kept)
