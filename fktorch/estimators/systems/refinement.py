"""The next polytopes and degree: more terms where the unknowns are smooth, and cuts elsewhere."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.systems.basis import CellBasis
from fktorch.problems.body import Body
from fktorch.samplers.blocks import are_boxes
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import bisected, first_cuts, halved

#: By dimension: the first degree, and the highest on boxes, on other polytopes and on one alone.
_FIRST = (8, 6, 4)
_MOST = {"boxes": (16, 14, 9), "others": (16, 10, 7), "alone": (120, 40, 16)}
#: Below this degree, balancing the moments takes all the terms, so that cuts alone gain nothing.
_LEAST = 6
#: Terms that fall by this factor with each degree are those of a smooth function.
_SMOOTH = 0.45
#: The share of the squared error in the polytopes that are cut.
_BULK = 0.9
#: A polytope with this share of it, and slow terms, is cut several times towards one point.
_SINGULAR, _FOCUS = 0.08, 2
_OUTSTANDING = 8


class Signs(NamedTuple):
    """Where a fit's error lies."""

    shares: Tensor  # [P]  of its square
    decay: Tensor  # [P]  the factor by which terms fall with each degree
    slopes: Tensor  # [P, d, d]  which say across what to cut
    peaks: Tensor  # [P, d]  where the highest terms are largest


def first_cells(body: Body, alone: bool) -> Dissection:
    whole = Dissection.whole(body)
    return whole if alone else first_cuts(whole, (2, 4, 1)[body.scaled.dim - 1], 120, True)


def first_degree(dim: int, order: int) -> int:
    """`order` is that of the equations."""
    return max(_FIRST[dim - 1], order + 3 - (dim == 3))


def signs_of(basis: CellBasis, relative: Tensor, errors: Tensor) -> Signs:
    """From coefficients [P, m, n] as shares of their unknowns, and squared `errors` [P]."""
    top, below = basis.terms(2), basis.terms(min(4, basis.degree))
    tail = relative.clone()
    tail[..., :top] = 0
    squares = tail.square().sum((1, 2)), relative[..., below:top].square().sum((1, 2))
    peaks = basis.values(tail).square().sum(2).argmax(1)
    return Signs(
        (errors / errors.sum()).nan_to_num(1 / len(errors)),
        (squares[0] / squares[1]).nan_to_num(0) ** 0.25,
        basis.slopes(tail),
        basis.inside.x[torch.arange(len(peaks), device="cpu"), peaks],
    )


def finer(
    cells: Dissection, degree: int, signs: Signs, growth: float, alone: bool
) -> tuple[Dissection, int]:
    """Polytopes and a degree. Cuts make up to `growth` times as many."""
    kind = "alone" if alone else "boxes" if are_boxes(cells).all() else "others"
    most = _MOST[kind][cells.dim - 1]
    # Too few terms cannot show how they fall.
    smooth = degree < 8 or bool(signs.decay.max() < _SMOOTH)
    if len(cells) == 1 and smooth and degree < _MOST["alone"][cells.dim - 1] - 2:
        return cells, degree + 2
    if alone:
        return cells, min(most, degree + max(2, degree // (1 + 2 * cells.dim)))
    order = signs.shares.argsort(descending=True, stable=True)
    bulk = order[: 1 + int((signs.shares[order].cumsum(0) < _BULK).sum())]
    # One that holds far more than its share is singular, however its terms fall.
    quick = (signs.decay[bulk] < _SMOOTH) & (signs.shares[bulk] * len(cells) < _OUTSTANDING)
    singular = bulk[~quick & (signs.shares[bulk] > max(_SINGULAR, 3 / len(cells)))]
    # Cutting most of the polytopes costs more than a degree does.
    widespread = len(bulk) > 0.3 * len(cells) and signs.shares[bulk][quick].sum() > 0.2
    if degree < _LEAST:
        degree += 1
    elif degree < most and (widespread or signs.shares[bulk][quick].sum() > 0.6):
        degree, bulk, growth = min(most, degree + 2 - (cells.dim == 3)), bulk[~quick], growth**0.4
    room = max(2**cells.dim, (growth - 1) * len(cells))
    turns = torch.zeros_like(order)
    turns[bulk[: int(room)]] = 1
    for turn in range(2, cells.dim + 1):
        spare = int(room - (2**turns - 1).sum()) // 2 ** (turn - 1)
        turns[bulk[: max(spare, 0)]] = turn
    cells = halved(cells, turns, signs.slopes)[0]
    if len(singular) and cells.dim < 3:
        roots = torch.zeros_like(singular)
        for _ in range(_FOCUS * cells.dim):
            cells = bisected(cells, cells.partition(signs.peaks[singular], roots).unique())
    return cells, degree


def numbers(cells: Dissection, degree: int) -> float:
    """In proportion to those in the factors of a fit."""
    return len(cells) ** (1, 1.2, 1.4)[cells.dim - 1] * math.comb(degree + cells.dim, degree) ** 2
