"""Which solution of a steady problem is found: the one in which its evolution comes to rest."""

import torch
from torch import Tensor

from fktorch.errors import InputError, NoSolutionError
from fktorch.estimators.fixed_point import Unsettled, rms, settle
from fktorch.estimators.multifrontal import LU, Cholesky
from fktorch.estimators.weak_form import WeakForm
from fktorch.problems.scales import growth_rate, value_scale
from fktorch.randomness import make_generator, normal

#: The most steps in pseudo-time, and by how many times u may outgrow its data in them.
_MOST_STEPS, _RUNAWAY = 250, 1e9
#: The share of a step by which its linearisation may miss: at most, and for a longer one next.
_BENT, _STRAIGHT = 0.5, 0.15
#: The most times that the contact with an obstacle is found anew.
_MOST_CONTACTS = 30
#: An eigenvalue below this share of the absorption is 0.
_RESONANT = 1e-7


class RunawayError(NoSolutionError):
    """The evolution comes to no rest."""


def steady_state(
    form: WeakForm, start: Tensor, enough: float, fresh: bool
) -> tuple[Tensor, Cholesky]:
    """The coefficients of a nonlinear problem, and the factors there. It notes if that is unstable.

    Args:
        fresh: Whether `start` is a first guess. If not, it is an earlier fit of the solution.
    """
    asked = form.body.scaled.statement.guess is not None
    plain = not growth_rate(form.body.scaled) and _gain(form, start) <= 0
    found = _newton(form, start, enough) if asked or plain or not fresh else None
    if found is not None:
        near = not fresh or rms(found[0] - start) <= rms(start) / 2
        if near if asked else _is_stable(form, *found):
            return _noted(form, *found)
    rest = _evolved(form, start, _MOST_STEPS if fresh else _MOST_STEPS // 5)
    settled = None if rest is None else _newton(form, rest, enough)
    # With no stable state in reach, an unstable one is still a solution.
    found = settled or found or _newton(form, start, enough)
    if found is not None:
        return _noted(form, *found)
    if rest is None and _gain(form, start) > 0:
        raise RunawayError(
            "found no solution: u runs away, as a term that grows with it outruns the losses; "
            "weaken that term, solve it with `time`, or give a `guess` near a state that you know"
        )
    return _settled(form, start, enough)  # which says why it fails


def is_affine(form: WeakForm) -> bool:
    """Whether all that depends on u seems a forcing which could have been stated as absorption."""
    statement, blank = form.body.scaled.statement, form.blank()
    if statement.conducts_nonlinearly or not form.sources.symmetric or statement.obstacle:
        return False
    level, spread = value_scale(form.body.scaled)
    even = form.projected(torch.ones_like(form.weight))
    one, *others = (
        form.sources.slope(blank._replace(coefficients=(level + step * spread) * even))
        for step in (0.37, -1.3, 29.0)
    )
    return all(other.allclose(one, 1e-4, 1e-6 * float(one.abs().median())) for other in others)


def check_resonance(form: WeakForm, x: Tensor, factors: Cholesky) -> None:
    """Refuse a linear problem with the eigenvalue 0, which inverse iteration finds at once."""
    gain = _gain(form, x)
    if gain <= 0 and not form.body.scaled.walls.feeds:
        return
    mass, mode = form.mass(), normal(make_generator(0, "resonance"), *x.shape).to(x)
    for _ in range(4):
        mode = factors.solve((mass @ mode[..., None])[..., 0] / rms(mode))
    if 1 / rms(mode) < (_RESONANT + form.body.blur) * max(gain, form.slowest_rate()):
        raise NoSolutionError(
            "the problem resonates: 0 is an eigenvalue of its operator, so it has no solution, or "
            "else many. Change the absorption, or use `eigen` for the modes"
        )


def _evolved(form: WeakForm, x: Tensor, most: int) -> Tensor | None:
    """Where implicit Euler steps lead, once they have grown into Newton's (Kelley and Keyes, 1998).

    A step longer than the time in which a change grows would lead to an unstable state, so none is.
    """
    mass, rate, blank = form.mass(), form.slowest_rate(), form.blank()
    level, spread = value_scale(form.body.scaled)
    fastest = max(rate, _gain(form, x), float(form.volume.value("absorption", blank).max()))
    size, shift, growing = abs(level) + spread, 0.0, False
    for _ in range(most):
        at = blank._replace(coefficients=x)
        factors = form.factors(at, shift * mass)
        if not _is_stable(form, x, factors):
            shift, growing = max(3 * shift, rate, 0.1 * _gain(form, x)), True
            continue
        step = -factors.solve(form.residual(at))
        if growing and rms(step) < 1e-5 * size:  # It rests where it is unstable.
            mode = factors.solve(mass[..., 0])
            x, growing = x + 1e-3 * size * mode / rms(mode), False
            continue
        try:
            after = form.residual(blank._replace(coefficients=x + step))
            more = -factors.solve(after + shift * (mass @ step[..., None])[..., 0])
        except InputError:  # A formula has no value so far out.
            more = step * torch.nan
        bend, growing = rms(more) / max(rms(step), 1e-9 * size), False
        if not bend < _BENT:
            shift = max(shift * (4 if bend < 30 else 30), rate)
        elif not shift and bend < _STRAIGHT:
            return x + step + more
        else:
            x, shift = x + step + more, shift / (4 if bend < _STRAIGHT else 1.2)
            shift *= shift > 0.05 * max(rate, 1e-4 * fastest)
        if rms(x) > _RUNAWAY * size or shift > _RUNAWAY**3 * fastest:
            break
    return None


def _settled(form: WeakForm, start: Tensor, enough: float) -> tuple[Tensor, Cholesky]:
    blank = form.blank()
    if form.resting:
        return _in_contact(form, start, enough)
    found, factors = settle(
        lambda x: form.residual(blank._replace(coefficients=x)),
        lambda x: form.factors(blank._replace(coefficients=x)),
        start,
        enough,
    )
    if _gain(form, found) <= 0:
        return found, factors
    del factors  # They are those of an earlier iterate, and stability needs the last one's.
    return found, form.factors(blank._replace(coefficients=found))


def _in_contact(form: WeakForm, x: Tensor, enough: float) -> tuple[Tensor, Cholesky]:
    """Whole Newton steps, until the springs that act are those which the last step counted on."""
    for _ in range(_MOST_CONTACTS):
        known = form.blank()._replace(coefficients=x)
        factors = form.factors(known)
        step = factors.solve(form.residual(known))
        at = known._replace(coefficients=(x := x - step))
        slip = sum(float(term.slip(known, at)[:, 0].sum()) for term in form.resting)
        force = sum(float(term.residual(at)[:, 0].abs().sum()) for term in form.resting)
        if slip <= 1e-5 * force and (
            rms(step) < enough or not form.body.scaled.statement.nonlinear
        ):
            break
    return x, factors


def _newton(form: WeakForm, start: Tensor, enough: float) -> tuple[Tensor, Cholesky] | None:
    try:
        return _settled(form, start, enough)
    except (Unsettled, InputError):
        return None


def _noted(form: WeakForm, x: Tensor, factors: Cholesky) -> tuple[Tensor, Cholesky]:
    form.model.unstable.fill_(not _is_stable(form, x, factors))
    return x, factors


def _is_stable(form: WeakForm, x: Tensor, factors: Cholesky) -> bool:
    return _gain(form, x) <= 0 or is_positive(form, factors)


def is_positive(form: WeakForm, factors: Cholesky) -> bool:
    """Whether all eigenvalues of the factored matrix are positive.

    By the maximum principle, that is so exactly if an even source has a positive response.
    """
    if form.symmetric:
        return not isinstance(factors, LU)
    mass = form.mass()
    means = (mass[:, 0] * factors.solve(mass[..., 0])).sum(1) / mass[:, 0, 0]
    return bool(means.min() > -0.05 * means.max())


def _gain(form: WeakForm, x: Tensor) -> float:
    """The fastest rate at which a change in u grows anywhere, were there no diffusion."""
    at = form.blank()._replace(coefficients=x)
    loss = form.sources.slope(at) + form.volume.value("absorption", at)
    return -float((loss / form.volume.value("capacity", at)).min())
