"""Which methods a problem gets, in the order of their first turns. It takes no fit and no clock.

| The problem                                          | Methods                       |
|------------------------------------------------------|-------------------------------|
| Unknowns to be found from data                       | inverse, around these         |
| Equations with no short form                         | see `systems/choice.py`       |
| Controls, dates or jumps                             | lattice; above 3-D, network   |
| A family with materials, point sources or normalize  | members                       |
| Another family, bounded, up to 3-D                   | polynomial, members           |
| A u that is fixed only up to a factor                | galerkin; above 3-D, modes    |
| Materials, point sources, infinity, a runaway source | galerkin                      |
| In time, bounded, up to 3-D                          | galerkin, polynomial          |
| A solid with edges, convection or a free constant    | polynomial, galerkin          |
| Data in tails; above 3-D, peaks, inertia or traps    | polynomial if exact, network  |
| Small features, thin walls or many cycles            | elements                      |
| Any other smooth one, up to 24-D                     | polynomial, elements, network |
| The rest, and whatever is given steps with noise     | polynomial, network on walks  |

A method is left out where it does not apply. In time, on a bounded domain, polynomials and networks
also get a march in which they fit one slab after another. `exact` plays no part.
"""

from collections.abc import Callable
from typing import Any

from fktorch.errors import InputError
from fktorch.estimators.levelled import check_sampled_balance
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.mesh.domain import Mesh
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.mlp import MLP
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.detail import fine_detail, is_unstable, poles_cover
from fktorch.problems.normalize import is_homogeneous, keeps_constants
from fktorch.problems.pieces import check_pieces
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import insulation, local_lengths
from fktorch.problems.small_shapes import small_shapes
from fktorch.problems.smoothness import starts_sharp, starts_smooth
from fktorch.problems.unbounded.cutting import has_chart
from fktorch.training.ladder import Ladder
from fktorch.training.methods.decisions.choice import choose_for_decisions
from fktorch.training.methods.elements.method import Elements, refusal as refuses_elements
from fktorch.training.methods.galerkin.marching import GalerkinMarch
from fktorch.training.methods.galerkin.method import Galerkin, refusal as refuses_galerkin
from fktorch.training.methods.galerkin.unbounded import InChart
from fktorch.training.methods.guess import guessed_start
from fktorch.training.methods.inverse.method import Inverse
from fktorch.training.methods.marching.method import Marching
from fktorch.training.methods.marching.nested import NestedMarch
from fktorch.training.methods.members.method import ByMembers
from fktorch.training.methods.modes.variational import Variational
from fktorch.training.methods.network.aimed import aimed_network
from fktorch.training.methods.network.method import USUAL_WEIGHTS, AtPoints, OnWalks, count_weights
from fktorch.training.methods.polynomial.exact import IfExact
from fktorch.training.methods.polynomial.fits import suited
from fktorch.training.methods.polynomial.method import ByCollocation, OneModel
from fktorch.training.methods.polynomial.spheres import OnSpheres
from fktorch.training.methods.systems.choice import choose_for_system
from fktorch.training.request import Request
from fktorch.training.solvers.least_squares import check_linear
from fktorch.training.solvers.resampled import STENCIL_DIMENSIONS, has_few_inputs
from fktorch.training.solvers.solver import check_noise_free
from fktorch.training.stage import Method, Start
from fktorch.walks.cubature import Cubature
from fktorch.walks.defaults import for_training
from fktorch.walks.euler import Euler
from fktorch.walks.milstein import Milstein
from fktorch.walks.paths import is_metastable

#: The most ranged parameters that a sparse grid is chosen for.
_MOST_RANGES = 6
#: The most terms of a polynomial that is fitted to noisy steps by default.
_NOISY_TERMS = 240


def ladder_of(request: Request, start: Start | None) -> Ladder:
    """Fits at points begin at a guess. Polytopes follow the evolution itself."""
    methods = choose(request)
    problem = request.problem
    if (
        problem.system or problem.decisions or problem.inference
    ):  # whose methods find their own start
        return Ladder(methods, start)
    guesses = _may_branch(request.problem) and not isinstance(methods[0], Galerkin)
    return Ladder(methods, start, guessed_start(request.problem) if guesses else None)


def choose(request: Request) -> list[Method]:
    if request.problem.inference is not None:
        return [_inverse(request)]
    if request.problem.system is not None:
        return [_for_system(request)]
    if request.method == "lattice" and not request.problem.decisions:
        raise InputError("the lattice method is for controls, dates and jumps; leave out method")
    if request.problem.decisions:
        _leave_out(request, "controls, dates and jumps choose their own model and steps")
        ranged = request.problem.ranges or request.method == "members"
        return [_members(request) if ranged else choose_for_decisions(request)]
    methods, problem = _at_once(request), request.problem
    whole = not any(isinstance(method, Marching | Elements) for method in methods)
    if (
        whole
        and _is_free(request)
        and problem.scaled.timed
        and problem.domain.bounded
        and not problem.ranges
    ):

        def ladder_for(slab: Problem, start: Start | None) -> Ladder:
            return Ladder(_at_once(request.for_member(slab, request.method)), start)

        methods.append(NestedMarch(problem, request.seed, ladder_for))
    return methods


def _inverse(request: Request) -> Method:
    """A method that is named is that of each solve."""
    _leave_out(request, "with data, each solve makes its own choices")

    def ladder_for(problem: Problem, start: Start | None, usual: str | None) -> Ladder:
        own = request.for_member(problem, request.method or usual)
        return ladder_of(own, start)

    return Inverse(request.problem, request.seed, ladder_for)


def _for_system(request: Request) -> Method:
    _leave_out(request, "equations with no short form choose their own model and take no steps")
    if not (request.problem.ranges or request.method == "members"):
        return choose_for_system(request)
    return _members(request)


def _at_once(request: Request) -> list[Method]:
    """Those that take the whole horizon, or march by themselves."""
    problem, scaled, name = request.problem, request.problem.scaled, request.method
    if name == "members" or (problem.ranges and _needs_members(request)):
        return [_members(request)]
    if problem.normalize and not keeps_constants(scaled):
        return [_up_to_a_factor(request)]
    if _needs_galerkin(request):
        return _galerkin(request)
    methods = _NAMED[name](request) if name else _by_default(request)
    if not isinstance(methods[0], Galerkin):
        check_pieces(scaled)
    if problem.normalize and not any(isinstance(method, Galerkin) for method in methods):
        check_sampled_balance(scaled)
    return methods


def _by_default(request: Request) -> list[Method]:
    problem, scaled, seed = request.problem, request.problem.scaled, request.seed
    free = request.stepper is None and request.asked["update"] is None
    if free and _suits_members(problem):
        if not problem.domain.bounded or problem.obstacle:  # A kink may move with a parameter.
            return [_members(request), *([] if scaled.open_ended else _network(request))]
        return [*([] if starts_sharp(scaled) else _growing_polynomials(request)), _members(request)]
    if free and _suits_galerkin(problem):
        smooth = starts_smooth(scaled) and insulation(scaled) == 1
        smooth &= not len(small_shapes(scaled)[0])
        methods = [*(_growing_polynomials(request) if smooth else []), *_galerkin(request)]
        # A march that is cut short is right as far as it got, and only polytopes see a resonance.
        return methods[::-1] if scaled.timed or scaled.amplifies else methods
    if free and (network := aimed_network(problem, seed)):
        exact = IfExact(problem, seed)
        return [exact, network] if exact.degrees and starts_smooth(scaled) else [network]
    if not _takes_points(request):
        on_a_line = (
            problem.dim == 1 and problem.domain.bounded and problem.linear and not scaled.timed
        )
        # On a line, least squares takes in many times more noisy steps a second than a network.
        return _polynomial(request) if on_a_line else [*_on_spheres(request), *_network(request)]
    methods = _growing_polynomials(request)
    plain = request.stepper is None or type(request.stepper) is Cubature
    # Where walks miss a detail or are trapped, a network's error could not be told.
    blind = fine_detail(scaled) or (free and is_metastable(scaled))
    if plain and not refuses_elements(scaled) and (blind or has_few_inputs(scaled)):
        methods.append(Elements(problem, seed))
        if free and problem.dim > 1 and not (scaled.timed or refuses_galerkin(scaled)):
            methods.append(Galerkin(problem, seed))
        if blind:
            return methods
    if free and is_metastable(scaled):  # A small residual would prove little.
        return [*methods, OnWalks(problem, seed, for_training(scaled))]
    return [*methods, *_network(request)]


def _growing_polynomials(request: Request) -> list[Method]:
    """None where even samples would hide that they miss a fine detail or a kink."""
    problem, scaled, exact = request.problem, request.problem.scaled, _on_spheres(request)
    local = request.method is None and not (refuses_elements(scaled) and refuses_galerkin(scaled))
    if local and fine_detail(scaled) and not (exact and poles_cover(scaled)):
        return []
    kinked = problem.obstacle is not None or starts_sharp(scaled)
    if request.method is None and kinked and refuses_elements(scaled):
        return []
    if exact and problem.dim <= 3:
        return exact
    fitting = ByCollocation(problem, request.seed, request.stepper or Cubature())
    return [*exact, fitting] if fitting.degrees else exact


def _on_spheres(request: Request) -> list[Method]:
    """Only fits with no noise are quick and telling enough to grow."""
    stepper = request.stepper or for_training(request.problem.scaled, linear=True)
    if stepper.exits or stepper.infinitesimal:
        return []
    method = OnSpheres(request.problem, request.seed, stepper)
    return [method] if method.degrees else []


def _polynomial(request: Request) -> list[Method]:
    problem, scaled, update = request.problem, request.problem.scaled, request.asked["update"]
    if update == "least-squares":
        check_linear(scaled)
    model: Any = request.module
    if request.asked["degree"] is not None:
        model = Chebyshev(problem, request.asked["degree"])
    at_points = _takes_points(request)
    if model is None:
        growing = _growing_polynomials(request) if at_points else _on_spheres(request)
        if growing and update != "soap":
            return growing
        width = len(scaled.frame.reach)
        degrees = [n for n in range(1, 25) if count_terms(width, n) <= _NOISY_TERMS]
        model = Chebyshev(problem, max(degrees, default=1))
    stepper = request.stepper or for_training(scaled, linear=True)
    exact = model.noise_free(suited(problem, stepper, model.degree).exact_degree())
    if at_points and not exact:
        stepper = Cubature()
    if update == "gauss-newton":
        check_noise_free(Value(model), suited(problem, stepper, model.degree))
    if not stepper.infinitesimal:
        check_linear(scaled)
    if update == "soap":
        return [OnWalks(problem, request.seed, stepper, model)]
    return [OneModel(problem, request.seed, stepper, model, bool(request.limits["steps"]))]


def _network(request: Request) -> list[Method]:
    problem, scaled, model = request.problem, request.problem.scaled, request.module
    if request.asked["update"] == "least-squares":
        raise InputError("least-squares TD needs a Chebyshev model")
    if _takes_points(request) and request.asked["update"] != "soap":
        return [AtPoints(problem, request.seed, request.stepper or Cubature(), model)]
    stepper = request.stepper or for_training(scaled)
    if request.asked["update"] == "gauss-newton":
        check_noise_free(Value(model or MLP(problem)), stepper)
    # A payoff on many assets lies in the tails of each, where Euler's steps lack the skew.
    many = problem.dim > STENCIL_DIMENSIONS and "varying-diffusion" in scaled.terms
    stepper = Milstein() if many and request.stepper is None else stepper
    return [OnWalks(problem, request.seed, stepper, model)]


def _named_network(request: Request) -> list[Method]:
    aimed = aimed_network(request.problem, request.seed) if _is_free(request) else None
    return [aimed] if aimed else _network(request)


def _elements(request: Request) -> list[Method]:
    _leave_out(request, "elements make their own choices")
    reason = refuses_elements(request.problem.scaled)
    if reason:
        raise InputError(reason)
    return [Elements(request.problem, request.seed)]


def _galerkin(request: Request) -> list[Method]:
    _leave_out(request, "the Galerkin method makes its own choices")
    reason = refuses_galerkin(request.problem.scaled)
    if reason:
        raise InputError(reason)
    kind = GalerkinMarch if request.problem.scaled.timed else Galerkin
    return [(InChart if has_chart(request.problem) else kind)(request.problem, request.seed)]


def _modes(request: Request) -> list[Method]:
    raise InputError("the modes method is for `eigen`, and for a density above three dimensions")


_NAMED: dict[str, Callable[[Request], list[Method]]] = {
    "polynomial": _polynomial,
    "elements": _elements,
    "galerkin": _galerkin,
    "network": _named_network,
    "modes": _modes,
}


def _members(request: Request) -> Method:
    """A method that cannot do ranges is that of each member."""
    if not request.problem.ranges:
        raise InputError("the members method needs a parameter with a range")
    reason = "each member of this family makes its own choices"
    _leave_out(request, reason, ", or give each parameter one value")
    if request.method in ("polynomial", "network") and not (
        request.problem.system or request.problem.decisions
    ):
        raise InputError(f"{reason}; leave out method, or give each parameter one value")
    name = None if request.method == "members" else request.method

    def ladder_for(member: Problem, start: Start | None) -> Ladder:
        return ladder_of(request.for_member(member, name), start)

    return ByMembers(request.problem, request.seed, ladder_for)


def _up_to_a_factor(request: Request) -> Method:
    problem, reason = request.problem, "a u that is fixed only up to a factor has a fit of its own"
    _leave_out(request, reason)
    own = "galerkin" if problem.dim <= MOST_DIMENSIONS else "modes"
    if request.method not in (None, own) or request.asked["update"] not in (None, "energy"):
        raise InputError(f"{reason}; leave out {'update' if request.asked['update'] else 'method'}")
    if own == "galerkin":
        return _galerkin(request)[0]
    if not is_homogeneous(problem):
        raise InputError(
            "above three dimensions, a u that is fixed only up to a factor can have no sources"
        )
    return Variational(problem, request.seed)


def _is_free(request: Request) -> bool:
    """Whether the model, the stepper and the update are all left to us."""
    return not request.chosen and request.asked["update"] is None


def _leave_out(request: Request, reason: str, remedy: str = "") -> None:
    if request.chosen:
        raise InputError(f"{reason}; leave out {request.chosen[0]}{remedy}")


def _takes_points(request: Request) -> bool:
    """Whether the fit is by collocation, and not on walks."""
    problem, scaled, model = request.problem, request.problem.scaled, request.module
    if request.stepper is not None:
        return request.stepper.infinitesimal
    if request.asked["update"] == "soap" or Cubature().refusal(scaled):
        return False
    if request.asked["update"] is not None:
        return True
    if model is not None:
        # The user's own code may have kinks, and a step's work grows as the cube of the weights.
        bases = declared(model).bases
        small = isinstance(model, MLP) and model.smooth and count_weights(model) <= USUAL_WEIGHTS
        if not (small or (bases and (all(b.trusted for b in bases) or not problem.linear))):
            return False
    # A kinked payoff has an unbounded residual, which one polynomial cannot follow.
    if request.method == "polynomial" and problem.linear and not starts_smooth(scaled):
        return False
    # With an obstacle, noisy steps do too badly to be the safer choice.
    safe = not scaled.open_ended or problem.obstacle is not None
    safe |= model is None and scaled.dim > MOST_DIMENSIONS and _forgets_the_far_field(scaled)
    return safe and scaled.dim <= STENCIL_DIMENSIONS


def _forgets_the_far_field(scaled: ScaledProblem) -> bool:
    """Whether walks are discounted, and spread no faster as they go.

    Any other solution then grows exponentially, and the default network only as a power.
    """
    state, statement = scaled.probes, scaled.statement
    if statement.nonlinear or statement.diffusion.constant is None:
        return False
    x, velocity = scaled.frame.position(state), scaled.velocity(state)
    outward = ((x - x.mean(0)) * velocity).mean(0) > 1e-9
    return bool(scaled.discount(state).min() > 0) and not outward.any()


def _needs_members(request: Request) -> bool:
    """Whether no fit over the whole family can take its terms, or was asked for."""
    problem = request.problem
    return bool(
        problem.scaled.rough_terms
        or problem.normalize
        or (problem.dim <= MOST_DIMENSIONS and (problem.coordinates or _may_branch(problem)))
        or request.method in ("elements", "galerkin")
    )


def _suits_members(problem: Problem) -> bool:
    """Whether each member has fits that beat a network."""
    small = problem.dim <= (3 if problem.domain.bounded and problem.obstacle is None else 1)
    return small and 0 < len(problem.ranges) <= _MOST_RANGES


def _needs_galerkin(request: Request) -> bool:
    """Whether the problem has a term that residuals at points do not see."""
    problem, scaled, update = request.problem, request.problem.scaled, request.asked["update"]
    refusal, rough = refuses_galerkin(scaled), scaled.rough_terms
    free = not (request.chosen or request.method or refusal or problem.ranges)
    own = _may_branch(problem) or bool(problem.coordinates or problem.obstacle)
    own |= _conducts_by_table(problem)
    own |= has_chart(problem) and not (scaled.timed and _is_slow_to_march(scaled))
    if free and ((own and update is None) or (rough and update in (None, "gauss-newton"))):
        return True
    if not rough or request.method == "galerkin":
        return False
    walks = not (Euler().refusal(scaled) or update == "gauss-newton" or problem.nonlinear)
    if not walks and (request.stepper is None or problem.nonlinear):
        remedy = (
            refusal or "leave the method, the model, the stepper and the update to their defaults"
        )
        raise InputError(f"a problem with {rough[0]} needs the Galerkin method; {remedy}")
    return False


def _conducts_by_table(problem: Problem) -> bool:
    """A residual needs the conductivity's slope, which in measured values is mostly noise."""
    fields = problem.medium.fields_of("conductivity") if problem.medium.conducts else []
    formulas = (leaf.formula for field in fields for leaf in field.leaves() if leaf.formula)
    return any(not table.smooth for formula in formulas for table in formula.tables)


def _is_slow_to_march(scaled: ScaledProblem) -> bool:
    """Whether one march in a chart can take a whole run: in 3-D, or in 2-D if walkers crowd at a
    variance of 0, as they do where Feller's condition fails.
    """
    if scaled.dim != 2 or (roots := scaled.roots) is None:
        return scaled.dim == 3
    for side, column in (roots.faces.isfinite() & ~roots.absorbing).nonzero().tolist():
        state, axis, inward = scaled.probes[:32].clone(), roots.axes[column], 1 - 2 * side
        state[:, axis] = roots.faces[side, column] + inward * (depth := 1e-6)
        growth = scaled.volatility(state).deviation[:, axis].square() / depth
        if (inward * scaled.velocity(state)[..., axis] < growth / 2).any():
            return True
    return False


def _may_branch(problem: Problem) -> bool:
    """Whether it may have several steady states, or none. Only one fit tells which is stable."""
    scaled = problem.scaled
    grows = "u" in problem.medium.reads("source") or is_unstable(scaled)
    grows |= problem.nonlinear and keeps_constants(scaled)  # Nothing else says where u lies.
    return not scaled.timed and ((grows and problem.domain.bounded) or problem.guess is not None)


def _suits_galerkin(problem: Problem) -> bool:
    """Whether it is a solid, whose edges and flux walls a fit by residuals does poorly."""
    scaled = problem.scaled
    if problem.ranges or not problem.domain.bounded or refuses_galerkin(scaled):
        return False
    if scaled.timed or scaled.amplifies:
        return True
    if problem.normalize or problem.dim == 1:  # Elements cannot leave a constant free.
        return bool(problem.normalize)
    cools = any("convection" in part.fields for part in problem.boundary.parts)
    if problem.medium.conducts or cools or len(small_shapes(scaled)[0]):
        return problem.dim == 3
    return problem.dim == 3 and not problem.nonlinear and _has_edges(problem) and _spreads(scaled)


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
        return "X" not in problem.forcing.reads
    return len(parts) > 1 or not isinstance(domain, Ball | Shell)
