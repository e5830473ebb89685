"""The error of a smooth model: by walks where they can tell it, and otherwise by a second fit."""

import math
from collections.abc import Callable

import torch

from fktorch.estimators.effort import Effort
from fktorch.estimators.error import estimate_error, walks_residuals
from fktorch.estimators.levelled import level_error, levelled
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.slabs import Slabs
from fktorch.models.value import Value
from fktorch.problems.detail import describe_spot, fragility, is_unstable, poles_cover
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import has_ridges, is_smooth
from fktorch.problems.spots import Spot
from fktorch.randomness import make_generator
from fktorch.samplers.landmarks import landmarks_of
from fktorch.training.stage import Result
from fktorch.walks.defaults import FINER, for_validation
from fktorch.walks.paths import is_metastable
from fktorch.walks.stepper import Stepper

#: Gives None where it does not apply.
SecondFit = Callable[[Problem, Value, Effort], ErrorEstimate | None]
#: The most rounds of walks, and for a linear model their most work over what they aim at.
_ROUNDS, _PATIENCE = 12, 4
_KINKED = ErrorEstimate.unknown(
    "no error estimate is possible for a model with kinks, such as "
    "ReLU's, when the forcing depends on u or grad, or with an obstacle or normalize"
)


def assess(
    problem: Problem,
    result: Result,
    stepper: Stepper,
    seed: int,
    effort: Effort,
    thorough: bool,
    second_fit: SecondFit,
) -> ErrorEstimate:
    """Of a result trained with `stepper`. Unless it is `thorough`, walks take one round."""
    scaled, model = problem.scaled, declared(result.value.model)
    value = levelled(scaled, result.value)
    blind = _blindness(scaled, value, stepper)
    plain = problem.linear and not problem.normalize
    if not (plain or blind or model.smooth or is_smooth(value, scaled)):
        return _KINKED
    # A fit is quick for a linear model, and comes first where walks are known to do badly.
    fit_first = blind or (model.bases and not _has_poles(value) and fragility(scaled))
    if fit_first and (fit := second_fit(problem, value, effort)):
        return fit
    if model.bases and not fit_first:  # Walks that are slow to end give way to that fit.
        effort.most = min(effort.most, _PATIENCE * effort.aim)
    generator, rounds = make_generator(seed, "error", result.step), _ROUNDS if thorough else 1
    walks = estimate_error(
        scaled, value, stepper, generator, rounds=rounds, walk=result.walk, effort=effort
    )
    walks = walks._replace(doubt=blind or walks.doubt, note=_note(problem, stepper, result))
    if not fit_first and (not walks.sure or fragility(scaled)) and not effort.interrupted():
        effort.most = effort.spent + max(effort.most, 2 * effort.spare)
        fit = second_fit(problem, value, effort)
        if fit and _settles(fit, walks):
            return fit
    return walks


def qualified(problem: Problem, value: Value, estimate: ErrorEstimate) -> ErrorEstimate:
    """With what neither walks nor a second fit see, for a `levelled` model."""
    scaled, doubt = problem.scaled, estimate.doubt
    if not math.isfinite(estimate.high):
        if estimate == _KINKED:
            return estimate
        doubt = doubt or "the model's residual is not finite"
        return ErrorEstimate.unknown(f"no estimate was possible: {doubt}", doubt)
    if problem.anchor is not None:  # The error at that point moves all the rest.
        estimate = estimate._replace(value=1.5 * estimate.value, high=3 * estimate.high)
    elif problem.normalize and not declared(value.model).in_units:
        floor, variation = level_error(scaled, value)
        middle = math.hypot(estimate.value, floor / 3)
        estimate = estimate._replace(value=middle, high=estimate.high + floor)
        if middle > 0.05 * variation:
            doubt = doubt or "it is large beside u's variation, so the sources may not balance"
    if problem.obstacle is not None and not declared(value.model).in_units and has_ridges(scaled):
        doubt = doubt or "u may rest on a jump or a ridge of the obstacle, where walks miss much"
    # A march is compared with another, and that shows how its errors have grown.
    if estimate.high > 2e-3 and is_unstable(scaled) and not isinstance(value.model, Slabs):
        doubt = doubt or "the forcing magnifies misfits, and the problem may have no solution"
    return estimate._replace(doubt=doubt)


def may_resonate(problem: Problem) -> bool:
    """Whether it is of a kind that can have no solution."""
    return problem.nonlinear or problem.scaled.amplifies or bool(problem.normalize)


def _blindness(scaled: ScaledProblem, value: Value, stepper: Stepper) -> str | None:
    """What walks would not see, if anything."""
    if not declared(value.model).continuous:
        return "walks do not see where the model's pieces part"
    if walks_residuals(scaled, stepper) and not _repeats(value, scaled):
        return "the model is not periodic by itself, and walks do not see it part at the faces"
    if stepper.infinitesimal and is_metastable(scaled):
        return "a drift traps walkers, and residual walks leap its barriers"
    if {"materials", "jumping-conductivity"} & set(scaled.terms):
        return "u bends where materials meet, and walks through them are too long to judge by"
    served = _has_poles(value) and poles_cover(scaled)
    unseen = [spot for spot in scaled.survey.places if not (served or _is_peak(scaled, spot))]
    return f"{describe_spot(scaled, unseen[0])}, which few walks meet" if unseen else None


def _is_peak(scaled: ScaledProblem, spot: Spot) -> bool:
    """Whether it is a peak, from which walks set out."""
    marks, position = landmarks_of(scaled), scaled.frame.position
    if marks is None or not marks.peaks or spot.datum.on_wall or not position(spot.narrow).all():
        return False
    return bool(marks.lengths(position(spot.center[None])) < 4 * marks.width[: marks.peaks].max())


def _note(problem: Problem, trained: Stepper, result: Result) -> str | None:
    """What the walks leave out."""
    if problem.obstacle is not None:
        return "measured by walks that stop where this solution touches the obstacle"
    if problem.nonlinear:
        return "measured on the equation linearised at this solution"
    if trained.infinitesimal or problem.normalize:
        return None
    dt = for_validation(problem.scaled, trained, result.walk).dt
    if trained.dt is None or declared(result.value.model).walled:  # whose steps may be far shorter
        return None if dt is None else f"measured by Euler steps of {dt:g}, with their bias"
    if dt is None:
        return "measured by sphere walks, so it includes the time step's bias"
    if dt == trained.dt:
        return "measured at the same dt, so it does not include the time step's bias"
    share = 1 - 1 / FINER
    return f"measured at dt/{FINER}, so it includes about {share:.0%} of the time step's bias"


def _settles(fit: ErrorEstimate, walks: ErrorEstimate) -> bool:
    """Whether a second fit's estimate is to be believed over that of doubtful walks."""
    sharp = fit.low > fit.high / 10
    return bool(walks.doubt or sharp or fit.high <= walks.high or math.isinf(fit.value))


def _has_poles(value: Value) -> bool:
    return any(basis.harmonic for basis in declared(value.model).bases)


@torch.no_grad()
def _repeats(value: Value, scaled: ScaledProblem) -> bool:
    if not scaled.frame.periodic:
        return True
    state = scaled.probes[:64]
    own, moved = value(state), value(state + scaled.frame.period)
    return bool((own - moved).abs().max() <= 1e-9 * own.abs().max())
