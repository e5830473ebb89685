"""Refuse a model, an update, a limit or a checkpoint that does not go with the problem."""

from typing import Any

import torch
from torch import nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, check_choice
from fktorch.io.checkpoint import KEY
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.training import updates
from fktorch.walks.spheres import Spheres


def check_model(model: Any, problem: Problem) -> None:
    """Try now what a solution will do with the model, and not after all the training."""
    if isinstance(model, Solution):
        raise InputError("a solution is no model; to train it further, give its `.model`")
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be an nn.Module, such as fk.MLP(problem), not {model!r:.60}")
    if isinstance(model, Chebyshev) and not model.frame.matches(problem.scaled.frame):
        raise InputError("the Chebyshev model was made for another problem, with other bounds")
    states = problem.scaled.probes[:4]
    try:
        with torch.no_grad():
            Value(model).frozen().cpu()(states)
    except RuntimeError as error:
        raise InputError(
            f"a float64 copy of the model fails on states [B, {states.shape[1]}]: {error}. "
            "Check its input width, and keep its own tensors in registered buffers"
        ) from error


def checked_update(update: Any, linear: bool, problem: Problem) -> Any:
    """The update, with its default filled in."""
    if isinstance(update, torch.optim.Optimizer):
        raise InputError("update must make the optimiser, as `lambda p: torch.optim.Adam(p)` does")
    if update is None:
        update = "least-squares" if linear else "soap"
    if not isinstance(update, updates.GeometricDescent) and not callable(update):
        check_choice("update", update, ("least-squares", "soap"))
    if not linear and (update == "least-squares" or isinstance(update, updates.GeometricDescent)):
        raise InputError("least squares and the paper's update need a Chebyshev model")
    if update == "least-squares" and problem.nonlinear:
        raise InputError(
            "least-squares TD cannot do a forcing that depends on u or grad; "
            "use the MLP (--model mlp), or a gradient update"
        )
    return update


def check_exits(limit: float | None, stepper: Any) -> None:
    if limit and isinstance(stepper, Spheres):
        raise InputError("sphere walkers are respawned, so have no exits; give steps or seconds")


def check_same_problem(checkpoint: dict[str, Any], problem: Problem) -> None:
    changed = differences(problem.describe(), checkpoint[KEY]["problem"])
    # The weights mean something only in the coordinates in which they were trained.
    if not changed and not problem.scaled.frame.matches(Frame(**checkpoint[KEY]["frame"])):
        changed = ["the bounds found for it"]
    if changed:
        raise InputError(
            f"the problem has changed since the checkpoint (in {', '.join(changed)}), so the run "
            "cannot be resumed; train into a new folder"
        )
