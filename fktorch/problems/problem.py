"""The problem as its user states it."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.reprs import call_repr
from fktorch.problems.arguments import (
    at_guesses,
    free_names,
    short_arguments,
    statement_parts,
    with_files_read,
)
from fktorch.problems.checks import checked
from fktorch.problems.fingerprints import remember_callables
from fktorch.problems.focus import Focus
from fktorch.problems.inverse.inference import Estimates, Inference
from fktorch.problems.inverse.readings import Readings
from fktorch.problems.parameters import check_names, read_parameters
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sde import sde_terms
from fktorch.problems.statement import Statement
from fktorch.problems.system.vocabulary import Setting
from fktorch.problems.table_ranges import check_table_ranges
from fktorch.problems.written import Shorthand


class _LeftOut(float):
    """A default that can be told from the same number, given."""


_ONE = _LeftOut(1.0)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Statement):
    """A:∇²u + b·∇u − c·u − ∂u/∂t = f on `domain`; by default Δu = f. It is immutable.

    With a conductivity it is ∇·(k∇u) + b·∇u − c·u − capacity·∂u/∂t = f − source.

    The arguments are the keys of a problem file. Wherever a file takes a formula, a callable of
    float64 positions [N, d] does too; it also gets `t`, `u`, `grad` or a parameter, each with a row
    for every position, if it names them. A problem has the members `domain`, `dim` and `name`.

    Args:
        domain: Where the equation holds.
        forcing: f. It may use `u` and `grad`.
        boundary: The value of u on the boundary, or a list of parts `{"where", "value"}` and
            `{"where", "flux", "robin", "convection", "ambient"}`. Each may have a "name", and
            in place of "where", "face" or "near" picks whole faces.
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
        normalize: `{"mean": m}`, `{"integral": m}` or `{"at": point, "value": v}`, for a u that is
            otherwise fixed only up to a constant or a factor.
        guess: For a steady problem with several solutions, a u near the one that is wanted.
            As `{NAME: …}`, also where the search for a constant or a field starts.
        coordinates: "cylindrical", where x is the radius and any y runs along the axis, or
            "spherical", where x is the radius.
        equations: `{NAME: "LEFT = RIGHT"}` for each unknown, in place of the terms above. A
            function `(x, jet)` may give left − right instead; `jet("laplace(u)")` is the value of
            any formula. The other arguments then give their values by name, and a part of the
            boundary may have a "condition".
        unknowns: `{NAME: "vector" or "complex"}` for those that are no real scalars, and
            `{NAME: "constant" or "field"}` for those that are to be found from `data`.
        definitions: `{NAME: formula}`. Each may use those before it.
        minimize: As `maximize`.
        maximize: Controls, which the diffusion, drift, absorption, forcing and jumps may
            use: `{NAME: [low, high]}`, `{NAME: {"size", "low", "high"}}` or `{NAME: {"among"}}`.
        dates: One or a list of `{"at" or "every", "u", "move"}`. As t passes a date, u(x) becomes u
            at the moved position, and then the formula "u" of that.
        jumps: One or a list of `{"rate", "to", "draw"}`, each of which adds rate·(E u(to) − u).
        tables: `{NAME: source}` or `{NAME: {"file": source, "interpolation"}}`, which formulas call
            as functions. A source is a file, rows [N, n + 1], or a tuple of inputs and values.
        data: Readings of the unknowns: a points file, columns by their names, rows, or a tuple of
            points, values and any stderr. NaN is no reading.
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
        equations: Mapping[str, Any] | None = None,
        unknowns: Mapping[str, str] | None = None,
        definitions: Mapping[str, Any] | None = None,
        maximize: Mapping[str, Any] | None = None,
        minimize: Mapping[str, Any] | None = None,
        dates: Any = None,
        jumps: Any = None,
        tables: Mapping[str, Any] | None = None,
        data: Any = None,
    ) -> None:
        given, inference = with_files_read(_arguments(locals()))
        _remember(self, Problem, given)
        with _blaming_guesses(inference):
            super().__init__(**statement_parts(at_guesses(given, inference)), inference=inference)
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
        `horizon`. `volatility` is a scalar, a diagonal or a d × m matrix. As everywhere, `t` is
        the time left. Other arguments (`boundary`, `correlation`, `region`, `parameters`, …) are
        `Problem`'s. With an `obstacle`, the walk may be stopped at any time for that pay.
        """
        given, inference = with_files_read(_arguments(locals()) | others)
        others |= {key: given[key] for key in ("tables", "data")}
        correlation, known = others.pop("correlation", None), at_guesses(given, inference)
        parameters = read_parameters(known.get("parameters"))
        free = free_names(others, parameters)
        setting = Setting(domain, horizon is not None, parameters, 0, free, known["tables"] or {})
        variables = [*setting.variables, *free_names(others | {"jumps": None}, parameters)]
        words = Shorthand(setting, known.get("unknowns"), known.get("definitions"))
        volatility, running = map(words.rewritten, ("volatility", "running"), (volatility, running))
        pay = discount, running, payoff, horizon
        terms = sde_terms(domain.dim, volatility, correlation, *pay, variables)
        clash = sorted(terms.keys() & others.keys())
        if clash:
            raise InputError(f"from_sde works out {clash[0]} itself; leave it out, or use Problem")
        made = cls(domain, drift=drift, **terms, **others)
        _remember(made, cls.from_sde, given)
        return made

    def at(self, /, **values: Any) -> "Problem":
        """The same problem with other values or ranges for some of its parameters."""
        sought = [each.name for each in self.inference.sought] if self.inference else []
        own = {name: value for name, value in self.parameters.items() if name not in sought}
        check_names(values, own)
        changed = {"parameters": own | values}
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
        check_table_ranges(scaled)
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
    """A piece of a problem, from the parts of its `Statement`.

    It is not checked, as the whole has been, and a part of the boundary need not apply within it.
    """
    made = object.__new__(Problem)
    Statement.__init__(made, **parts)
    vars(made)["scaled"] = ScaledProblem(made, made.region, focus)
    return made


def remade(
    problem: Problem, change: Callable[[dict[str, Any]], dict[str, Any]], short: bool = False
) -> Problem:
    """The call that made it, again, with a `change` to its arguments, or to their `short` form."""
    call = vars(problem)["_remade"]
    given = dict(call.keywords)
    if short and given.get("equations") is not None:
        given = short_arguments(given)
    return call.func(**change(given))


def with_estimates(problem: Problem, estimates: Estimates) -> Problem:
    """The problem without its `data`, for these values of what is to be found from them."""
    assert problem.inference is not None
    return remade(problem, partial(problem.inference.arguments, estimates=estimates))


def _arguments(variables: dict[str, Any]) -> dict[str, Any]:
    """Those of a call, from its local variables."""
    others = ("self", "cls", "others", "__class__")
    return {k: v for k, v in variables.items() if k not in others and v is not _ONE}


def _remember(problem: Problem, make: Callable[..., Problem], given: dict[str, Any]) -> None:
    """Keep the call that made it, for `remade` and its repr."""
    vars(problem)["_remade"] = partial(make, **_copied(given))


@contextmanager
def _blaming_guesses(inference: Inference | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not inference or not (names := [s.name for s in inference.sought if s.guess is None]):
            raise
        raise InputError(f"{error} (with no `guess`, {names[0]} starts at 1)") from None


def _copied(given: Any) -> Any:
    """Its user may go on to change a list or an array."""
    if isinstance(given, Mapping):
        return {key: _copied(value) for key, value in given.items()}
    if isinstance(given, list | tuple) and not isinstance(given, Readings):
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
