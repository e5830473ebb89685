"""Which model, batches and limits a run takes by default, and why. `exact` plays no part."""

from functools import partial
from typing import Any

from torch import nn

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.mlp import MLP
from fktorch.models.model import declared
from fktorch.problems.problem import Problem
from fktorch.training.planning.recipe import Recipe
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.walks.defaults import COARSER, for_training, least_noisy, with_successors
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper

_SECONDS, _SECONDS_WITH_TOL = 30.0, 300.0


def default_limits(request: Request) -> dict[str, Any]:
    seconds = _SECONDS_WITH_TOL if request.limits["tol"] else _SECONDS
    return request.limits if request.limited else request.limits | {"seconds": seconds}


def choose_recipe(request: Request, trials: Trials) -> Recipe:
    """Fill in whatever the user left open."""
    problem, scaled, kind = request.problem, request.problem.scaled, request.asked["model"]
    given = request.stepper or (Euler() if request.limits["exits"] else None)
    for_linear, for_network = (given or for_training(scaled, linear) for linear in (True, False))
    linear = partial(_linear, problem, for_linear)
    if (degree := request.asked["degree"]) is not None:
        if kind not in (None, "chebyshev"):
            raise InputError("degree is for the chebyshev model; leave out one of the two")
        return linear(Chebyshev(problem, degree))
    if (model := request.module) is not None:
        return linear(model) if declared(model).bases else _network(problem, for_network, model)

    intricate, reason = not isinstance(problem.domain, Ball | Box | Shell), ""
    # Only fits with no noise make trials quick and telling.
    if kind != "mlp" and least_noisy(for_linear, problem.dim, 12).exact_degree() >= 2:
        recipe, error = trials.best(linear, impatient=kind is None and intricate)
        # What a network reaches in the same time, on the problems that polynomials find hard.
        rival = 2e-3 if problem.dim <= 3 else 1e-5
        if scaled.singularities is not None and len(scaled.singular_points):
            rival = 3e-2  # corners and jumps are as hard for a network
        if recipe is not None and (kind or error <= max(rival, trials.tol or 0)):
            return recipe
        reason = f"the linear model's best trial had an error of {error:.1e}" if recipe else ""
    # On a line, least squares takes in many times more noisy steps a second than a network.
    on_a_line = problem.dim == 1 and problem.domain.bounded
    on_a_line &= not (scaled.timed or problem.nonlinear)
    if kind == "chebyshev" or (on_a_line and not kind and not reason):
        fitting = [n for n in range(1, 25) if count_terms(len(scaled.frame.reach), n) <= 240]
        return linear(Chebyshev(problem, max(fitting, default=1)))
    # Waves resolve a shape's details, but only steps with little noise can train them.
    waves = 64 * (intricate and problem.dim <= 3 and not for_network.exits)
    network = MLP(problem, waves=waves, seed=trials.seed)
    return _network(problem, for_network, network).because(reason)


def _network(problem: Problem, stepper: Stepper, model: nn.Module) -> Recipe:
    # On spheres in few dimensions, cancelling the curvature's noise too is worth 2d successors.
    rule = "cross-polytope" if problem.dim <= 3 and not stepper.exits else "antithetic"
    stepper = with_successors(stepper, rule).resolved(problem.scaled, COARSER)
    if stepper.exits:
        return Recipe(model, stepper, 512, blocks=32)
    return Recipe(model, stepper, 512, 256, blocks=max(1, min(32, 512 // problem.dim)))


def _linear(problem: Problem, stepper: Stepper, model: Any) -> Recipe:
    """A few rows for each coefficient. With no noise, one batch of them finishes the fit."""
    order = max(model.degree + 2, 24 if problem.dim < 3 else 10)
    stepper = least_noisy(stepper, problem.dim, order).resolved(problem.scaled, COARSER)
    terms = len(model.coefficients)
    if stepper.exits:
        return Recipe(model, stepper, max(4096, 4 * terms), blocks=2)
    steps = 1 if model.noise_free(stepper.exact_degree()) else None
    if harmonic := sum(basis.count for basis in model.bases if basis.harmonic):
        # Harmonic features are fitted on the boundary alone.
        return Recipe(
            model, stepper, max(256, 3 * (terms - harmonic)), 3 * terms + 512, steps=steps
        )
    rows = max(512, (2 if problem.dim <= 3 else 1) * terms)
    return Recipe(model, stepper, rows, max(rows // 2, 2 * terms * (problem.dim > 3)), steps=steps)
