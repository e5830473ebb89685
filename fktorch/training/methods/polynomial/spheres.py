"""Polynomials on sphere steps, which lose no digits to rounding, and then singular features."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.estimators.least_squares import td_errors, td_rows
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.singular import Singular
from fktorch.models.value import Value
from fktorch.problems.detail import takes_poles
from fktorch.problems.problem import Problem
from fktorch.training.methods.polynomial import fits
from fktorch.training.methods.polynomial.method import Polynomial
from fktorch.training.methods.polynomial.poles import PoleLayout
from fktorch.training.stage import Notes, Stage, Start, in_proportion
from fktorch.walks.stepper import Stepper
from fktorch.walks.wall_steps import wall_transition

#: By dimension. Above 3-D, successors are exact only for cubics.
_DEGREES = {1: (2, 8, 16, 32, 64, 128), 2: (2, 8, 14, 22, 32, 44), 3: (2, 6, 10, 14, 18)}
#: The most terms of a polynomial, and with singular features.
_MOST_TERMS, _MOST_FEATURES = 1500, 4000
#: The misfits that are enough for each, and that below which only rounding is left.
_ENOUGH, _ENOUGH_SINGULAR, _ROUNDING = 1e-12, 2e-7, 1e-10
#: Stages in a row that gain nothing, after which singular features are given up.
_STALLS = 3


class OnSpheres(Polynomial):
    """For A:∇²u = f. In 2-D, once polynomials gain slowly, each stage adds poles where the last
    one missed the boundary.
    """

    def __init__(self, problem: Problem, seed: int, stepper: Stepper) -> None:
        super().__init__(problem, seed, stepper)
        self.degrees = [
            degree
            for degree in _DEGREES.get(problem.dim, (2, 3))
            if count_terms(problem.dim, degree) <= _MOST_TERMS
            and fits.suited(problem, stepper, degree).exact_degree() >= degree
        ]
        self._layout: PoleLayout | None = None

    def label(self) -> str:
        poles = " and singular features" if takes_poles(self.problem.scaled) else ""
        return f"polynomials of growing degree{poles}, on sphere steps"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Chebyshev)

    def first(self, start: Start | None) -> Stage:
        earlier: Any = start and start.value.model
        least = earlier.degree if self.continues(earlier) else 0
        rung, scaled = sum(degree < least for degree in self.degrees[:-1]), self.problem.scaled
        poles = earlier.bases[1:] if self.continues(earlier) and takes_poles(scaled) else []
        if not (start and start.same_domain and len(poles) == 1 and isinstance(poles[0], Singular)):
            return self._stage(rung, None, math.inf, 0)
        # Its own features are fitted first. Later stages lay theirs out afresh.
        made = self._stage(rung, PoleLayout(scaled), math.inf, 0)
        if earlier.refusal(scaled):
            return made
        return self.build(
            Value(Chebyshev(self.problem, self.degrees[rung], features=poles)), made.notes
        )

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """The relative TD error on a fresh batch."""
        model: Any = stage.value.model
        batch: Any = stage.rows.next()
        notes, scaled, walls = stage.notes, self.problem.scaled, ~batch.inside
        rows = td_rows(model, batch, noise_free=True)[1]
        errors, size = td_errors(model, rows), fits.misfit_scale(scaled, model)
        misfit = float(errors.square().mean().sqrt()) / size
        # In many dimensions a step's TD error is only 1/d of the error that it stands for.
        misfit *= max(1.0, self.problem.dim / 3)
        if notes["layout"] is None:
            misfit = max(misfit, self._miss_between_points(model) / size)
        else:
            inside = rows[~walls][:, [*range(len(model.indices)), -1]]
            notes["lacks degree"] = self._lacks_degree(inside, float(errors[walls].norm()))
            notes["walls"] = [batch.state[walls], errors[walls]]
        misfit = notes["misfit"] = misfit if math.isfinite(misfit) else math.inf
        stalls = notes["stalls"] + 1 if misfit > 0.8 * notes["lowest"] else 0
        # A long inlet gains nothing until poles fill it, so a poor boundary fit is no stall.
        if misfit > 1e-3 and errors[walls].norm() > 0.7 * errors.norm():
            stalls = 0
        notes["stalls"] = _STALLS if _ROUNDING > misfit > 0.5 * notes["lowest"] else stalls
        estimate = in_proportion(misfit)
        # Even points miss much of what a polynomial does at a singular one.
        return estimate if notes["layout"] is None else estimate._replace(low=misfit / 2)

    def enough(self, stage: Stage) -> bool:
        notes = stage.notes
        return notes["misfit"] < (_ENOUGH if notes["layout"] is None else _ENOUGH_SINGULAR)

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return 0.05
        notes, terms = stage.notes, _terms(stage)
        if not math.isfinite(notes["misfit"]):
            return None
        if notes["layout"] is not None:
            spent = notes["stalls"] >= _STALLS or _room(terms) < 0.1 * terms
            return None if spent else stage.work * (1 + _room(terms) / terms) ** 2
        if not self._gains(notes):
            lowest = min(notes["misfit"], notes["lowest"])
            return 0.05 if takes_poles(self.problem.scaled) and lowest > _ROUNDING else None
        degree = self.degrees[notes["rung"] + 1]
        stepper, dim = fits.suited(self.problem, self._stepper, degree), self.problem.dim
        return fits.work_on_steps(dim, stepper, count_terms(dim, degree), 0)

    def refine(self, stage: Stage) -> Stage:
        notes = stage.notes
        rung, lowest = notes["rung"], min(notes["misfit"], notes["lowest"])
        if notes["layout"] is None and self._gains(notes):
            return self._stage(rung + 1, None, lowest, notes["stalls"])
        layout = self._layout = self._layout or PoleLayout(self.problem.scaled)
        if notes["layout"] is None:
            rung = int(self.problem.forcing.constant is None and len(self.degrees) > 1)
            return self._stage(rung, layout, math.inf, 0)
        layout.load_state_dict(notes["layout"])
        slow = notes["misfit"] > 0.5 * notes["lowest"]
        states, errors = notes["walls"]
        layout.refine(states, errors, _room(_terms(stage)), slow)
        rung += notes["lacks degree"] and rung + 1 < len(self.degrees)
        return self._stage(rung, layout, lowest, notes["stalls"])

    def _stage(self, rung: int, layout: PoleLayout | None, lowest: float, stalls: int) -> Stage:
        features = [] if layout is None else [layout.features()]
        model = Chebyshev(self.problem, self.degrees[rung], features=features)
        notes = {"rung": rung, "lowest": lowest, "stalls": stalls}
        return self.build(Value(model), notes | {"layout": layout and layout.state_dict()})

    def _gains(self, notes: Notes) -> bool:
        """Whether a higher degree is worth trying. Where poles wait, it must gain fast."""
        if notes["rung"] + 1 == len(self.degrees) or notes["stalls"] >= _STALLS:
            return False
        slow = notes["rung"] > 1 and notes["misfit"] > max(notes["lowest"] / 20, 1e-11)
        return not (slow and takes_poles(self.problem.scaled))

    def _miss_between_points(self, model: Chebyshev) -> float:
        """The TD error on each stretch between singular points; even samples miss short ones."""
        scaled = self.problem.scaled
        if scaled.singularities is None or not len(scaled.singular_points):
            return 0.0
        state = scaled.domain.project(scaled.singularities.beside(math.pi)).point
        rows = td_rows(model, wall_transition(scaled, state), noise_free=True)[1]
        return float(td_errors(model, rows).square().mean().sqrt())

    def _lacks_degree(self, inside: Tensor, on_walls: float) -> bool:
        """Whether the polynomials' failure to match the forcing is a real part of the TD error."""
        if self.problem.forcing.constant is not None:
            return False
        left, right = inside[:, :-1], inside[:, -1:]
        best = torch.linalg.lstsq(left, right, rcond=1e-14, driver="gelsd").solution
        return bool((left @ best - right).norm() > 0.02 * on_walls)


def _terms(stage: Stage) -> int:
    return sum(weights.numel() for weights in stage.value.parameters())


def _room(terms: int) -> int:
    """The features that the next stage may add."""
    return min(max(160, terms // 2), _MOST_FEATURES - terms)
