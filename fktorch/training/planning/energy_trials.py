"""Which problems are fitted by their energy, and how many polytopes the time allows."""

import math
import time

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.measures.disagreement import rival_error
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.scaled import SMOOTH_TERMS, TERMS, ScaledProblem
from fktorch.problems.scales import local_lengths
from fktorch.training.fitting.polytopes import PolytopeSearch
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.request import Request
from fktorch.training.planning.trials import Trials
from fktorch.walks.euler import Euler
from fktorch.walks.increments import Increments

#: With no tolerance, refinement stops at this error, relative to the solution's variation.
_ENOUGH = 1e-7
#: The bytes that a fit may take, and with no time limit the polytopes, in 1 to 3 dimensions.
_MOST_BYTES, _MOST_UNTIMED = 1.0e9, (200, 400, 600)
#: A round's time grows about as this power of its polytopes.
_COST = 1.4


def needs_energy(request: Request) -> bool:
    """Whether it was asked for, or the problem has a term that cubature steps do not see."""
    scaled, update = request.problem.scaled, request.asked["update"]
    if update == "energy" or isinstance(request.module, Polytopes):
        chosen = [name for name in ("degree", "stepper") if request.asked[name] is not None]
        chosen += ["model"] * (request.asked["model"] not in (None, "Polytopes"))
        if chosen or request.limits["exits"]:
            raise InputError(
                f"the energy update makes its own choices; leave out {(*chosen, 'exits')[0]}"
            )
        return True
    if not (rough := [term for term in scaled.terms if term not in SMOOTH_TERMS]):
        return False
    refusal = Increments().refusal(scaled)
    if _is_open(request) and update in (None, "gauss-newton") and not refusal:
        return True
    walks = not (Euler().refusal(scaled) or update == "gauss-newton" or request.problem.nonlinear)
    if not walks and (request.stepper is None or request.problem.nonlinear):
        remedy = refusal or "leave the model, the stepper and the update to their defaults"
        raise InputError(f"a problem with {TERMS[rough[0]]} is fitted by its energy; {remedy}")
    return False


def suits_energy(request: Request) -> bool:
    """Whether it is a solid, whose edges and flux walls a fit by residuals does poorly."""
    problem, scaled = request.problem, request.problem.scaled
    if not _is_open(request) or request.asked["update"] or request.limits["steps"]:
        return False
    if not problem.domain.bounded or not 2 <= problem.dim <= 3 or Increments().refusal(scaled):
        return False
    cools = any("convection" in part.fields for part in problem.boundary.parts)
    shaped = scaled.walls.reflects or not isinstance(problem.domain, Ball | Box | Shell)
    if problem.medium.conducts or cools:
        return problem.dim == 3 or scaled.timed
    solid = problem.dim == 3 and (shaped or not scaled.timed) and not problem.nonlinear
    return solid and _spreads(scaled)


def by_energy(request: Request, trials: Trials) -> tuple[Recipe, float]:
    """Refine until the goal is met or time is short. The run itself makes the last, largest fit.

    Returns its recipe, and about what its error will be.
    """
    scaled, dim = request.problem.scaled, request.problem.dim
    if reason := Increments().refusal(scaled):
        raise InputError(reason)
    if isinstance(request.module, Polytopes):
        return _recipe(request.module), math.inf
    deadline = trials.started + 0.92 * trials.seconds
    most = math.inf if trials.timed else _MOST_UNTIMED[dim - 1] / (1 + 2 * scaled.timed)
    first = 300 if trials.seconds > 15 and not scaled.timed else 80
    search = PolytopeSearch(request.problem, first)
    while True:
        gap, count = search.fit(), len(search.cells)
        error, high = rival_error(scaled, search.model)
        trials.note(_recipe(search.model), "error", error, Value(search.model))
        floor = max(_ENOUGH * gap.variation, 2 * gap.floor)
        if high <= (trials.tol or 0) or gap.absolute <= floor:
            break
        laps = (deadline - time.perf_counter()) / search.lap
        room = min(most / count, (_MOST_BYTES / search.bytes) ** (1 / 1.25))
        growth = min(room, max(laps, 0) ** (1 / _COST))
        if growth < 1.2:
            break
        usual = 2.6 if laps > 40 and count < 300 else 2.0
        if trials.tol:  # The error falls about as the polytopes grow.
            usual = min(usual, max(1.3, 1.15 * high / trials.tol))
        # One more round in between must leave the last one a real gain.
        last = room < 1.3 * usual or laps < usual**_COST * (1 + 1.25**_COST)
        growth = min(growth, usual if trials.tol or not last else 3.0)
        last &= not trials.tol or growth < usual
        if not search.refine(int(count * growth)):
            break
        if last and len(search.cells) > 0.8 * count * growth:
            return _recipe(search.model), error / growth
    return _recipe(search.model), error


def _recipe(model: Polytopes) -> Recipe:
    # The model's sampler fixes the sizes of a batch.
    return Recipe(model, Increments(), 1, 1, steps=1, update="energy")


def _is_open(request: Request) -> bool:
    asked = (request.asked[name] for name in ("model", "degree", "stepper"))
    return all(choice is None for choice in asked) and not request.limits["exits"]


def _spreads(scaled: ScaledProblem) -> bool:
    """Whether diffusion is nowhere far weaker than usual, than the drift or than the absorption."""
    state = scaled.walls.probes[:512]
    rates = (scaled.volatility(state).deviation / local_lengths(scaled)).square().amin(1)
    speed = (scaled.velocity(state) / local_lengths(scaled)).norm(dim=-1)
    return bool(rates.min() > 1e-3 * rates.max() and (speed < 10 * rates).all())
