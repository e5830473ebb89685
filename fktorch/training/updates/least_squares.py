"""The closed-form fit of a linear model, as an update."""

from typing import Any

from torch import Tensor

from fktorch.estimators.least_squares import NormalEquations, td_errors
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition


class LeastSquares(Update):
    """Each step adds its batch to the equations, which are solved only when someone looks."""

    label, needs_linear, any_device = "least-squares TD", True, True
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        super().__init__(value, scaled)
        self._equations = NormalEquations(noise_free=False)
        self._unsolved: Tensor | None = None

    def refusal(self) -> str | None:
        if self.model.bases and not self.scaled.statement.linear:
            term = "a forcing that depends on u or grad" * self.scaled.statement.nonlinear
            return (
                f"least-squares TD cannot do {term or 'an obstacle'}; "
                "use the MLP (--model mlp), or Gauss-Newton (--update gauss-newton)"
            )
        return super().refusal()

    def start(self, stepper: Stepper) -> None:
        self._equations.noise_free = self.model.noise_free(stepper.exact_degree())

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        self._unsolved = self._equations.add(self.model, batch)

    def settle(self) -> None:
        if self._unsolved is not None:
            self.model.coefficients.data.copy_(self._equations.solve())
            self.loss = float(td_errors(self.model, self._unsolved).square().mean())
            self._unsolved = None

    def state_dict(self) -> dict[str, Any]:
        return self._equations.state_dict()

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._equations.load_state_dict(saved)


class OneStepGaussNewton(LeastSquares):
    """For a linear model on a linear equation, a step of Gauss-Newton is the least-squares fit."""

    label = "Gauss-Newton"

    def start(self, stepper: Stepper) -> None:
        self.check_noise_free(stepper)
        super().start(stepper)
