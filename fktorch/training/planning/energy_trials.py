"""Which problems are fitted by their energy, and how many polytopes the time allows."""

import math
import time

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.mesh.domain import Mesh
from fktorch.measures.disagreement import rival_error
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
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
    if update == "energy":
        if chosen := request.chosen:
            raise InputError(f"the energy update makes its own choices; leave out {chosen[0]}")
        return True
    # Only this fit tells whether a source that grows with u has run away.
    heats = "u" in request.problem.medium.reads("source") and not scaled.timed
    heats &= not request.problem.ranges
    if heats and not request.chosen and update is None and not Increments().refusal(scaled):
        return request.problem.domain.bounded or bool(scaled.rough_terms)
    if not (rough := scaled.rough_terms):
        return False
    refusal = Increments().refusal(scaled)
    if not request.chosen and update in (None, "gauss-newton") and not refusal:
        return True
    walks = not (Euler().refusal(scaled) or update == "gauss-newton" or request.problem.nonlinear)
    if not walks and (request.stepper is None or request.problem.nonlinear):
        remedy = refusal or "leave the model, the stepper and the update to their defaults"
        raise InputError(f"a problem with {rough[0]} is fitted by its energy; {remedy}")
    return False


def suits_energy(request: Request) -> bool:
    """Whether it is a solid, whose edges and flux walls a fit by residuals does poorly."""
    problem, scaled = request.problem, request.problem.scaled
    if request.chosen or request.asked["update"] or request.limits["steps"]:
        return False
    if problem.ranges or not problem.domain.bounded or Increments().refusal(scaled):
        return False
    if problem.normalize or problem.dim == 1:  # Pieces cannot leave a constant free.
        return bool(problem.normalize)
    cools = any("convection" in part.fields for part in problem.boundary.parts)
    if problem.medium.conducts or cools:
        return problem.dim == 3 or scaled.timed
    return problem.dim == 3 and not problem.nonlinear and _has_edges(problem) and _spreads(scaled)


def by_energy(request: Request, trials: Trials) -> tuple[Recipe, float]:
    """Refine until the goal is met or time is short. The run itself makes the last, largest fit.

    Returns its recipe, and about what its error will be.
    """
    if reason := Increments().refusal(request.problem.scaled):
        raise InputError(reason)
    return refine_in_time(PolytopeSearch(request.problem, first_polytopes(trials)), trials)


def first_polytopes(trials: Trials) -> int:
    """The most that a search may start with."""
    return 300 if trials.seconds > 15 and not trials.problem.scaled.timed else 80


def refine_in_time(search: PolytopeSearch, trials: Trials) -> tuple[Recipe, float]:
    """See `by_energy`."""
    scaled, dim = search.scaled, search.scaled.dim
    deadline = trials.started + 0.92 * trials.seconds
    most = math.inf if trials.timed else _MOST_UNTIMED[dim - 1] / (1 + 2 * scaled.timed)
    while True:
        gap, count = search.fit(), len(search.cells)
        error, high = rival_error(scaled, search.model)
        trials.note(_recipe(search.model), "error", error, Value(search.model))
        floor = max(_ENOUGH * gap.variation, 2 * gap.floor)
        if high <= (trials.tol or 0) or gap.absolute <= floor:
            break
        # With time, the next round also takes shorter steps. Few polytopes cost mostly overhead.
        laps = (deadline - time.perf_counter()) / search.lap / (1.4 if scaled.timed else 1)
        cost = _COST if count > 150 else 1.0
        room = min(most / count, (_MOST_BYTES / search.bytes) ** (1 / 1.25))
        growth = min(room, max(laps, 0) ** (1 / cost))
        if growth < 1.2:
            break
        usual = 2.6 if laps > 40 and count < 300 else 2.0
        if trials.tol:  # The error falls about as the polytopes grow.
            usual = min(usual, max(1.3, 1.15 * high / trials.tol))
        # One more round in between must leave the last one a real gain.
        last = room < 1.3 * usual or laps < usual**cost * (1 + 1.25**cost)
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


def _spreads(scaled: ScaledProblem) -> bool:
    """Whether diffusion is nowhere far weaker than usual, than the drift or than the absorption."""
    state = scaled.walls.probes[:512]
    rates = (scaled.volatility(state).deviation / local_lengths(scaled)).square().amin(1)
    speed = (scaled.velocity(state) / local_lengths(scaled)).norm(dim=-1)
    return bool(rates.min() > 1e-3 * rates.max() and (speed < 10 * rates).all())


def _has_edges(problem: Problem) -> bool:
    """Whether u is likely to be singular along edges. If not, a fit by residuals gains faster.

    Even data cannot suit both walls at an edge, and a mesh has too many for any data to.
    """
    domain, parts = problem.domain, problem.boundary.parts
    shapes = domain.leaves(lambda _: True) if isinstance(domain, Combination) else [domain]
    if any(isinstance(shape, Mesh) for shape in shapes):
        return True
    if any("X" in f.reads for part in parts for key, f in part.fields.items() if key != "where"):
        return False
    if isinstance(domain, Box) and not problem.boundary.reflects:
        return problem.horizon is None and "X" not in problem.forcing.reads
    return len(parts) > 1 or not isinstance(domain, Ball | Shell)
