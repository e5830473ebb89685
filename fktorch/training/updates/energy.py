"""The fit of polytopes at the TD fixed point, as an update."""

from collections.abc import Callable
from typing import Any

from fktorch.errors import InputError
from fktorch.estimators.galerkin import fit_at_fixed_point
from fktorch.estimators.weak_form import WeakForm
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.budget import Budget
from fktorch.training.updates.update import Update
from fktorch.walks.increments import as_rule
from fktorch.walks.transition import Transition


class Energy(Update):
    """One step makes the fit. Its states are fixed, so further steps and ranks add nothing."""

    label, lockstep = "energy", True
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        super().__init__(value, scaled)
        #: What solves the equations of a batch; `eigen` asks for their modes.
        self.solve: Callable[[WeakForm], object] = fit_at_fixed_point

    def refusal(self) -> str | None:
        if isinstance(self.model, Polytopes):
            return None
        return "the energy update makes its own model; leave out the model, or use another update"

    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        if batch.sides is None:
            raise InputError("the energy update needs the data of its plan; use plan.data()")
        if not self.model.fitted:
            cells, count = self.model.dissection(self.scaled), int(batch.inside.sum())
            rows = batch.take(slice(count)), batch.take(slice(count, None))
            rules = (as_rule(part, self.scaled.dim) for part in rows)
            self.solve(WeakForm(cells.body, self.model, cells.solid.to(batch.sides), *rules))
        self.loss = float(self.model.misfit)
        self.check_finite(budget)
