"""The fit of a linear model on cubature steps, for any equation."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from fktorch.errors import TrainingError
from fktorch.estimators.residuals import Residuals
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import telling_size, value_scale
from fktorch.training.budget import Budget
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.updates.newton import LinearGaussNewton
from fktorch.walks.defaults import with_successors
from fktorch.walks.stepper import Stepper


@dataclass
class Fit:
    recipe: Recipe
    #: The relative TD error on a fresh batch.
    misfit: float
    seconds: float


def linear_recipe(problem: Problem, stepper: Stepper, model: Any) -> Recipe:
    """One step fits a linear equation. Another takes a dozen, unless a trial gives it a start."""
    scaled, terms = problem.scaled, len(model.coefficients)
    stepper = with_successors(stepper, "high-order" if problem.dim <= 10 else "cross-polytope")
    # Above a line, few of the terms are pinned by the walls alone.
    inside = max(1024, 20 * terms if len(scaled.frame.reach) == 1 else int(1.7 * terms))
    walls = max(512, int(terms * min(1.5, 0.25 * len(scaled.frame.reach))))
    walls *= scaled.support.has_conditions
    recipe = Recipe(model, stepper.resolved(scaled), inside, walls, steps=1)
    if problem.linear:
        return recipe
    if not model.coefficients.any() and not any(model.indices[0]):
        # Newton starts at the data's level: at 0, a forcing such as log(u) has no value.
        model.coefficients.data[0] = value_scale(scaled)[0]
    return replace(recipe, update="gauss-newton", steps=12)


@torch.no_grad()
def misfit_scale(scaled: ScaledProblem, model: nn.Module) -> float:
    """The size to which a linear model's TD errors are relative."""
    return telling_size(scaled, float(model(scaled.probes[:512]).square().mean().sqrt()))


def fit_linear(problem: Problem, recipe: Recipe, seed: int, deadline: float) -> Fit:
    """Newton's method on one batch; one step solves a linear equation."""
    started = time.perf_counter()
    update = LinearGaussNewton(Value(recipe.model), problem.scaled)
    batches = iter(recipe.data(problem, seed).dataset)
    batch, before = next(batches), math.inf
    for _ in range(1 if problem.linear else 20):
        with suppress(TrainingError):  # Another model may do better.
            update.step(batch, Budget(None, None, None), None)
        # The steps converge quadratically, so the one after a large gain is the last to matter.
        if not update.loss < 0.5 * before or time.perf_counter() > deadline:
            break
        before = update.loss
    errors = update.errors(Residuals.of_kinds(problem.scaled, next(batches)))
    size = misfit_scale(problem.scaled, recipe.model)
    misfit = float(errors.square().mean().sqrt().nan_to_num(math.inf, math.inf)) / size
    # For a nonlinear equation the run goes on from these coefficients, so one step is enough.
    return Fit(replace(recipe, steps=1), misfit, time.perf_counter() - started)
