"""Which way a model's error is estimated, within what time, and what is said of the result."""

import copy
import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Generator

from fktorch.estimators.error import ErrorEstimate, estimate_error, walks_residuals
from fktorch.estimators.levelled import level_error
from fktorch.estimators.walking import Stop, after
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.detail import describe_spot, fragility, is_unstable, poles_cover
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import has_ridges, is_smooth
from fktorch.training.fitting.pieces import has_pieces
from fktorch.training.fitting.second_fit import by_rival, by_second_fit, may_resonate
from fktorch.walks.defaults import FINER, for_validation
from fktorch.walks.paths import is_metastable
from fktorch.walks.stepper import Stepper


class Judge:
    """Walks, where they can tell the error, and otherwise a second fit.

    Args:
        walk: The mean number of steps in training's walks.
        lap: The seconds of one of training's steps.
    """

    def __init__(self, problem: Problem, stepper: Stepper, walk: float, lap: float) -> None:
        self.problem, self.stepper, self.walk, self.lap = problem, stepper, walk, lap
        #: A relative error that neither walks nor a second fit see.
        self._floor = 0.0
        #: Where a constant is free, the share of u that varies.
        self._variation = math.inf

    def report(
        self,
        value: Value,
        generator: Generator,
        rounds: int,
        seconds: tuple[float, float],
        stop: Stop,
    ) -> dict[str, Any]:
        """Entries of the summary. Walks aim at the first of `seconds`, and all ends by the second.

        With one round, only walks are tried.
        """
        scaled, (wanted, most), started = self.problem.scaled, seconds, time.perf_counter()
        if known := declared(value.model).accuracy:
            return self._entries(
                ErrorEstimate(known.error, known.error / 10, known.most, known.doubt),
                known.note,
                fitted=True,
            )
        if declared(value.model).second_fit() is not None:
            return self._entries(*by_rival(self.problem, value), fitted=True)
        blind = self._blindness(value)
        if self.problem.normalize:
            self._floor, self._variation = level_error(scaled, _on_cpu(value))
        plain = self.problem.linear and not self.problem.normalize
        unsure = not (plain or blind or declared(value.model).smooth)
        if unsure and not is_smooth(_on_cpu(value), scaled):
            return {
                "estimate_note": "no error estimate is possible for a model with kinks, such as "
                "ReLU's, when the forcing depends on u or grad, or with an obstacle or normalize"
            }
        linear, left = bool(declared(value.model).bases), partial(_left, started + most)
        can_fit = rounds > 1 and (linear or has_pieces(scaled))
        # A fit is quick for a linear model, and comes first where walks are known to do badly.
        fit_first = can_fit and (blind or (linear and not _has_poles(value) and fragility(scaled)))
        if fit_first and (fit := by_second_fit(self.problem, value, left(), self.lap)):
            return self._entries(*fit, fitted=True)
        if blind and rounds == 1:
            return {}
        limit = after(min(0.6 * left(), 3 + 2 * wanted) if can_fit else left(), stop)
        options: Any = {"rounds": rounds, "seconds": min(wanted, most / 2), "stop": limit}
        walks = estimate_error(scaled, value, self.stepper, generator, walk=self.walk, **options)
        walks = replace(walks, doubt=blind or walks.doubt)
        if can_fit and not fit_first and (not walks.sure or fragility(scaled)) and not stop():
            fit = by_second_fit(self.problem, value, left(), self.lap)
            if fit and _settles(fit[0], walks):
                return self._entries(*fit, fitted=True)
        return self._entries(walks, self._note(), fitted=False)

    def _entries(self, estimate: ErrorEstimate, note: str | None, fitted: bool) -> dict[str, Any]:
        middle = math.hypot(estimate.value, self._floor / 3)
        estimate = replace(estimate, value=middle, high=estimate.high + self._floor)
        if estimate.value > 0.05 * self._variation:
            cause = "it is large beside u's variation, so the sources may not balance"
            estimate = replace(estimate, doubt=estimate.doubt or cause)
        doubt, large = estimate.doubt, max(2 * estimate.value, estimate.high) > 0.1
        if not math.isfinite(estimate.high):
            doubt = doubt or "the model's residual is not finite"
            return {"estimate_note": f"no estimate was possible: {doubt}", "estimate_doubt": doubt}
        if self.problem.obstacle is not None and has_ridges(self.problem.scaled):
            doubt = (
                doubt or "u may rest on a jump or a ridge of the obstacle, where walks miss much"
            )
        if estimate.high > 2e-3 and is_unstable(self.problem.scaled):
            doubt = doubt or "the forcing magnifies misfits, and the problem may have no solution"
        entries = {
            "estimated_error": estimate.value,
            "estimated_error_interval": [estimate.low, estimate.high],
            "estimate_note": note,
            "estimate_doubt": doubt,
            "estimate_by_fit": fitted,
            "may_lack_solution": large and may_resonate(self.problem),
        }
        return {
            name: entry
            for name, entry in entries.items()
            if entry not in (None, False) or name == "estimated_error"
        }

    def _blindness(self, value: Value) -> str | None:
        """What walks would not see, if anything."""
        scaled, model = self.problem.scaled, declared(value.model)
        if not model.continuous:
            return "walks do not see where the model's pieces part"
        if walks_residuals(scaled, self.stepper) and not _repeats(value, scaled):
            return "the model is not periodic by itself, and walks do not see it part at the faces"
        if self.stepper.infinitesimal and is_metastable(scaled):
            return "a drift traps walkers, and residual walks leap its barriers"
        if {"materials", "jumping-conductivity"} & set(scaled.terms):
            return "u bends where materials meet, and walks through them are too long to judge by"
        served = _has_poles(value) and poles_cover(scaled)
        if scaled.survey.places and not served:
            return f"{describe_spot(scaled, scaled.survey.places[0])}, which few walks meet"
        return None

    def _note(self) -> str | None:
        """What the walks leave out."""
        trained = self.stepper
        if self.problem.obstacle is not None:
            return "measured by walks that stop where this solution touches the obstacle"
        if self.problem.nonlinear:
            return "measured on the equation linearised at this solution"
        if trained.infinitesimal or self.problem.normalize:
            return None
        dt = for_validation(self.problem.scaled, trained, self.walk).dt
        if trained.dt is None:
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


def _left(deadline: float) -> float:
    return deadline - time.perf_counter()


def _has_poles(value: Value) -> bool:
    return any(basis.harmonic for basis in declared(value.model).bases)


def _repeats(value: Value, scaled: ScaledProblem) -> bool:
    if not scaled.frame.periodic:
        return True
    state, value = scaled.probes[:64], _on_cpu(value)
    with torch.no_grad():
        own, moved = value(state), value(state + scaled.frame.period)
    return bool((own - moved).abs().max() <= 1e-9 * own.abs().max())


def _on_cpu(value: Value) -> Value:
    return copy.deepcopy(value).cpu()
