"""The update that a user's argument stands for."""

from collections.abc import Callable
from typing import Any

import torch

from fktorch.errors import InputError, check_choice
from fktorch.models.mode import Mode
from fktorch.models.model import declared
from fktorch.models.pieces import Pieces
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.updates.descent import Descent
from fktorch.training.updates.energy import Energy
from fktorch.training.updates.gauss_newton import GaussNewton
from fktorch.training.updates.geometric import GeometricDescent, PaperDescent
from fktorch.training.updates.least_squares import LeastSquares, OneStepGaussNewton
from fktorch.training.updates.mode import PrincipalMode
from fktorch.training.updates.newton import LinearGaussNewton
from fktorch.training.updates.piecewise import PiecewiseGaussNewton
from fktorch.training.updates.trained import TrainedMembers, TrainedMode
from fktorch.training.updates.update import Update


def _gauss_newton(value: Value, scaled: ScaledProblem) -> Update:
    if isinstance(value.model, Pieces):
        return PiecewiseGaussNewton(value, scaled)
    if isinstance(value.model, Mode):
        return PrincipalMode(value, scaled)
    if not declared(value.model).bases:
        return GaussNewton(value, scaled)
    return (OneStepGaussNewton if scaled.statement.linear else LinearGaussNewton)(value, scaled)


UPDATES: dict[str, Callable[..., Update]] = {
    "least-squares": LeastSquares,
    "soap": Descent,
    "gauss-newton": _gauss_newton,
    "energy": Energy,
}
#: For a model that a plan has finished, by the update that its recipe names.
_TRAINED: dict[str, Callable[..., Update]] = {
    "members": TrainedMembers,
    "gauss-newton": TrainedMode,
}


def make_update(given: Any, value: Value, scaled: ScaledProblem) -> Update:
    """By default least squares for a linear model, and SOAP for any other."""
    if isinstance(given, torch.optim.Optimizer):
        raise InputError("update must make the optimiser, as `lambda p: torch.optim.Adam(p)` does")
    if given is None:
        given = "least-squares" if declared(value.model).bases else "soap"
        given = "energy" if isinstance(value.model, Polytopes) else given
    if declared(value.model).accuracy is not None:
        if given not in _TRAINED:
            raise InputError("a family's members and modes cannot be trained further")
        update = _TRAINED[given](value, scaled)
    elif isinstance(given, GeometricDescent):
        update = PaperDescent(value, scaled, given)
    elif callable(given):
        update = Descent(value, scaled, given)
    else:
        update = UPDATES[check_choice("update", given, UPDATES)](value, scaled)
    if reason := update.refusal():
        raise InputError(reason)
    return update
