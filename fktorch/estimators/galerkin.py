"""Fit a piecewise model at its steady TD fixed point."""

import torch
from torch import Tensor

from fktorch.estimators.fixed_point import rms, settle
from fktorch.estimators.multifrontal import LU, Cholesky
from fktorch.estimators.normalised import Balance, solve_normalised
from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm


@torch.no_grad()
def fit_at_fixed_point(form: WeakForm) -> Balance | None:
    """Give the form's model its coefficients, starting from those it has.

    With `normalize`, it returns how well the sources balance.
    """
    model, blank, balance = form.model, form.blank(), None
    if form.body.scaled.statement.normalize:
        found, rounding, balance = solve_normalised(form)
        steep = form.energy(blank._replace(coefficients=found))[1]
        rounding = max(rounding, balance.share * steep**0.5)
    else:
        found, rounding = _steady(form, model.coefficients.clone(), float(model.allowed))
    record_fit(form, blank._replace(coefficients=found), rounding)
    if balance:
        model.leak[2] += abs(balance.surplus)
    return balance


@torch.no_grad()
def record_fit(form: WeakForm, at: Iterate, rounding: float) -> None:
    """Give the form's model these coefficients, their flows, and the errors that any fit shares."""
    model, (energy, variance) = form.model, form.energy(at)
    model.coefficients.copy_(at.coefficients)
    model.history.strengths, model.history.flows = at.strengths[None], form.flows(at)[None]
    model.misfit.fill_(form.misfit(at))
    # A u that is constant in each of several bodies has an energy of rounding alone.
    least = 1e-9 * variance * form.slowest_rate() * float(form.weight.sum())
    share = min(1.0, float(form.leaks(at).sum()) / ((energy + least) or 1.0))
    leak = max(share * variance**0.5, rounding)
    model.leak.copy_(form.weight.new_tensor([share, leak, form.imbalance(at)]))


@torch.no_grad()
def first_guess(form: WeakForm) -> Tensor:
    """[P, n] an even u. With no wall held, it is one at which the body loses what it gains."""
    blank, trace, parts = form.blank(), form.volume.trace, form.body.scaled.statement.boundary.parts
    # In the plane and in space, u is infinite at a source, and no even value is near.
    flat = len(blank.strengths) > 0 and form.model.frame.dim == 1
    start = -form.projected(trace.singular(blank.strengths).value) if flat else blank.coefficients
    level, one = form.volume.medium.level, torch.zeros_like(start)
    one[:, 0] = 1
    if any(part.radiates for part in parts) and not any(part.absorbing for part in parts):
        for step in (0, *(10 ** (power / 8) for power in range(-24, 64))):
            guess = start + (level + step) * one
            if form.residual(blank._replace(coefficients=guess))[:, 0].sum() > 0:
                return guess
    return start + level * one


def _steady(form: WeakForm, start: Tensor, allowed: float) -> tuple[Tensor, float]:
    """The coefficients, and about how far rounding leaves them off."""
    blank = form.blank()

    def residual(x: Tensor) -> Tensor:
        return form.residual(blank._replace(coefficients=x))

    def factorise(x: Tensor) -> Cholesky:
        return form.factors(blank._replace(coefficients=x))

    form.check_anchors(blank._replace(coefficients=start))
    if form.linear:
        found = start - (factors := factorise(start)).solve(residual(start))
    else:
        found, factors = settle(residual, factorise, start, allowed / 30)
        if "u" in form.volume.medium.reads("source") and form.symmetric:
            del factors
            form.model.unstable.fill_(isinstance(factors := factorise(found), LU))
    # The matrix's rounding lets a good conductor lose heat, which the terms themselves do not.
    before = size = torch.inf
    for _ in range(8):
        step = factors.solve(form.exact_residual(blank._replace(coefficients=found)))
        if not (size := rms(step)) < before / 2:
            break
        found, before = found - step, size
        if size < allowed / 300:
            return found, 0.0
    return found, size
