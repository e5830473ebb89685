"""Choose a plan from the problem's dimension, scales and smoothness. `exact` plays no part."""

from collections.abc import Callable
from dataclasses import replace

from torch import nn

from fktorch.errors import InputError, check_choice
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.mlp import MLP
from fktorch.problems.problem import Problem
from fktorch.training.data import training_dt
from fktorch.training.planning.plan import Plan
from fktorch.training.planning.trials import best_linear
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres, takes_spheres


def choose_plan(
    problem: Problem,
    model: str | nn.Module | None,
    degree: int | None,
    stepper: Euler | Spheres | None,
    *,
    tol: float | None,
    seconds: float,
    seed: int,
    say: Callable[[str], None],
) -> Plan:
    """Fill in whatever the user left open. Trial fits may use a part of `seconds`."""
    if model is not None and not isinstance(model, nn.Module):
        check_choice("model", model, ("chebyshev", "mlp"))
    if degree is not None:
        if model not in (None, "chebyshev"):
            raise InputError("degree is for the chebyshev model; leave out one of the two")
        model = Chebyshev(problem, degree)
    if model == "mlp":
        model = _network(problem, stepper, seed)
    if isinstance(model, nn.Module):
        return _plan(problem, model, stepper)

    # Only sphere steps give the noise-free fits that make trials quick and telling.
    reason = ""
    if isinstance(_plan_stepper(problem, True, stepper), Spheres):
        plan, error = best_linear(
            problem,
            lambda m: _plan(problem, m, stepper),
            tol,
            seconds,
            seed,
            say,
            impatient=model is None and _is_intricate(problem),
        )
        # What a network reaches in the same time, on the problems that polynomials find hard.
        rival = 2e-3 if problem.dim <= 3 else 1e-5
        if problem.scaled.singularities is not None and len(problem.scaled.singular_points):
            rival = 3e-2  # corners and jumps are as hard for a network
        if plan is not None and (model == "chebyshev" or error <= max(rival, tol or 0)):
            return plan
        if plan is not None:
            reason = f"the linear model's best trial had an error of {error:.1e}"
    if model == "chebyshev" or (not reason and _suits_linear(problem)):
        width = len(problem.scaled.frame.reach)
        fitting = [n for n in range(1, 25) if count_terms(width, n) <= 240]
        return _plan(problem, Chebyshev(problem, max(fitting, default=1)), stepper)
    return _plan(problem, _network(problem, stepper, seed), stepper).because(reason)


def _network(problem: Problem, stepper: Euler | Spheres | None, seed: int) -> MLP:
    """Waves resolve a shape's details, but only steps with little noise can train them."""
    quiet = isinstance(_plan_stepper(problem, False, stepper), Spheres) and problem.dim <= 3
    return MLP(problem, waves=64 * (quiet and _is_intricate(problem)), seed=seed)


def _is_intricate(problem: Problem) -> bool:
    return not isinstance(problem.domain, Ball | Box | Shell)


def _suits_linear(problem: Problem) -> bool:
    """On a line, least squares takes in many times more noisy steps a second than a network."""
    return (
        problem.dim == 1
        and problem.domain.bounded
        and problem.horizon is None
        and not problem.nonlinear
    )


def _plan_stepper(problem: Problem, linear: bool, given: Euler | Spheres | None) -> Euler | Spheres:
    if given is not None:
        return given
    return Spheres() if takes_spheres(problem, stencils=linear and problem.dim <= 3) else Euler()


def _plan(problem: Problem, model: nn.Module, given: Euler | Spheres | None) -> Plan:
    """The stepper and batch that suit a model."""
    scaled, linear = problem.scaled, isinstance(model, Chebyshev)
    stepper = _plan_stepper(problem, linear, given)
    terms = len(model.coefficients) if isinstance(model, Chebyshev) else 0
    if isinstance(stepper, Euler):
        dt = stepper.dt or training_dt(problem)
        stepper = replace(stepper, dt=dt, successors=stepper.successors or "antithetic").resolved(
            scaled
        )
        return (
            Plan(model, stepper, max(4096, 4 * terms), blocks=2)
            if linear
            else Plan(model, stepper, 512, blocks=32)
        )
    if not problem.domain.bounded:
        raise InputError("training with sphere steps needs a bounded domain; use Euler steps")
    if not isinstance(model, Chebyshev):
        # In few dimensions, cancelling the curvature's noise too is well worth 2d successors.
        usual = "cross-polytope" if problem.dim <= 3 else "antithetic"
        stepper = replace(stepper, successors=stepper.successors or usual).resolved(scaled)
        return Plan(model, stepper, 512, 256, blocks=max(1, min(32, 512 // problem.dim)))
    if stepper.successors is None:
        stepper = stepper.quiet(problem.dim, max(model.degree + 2, 24 if problem.dim < 3 else 10))
    stepper = stepper.resolved(scaled)
    steps = 1 if model.is_averaged_exactly(stepper.exact_degree()) else None
    if model.singular is not None:
        # Singular features are fitted on the boundary alone.
        inside = max(256, 3 * (terms - model.singular.count))
        return Plan(model, stepper, inside, 3 * terms + 512, steps=steps)
    rows = max(512, (2 if problem.dim <= 3 else 1) * terms)
    return Plan(model, stepper, rows, max(rows // 2, 2 * terms * (problem.dim > 3)), steps=steps)
