"""Which model, batches and limits a run takes by default, and why. `exact` plays no part."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.mlp import MLP
from fktorch.models.model import declared
from fktorch.models.pieces import Pieces
from fktorch.models.value import Value
from fktorch.problems.detail import fine_detail, fragility, poles_cover
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import insulation
from fktorch.problems.smoothness import starts_sharp, starts_smooth
from fktorch.training.fitting.linear import linear_recipe
from fktorch.training.fitting.pieces import PieceSearch, has_pieces, piece_recipe
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning import cubature_trials
from fktorch.training.planning.energy_trials import by_energy, needs_energy, suits_energy
from fktorch.training.planning.member_trials import Solver, by_members, needs_members, suits_members
from fktorch.training.planning.networks import network_by_cubature, small_network
from fktorch.training.planning.normalize_trials import for_normalize
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.training.updates.gauss_newton import has_few_inputs
from fktorch.walks.cubature import Cubature
from fktorch.walks.defaults import COARSER, for_training, least_noisy, with_successors
from fktorch.walks.euler import Euler
from fktorch.walks.milstein import Milstein
from fktorch.walks.paths import is_metastable
from fktorch.walks.stepper import Stepper

_SECONDS, _LONGER, _SECONDS_WITH_TOL = 30.0, 60.0, 300.0
#: Cubature's 2d successors cost too much beyond this, and SOAP on noisy steps gains faster.
_MOST_DIMENSIONS = 24
#: A linear fit this good ends the search, since no network gets below it.
_FLOOR = 2e-7
#: What a network usually reaches. Polynomials grow only while their trend leads below it.
_RIVAL = 3e-5
#: The share of the time in which pieces, and a network, each show what they can do.
_SCOUTING = 0.15

#: The best linear fit, if there is one, and about what its relative error is.
Candidate = tuple[Recipe | None, float]


def default_limits(request: Request) -> dict[str, Any]:
    hard = request.problem.ranges or request.problem.obstacle
    seconds = _SECONDS_WITH_TOL if request.limits["tol"] else _LONGER if hard else _SECONDS
    return request.limits if request.limited else request.limits | {"seconds": seconds}


def choose_recipe(request: Request, trials: Trials, solver: Solver) -> Recipe:
    """Fill in whatever the user left open."""
    problem, kind, update = request.problem, request.asked["model"], request.asked["update"]
    if needs_members(request):
        return by_members(request, trials, solver)[0]
    if suits_members(request):
        return _family(request, trials, solver)
    if problem.normalize and (recipe := for_normalize(request, trials)):
        return recipe
    if needs_energy(request):
        return by_energy(request, trials)[0]
    if suits_energy(request):
        return _solid(request, trials)
    kind = kind or {"least-squares": "chebyshev", "soap": "mlp"}.get(update)
    model = request.module
    if request.asked["degree"] is not None:
        if request.asked["model"] not in (None, "chebyshev"):
            raise InputError("degree is for the chebyshev model; leave out one of the two")
        model = Chebyshev(problem, request.asked["degree"])
    choose = _without_noise if _takes_cubature(request) else _on_walks
    recipe = choose(request, trials, kind, model)
    if update is None:
        return recipe
    return replace(recipe, update=update, steps=None if update == "soap" else recipe.steps)


def _solid(request: Request, trials: Trials) -> Recipe:
    """One polynomial where u is smooth enough for that, and else polytopes."""
    scaled, polytopes = request.problem.scaled, partial(by_energy, request, trials)
    if not (starts_smooth(scaled) and insulation(scaled) == 1):
        return polytopes()[0]
    if scaled.statement.normalize:
        trials.deadline = trials.started + 0.35 * trials.seconds
    else:
        trials.hurried = True
    return _polynomial_or(polytopes, request, trials)


def _family(request: Request, trials: Trials, solver: Solver) -> Recipe:
    """One polynomial where u is smooth enough for that, and else members."""
    members = partial(by_members, request, trials, solver)
    if starts_sharp(request.problem.scaled):
        return members()[0]
    trials.hurried, trials.deadline = True, trials.started + 0.15 * trials.seconds
    return _polynomial_or(members, request, trials)


def _polynomial_or(
    fit_other: Callable[[], tuple[Recipe, float]], request: Request, trials: Trials
) -> Recipe:
    """One polynomial, if it ends the search or has less than half the error of the other fit."""
    recipe, error = _one_polynomial(request, trials, None, fine_detail(request.problem.scaled))
    if recipe and error <= max(trials.tol or 0, _FLOOR):
        return recipe
    other, its_error = fit_other()
    return recipe if recipe and error < its_error / 2 else other


def _takes_cubature(request: Request) -> bool:
    """Whether the fit may use cubature steps, and with them Gauss-Newton."""
    update, scaled = request.asked["update"], request.problem.scaled
    if request.stepper is not None or request.limits["exits"] or update == "soap":
        return bool(request.stepper and request.stepper.infinitesimal)
    if Cubature().refusal(scaled):
        return False
    if update is not None or isinstance(request.module, Pieces):
        return True
    # A step of Gauss-Newton costs tens of SOAP's, so a count of steps would mean something else.
    if request.limits["steps"] or request.module is not None:
        return False
    # A kinked payoff has an unbounded residual, which one polynomial cannot follow.
    fitting = starts_smooth(scaled) or request.asked["model"] != "chebyshev"
    # With an obstacle, noisy steps do too badly to be the safer choice.
    safe = not scaled.open_ended or request.problem.obstacle is not None
    return fitting and scaled.dim <= _MOST_DIMENSIONS and safe


def _on_walks(request: Request, trials: Trials, kind: str | None, model: Any) -> Recipe:
    """A linear model by least squares, or else a network by SOAP, on steps that walkers take."""
    problem, scaled = request.problem, request.problem.scaled
    given = request.stepper or (Euler() if request.limits["exits"] else None)
    for_linear, for_network = (given or for_training(scaled, linear) for linear in (True, False))
    linear = partial(_linear, problem, for_linear)
    if model is not None:
        return linear(model) if declared(model).bases else _network(problem, for_network, model)
    recipe, error = _sphere_trials(trials, for_linear, kind)
    # What SOAP reaches in the same time, on the problems that polynomials find hard.
    rival = 3e-2 if _has_corners(problem) else 2e-3 if problem.dim <= 3 else 1e-5
    if recipe is not None and (kind or error <= max(rival, trials.tol or 0)):
        return recipe
    # On a line, least squares takes in many times more noisy steps a second than a network.
    on_a_line = problem.dim == 1 and problem.domain.bounded
    on_a_line &= problem.linear and not scaled.timed
    if kind == "chebyshev" or (on_a_line and not kind and not recipe):
        fitting = [n for n in range(1, 25) if count_terms(len(scaled.frame.reach), n) <= 240]
        return linear(Chebyshev(problem, max(fitting, default=1)))
    # Waves resolve a shape's details, but only steps with little noise can train them.
    waves = 64 * (_is_intricate(problem) and problem.dim <= 3 and not for_network.exits)
    network = MLP(problem, waves=waves, seed=trials.seed)
    many = problem.dim > _MOST_DIMENSIONS and "varying-diffusion" in scaled.terms
    if many and given is None and not request.limits["steps"]:
        # A payoff on many assets lies in the tails of each, where Euler's steps lack the skew.
        for_network = Milstein()
    return _network(problem, for_network, network).because(_lost(error))


def _without_noise(request: Request, trials: Trials, kind: str | None, model: Any) -> Recipe:
    """On cubature steps: one polynomial if that is good enough, and else pieces or a network."""
    problem, cubature = request.problem, request.stepper or Cubature()
    if model is not None:
        return _given_model(request, cubature, model)
    detail = fine_detail(problem.scaled) if _takes_pieces(request, kind) else None
    if detail and _suits_poles(request):
        trials.deadline = trials.started + 0.3 * trials.seconds
    recipe, error = _one_polynomial(request, trials, kind, detail)
    if kind == "chebyshev":
        return recipe or linear_recipe(problem, cubature, Chebyshev(problem, 1))
    # Once poles have come this far, pieces would not catch up in the time that is left.
    enough = 1e-4 if _suits_poles(request) and _has_corners(problem) else _FLOOR
    if recipe and error <= max(trials.tol or 0, enough):
        return recipe
    return _pieces_or_network(request, trials, kind, detail, (recipe, error))


def _takes_pieces(request: Request, kind: str | None) -> bool:
    plain = request.stepper is None or type(request.stepper) is Cubature
    return kind is None and has_pieces(request.problem.scaled) and plain


def _pieces_or_network(
    request: Request, trials: Trials, kind: str | None, detail: str | None, polynomial: Candidate
) -> Recipe:
    """Pieces where they start well or a network could not be trusted, and else a contest."""
    scaled, search = request.problem.scaled, None
    defaulted = not (kind or request.stepper or request.asked["update"])
    trapped = defaulted and is_metastable(scaled)
    rough = defaulted and not starts_smooth(scaled)
    if _takes_pieces(request, kind) and (detail or trapped or has_few_inputs(scaled)):
        share = (time.perf_counter() - trials.started) / trials.seconds + _SCOUTING
        search = cubature_trials.pieces(trials, min(share, 0.8))
        # A network's error could not be measured well enough for a contest.
        detail = detail or fragility(scaled)
        on_a_line = len(scaled.frame.reach) == 1
        if detail or trapped or on_a_line or search.error < (2e-2 if rough else _RIVAL):
            return _finished(trials, search, polynomial).because(detail or "")
    if trapped:
        reason = "walkers are trapped for long, so a small residual would prove little"
        return _on_walks(request, trials, None, None).because(reason)
    return _contest(request, trials, polynomial, search)


def _contest(
    request: Request, trials: Trials, polynomial: Candidate, search: PieceSearch | None
) -> Recipe:
    """A network, unless its short trial shows that it would not overtake the linear fits."""
    problem, cubature, (recipe, error) = request.problem, request.stepper or Cubature(), polynomial
    network = network_by_cubature(problem, cubature, small_network(problem, trials))
    if search or (recipe and error < _hopeless(problem.scaled)):
        start = cubature_trials.fit_network(trials, network, 150, _SCOUTING)
        lost = f"a network's trial had an error of {start:.1e}" * math.isfinite(start)
        # The rest of the run would gain about a digit on this start.
        if search and not start / 10 < search.error:
            return _finished(trials, search, polynomial).because(lost)
        if recipe and error < start / 10:
            return recipe.because(lost)
    return network.because(_lost(min(error, search.error if search else math.inf)))


def _given_model(request: Request, cubature: Stepper, model: Any) -> Recipe:
    problem = request.problem
    if isinstance(model, Pieces):
        return piece_recipe(problem, model)
    if not declared(model).bases:
        return network_by_cubature(problem, cubature, model)
    spheres = _spheres(request)
    exact = _linear(problem, spheres, model) if spheres else None
    return exact if exact and exact.steps else linear_recipe(problem, cubature, model)


def _one_polynomial(
    request: Request, trials: Trials, kind: str | None, detail: str | None
) -> Candidate:
    """The best Chebyshev model, and its error. Even samples would hide a miss of fine `detail`."""
    problem, scaled, spheres = request.problem, request.problem.scaled, _spheres(request)
    if kind == "mlp" or (detail and not _suits_poles(request)):
        return None, math.inf
    if not kind and not has_pieces(scaled) and (problem.obstacle or starts_sharp(scaled)):
        return None, math.inf
    recipe, error = _sphere_trials(trials, spheres, kind) if spheres else (None, math.inf)
    enough = max(trials.tol or 0, _FLOOR)
    if error <= enough or (recipe and problem.dim <= 3):
        return recipe, error
    linear = partial(linear_recipe, problem, request.stepper or Cubature())
    rival = _RIVAL / 10 if has_few_inputs(scaled) and has_pieces(scaled) else _RIVAL
    fit = cubature_trials.polynomials(trials, linear, math.inf if kind else rival)
    if fit is not None and fit.misfit < enough:
        recipe, error = fit.recipe, fit.misfit
    elif fit is not None and (kind or fit.misfit < _hopeless(scaled)):
        found = cubature_trials.estimated_error(
            trials, fit.recipe, Value(fit.recipe.model), fit.seconds
        )
        recipe, error = (fit.recipe, found) if found < error or not recipe else (recipe, error)
    if recipe is not None and problem.linear:
        recipe.model.coefficients.data.zero_()
    return recipe, error


def _finished(trials: Trials, search: PieceSearch, polynomial: Candidate) -> Recipe:
    """Pieces, given the rest of the time, unless the `polynomial` is still better."""
    recipe, error = polynomial
    cubature_trials.pieces(trials, 1, search)
    # Behind a high barrier, pieces that have not converged may have missed all of u.
    lost = search.error > 1e-5 and is_metastable(trials.problem.scaled)
    return recipe if recipe and error < (0.1 if lost else search.error) else search.fit.recipe


def _spheres(request: Request) -> Stepper | None:
    """Sphere steps lose no digits to rounding, and are what singular features are made for."""
    stepper = for_training(request.problem.scaled, linear=True)
    return stepper if request.stepper is None and not stepper.exits else None


def _suits_poles(request: Request) -> bool:
    return _spheres(request) is not None and poles_cover(request.problem.scaled)


def _hopeless(scaled: ScaledProblem) -> float:
    """A linear fit worse than this is not worth a contest with a network."""
    return 2e-2 if has_few_inputs(scaled) else 3e-4


def _sphere_trials(trials: Trials, stepper: Stepper, kind: str | None) -> Candidate:
    """Only fits with no noise make trials quick and telling."""
    problem = trials.problem
    if kind == "mlp" or least_noisy(stepper, problem.dim, 12).exact_degree() < 2:
        return None, math.inf
    impatient = kind is None and _is_intricate(problem)
    return trials.best(partial(_linear, problem, stepper), impatient)


def _is_intricate(problem: Problem) -> bool:
    return not isinstance(problem.domain, Ball | Box | Shell)


def _has_corners(problem: Problem) -> bool:
    """Corners and jumps are as hard for a network as for polynomials."""
    return problem.scaled.singularities is not None and len(problem.scaled.singular_points) > 0


def _lost(error: float) -> str:
    return f"the linear model's best trial had an error of {error:.1e}" * math.isfinite(error)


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
