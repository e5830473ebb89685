"""Refuse a model, a stepper, a limit or a checkpoint that does not go with the problem."""

from typing import Any

import torch
from torch import nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, check_positive
from fktorch.models.model import declared
from fktorch.models.registry import describe_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.normalize import keeps_constants
from fktorch.problems.problem import Problem
from fktorch.storage.migration import KEY
from fktorch.walks.stepper import Stepper


def check_model(model: Any, problem: Problem, unknowns: int = 1) -> None:
    """Try now what a solution will do with the model, and not after all the training."""
    if problem.system is not None:
        raise InputError(
            "equations with no short form choose their own model; leave it out, and use fk.solve "
            'or fk.plan, with method="network" for a network'
        )
    if isinstance(model, Solution):
        raise InputError(
            "a solution is no model; to go on from it, give it as `start`, or give its `.model`"
        )
    if not isinstance(model, nn.Module):
        raise InputError(f"model must be an nn.Module, such as fk.MLP(problem), not {model!r:.60}")
    reason = declared(model).refusal(problem.scaled)
    if reason:
        raise InputError(reason)
    if problem.normalize and not (declared(model).in_units or keeps_constants(problem.scaled)):
        raise InputError(
            "a u that is fixed only up to a factor has a fit of its own; leave out the model, "
            "and use fk.solve or fk.plan"
        )
    states = problem.scaled.probes[:4]
    try:
        with torch.no_grad():
            Value(model, unknowns=unknowns).frozen().cpu()(states)
    except RuntimeError as error:
        raise InputError(
            f"a float64 copy of the model fails on states [B, {states.shape[1]}]: {error}. "
            "Check its input width, and keep its own tensors in registered buffers"
        ) from error


def check_training(stepper: Stepper, problem: Problem, exits: float | None = None) -> None:
    """Refuse a stepper that can walk on this problem, but not train it, or not to this limit."""
    name = type(stepper).__name__
    stepper.sampler(problem.scaled)  # One that is for estimates alone has none.
    if not (stepper.exits or stepper.infinitesimal or problem.domain.bounded):
        raise InputError(
            f"training with {name} needs a bounded domain; "
            "use Euler steps, or another stepper with `exits = True`"
        )
    if exits and problem.normalize:
        raise InputError("with normalize, walkers never exit; give steps or seconds")
    if not stepper.exits and exits:
        raise InputError(
            f"walkers of {name} are respawned, so have no exits; give steps or seconds"
        )


def check_same_model(
    description: dict[str, Any], weights: dict[str, Any], model: nn.Module
) -> None:
    shapes = [
        {k: getattr(v, "shape", None) for k, v in w.items()} for w in (weights, model.state_dict())
    ]
    if differences(description, describe_model(model)) or shapes[0] != shapes[1]:
        raise InputError("the model cannot change on resuming: its size or features differ")


def check_same_problem(checkpoint: dict[str, Any], problem: Problem) -> None:
    saved = checkpoint[KEY]["problem"]
    saved = saved.get("found", {}).get("stated", saved)
    changed = differences(problem.describe(), saved)
    if not changed and problem.system is not None:
        names = [unknown.name for unknown in problem.system.unknowns]
        changed = ["the order of its equations"] if names != list(saved["unknowns"]) else []
    # The weights mean something only in the coordinates in which they were trained.
    alike = problem.inference or problem.scaled.frame.matches(Frame(**checkpoint[KEY]["frame"]))
    if not changed and not alike:
        changed = ["the bounds found for it"]
    if changed:
        raise InputError(
            f"the problem has changed since the checkpoint (in {', '.join(changed)}), so the run "
            "cannot be resumed; train into a new folder"
        )


def check_estimate_seconds(seconds: Any, tol: float | None) -> float | None:
    if seconds == 0 and tol is not None:
        raise InputError("tol needs the error estimate, so estimate_seconds cannot be 0")
    if seconds is None or (seconds == 0 and not isinstance(seconds, bool)):
        return None if seconds is None else 0.0
    return check_positive("estimate_seconds", seconds)
