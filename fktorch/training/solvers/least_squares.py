"""Least-squares TD: the closed-form fit of a linear model to all its batches so far."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.estimators.least_squares import NormalEquations, td_errors
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.rows import Batch
from fktorch.training.solvers.objective import Objective
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition


class LeastSquares(Solver):
    """Each step adds its batch to the equations, which are solved only when someone looks."""

    label, any_device = "least-squares TD", True
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        super().__init__(value, scaled)
        if not self.model.bases:
            raise InputError(f"{self.label} needs a Chebyshev model")
        check_linear(scaled)
        self._equations, self._high_order = NormalEquations(noise_free=False), False
        self._unsolved: Tensor | None = None

    def start(self, stepper: Stepper) -> None:
        self._equations.noise_free = self.model.noise_free(stepper.exact_degree())
        self._high_order = stepper.successors == "high-order"

    @torch.no_grad()
    def step(self, batch: Batch, schedule: Schedule) -> None:
        if isinstance(batch, Transition):
            self._unsolved = self._equations.add(self.model, batch)
            return
        objective = Objective(self.value, self.scaled, high_order=self._high_order)
        zero = torch.zeros_like(objective.get())
        objective.take(batch, zero, schedule.steps)
        self._unsolved = torch.column_stack([-objective.jacobian(zero), objective.errors(zero)])
        self._equations.add_exact(self._unsolved)

    def settle(self) -> None:
        if self._unsolved is not None:
            rows, self._unsolved = self._unsolved, None
            self.model.coefficients.data.copy_(self._equations.solve())
            self.loss = float(td_errors(self.model, rows).square().mean())

    def state_dict(self) -> dict[str, Any]:
        return self._equations.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._equations.load_state_dict(saved)


def check_linear(scaled: ScaledProblem) -> None:
    if not scaled.statement.linear:
        nonlinear = scaled.statement.nonlinear
        term = "a forcing that depends on u or grad" if nonlinear else "an obstacle"
        raise InputError(
            f"least-squares TD cannot do {term}; "
            "use the MLP (--model mlp), or Gauss-Newton (--update gauss-newton)"
        )
