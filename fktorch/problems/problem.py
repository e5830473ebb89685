"""The problem as its user states it."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_positive
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import as_vector
from fktorch.problems.boundary import Boundary
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Field
from fktorch.problems.fingerprints import remember_callables
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sde import sde_terms


class Problem:
    """A:∇²u + b·∇u − c·u − ∂u/∂t = f on `domain`; by default Δu = f.

    The arguments are the keys of a problem file. Wherever a file takes a formula, a callable of
    float64 positions [N, d] does too; it also gets `t`, `u` or `grad` if it names them.

    Args:
        domain: Where the equation holds.
        forcing: f. It may use `u` and `grad`.
        boundary: The value of u on the boundary, or a list of parts `{"where", "value"}` and
            `{"where", "flux", "robin"}`.
        exact: The solution, if known; only ever used to report the error.
        diffusion: A, as a scalar, its diagonal or a matrix.
        correlation: A number or a matrix ρ, making Aᵢⱼ = ρᵢⱼ·√(aᵢaⱼ).
        drift: b.
        absorption: c.
        time: `{"horizon": T, "initial": u at t = 0}`.
        region: On an unbounded domain, where u is wanted: a domain, or `{"point": [...]}`.
        singular_points: In 2-D, boundary points where u is not smooth, beyond those found anyway.
        name: A title for plots.
    """

    def __init__(
        self,
        domain: Domain,
        forcing: Any = 0.0,
        boundary: Any = None,
        *,
        exact: Any = None,
        diffusion: Any = 1.0,
        correlation: Any = None,
        drift: Any = None,
        absorption: Any = 0.0,
        time: Mapping[str, Any] | None = None,
        region: Domain | Mapping[str, Any] | None = None,
        singular_points: Any = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError(
                f"domain must be a domain, such as fk.Ball or fk.Box, not {domain!r:.60}"
            )
        self.domain, self.name = domain, None if name is None else str(name)
        dim = self.dim = domain.dim
        self.horizon: float | None = None
        self.initial: Field | None = None
        if time is not None:
            if not isinstance(time, Mapping) or set(time) != {"horizon", "initial"}:
                raise InputError("time must have the two keys horizon and initial")
            self.horizon = check_positive("time: horizon", time["horizon"])
            self.initial = Field("time: initial", time["initial"], dim)
        timed = () if time is None else ("t",)
        self.forcing = Field("forcing", forcing, dim, (*timed, "u", "grad"))
        self.boundary = Boundary(boundary, dim, timed)
        self.exact = None if exact is None else Field("exact", exact, dim, timed)
        self.diffusion = Diffusion(diffusion, correlation, dim, timed)
        self.drift = Field("drift", 0.0 if drift is None else drift, dim, timed, [(dim,)])
        self.absorption = Field("absorption", absorption, dim, timed)
        self.region = _region(region, domain)
        self.singular_points = _singular_points(singular_points, dim)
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
        the time left. Other arguments (`boundary`, `correlation`, `region`, …) are `Problem`'s.
        """
        correlation = others.pop("correlation", None)
        terms = sde_terms(domain.dim, volatility, correlation, discount, running, payoff, horizon)
        if clash := sorted(terms.keys() & others.keys()):
            raise InputError(f"from_sde works out {clash[0]} itself; leave it out, or use Problem")
        return cls(domain, drift=drift, **terms, **others)

    @property
    def nonlinear(self) -> bool:
        return bool(self.forcing.reads & {"u", "grad"})

    @cached_property
    def scaled(self) -> ScaledProblem:
        """The problem as walkers see it."""
        if not self.domain.bounded and self.region is None:
            raise InputError(
                "the domain is unbounded, so say where the solution is wanted: "
                "add `region`, as a bounded domain or a point"
            )
        scaled = ScaledProblem(self, self.region)
        remember_callables(scaled)
        return scaled

    def scaled_around(self, points: Tensor) -> ScaledProblem:
        """Like `scaled`, but an unbounded domain takes its scales from these points [N, D]."""
        if self.domain.bounded:
            return self.scaled
        x = points[points.isfinite().all(1), : self.dim].cpu()
        x = x[self.domain.distance(x) <= 1e-7 * x.abs().amax(1)]
        if not len(x) and self.region is None:
            raise InputError("none of the points lies in the domain")
        return ScaledProblem(self, x) if len(x) else self.scaled

    def fields(self) -> Iterator[Field]:
        """Everything that the equation reads; `exact` is no part of it."""
        yield from (self.forcing, self.diffusion.field, self.drift, self.absorption)
        yield from self.boundary.fields()
        if self.initial is not None:
            yield self.initial

    def describe(self) -> dict[str, Any]:
        """The problem in plain data and tensors, under the names of the arguments."""
        region, correlation = self.region, self.diffusion.correlation
        return {
            "domain": self.domain.describe(),
            "forcing": self.forcing.describe(),
            "boundary": self.boundary.describe(),
            "exact": self.exact and self.exact.describe(),
            "diffusion": self.diffusion.field.describe(),
            "correlation": None if correlation is None else correlation.tolist(),
            "drift": self.drift.describe(),
            "absorption": self.absorption.describe(),
            "time": self.initial and {"horizon": self.horizon, "initial": self.initial.describe()},
            "region": {"point": region[0].tolist()}
            if isinstance(region, Tensor)
            else region and region.describe(),
            "singular_points": self.singular_points.tolist(),
            "name": self.name,
        }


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
