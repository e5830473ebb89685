"""Solve equations that leave a constant or a factor free, with the integral of u given."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.fixed_point import rms
from fktorch.estimators.weak_form import WeakForm
from fktorch.problems.normalize import is_homogeneous, not_free, unbalanced

#: Sources that are off by less than this share are taken to be rounded, and are evened out.
_ROUNDED = 2e-4
#: The absorption that makes the matrix regular, as a share of the slowest rate of diffusion.
_SHIFT = 1e-8


class Balance(NamedTuple):
    """What sources give beyond what is lost, and how much that is of all that is given and lost."""

    surplus: float
    share: float
    volume: float


def solve_normalised(form: WeakForm) -> tuple[Tensor, float, Balance]:
    """The coefficients, about how far rounding leaves them off, and the balance.

    An even forcing is one more unknown, and takes up the surplus. Both come from the bordered
    system, by block elimination with iterative refinement (Govaerts and Pryce, 1990).
    """
    blank, statement = form.blank(), form.body.scaled.statement
    assert statement.normalize is not None
    form.check_anchors(blank)
    (kind, wanted), trace = statement.normalize, form.volume.trace
    even, volume = trace.tested(form.weight), float(form.weight.sum())
    wanted *= volume if kind == "mean" else 1
    if len(blank.strengths):
        wanted -= float((trace.singular(blank.strengths).value * form.weight).sum())
    factors = form.factors(blank, _SHIFT * form.slowest_rate() * form.mass())
    free = factors.solve(even)
    found, forcing, size = blank.coefficients, 0.0, torch.inf
    for turn in range(12):
        step = -factors.solve(
            form.exact_residual(blank._replace(coefficients=found)) + forcing * even
        )
        more = float((even * (found + step)).sum() - wanted) / float((even * free).sum())
        step -= more * free
        before, size = size, rms(step)
        if turn > 2 and not size < before / 2:
            break
        found, forcing = found + step, forcing + more
    turnover = form.turnover(blank._replace(coefficients=found))
    surplus = forcing * volume
    return found, size, Balance(surplus, abs(surplus) / (turnover or torch.inf), volume)


def is_unbalanced(form: WeakForm, balance: Balance) -> bool:
    """Whether the surplus is more than rounding and flat facets explain."""
    return balance.share > _ROUNDED + 10 * form.body.blur + 3 * form.body.area_error


def check_balance(form: WeakForm, balances: list[Balance]) -> None:
    """Refuse a surplus on which the last three fits, of two rounds, agree."""
    last, statement = balances[-1], form.body.scaled.statement
    if len(balances) < 3 or not is_unbalanced(form, last):
        return
    if all(abs(other.surplus / last.surplus - 1) < 0.02 for other in balances[-3:]):
        assert statement.normalize is not None
        kind, value = statement.normalize
        if is_homogeneous(statement):
            raise not_free(-last.surplus / (value * last.volume ** (kind == "mean")))
        raise unbalanced(last.surplus, last.volume)
