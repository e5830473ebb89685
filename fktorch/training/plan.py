"""`plan`: choose every part of a run, for `solve` or for a Trainer of the user's own."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback
from torch import nn

from fktorch.errors import InputError
from fktorch.models.registry import MODELS, build_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.models.witness import check_witness
from fktorch.problems.problem import Problem
from fktorch.storage.migration import KEY, TRAINING_KEY
from fktorch.training.checks import check_same_model, check_same_problem
from fktorch.training.data import StageData, WalkerData
from fktorch.training.ladder import Ladder
from fktorch.training.methods.choice import choose, ladder_of
from fktorch.training.module import TDModule
from fktorch.training.report import Report
from fktorch.training.request import SECONDS_WITH_TOL, Request
from fktorch.training.running.display import Display
from fktorch.walks.defaults import STEPPERS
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
    method: str | None = None,
    start: Solution | str | os.PathLike | None = None,
) -> "Plan":
    """Choose whatever is left out from the problem. It makes no fit.

    Args:
        model: "chebyshev", "mlp" or an nn.Module from [B, D] to [B], of which a copy is trained.
        degree: The Chebyshev model's total degree.
        stepper: Any `Stepper`, such as `Euler(...)` or `Spheres(...)`.
        steps: Stop after this many steps. With `seed`, that fixes the result to the last bit.
        seconds: Train for at most this long; by default 30, or 300 with `tol`. Ranges of
            parameters, an obstacle, data, or decisions above one dimension make it 60.
        exits: Stop after this many walkers have exited. It implies Euler steps.
        tol: Stop once the estimated relative L2 error is below this; warn if it never is.
        seed: 0 by default; a resumed run keeps its own.
        verbose: Print the stages and a progress bar on standard error.
        update: "gauss-newton", "least-squares", "soap" or "energy". With `exits`, a stepper with
            noise or a module of your own, Gauss-Newton is used only if you ask.
        estimate_seconds: The most that the last error estimate may take; 0 skips it. By default it
            ends within a seventh of `seconds` after them.
        method: The only one to use: "polynomial", "elements", "galerkin", "lattice", "network" or
            "members".
        start: An earlier solution or its checkpoint, of this problem or a nearby one.
    """
    options: Any = {"model": model, "degree": degree, "stepper": stepper, "update": update}
    options |= {
        "method": method,
        "start": start,
        "seed": seed,
        "estimate_seconds": estimate_seconds,
    }
    request = Request(problem, **options, steps=steps, seconds=seconds, exits=exits, tol=tol)
    return Plan.fresh(request, verbose)


@dataclass(frozen=True, eq=False)
class Plan:
    """The parts of a run. Each call makes new ones, so one plan can serve several Trainers."""

    request: Request
    #: Each method in words, in the order of their first turns.
    methods: list[str]
    verbose: bool

    @torch.inference_mode(False)
    def module(self) -> TDModule:
        """An untrained module, which stops at the plan's limits."""
        request = self.request
        options: Any = request.limits | {
            "seed": request.seed,
            "estimate_seconds": request.estimate_seconds,
        }
        module = TDModule(request.problem, self._ladder(), **options)
        module.settings = {
            "asked": request.asked | {"seed": request.seed},
            "limits": dict(request.limits),
            "stepper": _described(request.stepper),
            "methods": self.methods,
        }
        return module

    def data(self) -> WalkerData:
        """The rows of whichever stage the module has reached."""
        return StageData(self.request.problem, self._ladder)

    def callbacks(self, *, warn: bool = True) -> list[Callback]:
        """They log the choices, and `warn` of a poor result."""
        return [Report(warn), Display()] if self.verbose else [Report(warn)]

    def lines(self) -> list[str]:
        lines = [f"method: {label}" for label in self.methods]
        blind_spot = self.request.problem.scaled.survey.blind_spot()
        return [*lines, f"note: {blind_spot}"] if blind_spot else lines

    def __repr__(self) -> str:
        limits = (f"{name} {limit:g}" for name, limit in self.request.limits.items() if limit)
        return "\n".join([*self.lines(), f"limits: {', '.join(limits)}"])

    @classmethod
    def fresh(cls, request: Request, verbose: bool) -> "Plan":
        request.fill_in()
        return cls(request, [method.label() for method in choose(request)], verbose)

    @classmethod
    def resumed(cls, request: Request, verbose: bool, saved: dict[str, Any]) -> "Plan":
        """The plan of a saved run. Only the limits may differ from that run's."""
        settings = saved.get(TRAINING_KEY, {}).get("settings")
        if settings is None or "count" in settings:
            raise InputError(
                "last.ckpt was not written by `train` or `solve`, so they cannot resume it"
            )
        check_same_problem(saved, request.problem)
        for name, now in request.asked.items():
            was = settings["asked"].get(name)
            if now is not None and now != was:
                was = "left to its default" if was is None else was
                raise InputError(
                    f"{name} cannot change on resuming: it was {was}, and is now {now}"
                )
            request.asked[name] = was
        request.stepper = request.stepper or _rebuilt(settings["stepper"])
        if request.limits["exits"] and not (request.stepper and request.stepper.exits):
            raise InputError("this run's walkers have no exits; give steps or seconds")
        if request.asked["model"] not in (None, *MODELS):
            request.module = _saved_model(request, saved[KEY])
        if not request.limited:
            request.limits = _limits_kept(
                settings["limits"], saved[TRAINING_KEY]["budget"]["seconds"], request.limits["tol"]
            )
        return cls.fresh(request, verbose)

    def _ladder(self) -> Ladder:
        return ladder_of(self.request, self.request.start)


def _limits_kept(saved: dict[str, Any], spent: float, tol: float | None) -> dict[str, Any]:
    """A new tolerance gets its usual time on top of the seconds that are `spent`."""
    if tol in (None, saved["tol"]):
        return dict(saved)
    seconds = max(saved["seconds"] or 0, spent + SECONDS_WITH_TOL)
    return {"steps": None, "seconds": seconds, "exits": None, "tol": tol}


def _saved_model(request: Request, entry: dict[str, Any]) -> nn.Module:
    """The user's model, which must give the saved values under the saved weights."""
    model = request.module or build_model(entry, request.problem.scaled.frame)
    check_same_model(entry["model"], entry["weights"], model)
    value = Value(model).frozen()
    value.model.load_state_dict(entry["weights"])
    check_witness(value, entry.get("witness"))
    return model


def _described(stepper: Stepper | None) -> dict[str, Any] | None:
    kinds = {kind: name for name, kind in STEPPERS.items()}
    if stepper is None:
        return None
    return stepper.settings() | {"kind": kinds.get(type(stepper), "custom")}


def _rebuilt(described: dict[str, Any] | None) -> Stepper | None:
    if described is None:
        return None
    settings = dict(described)
    kind = STEPPERS.get(settings.pop("kind"))
    if kind is None:
        raise InputError(
            "the run's stepper is a class of your own, whose code a checkpoint does not hold; "
            "resume it in Python with fk.solve(..., stepper=<a new instance>)"
        )
    return kind().changed(**settings)
