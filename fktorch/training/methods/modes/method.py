"""The stages of `eigen`: coarse modes in one window after another, and then ever finer ones."""

import math
from typing import Any

import torch

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.vectors import format_point
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.eigenproblem import eigenproblem
from fktorch.problems.problem import Problem
from fktorch.problems.reversal import Reversal
from fktorch.randomness import make_generator
from fktorch.training.methods.modes.eigenpair import Eigenpair
from fktorch.training.methods.modes.galerkin import GalerkinModes
from fktorch.training.methods.modes.variational import Variational
from fktorch.training.methods.modes.window import (
    Mass,
    Window,
    diffusivity,
    first_window,
    is_plainly_small,
    next_window,
)
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: Coarse modes show where they lie once they have this error, or after so many stages.
_COARSE, _COARSE_STAGES = 1e-3, 3
_UNSETTLED = "the run ended before it had found how far the modes reach"


class Modes(Method):
    """Up to 3-D by the Galerkin method, and above that by a network. A bounded domain is its own
    window. The notes of a finished result hold the "modes".
    """

    name, calibrated = "modes", True

    def __init__(self, problem: Problem, seed: int, count: int) -> None:
        super().__init__(problem, seed)
        self._count = count
        self._inner: dict[int | None, Method] = {}

    def label(self) -> str:
        way = "a network" if self.problem.dim > MOST_DIMENSIONS else "the Galerkin method"
        return f"modes, by {way}"

    def first(self, start: Start | None) -> Stage:
        return self._first_in(None if self.problem.domain.bounded else first_window(self.problem))

    def build(self, value: Value, notes: Notes) -> Stage:
        return self._within(_window(notes)).build(value, notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        window = _window(stage.notes)
        estimate = self._within(window).estimate(stage)
        stage.notes["error"] = estimate.value
        return estimate._replace(low=0.0, high=math.inf) if _is_tried(window) else estimate

    def enough(self, stage: Stage) -> bool:
        window = _window(stage.notes)
        return not _is_tried(window) and self._within(window).enough(stage)

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None or _is_tried(_window(stage.notes)):
            return 0.5 if stage is None else 2 * stage.work
        return self._within(_window(stage.notes)).forecast(stage)

    def refine(self, stage: Stage) -> Stage | None:
        window, notes = _window(stage.notes), stage.notes
        inner = self._within(window)
        rough = notes["error"] > _COARSE and notes["stages"] < _COARSE_STAGES
        goes_on = not _is_tried(window) or (rough and isinstance(inner, GalerkinModes))
        if goes_on and inner.forecast(stage) is not None and (made := inner.refine(stage)):
            made.notes.update(window=notes["window"], stages=notes["stages"] + 1)
            return made
        if window is None or not _is_tried(window):
            return None
        mass = self._mass(inner, inner.result(stage, 0, ErrorEstimate.unknown()))
        return self._first_in(next_window(self.problem, inner.problem, window, mass, self._count))

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        result = self._within(_window(stage.notes)).result(stage, step, estimate)
        return result._replace(choices=result.choices | {"method": self.name})

    def finish(self, result: Result) -> Result:
        window = _window(result.notes)
        inner = self._within(window)
        result, modes = inner.finish(result), []
        for pair in Eigenpair.all_in(result.notes, self):
            if _is_tried(window):
                estimate = pair.estimate._replace(doubt=_UNSETTLED)
                pair = pair._replace(error=pair.error + abs(pair.value), estimate=estimate)
            elif window is not None:
                pair = pair._replace(error=pair.error + (window.lost or 0.0))
            modes.append(pair.describe(inner.problem.scaled.frame))
        estimate = ErrorEstimate(*modes[0]["estimate"])
        return result._replace(estimate=estimate, notes=result.notes | {"modes": modes})

    def closing_work(self, result: Result) -> float:
        return self._within(_window(result.notes)).closing_work(result)

    def problem_of(self, notes: Notes) -> Problem:
        return self._within(_window(notes)).problem

    def _within(self, window: Window | None) -> Method:
        """The method for the problem that is cut off there."""
        key = None if window is None else window.tries
        if key not in self._inner:
            cut = eigenproblem(
                self.problem, None if window is None else Box(window.low, window.high)
            )
            if not _is_tried(window):
                _check_dirichlet_walls(cut)
            if cut.dim > MOST_DIMENSIONS:
                self._inner[key] = Variational(cut, self.seed, self._count)
            else:
                self._inner[key] = GalerkinModes(cut, self.seed, self._count, _is_tried(window))
        return self._inner[key]

    def _first_in(self, window: Window | None) -> Stage:
        inner = self._within(window)
        if window is not None and _is_tried(window) and isinstance(inner, Variational):
            wells = inner.guess.wells
            if is_plainly_small(self.problem, inner.problem, wells):
                mass = wells, torch.full_like(wells[:, 0], 1 / len(wells)), math.inf
                return self._first_in(
                    next_window(self.problem, inner.problem, window, mass, self._count)
                )
        stage = inner.first(None)
        stage.notes.update(window=None if window is None else list(window), stages=1)
        return stage

    @torch.no_grad()
    def _mass(self, inner: Method, result: Result) -> Mass:
        cut = inner.problem
        if isinstance(inner, Variational):
            spectrum = inner.spectrum(result)
            state, weight = spectrum.mass(1024)
            level, x = spectrum.rough_eigenvalue(), cut.scaled.frame.to_user(state)
            if self._count > 1:  # The next modes lie about one zero-point energy of an axis higher.
                widest = float((weight @ (x - weight @ x).square()).max())
                level += diffusivity(cut, cut.domain.low[None]) / widest
            return state, weight, level
        pairs = Eigenpair.all_in(result.notes, self)
        state = cut.scaled.domain.sample(2**14, make_generator(self.seed, "window"))
        density: Any = Reversal(cut.scaled).log_density(state)
        if not cut.absorption.is_zero:  # Where ρ is huge, ripples would pass for the mode.
            density = density.clamp_max(density[pairs[0].mode(state).abs().argmax()])
        squares = [(2 * pair.mode(state).abs().log() + density).softmax(0) for pair in pairs]
        return state, torch.stack(squares).mean(0), pairs[-1].value.real


def _window(notes: Notes) -> Window | None:
    return notes["window"] and Window(*notes["window"])


def _is_tried(window: Window | None) -> bool:
    """Whether it is not yet known to be wide enough."""
    return window is not None and window.lost is None


def _check_dirichlet_walls(problem: Problem) -> None:
    scaled, state = problem.scaled, problem.scaled.walls.probes[:2048]
    if not len(state):
        return
    idle = scaled.is_idle(state, scaled.domain.project(state).normal)
    lost = idle & scaled.walls.condition(state).absorbing
    if lost.any():
        where = format_point(scaled.walls.user(state[lost])[0][0])
        raise InputError(f"eigen cannot hold u at 0 at {where}, where the diffusion vanishes")
