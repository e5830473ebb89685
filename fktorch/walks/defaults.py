"""Which stepper each use takes by default, how its open settings are filled in, and why."""

from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_dt, default_step
from fktorch.walks.cubature import Cubature
from fktorch.walks.euler import Euler
from fktorch.walks.milstein import Milstein
from fktorch.walks.spheres import Spheres
from fktorch.walks.star_walls import star_walls
from fktorch.walks.stars import Stars
from fktorch.walks.stepper import Stepper, as_stepper

#: The steppers that a checkpoint or an option can name.
STEPPERS: dict[str, type[Stepper]] = {
    "euler": Euler,
    "spheres": Spheres,
    "stars": Stars,
    "cubature": Cubature,
    "milstein": Milstein,
}
#: Training's step is this many of Monte Carlo's: an update carries the walls' news only √dt.
COARSER = 4
#: A model trained with a time step is checked by walks with a step this many times finer,
FINER = 4
#: unless its walks already take more steps than this: the check would outlast the training.
LONG_WALK = 300
#: Beyond this dimension, or this `StarWalls.wall_cost`, stars are no quicker than Euler steps.
STARS_DIM, STARS_WALL_COST = 50, 40


def with_successors(stepper: Stepper, rule: str, **more: int) -> Stepper:
    """A copy with this rule, if the stepper has it and its own was left open."""
    wanted = stepper.successors is None and rule in stepper.successor_rules
    return stepper.changed(successors=rule, **more) if wanted else stepper


def least_noisy(stepper: Stepper, dim: int, order: int) -> Stepper:
    """A copy with as many successors as pay off. On a path, the noise of the exits remains."""
    if stepper.exits:
        return with_successors(stepper, "antithetic")
    return with_successors(stepper, "high-order" if dim <= 3 else "cross-polytope", order=order)


def for_walks(scaled: ScaledProblem, given: Stepper | None, controlled: bool) -> Stepper:
    """For Monte Carlo: spheres or else stars where they apply, since they have no time step."""
    if given is None:
        given = Spheres()
        if given.refusal(scaled):
            given = Stars() if _stars_pay(scaled) else Euler()
    stepper = as_stepper(given)
    # Checked with one successor, which refuses the sphere steps that only approximate flux walls.
    single = stepper.changed(successors="single") if stepper.successor_rules else stepper
    single = single.resolved(scaled)
    return least_noisy(stepper, scaled.dim, 12).resolved(scaled) if controlled else single


def _stars_pay(scaled: ScaledProblem) -> bool:
    if scaled.dim > STARS_DIM or Stars().refusal(scaled):
        return False
    walls = star_walls(scaled)
    return not isinstance(walls, str) and walls.wall_cost(scaled) < STARS_WALL_COST


def for_training(scaled: ScaledProblem, linear: bool = False) -> Stepper:
    """Spheres on a bounded domain. They do flux walls only in the fit of a `linear` model."""
    spheres = least_noisy(Spheres(), scaled.dim, 12) if linear else Spheres()
    # A sphere step's reward from a point source is no polynomial's, which a growing fit assumes.
    suits = scaled.domain.bounded and not scaled.statement.point_sources
    suits &= not scaled.frame.periodic  # Nor are sines polynomials.
    return Spheres() if suits and not spheres.refusal(scaled) else Euler()


def for_validation(scaled: ScaledProblem, trained: Stepper, walk: float = 0.0) -> Stepper:
    """The stepper that checks a model trained with `trained`, whose walks took `walk` steps.

    It is always one of ours, with the best rules, so that the bias of any other shows as error.
    Spheres have no time step, so they see all of it, and finer Euler steps see most of it.
    """
    if for_training(scaled, linear=True).exits:
        dt = trained.dt or default_dt(scaled, COARSER)
        return Euler(dt / (FINER if walk <= LONG_WALK else 1), successors="antithetic")
    # Stopping early costs a share of the error, not of u, so a thick shell is enough.
    depth = -float(scaled.domain.distance(scaled.probes).median())
    epsilon = min(0.2, 0.004 * scaled.dim) * depth / scaled.thickness
    order = trained.settings().get("order", 12) if trained.successors == "high-order" else 12
    return least_noisy(Spheres(epsilon=epsilon), scaled.dim, order)


def for_baseline(scaled: ScaledProblem, trained: Stepper) -> Stepper:
    """The same for plain walks. Those of spheres cannot reflect."""
    stepper = for_validation(scaled, trained)
    if scaled.walls.reflects and not stepper.exits:
        # This step's bias is below the baseline's noise.
        dt = 16 * default_step(scaled) * scaled.dt_unit
        stepper = Euler(min(dt, trained.dt / 2) if trained.dt else dt)
    return stepper.changed(successors="single")
