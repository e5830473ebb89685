"""Fit a piecewise model at its TD fixed point, steady or in time."""

import torch
from torch import Tensor

from fktorch.estimators.evolution import Evolution
from fktorch.estimators.fixed_point import settle
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.weak_form import WeakForm


@torch.no_grad()
def fit_at_fixed_point(form: WeakForm) -> None:
    """Give the form's model its coefficients and history. A steady fit starts from those it has."""
    model, blank = form.model, form.blank()
    start, allowed = model.coefficients.clone(), float(model.allowed)
    if blank.time is None:

        def residual(x: Tensor) -> Tensor:
            return form.residual(blank._replace(coefficients=x))

        def factorise(x: Tensor) -> Cholesky:
            return form.factors(blank._replace(coefficients=x))

        if form.linear:
            found = start - (factors := factorise(start)).solve(residual(start))
            found -= factors.solve(residual(found))
        else:
            found, _ = settle(residual, factorise, start, allowed / 30)
        nodes = [blank._replace(coefficients=found)]
    else:
        knots, nodes = Evolution(form, allowed).run()
        table = torch.stack([node.coefficients for node in nodes])
        change = float((table[:, :, 0] - table[-1, :, 0]).abs().max())
        model.history.record(knots, table, min(1e-4, 1e-3 * allowed / (change or 1.0)))
    model.coefficients.copy_(nodes[-1].coefficients)
    model.history.strengths = torch.stack([node.strengths for node in nodes])
    some = nodes[:: -(len(nodes) // 6 + 1)][:6]
    energy, variance = map(sum, zip(*map(form.energy, some), strict=True))
    share = min(1.0, sum(float(form.leaks(node).sum()) for node in some) / (energy or 1.0))
    model.leak.copy_(start.new_tensor([share, share * (variance / len(some)) ** 0.5]))
    model.misfit.fill_(form.misfit(nodes[-1]))
    model.history.flows = torch.stack([form.flows(node) for node in nodes])
