"""Fit a piecewise model at its steady TD fixed point."""

import torch
from torch import Tensor

from fktorch.estimators.attention import Attention
from fktorch.estimators.fixed_point import rms
from fktorch.estimators.multifrontal import LU
from fktorch.estimators.normalised import Balance, solve_normalised
from fktorch.estimators.polishing import polished
from fktorch.estimators.steady_states import check_resonance, is_affine, steady_state
from fktorch.estimators.terms import Iterate
from fktorch.estimators.truncation import truncation_error
from fktorch.estimators.weak_form import WeakForm


@torch.no_grad()
def fit_at_fixed_point(form: WeakForm, fresh: bool = False) -> Balance | None:
    """Give the form's model its coefficients, starting from those it has, which may be `fresh`.

    With `normalize`, it returns how well the sources balance.
    """
    model, blank, balance = form.model, form.blank(), None
    if form.body.scaled.statement.normalize:
        found, rounding, balance = solve_normalised(form)
        steep = form.energy(blank._replace(coefficients=found))[1]
        rounding = max(rounding, balance.share * steep**0.5)
    else:
        found, rounding = _steady(form, model.coefficients.clone(), float(model.allowed), fresh)
    record_fit(form, blank._replace(coefficients=found), rounding)
    if balance:
        model.leak[2] += abs(balance.surplus)
    return balance


@torch.no_grad()
def record_fit(form: WeakForm, at: Iterate, rounding: float) -> None:
    """Give the form's model these coefficients, their flows, and the errors that any fit shares."""
    model, weights = form.model, torch.ones_like(form.weight[:, 0])
    if form.body.scaled.focus is not None:
        weights = Attention(form, at.coefficients, 1.0).weights.square()
    energy, variance = form.energy(at, weights)
    model.coefficients.copy_(at.coefficients)
    model.history.strengths, model.history.flows = at.strengths[None], form.flows(at)[None]
    model.misfit.fill_(form.misfit(at))
    # A u that is constant in each of several bodies has an energy of rounding alone.
    least = 1e-9 * variance * form.slowest_rate() * float(weights @ form.weight.sum(1))
    share = min(1.0, float(form.leaks(at) @ weights) / ((energy + least) or 1.0))
    leak = max(share * variance**0.5, rounding)
    model.leak.copy_(form.weight.new_tensor([share, leak, form.imbalance(at)]))


@torch.no_grad()
def first_guess(form: WeakForm) -> Tensor:
    """[P, n] the problem's, or an even u. With no wall held, it loses what it gains at that."""
    guess = form.body.scaled.statement.guess
    if guess is not None:
        return form.projected(guess(form.volume.x).view_as(form.weight))
    blank, trace, parts = form.blank(), form.volume.trace, form.body.scaled.statement.boundary.parts
    # In the plane and in space, u is infinite at a source, and no even value is near.
    flat = len(blank.strengths) > 0 and form.model.frame.dim == 1
    start = -form.projected(trace.singular(blank.strengths).value) if flat else blank.coefficients
    level, one = form.volume.medium.level, torch.zeros_like(start)
    one[:, 0] = 1
    if any(part.radiates for part in parts) and not any(part.absorbing for part in parts):
        for step in (0, *(10 ** (power / 8) for power in range(-24, 64))):
            even = start + (level + step) * one
            if form.residual(blank._replace(coefficients=even))[:, 0].sum() > 0:
                return even
    return start + level * one


def _steady(form: WeakForm, start: Tensor, allowed: float, fresh: bool) -> tuple[Tensor, float]:
    """The coefficients, and about how far off any fit on these polytopes would be alike."""
    blank = form.blank()
    at = blank._replace(coefficients=start)
    form.check_anchors(at)
    linear = form.linear or is_affine(form)
    if linear:
        found = start - (factors := form.factors(at)).solve(form.residual(at))
    if linear and not form.linear:  # A source that saturates has the same slope on either side.
        after = blank._replace(coefficients=found)
        linear = form.sources.slope(after).allclose(form.sources.slope(at), 1e-4, 0)
        linear &= rms(factors.solve(form.residual(after))) <= 1e-3 * rms(found - start)
    if linear:
        check_resonance(form, found, factors)
        # Waves have such an equation too, but they are not stated with a source.
        heats = "u" in form.volume.medium.reads("source") and form.symmetric
        form.model.unstable.fill_(heats and isinstance(factors, LU))
    else:
        found, factors = steady_state(form, start, allowed / 30, fresh)
    found, rounding = polished(form, found, factors, allowed / 300)
    shared = truncation_error(form, found, factors), _sinking(form, found)
    return found, max(rounding, *shared)


def _sinking(form: WeakForm, x: Tensor) -> float:
    """How far u lies within an obstacle, in the mean by the force that it takes."""
    depths = [0.0]
    for term in form.resting:
        depth = term.depth(form.blank()._replace(coefficients=x)).clamp_min(0)
        force = depth * term.springs
        if form.body.scaled.focus is not None:
            weights = Attention(form, x, 1.0).weights[term.trace.cell, None]
            depth, force = depth * weights, force * weights
        depths.append(float((depth * force).sum() / force.sum().clamp_min(1e-300)))
    return max(depths)
