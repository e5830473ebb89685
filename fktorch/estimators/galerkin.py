"""Fit a piecewise model at its TD fixed point, steady or in time."""

import torch
from torch import Tensor

from fktorch.estimators.energy import Iterate
from fktorch.estimators.evolution import Evolution
from fktorch.estimators.fixed_point import rms, settle
from fktorch.estimators.multifrontal import LU, Cholesky
from fktorch.estimators.normalised import Balance, solve_normalised
from fktorch.estimators.weak_form import WeakForm


@torch.no_grad()
def fit_at_fixed_point(form: WeakForm) -> Balance | None:
    """Give the form's model its coefficients and history. A steady fit starts from those it has.

    With `normalize`, it returns how well the sources balance.
    """
    model, blank, allowed, rounding = form.model, form.blank(), float(form.model.allowed), 0.0
    balance = None
    if form.body.scaled.statement.normalize:
        found, rounding, balance = solve_normalised(form)
        nodes = [blank._replace(coefficients=found)]
        rounding = max(rounding, balance.share * form.energy(nodes[0])[1] ** 0.5)
    elif blank.time is None:
        found, rounding = _steady(form, model.coefficients.clone(), allowed)
        nodes = [blank._replace(coefficients=found)]
    else:
        knots, nodes = Evolution(form, allowed).run()
        table = torch.stack([node.coefficients for node in nodes])
        change = float((table[:, :, 0] - table[-1, :, 0]).abs().max())
        model.history.record(knots, table, min(1e-4, 1e-3 * allowed / (change or 1.0)))
    record_fit(form, nodes, rounding)
    if balance:
        model.leak[2] += abs(balance.surplus)
    return balance


@torch.no_grad()
def record_fit(form: WeakForm, nodes: list[Iterate], rounding: float) -> None:
    """Give the form's model the last of these `nodes` in time, with their flows and doubts."""
    model = form.model
    model.coefficients.copy_(nodes[-1].coefficients)
    model.history.strengths = torch.stack([node.strengths for node in nodes])
    model.history.flows = torch.stack([form.flows(node) for node in nodes])
    model.misfit.fill_(form.misfit(nodes[-1]))
    _note_doubts(form, nodes[:: -(len(nodes) // 6 + 1)][:6], rounding)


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


def _note_doubts(form: WeakForm, nodes: list[Iterate], rounding: float) -> None:
    """Tell the model of the errors that a second fit would share."""
    energy, variance = map(sum, zip(*map(form.energy, nodes), strict=True))
    # A u that is constant in each of several bodies has an energy of rounding alone.
    least = 1e-9 * variance * form.slowest_rate() * float(form.weight.sum())
    share = min(
        1.0, sum(float(form.leaks(node).sum()) for node in nodes) / ((energy + least) or 1.0)
    )
    leak = max(share * (variance / len(nodes)) ** 0.5, rounding)
    form.model.leak.copy_(form.weight.new_tensor([share, leak, max(map(form.imbalance, nodes))]))
