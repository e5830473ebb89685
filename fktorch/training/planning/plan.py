"""`plan`: choose every part of a run, for `solve` or for a Trainer of the user's own."""

import copy
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback
from torch import nn

from fktorch.errors import InputError
from fktorch.models.registry import build_model, describe_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.models.witness import check_witness
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.storage.archive import KEY
from fktorch.training.checks import check_same_model, check_same_problem, check_training
from fktorch.training.data import WalkerData
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.module import TRAINING_KEY, TDModule
from fktorch.training.planning.defaults import choose_recipe, default_limits
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.training.report import Report
from fktorch.training.running.display import Display
from fktorch.training.running.fit import fit
from fktorch.walks.stepper import Stepper


@torch.inference_mode(False)
def plan(
    problem: Problem,
    *,
    model: str | nn.Module | None = None,
    degree: int | None = None,
    stepper: Stepper | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    exits: int | None = None,
    tol: float | None = None,
    seed: int | None = None,
    verbose: bool = False,
    update: str | None = None,
    estimate_seconds: float | None = None,
) -> "Plan":
    """Choose whatever is left out from the problem, by trial fits where those are quick.

    Args:
        model: "chebyshev", "mlp" or an nn.Module from [B, D] to [B], of which a copy is trained.
        degree: The Chebyshev model's total degree.
        stepper: Any `Stepper`, such as `Euler(...)` or `Spheres(...)`.
        steps: Take exactly this many steps; with `seed` that fixes the result to the last bit.
        seconds: Train for at most this long, trials included; by default 30, or 300 with `tol`.
            Ranges of parameters or an obstacle make it 60.
        exits: Stop after this many walkers have exited. It implies Euler steps.
        tol: Stop once the estimated relative L2 error is below this; warn if it never is.
        seed: 0 by default; a resumed run keeps its own.
        verbose: Print the trials and a progress bar on standard error.
        update: "gauss-newton", "least-squares", "soap" or "energy". With `steps`, `exits`, a
            stepper with noise or a module of your own, Gauss-Newton is used only if you ask.
        estimate_seconds: The most that the error estimate may take; 0 skips it. By default it ends
            within a seventh of `seconds` after them.
    """
    limits = {"steps": steps, "seconds": seconds, "exits": exits, "tol": tol}
    request = Request(problem, model, degree, stepper, update, seed, estimate_seconds, **limits)
    return Plan.fresh(request, verbose)


@dataclass(frozen=True, eq=False)
class Plan:
    """The parts of a run. Each call makes new ones, so one plan can serve several Trainers."""

    problem: Problem
    recipe: Recipe
    #: As plain data, all that a resumed run needs to have this plan again.
    settings: dict[str, Any]
    verbose: bool
    estimate_seconds: float | None = None

    @torch.inference_mode(False)
    def module(self) -> TDModule:
        """An untrained module, which stops at the plan's limits."""
        model, seed = copy.deepcopy(self.recipe.model), self.settings["asked"]["seed"]
        options = self.settings["limits"] | {"estimate_seconds": self.estimate_seconds}
        module = TDModule(self.problem, model, self.recipe.update, seed=seed, **options)
        choices = {
            "model": self.recipe.label(),
            "stepper": self.recipe.stepper.label(),
            "update": module.update.label,
            "batch": self.recipe.batch_label(),
        }
        if self.recipe.update == "members":
            choices = dict.fromkeys(choices, module.update.label) | {"model": choices["model"]}
        module.notes = {"choices": choices, "settings": self.settings}
        module.budget.prelude = self.settings["trial_seconds"]
        return module

    def data(self) -> WalkerData:
        """The transitions that suit the module."""
        return self.recipe.data(self.problem, self.settings["asked"]["seed"])

    def callbacks(self, *, warn: bool = True) -> list[Callback]:
        """They log the choices and the trials, and `warn` of a poor result."""
        return [Report(warn), Display()] if self.verbose else [Report(warn)]

    def __repr__(self) -> str:
        limits = (f"{name} {limit:g}" for name, limit in self.settings["limits"].items() if limit)
        lines = self.module().notes["choices"] | {"limits": ", ".join(limits)}
        if blind_spot := self.problem.scaled.survey.blind_spot():
            lines["note"] = blind_spot
        return "\n".join(f"{name}: {line}" for name, line in lines.items())

    @classmethod
    def fresh(
        cls,
        request: Request,
        verbose: bool,
        guard: Callable[[], AbstractContextManager] = nullcontext,
        keep: Callable[[Value], None] | None = None,
    ) -> "Plan":
        """Rank 0 chooses for all, within `guard`, since its trial fits may depend on the clock."""
        asked = request.asked | {"seed": request.asked["seed"] or 0}
        limits = default_limits(request)

        def choose() -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
            started = time.perf_counter()
            trials = Trials(
                request.problem, limits["tol"], limits["seconds"], asked["seed"], verbose, keep
            )
            with guard():
                recipe = choose_recipe(request, trials, _solved)
            settings = {
                "plan": recipe.describe(),
                "limits": limits | {"steps": limits["steps"] or recipe.steps},
                "trials": trials.log,
                "trial_seconds": time.perf_counter() - started,
                "asked": asked,
            }
            return settings, describe_model(recipe.model), dict(recipe.model.state_dict())

        # Built from the description, as on resuming, so that the two cannot differ.
        return cls._rebuilt(request, verbose, *parallel.on_first_rank(choose))

    @classmethod
    def resumed(cls, request: Request, verbose: bool, saved: dict[str, Any]) -> "Plan":
        """The plan of a saved run. Only the limits may differ from that run's."""
        settings = saved.get(TRAINING_KEY, {}).get("notes", {}).get("settings")
        if settings is None:
            raise InputError(
                "last.ckpt was not written by `train` or `solve`, so they cannot resume it"
            )
        check_same_problem(saved, request.problem)
        for name, now in request.asked.items():
            if now is not None and now != (was := settings["asked"].get(name)):
                was = "left to its default" if was is None else was
                raise InputError(
                    f"{name} cannot change on resuming: it was {was}, and is now {now}"
                )
        limits, entry = request.limits, saved[KEY]
        if request.limited:
            limits = limits | {"steps": limits["steps"] or settings["plan"]["steps"]}
        else:
            limits = settings["limits"] | {"tol": limits["tol"] or settings["limits"]["tol"]}
        made = cls._rebuilt(
            request, verbose, settings | {"limits": limits}, entry["model"], entry["weights"]
        )
        check_witness(Value(made.recipe.model).frozen(), entry.get("witness"))
        return made

    @classmethod
    def _rebuilt(
        cls, request: Request, verbose: bool, settings: dict[str, Any], described: Any, weights: Any
    ) -> "Plan":
        problem, model = request.problem, request.module
        model = build_model(described, problem.scaled.frame) if model is None else model
        check_same_model(described, weights, model)
        if settings["plan"].get("update") == "gauss-newton":
            model.double()
        model.load_state_dict(weights)
        recipe = Recipe.rebuild(settings["plan"], model, request.stepper)
        check_training(recipe.stepper, problem, settings["limits"]["exits"])
        return cls(problem, recipe, settings, verbose, request.estimate_seconds)


def _solved(request: Request) -> Solution:
    """A whole run, for one member of a family."""
    made = Plan.fresh(request, verbose=False)
    fit(module := made.module(), made.data(), [], None, 1, "cpu")
    return module.solution()
