"""The problem as its user states it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, check_positive
from fktorch.geometry.domain import Domain
from fktorch.geometry.reprs import call_repr
from fktorch.geometry.vectors import as_vector
from fktorch.problems.boundary import Boundary
from fktorch.problems.checks import checked
from fktorch.problems.coordinates import read_coordinates
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.exterior import default_region, read_infinity
from fktorch.problems.fields import Field, fixed
from fktorch.problems.fingerprints import remember_callables
from fktorch.problems.focus import Focus
from fktorch.problems.level import sound_level, typical_value
from fktorch.problems.medium import Medium
from fktorch.problems.normalize import read_normalize
from fktorch.problems.parameters import as_variables, check_names, ranges_of, read_parameters
from fktorch.problems.periodic import read_periodic
from fktorch.problems.point_sources import read_point_sources
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sde import sde_terms
from fktorch.problems.statement import Statement


class _LeftOut(float):
    """A default that can be told from the same number, given."""


_ONE = _LeftOut(1.0)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Statement):
    """A:∇²u + b·∇u − c·u − ∂u/∂t = f on `domain`; by default Δu = f. It is immutable.

    With a conductivity it is ∇·(k∇u) + b·∇u − c·u − capacity·∂u/∂t = f − source.

    The arguments are the keys of a problem file. Wherever a file takes a formula, a callable of
    float64 positions [N, d] does too; it also gets `t`, `u`, `grad` or a parameter, each with a row
    for every position, if it names them.

    Args:
        domain: Where the equation holds.
        forcing: f. It may use `u` and `grad`.
        boundary: The value of u on the boundary, or a list of parts `{"where", "value"}` and
            `{"where", "flux", "robin", "convection", "ambient"}`. Each may have a "name".
        exact: The solution, if known; only ever used to report the error.
        diffusion: A, as a scalar, its diagonal or a matrix.
        correlation: A number or a matrix ρ, making Aᵢⱼ = ρᵢⱼ·√(aᵢaⱼ).
        drift: b.
        absorption: c.
        time: `{"horizon": T, "initial": u at t = 0}`.
        region: On an unbounded domain, where u is wanted: a domain, or `{"point": [...]}`.
        singular_points: In 2-D, boundary points where u is not smooth, beyond those found anyway.
        name: A title for plots.
        conductivity: k, as a scalar, its diagonal or a matrix, in place of A. It may use `u` and
            `grad`.
        capacity: The factor on ∂u/∂t. It may use `u`, as latent heat does.
        source: What is generated per volume. It may use `u`.
        materials: A list of `{"domain", "conductivity", "capacity", "source", "absorption"}`.
            The first that holds a point wins, and takes what it leaves out from the top level.
        point_sources: A list of `{"at", "strength"}`.
        infinity: The value of u far away, outside a body in three dimensions or more.
        parameters: Names for numbers, each with a value or a range `[low, high]`. Those with a
            range are inputs of the solution, after the position and the time.
        obstacle: What u may not fall below. The equation holds where u is above it.
        periodic: The axes of a box along which everything repeats, such as `["x", "y"]`.
        potential: V, which adds −A·∇V to the drift; with a conductivity, −k·∇V.
        normalize: `{"mean": m}` or `{"integral": m}`, for a u that is otherwise fixed only up to
            a constant or a factor.
        guess: For a steady problem with several solutions, a u near the one that is wanted.
        coordinates: "cylindrical", where x is the radius and any y runs along the axis, or
            "spherical", where x is the radius.
    """

    @torch.inference_mode(False)  # or training could not differentiate through its tensors
    def __init__(
        self,
        domain: Domain,
        forcing: Any = 0.0,
        boundary: Any = None,
        *,
        exact: Any = None,
        diffusion: Any = _ONE,
        correlation: Any = None,
        drift: Any = None,
        absorption: Any = 0.0,
        time: Mapping[str, Any] | None = None,
        region: Domain | Mapping[str, Any] | None = None,
        singular_points: Any = None,
        name: str | None = None,
        conductivity: Any = None,
        capacity: Any = None,
        source: Any = None,
        materials: Any = None,
        point_sources: Any = None,
        infinity: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        obstacle: Any = None,
        periodic: Any = None,
        potential: Any = None,
        normalize: Mapping[str, Any] | None = None,
        guess: Any = None,
        coordinates: str | None = None,
    ) -> None:
        _remember(self, Problem, locals())
        if not isinstance(domain, Domain):
            raise InputError(
                f"domain must be a domain, such as fk.Ball or fk.Box, not {domain!r:.60}"
            )
        if not hasattr(domain, "low"):
            raise InputError("the domain has no bounds; call super().__init__(low, high) in it")
        dim, horizon, initial = domain.dim, None, None
        parameters = read_parameters(parameters)
        named = as_variables(parameters)
        variables = as_variables(parameters, time is not None)
        if time is not None:
            if not isinstance(time, Mapping) or set(time) != {"horizon", "initial"}:
                raise InputError("time must have the two keys horizon and initial")
            horizon = check_positive(
                "time: horizon", fixed("time: horizon", time["horizon"], named)
            )
            initial = Field("time: initial", time["initial"], dim, named)
        if guess is not None and time is not None:
            raise InputError("guess cannot go with time: the initial value decides; remove it")
        extent = (
            float((region.high - region.low).nan_to_num(posinf=0).max())
            if isinstance(region, Domain)
            else 0.0
        )
        radial = read_coordinates(coordinates, domain, extent)
        properties = {"conductivity": conductivity, "capacity": capacity, "source": source}
        medium = Medium(
            domain,
            Field("forcing", forcing, dim, (*variables, "u", "grad")),
            Diffusion(diffusion, correlation, dim, variables),
            Field("drift", 0.0 if drift is None else drift, dim, variables, [(dim,)]),
            properties | {"absorption": 0.0 if absorption is None else absorption},
            materials,
            variables,
            None if potential is None else Field("potential", potential, dim, variables),
            radial,
            extent,
        )
        if medium.conducts and (diffusion is not _ONE or correlation is not None):
            other = "correlation" if diffusion is _ONE else "diffusion"
            raise InputError(
                f"{other} cannot go with conductivity: give k for ∇·(k∇u), or A for A:∇²u"
            )
        walls = Boundary(
            boundary, dim, variables, radial.on_axis if radial and radial.axis > 0 else None
        )
        sources = read_point_sources(point_sources, dim, variables)
        infinity = read_infinity(fixed("infinity", infinity, named), domain, medium, radial)
        if infinity is not None and region is None:
            region = default_region(domain, medium, sources, len(walls.parts))
        follows = "u" in medium.reads("conductivity") | medium.reads("capacity")
        if follows or any(part.radiates for part in walls.parts):
            ranges = ranges_of(parameters)
            level = typical_value(domain, walls, initial, infinity, ranges)
            level = sound_level(level, domain, medium, ranges) if follows and horizon else level
            medium.level = walls.level = level
        super().__init__(
            domain=domain,
            boundary=walls,
            exact=None if exact is None else Field("exact", exact, dim, variables),
            horizon=horizon,
            initial=initial,
            region=_region(region, domain),
            singular_points=_singular_points(singular_points, dim),
            name=None if name is None else str(name),
            medium=medium,
            point_sources=sources,
            infinity=infinity,
            parameters=parameters,
            obstacle=None if obstacle is None else Field("obstacle", obstacle, dim, variables),
            periodic=read_periodic(periodic, domain),
            normalize=read_normalize(normalize, named),
            guess=None if guess is None else Field("guess", guess, dim, variables),
            coordinates=radial,
            **medium.lowered(),
        )
        if domain.bounded or region is not None:
            _ = self.scaled  # runs the checks now, so that errors point at this line

    @classmethod
    def from_sde(
        cls,
        domain: Domain,
        *,
        volatility: Any,
        drift: Any = None,
        discount: Any = 0.0,
        running: Any = 0.0,
        payoff: Any = None,
        horizon: float | None = None,
        **others: Any,
    ) -> "Problem":
        """The expected discounted pay of dX = drift·dt + volatility·dW.

        The pay is `running` per unit time, then `boundary` on leaving the domain or `payoff` at
        `horizon`. `volatility` is a scalar, a diagonal or a d × d matrix. As everywhere, `t` is
        the time left. Other arguments (`boundary`, `correlation`, `region`, `parameters`, …) are
        `Problem`'s. With an `obstacle`, the walk may be stopped at any time for that pay.
        """
        given = dict(locals()) | others
        correlation = others.pop("correlation", None)
        variables = as_variables(read_parameters(others.get("parameters")), horizon is not None)
        pay = discount, running, payoff, horizon
        terms = sde_terms(domain.dim, volatility, correlation, *pay, variables)
        if clash := sorted(terms.keys() & others.keys()):
            raise InputError(f"from_sde works out {clash[0]} itself; leave it out, or use Problem")
        made = cls(domain, drift=drift, **terms, **others)
        _remember(made, cls.from_sde, given)
        return made

    def at(self, /, **values: Any) -> "Problem":
        """The same problem with other values or ranges for some of its parameters."""
        check_names(values, self.parameters)
        changed = {"parameters": self.parameters | values}
        return remade(self, lambda given: given | changed) if values else self

    @cached_property
    @torch.inference_mode(False)
    def scaled(self) -> ScaledProblem:
        """The problem as walkers see it."""
        if not self.domain.bounded and self.region is None:
            raise InputError(
                "the domain is unbounded, so say where the solution is wanted: "
                "add `region`, as a bounded domain or a point"
            )
        scaled = checked(ScaledProblem(self, self.region))
        remember_callables(scaled)
        return scaled

    def scaled_around(self, points: Tensor) -> ScaledProblem:
        """Like `scaled`, but an unbounded domain takes its scales from these points [N, D]."""
        if self.domain.bounded:
            return self.scaled
        x = points[points.isfinite().all(1), : self.dim].cpu()
        for axis in self.periodic:
            low, high = self.domain.low[axis], self.domain.high[axis]
            x[:, axis] = low + (x[:, axis] - low) % (high - low)
        x = x[self.domain.distance(x) <= 1e-7 * x.abs().amax(1)]
        if not len(x) and self.region is None:
            raise InputError("none of the points lies in the domain")
        return checked(ScaledProblem(self, x)) if len(x) else self.scaled

    def describe(self) -> dict[str, Any]:
        # Only the scaled equation knows the values that stand for its callables.
        scalable = self.domain.bounded or self.region is not None
        return Statement.describe(self.scaled.statement if scalable else self)

    def __repr__(self) -> str:
        """The call that made it, less the arguments that have their defaults."""
        call = vars(self)["_remade"]
        defaults = {name: p.default for name, p in inspect.signature(call.func).parameters.items()}
        given = {
            name: value
            for name, value in call.keywords.items()
            if not (isinstance(value, int | float | None) and value == defaults.get(name))
        }
        return call_repr(call.func.__qualname__, given.pop("domain"), **given)


def assembled(parts: dict[str, Any], focus: Focus | None = None) -> Problem:
    """A bounded piece of a problem, from the parts of its `Statement`.

    It is not checked, as the whole has been, and a part of the boundary need not apply within it.
    """
    made = object.__new__(Problem)
    Statement.__init__(made, **parts)
    vars(made)["scaled"] = ScaledProblem(made, None, focus)
    return made


def remade(problem: Problem, change: Callable[[dict[str, Any]], dict[str, Any]]) -> Problem:
    """The call that made it, again, with a `change` to its arguments."""
    call = vars(problem)["_remade"]
    return call.func(**change(dict(call.keywords)))


def _remember(problem: Problem, make: Callable[..., Problem], arguments: dict[str, Any]) -> None:
    """Keep the call that made it, for `remade` and its repr."""
    given = {k: v for k, v in arguments.items() if k not in ("self", "cls", "others", "__class__")}
    given = {name: _copied(value) for name, value in given.items() if value is not _ONE}
    vars(problem)["_remade"] = partial(make, **given)


def _copied(given: Any) -> Any:
    """Its user may go on to change a list or an array."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return [_copied(entry) for entry in given]
    return given.tolist() if isinstance(given, Tensor | np.ndarray) else given


def check_is_problem(given: Any) -> Problem:
    """Return `given` if it is a problem, and not, say, the name of one."""
    if not isinstance(given, Problem):
        raise InputError(
            f"expected an fk.Problem, not {given!r:.60}; "
            "read a file or a built-in one with fk.load_problem"
        )
    return given


def _region(given: Any, domain: Domain) -> Domain | Tensor | None:
    """A bounded domain, or one point [1, d]."""
    if given is None:
        return None
    if domain.bounded:
        raise InputError("region is for unbounded domains; remove it, as all of this one is solved")
    if isinstance(given, Mapping) and list(given) == ["point"]:
        return as_vector("region: point", given["point"], domain.dim)[None]
    if not isinstance(given, Domain) or not given.bounded or given.dim != domain.dim:
        raise InputError(f"region must be a bounded domain in {domain.dim} dimensions, or a point")
    return given


def _singular_points(given: Any, dim: int) -> Tensor:
    if given is not None and not isinstance(given, Iterable):
        given = [given]
    points = [] if given is None else [as_vector("each of singular_points", p, None) for p in given]
    if points and (dim != 2 or any(len(point) != 2 for point in points)):
        raise InputError("singular_points is a list of [x, y] points, for 2-D problems")
    return torch.stack(points) if points else torch.zeros(0, 2, dtype=torch.float64, device="cpu")
