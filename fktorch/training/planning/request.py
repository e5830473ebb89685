"""What the user asked of a run, and the plan and settings that follow from it."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

from torch import nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, check_count, check_positive
from fktorch.io.checkpoint import KEY
from fktorch.models.registry import build_model, describe_model
from fktorch.models.value import Value
from fktorch.models.witness import check_witness
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.processes.signals import Signals
from fktorch.training.checks import check_exits, check_model, check_same_problem
from fktorch.training.module import TRAINING_KEY
from fktorch.training.planning.defaults import choose_plan
from fktorch.training.planning.plan import Plan
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres
from fktorch.walks.stepper import check_stepper

SECONDS = 30.0
SECONDS_WITH_TOL = 300.0


class Request:
    """The checked arguments of `solve`; None stands for one that was left out.

    `fresh` and `resumed` give a plan, and as plain data the settings that a checkpoint keeps.
    """

    def __init__(
        self,
        problem: Problem,
        model: str | nn.Module | None,
        degree: int | None,
        stepper: Euler | Spheres | None,
        seed: int | None,
        **limits: float | None,
    ) -> None:
        # A copy, since the model may be that of an earlier solution.
        self.problem, self.model = check_is_problem(problem), copy.deepcopy(model)
        self.stepper = None if stepper is None else check_stepper(stepper, Euler | Spheres)
        self.frame = problem.scaled.frame
        if isinstance(model, nn.Module):
            check_model(model, problem)
        # The checks also turn NumPy's numbers, which no checkpoint may hold, into plain ones.
        self.limits: dict[str, Any] = dict(limits)
        for name, limit in limits.items():
            check = check_positive if name in ("seconds", "tol") else check_count
            self.limits[name] = None if limit is None else check(name, limit)
        check_exits(limits["exits"], stepper)
        self.asked: dict[str, Any] = {
            "model": type(model).__name__ if isinstance(model, nn.Module) else model and str(model),
            "degree": None if degree is None else check_count("degree", degree, 0),
            "stepper": None if stepper is None else repr(stepper),
            "seed": None if seed is None else check_count("seed", seed, 0),
        }

    def fresh(self, signals: Signals, say: Callable[[str], None]) -> tuple[Plan, dict[str, Any]]:
        """Rank 0 chooses for all, since its trial fits may depend on the clock."""
        limits, asked = dict(self.limits), self.asked | {"seed": self.asked["seed"] or 0}
        if not (limits["steps"] or limits["exits"] or limits["seconds"]):
            limits["seconds"] = SECONDS_WITH_TOL if limits["tol"] else SECONDS

        def choose() -> tuple[dict[str, Any], dict[str, Any], dict[str, Any], float]:
            started = time.perf_counter()
            with signals.at_once():
                plan = choose_plan(
                    self.problem,
                    self.model,
                    asked["degree"],
                    self.stepper or (Euler() if limits["exits"] else None),
                    tol=limits["tol"],
                    seconds=limits["seconds"] or math.inf,
                    seed=asked["seed"],
                    say=say,
                )
            model, spent = plan.model, time.perf_counter() - started
            return plan.describe(), describe_model(model), dict(model.state_dict()), spent

        described, model, weights, spent = parallel.on_first_rank(choose)
        # Built from the description, as on resuming, so that the two cannot differ.
        plan = Plan.rebuild(described, self._model(model, weights))
        limits["steps"] = limits["steps"] or plan.steps
        return plan, {"plan": described, "limits": limits, "trial_seconds": spent, "asked": asked}

    def resumed(self, saved: dict[str, Any]) -> tuple[Plan, dict[str, Any]]:
        """Only the limits may differ from the saved run's."""
        settings = saved.get(TRAINING_KEY, {}).get("notes", {}).get("settings")
        if settings is None:
            raise InputError(
                "last.ckpt was not written by `train` or `solve`, so they cannot resume it"
            )
        check_same_problem(saved, self.problem)
        for name, now in self.asked.items():
            if now is not None and now != (was := settings["asked"][name]):
                was = "left to its default" if was is None else was
                raise InputError(
                    f"{name} cannot change on resuming: it was {was}, and is now {now}"
                )
        plan = Plan.rebuild(
            settings["plan"], self._model(saved[KEY]["model"], saved[KEY]["weights"])
        )
        check_witness(Value(plan.model).frozen(), saved[KEY].get("witness"))
        limits = self.limits
        check_exits(limits["exits"], plan.stepper)
        if limits["steps"] or limits["seconds"] or limits["exits"]:
            limits = limits | {"steps": limits["steps"] or plan.steps}
        else:
            limits = settings["limits"] | {"tol": limits["tol"] or settings["limits"]["tol"]}
        return plan, settings | {"limits": limits}

    def _model(self, description: dict[str, Any], weights: dict[str, Any]) -> nn.Module:
        """The described model with these weights: the user's own, or else a new one."""
        given = self.model
        model = given if isinstance(given, nn.Module) else build_model(description, self.frame)
        # By the saved keys, since a later release may describe a model with more.
        if differences(description, describe_model(model)) or (
            _shapes(model.state_dict()) != _shapes(weights)
        ):
            raise InputError("the model cannot change on resuming: its size or features differ")
        model.load_state_dict(weights)
        return model


def _shapes(weights: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(values, "shape", None) for name, values in weights.items()}
