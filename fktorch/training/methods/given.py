"""The one stage of a `TDModule` whose model, update and data the user has put together."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from fktorch.equations.conditions import equations_of
from fktorch.equations.equation import Equation
from fktorch.errors import InputError, check_choice
from fktorch.estimators.effort import Effort
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scales import value_scale
from fktorch.training.budget import Budget
from fktorch.training.methods.assessment import assess
from fktorch.training.methods.elements.method import by_elements
from fktorch.training.methods.network.method import check_gauss_newton
from fktorch.training.methods.polynomial.fits import by_second_fit
from fktorch.training.rows import Fixed, Rows
from fktorch.training.solvers.descent import Descent
from fktorch.training.solvers.gauss_newton import Backtracking, GaussNewton, LevenbergMarquardt
from fktorch.training.solvers.geometric import GeometricDescent, PaperDescent
from fktorch.training.solvers.least_squares import LeastSquares
from fktorch.training.solvers.objective import Objective
from fktorch.training.solvers.resampled import Resampled, has_few_inputs
from fktorch.training.solvers.solver import Schedule, Solver, check_noise_free
from fktorch.training.stage import Method, Notes, Result, Stage, Start
from fktorch.walks.stepper import Stepper

UPDATES = ("least-squares", "soap", "gauss-newton")
#: The share of each cycle in which Gauss-Newton's steps fade.
_FADE = 0.1


class _Endless(Stage):
    """It lasts as long as the run, and its schedule follows the budget."""

    budget: Budget

    def step(self, batch: Any, steps: int) -> torch.Tensor | None:
        self.taken += 1
        return self.solver.step(batch, self.schedule(steps))

    def schedule(self, steps: int) -> Schedule:
        return Schedule(self.budget.steps, self.budget.progress, self.budget.left_of_cycle)

    def to(self, device: torch.device) -> None:
        """Lightning moves the model, which the module holds."""


class Given(Method):
    """The arguments are those of `TDModule`. Its rows come later, with the Trainer's data."""

    name = "given"

    def __init__(
        self,
        problem: Problem,
        seed: int,
        model: nn.Module,
        update: Any,
        equations: Mapping[str, Equation] | None,
        budget: Budget,
    ) -> None:
        super().__init__(problem, seed, model)
        if declared(model).in_units:
            raise InputError(
                "polytopes, a family's members and modes cannot be trained further in a TDModule; "
                "give their solution to `solve` or `plan` as `start`"
            )
        self._update, own = update, None
        if declared(model).walled and set(equations or ()) & {"boundary"}:
            raise InputError(
                "this network holds the values on its walls, so it takes no boundary equation; "
                "use a new fk.MLP(problem)"
            )
        if equations is not None:
            own = equations_of(problem.scaled)
            own.update(equations)
        # A linear model's coefficients stay in the units of u.
        scale = (0.0, 1.0) if declared(model).bases or own else value_scale(problem.scaled)
        level, spread = declared(model).units or scale
        value = Value(model, level, spread, unknowns(equations))
        solver = self._solver(value, update, own)
        self.stage = _Endless(solver, Fixed({}), math.inf, 0.0, {}, anytime=True)
        self.stage.budget = budget
        self._stepper: Any = None

    def take(self, rows: Rows, stepper: Stepper) -> None:
        """Hear of the data, or refuse them."""
        self.stage.rows, self._stepper = rows, stepper

    def start(self) -> None:
        if self._update == "gauss-newton":
            check_noise_free(self.stage.value, self._stepper)
        self.stage.solver.start(self._stepper)

    def label(self) -> str:
        return self.stage.solver.label

    def first(self, start: Start | None) -> Stage:
        return self.stage

    def build(self, value: Value, notes: Notes) -> Stage:
        return self.stage

    def estimate(self, stage: Stage) -> ErrorEstimate:
        return ErrorEstimate.unknown()

    def forecast(self, stage: Stage | None) -> float | None:
        return 0.0 if stage is None else None

    def refine(self, stage: Stage) -> None:
        return None

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        second_fit: Any = by_second_fit if declared(result.value.model).bases else by_elements
        second_fit = second_fit if thorough else lambda *_: None
        return assess(self.problem, result, self._stepper, self.seed, effort, thorough, second_fit)

    def stepper(self, value: Value) -> Stepper:
        return self._stepper

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        value = stage.value.frozen().cpu()
        return Result(self.stage.budget.steps, value, estimate, {}, {}, stage.rows.walk)

    def _solver(self, value: Value, update: Any, equations: nn.ModuleDict | None) -> Solver:
        """By default least squares for a linear model, and SOAP for any other."""
        scaled, linear = self.problem.scaled, bool(declared(value.model).bases)
        if isinstance(update, torch.optim.Optimizer):
            raise InputError(
                "update must make the optimiser, as `lambda p: torch.optim.Adam(p)` does"
            )
        if equations is not None and update != "gauss-newton":
            raise InputError('equations need update="gauss-newton"')
        if isinstance(update, GeometricDescent):
            return PaperDescent(value, scaled, update)
        if callable(update):
            return Descent(value, scaled, update)
        usual = "least-squares" if linear else "soap"
        update = check_choice("update", usual if update is None else update, UPDATES)
        if update == "soap":
            return Descent(value, scaled)
        # For a linear model on a linear equation, a step of Gauss-Newton is the least-squares fit.
        if update == "least-squares" or (linear and self.problem.linear and equations is None):
            return LeastSquares(value, scaled)
        if linear:
            return GaussNewton(
                Objective(value, scaled, equations), Backtracking(), any_device=False
            )
        check_gauss_newton(value.model, scaled, value.unknowns)
        search = LevenbergMarquardt(_FADE, has_few_inputs(scaled), chords=True)
        return GaussNewton(Resampled(value, scaled, equations), search)


def unknowns(equations: Mapping[str, Equation] | None) -> int:
    return max((equation.unknowns for equation in (equations or {}).values()), default=1)
