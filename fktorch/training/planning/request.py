"""What the user asked of a run."""

import copy
from typing import Any

from torch import nn

from fktorch.errors import InputError, check_choice, check_count, check_positive
from fktorch.models.model import declared
from fktorch.models.registry import MODELS
from fktorch.problems.normalize import check_has_solution
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.training.checks import check_estimate_seconds, check_model, check_training
from fktorch.training.updates.registry import UPDATES
from fktorch.walks.stepper import Stepper, as_stepper


class Request:
    """The checked arguments of `plan`; None stands for one that was left out.

    Attributes:
        asked: The choices as plain data. They cannot change on resuming.
        limits: When to stop, which can.
    """

    def __init__(
        self,
        problem: Problem,
        model: str | nn.Module | None,
        degree: int | None,
        stepper: Stepper | None,
        update: str | None,
        seed: int | None,
        estimate_seconds: float | None = None,
        **limits: float | None,
    ) -> None:
        self.problem, self.stepper = check_is_problem(problem), stepper
        check_has_solution(problem.scaled)
        self.estimate_seconds = check_estimate_seconds(estimate_seconds, limits["tol"])
        # A copy, since the model may be that of an earlier solution.
        self.module = copy.deepcopy(model) if isinstance(model, nn.Module) else None
        if self.module is not None:
            _check_trainable(self.module)
            check_model(self.module, problem)
            model = type(model).__name__
        elif model is not None:
            model = check_choice("model", model, MODELS)
        # The checks also turn NumPy's numbers, which no checkpoint may hold, into plain ones.
        self.limits: dict[str, Any] = dict(limits)
        for name, limit in limits.items():
            check = check_positive if name in ("seconds", "tol") else check_count
            self.limits[name] = None if limit is None else check(name, limit)
        self.asked: dict[str, Any] = {
            "model": model,
            "degree": None if degree is None else check_count("degree", degree, 0),
            "stepper": None,
            "update": None if update is None else check_choice("update", update, UPDATES),
            "seed": None if seed is None else check_count("seed", seed, 0),
        }
        if stepper is not None:
            check_training(as_stepper(stepper), problem, limits["exits"])
            self.asked["stepper"] = stepper.identity()

    @property
    def limited(self) -> bool:
        return any(self.limits[name] for name in ("steps", "seconds", "exits"))

    @property
    def chosen(self) -> list[str]:
        """The arguments given that fix the model or the stepper."""
        names = [name for name in ("model", "degree", "stepper") if self.asked[name] is not None]
        return names + ["exits"] * bool(self.limits["exits"])


def _check_trainable(module: nn.Module) -> None:
    """One that carries its own error is finished, and would come back as it is for any problem."""
    model = declared(module)
    if model.accuracy is not None or model.second_fit() is not None:
        raise InputError(
            "polytopes, a family's members and modes cannot be trained further; "
            "leave out the model, and solve the problem afresh"
        )
