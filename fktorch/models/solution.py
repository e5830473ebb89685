"""A trained model in the user's coordinates and units."""

import copy
import os
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from fktorch.descriptions import differences, holds_code
from fktorch.errors import InputError, plain, warn
from fktorch.formulas.symbolic.nodes import tables_in
from fktorch.formulas.tables.rows import rebuilt_tables
from fktorch.formulas.tables.table import beyond_range
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.measures.formulas import Evaluator, Integrator
from fktorch.measures.measure import Measure, Measured, measure
from fktorch.measures.system import cover_of, entries_of, named_walls, of_formulas
from fktorch.models.concerns import concern
from fktorch.models.estimate import Summary
from fktorch.models.model import Float64, declared
from fktorch.models.point_errors import PointErrors
from fktorch.models.pointwise import is_transformed, jacobian, pointwise
from fktorch.models.registry import describe_value
from fktorch.models.section import Section
from fktorch.models.system_errors import SystemErrors
from fktorch.models.value import Floored, Value
from fktorch.models.witness import witness
from fktorch.problems.arguments import free_names
from fktorch.problems.coordinates import Radial
from fktorch.problems.decisions.controls import Controls
from fktorch.problems.described import from_description
from fktorch.problems.extent import as_points, contains, flattened, warn_outside
from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import (
    chosen_values,
    middles,
    out_of_range,
    read_parameters,
)
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.system.unknowns import Unknown
from fktorch.problems.system.vocabulary import Setting, Vocabulary
from fktorch.problems.written import Shorthand, uses_more
from fktorch.storage.archive import FORMAT, write_checkpoint
from fktorch.storage.migration import KEY
from fktorch.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 8192


class _Unsaved(NamedTuple):
    """A problem may hold lambdas, so a copy or a pickle of its solution leaves it behind."""

    problem: Problem | None
    whole: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unsaved, (None,)


class Solution(Float64):
    """The solution of a problem, as `solve` and `load` return it.

    Points are a list, array or tensor [..., D] (position, then any t, then the ranged parameters),
    and one point counts as [1, D]. Results are float64, also after `.float()`. A point outside the
    domain or a range gives NaN, and one warning counts them. Along a periodic axis, points wrap.
    A system of m real components gives [..., m], and `solution["v"]` is one of its unknowns.

    Attributes:
        summary: What `summary.json` holds, such as `estimated_error`.
        domain: Its domain.
        problem: The description of the problem that it solves, as plain data.
    """

    def __init__(
        self,
        value: Value,
        frame: Frame,
        domain: Domain,
        problem: dict[str, Any],
        summary: Summary | None = None,
        probes: Tensor | None = None,
        stated: Problem | None = None,
    ) -> None:
        super().__init__()
        self.value, self.frame, self.domain = value, frame, domain
        self.problem, self.summary = problem, summary or Summary()
        #: A few interior states [N, D], at which a checkpoint notes the model's values.
        self.probes = probes
        self._stated = _Unsaved(stated)

    @property
    def model(self) -> nn.Module:
        """The value model, which takes the walkers' scaled states."""
        return self.value.model

    @property
    def columns(self) -> list[str]:
        """The names of its values: that of its unknown or, in a system, of each component."""
        return list(self.problem.get("unknowns") or "u")

    def __getitem__(self, name: str) -> "Solution":
        """The solution of one unknown."""
        if name not in self.columns:
            raise InputError(f"there is no unknown {name!r:.50}; the unknown is {self.columns[0]}")
        return self

    @property
    def reached(self) -> float | None:
        """The horizon or, if a run was cut short in its first march, the last time with values."""
        return self.frame.horizon and self.frame.horizon * declared(self.model).reached

    @cached_property
    def region(self) -> Domain | list[float] | None:
        """Where u was wanted on an unbounded domain; for a callable, as far as walkers got."""
        region = self.problem.get("region")
        if not region or "point" in region:
            return region["point"] if region else None
        return Box(self.frame.low, self.frame.high) if holds_code(region) else build_domain(region)

    @property
    def answer(self) -> Value:
        """u as a function of states: `value`, kept from falling below an obstacle's formula."""
        obstacle = self.formula("obstacle")
        if obstacle is None:
            return self.value
        frame = self.frame

        def floor(state: Tensor) -> Tensor:
            x, t = frame.split(frame.to_user(state))
            return obstacle(x, t=t, check=False)

        return Floored(self.value, floor)

    def formula(self, key: str) -> Field | None:
        """The problem's `exact` or `obstacle`, unless that was a callable, which is not kept."""
        given = self.problem.get(key)
        if not isinstance(given, str | int | float):
            return None
        return Field(key, given, self.frame.dim, self.setting.variables)

    def at(self, /, **values: float) -> "Solution":
        """The solution for these values of some of its parameters, which are then no inputs."""
        parameters, frame = self.problem.get("parameters") or {}, self.frame
        values = chosen_values(parameters, values)
        message = out_of_range(frame.ranges, values)
        if message:
            raise InputError(message)
        if not values:
            return self
        left = {name: ends for name, ends in frame.ranges.items() if name not in values}
        kept = [name not in values for name in frame.columns]
        stated = self._stated.problem if self._stated.whole else None
        return type(self)(
            Value(Section(self.model, frame, values), self.value.level, self.value.spread),
            Frame(frame.low, frame.high, frame.horizon, left, frame.periodic),
            self.domain,
            self.problem | {"parameters": parameters | values},
            self.summary | {"of_family": True},
            None if self.probes is None else self.probes[:, kept],
            stated and stated.at(**values),
        )

    def train(self, mode: bool = True) -> Self:
        """It stays as it is within a module that trains, even if it has dropout or batch norm."""
        return super().train(False)

    def forward(self, points: Any) -> Tensor:
        """[...] values of u, differentiable in `points` by autograd and by `torch.func`."""
        return self._map(self._values, points)

    def gradient(self, points: Any) -> Tensor:
        """[..., d] gradient of u in space."""
        dim, answer = self.frame.dim, self.answer
        if is_transformed():  # which may differentiate it again
            slopes = self._map(partial(jacobian, self._values), points)[..., :dim]
            return slopes.where(self.contains(points)[..., None], torch.nan)

        def slope(state: Tensor) -> Tensor:
            return answer.with_slope(state)[1][:, :dim] / self.frame.scale

        return self._map(partial(self._evaluate, slope, (dim,)), points)

    def policy(self, points: Any) -> Tensor:
        """[..., m] the best controls, in the order of `solution.controls.columns`."""
        if not self.controls:
            raise InputError("the problem has no controls, so there is no policy")
        return self._map(
            partial(self._evaluate, self.chosen, (len(self.controls),)), points
        ).detach()

    @cached_property
    def controls(self) -> Controls:
        """Those of `maximize` or `minimize`; there may be none."""
        return Controls(self.problem.get("maximize"), self.problem.get("minimize"), {})

    def chosen(self, state: Tensor) -> Tensor:
        """[N, m] the policy at states [N, D]."""
        return self.controls.allowed(declared(self.model).policy(state))

    def error(self, points: Any) -> Tensor:
        """[...] an absolute error of u at each point, meant to cover the truth 95 times in 100."""
        if self.summary.get("estimated_error") is None:
            warn("the solution has no error estimate, so its errors are nan")
            return self._map(lambda rows: rows[:, 0].detach() * torch.nan, points)
        own = self.on_cpu()
        stated, whole = own.stated()
        errors = PointErrors(own.value, self.frame, self.summary, stated.scaled, whole)

        def read(state: Tensor) -> Tensor:
            return errors(stated.scaled.frame.to_state(self.frame.to_user(state).cpu())).to(state)

        return self._map(partial(self._evaluate, read, ()), points).detach()

    def evaluate(self, formula: Any, points: Any) -> Tensor:
        """[..., *shape] a formula of the unknowns, their derivatives and the `definitions`."""
        array = self.words(self._stated.problem).read(f"of {formula!r:.60}", formula)
        nodes, read = list(entries_of(array).values()), self.evaluator()

        def values(state: Tensor) -> Tensor:
            return read(nodes, self.frame.to_user(state))

        def at_points() -> Tensor:
            return self._map(partial(self._evaluate, values, (len(nodes),)), points).detach()

        found = at_points()
        with warnings.catch_warnings(action="ignore"):
            message = beyond_range(tables_in(nodes), at_points)
        if message:
            warn(f"{message}, since it keeps its last value there")
        found = torch.complex(found[..., ::2], found[..., 1::2]) if array.is_complex else found
        return found.reshape(*found.shape[:-1], *array.shape)

    def evaluator(self) -> Evaluator:
        return Evaluator(self.answer if self.problem.get("obstacle") else self.value, self.frame)

    @cached_property
    def setting(self) -> Setting:
        given, radial = self.problem.get("parameters"), self.problem.get("coordinates")
        power = Radial(radial, 0.0).power if radial else 0
        timed, free = self.frame.horizon is not None, free_names(self.problem, {})
        tables = rebuilt_tables(self.problem.get("tables"))
        return Setting(self.domain, timed, read_parameters(given), power, free, tables)

    def words(self, problem: Problem | None = None) -> Vocabulary:
        """What formulas of it may use. Its `problem` has the definitions that were callables."""
        return Shorthand(self.setting, *map(self.problem.get, ("unknowns", "definitions"))).words

    def contains(self, points: Any) -> Tensor:
        """[...] whether each point is in the domain, or on its boundary to rounding."""
        return self._map(self._contains, points.detach() if torch.is_tensor(points) else points)

    def plot(self, time: float | Sequence[float] | None = None) -> "Figure":
        """The picture that `train` saves, as a matplotlib figure that a notebook shows.

        Args:
            time: One, or up to eight; by default the horizon.
        """
        # By name, since pictures are drawn in a layer above this one.
        draw = pkgutil.resolve_name("fktorch.io.results.plot:draw")
        problem = self._stated.problem
        exact = problem.scaled.statement.exact if problem and self._stated.whole else None
        return draw(self, exact, time)

    def checked_times(self, given: Any) -> list[Any]:
        """One time or several as a list. With none, it holds the last, which is None if steady."""
        given = given.tolist() if hasattr(given, "tolist") else given
        if given is None or given == []:
            return [self.reached]
        last = self.reached
        if last is None:
            raise InputError("the problem is steady, so there is no time to choose; leave it out")
        times = list(map(plain, given)) if isinstance(given, list | tuple | range) else [given]
        for time in times:
            if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) <= last:
                end = "the horizon" if last == self.frame.horizon else "where the run got to"
                raise InputError(f"time must be a number from 0 to {end}, {last:g}, not {time!r}")
        return list(map(float, times))

    def on_cpu(self) -> "Solution":
        """Itself or, if it is on another device, a copy. Measures and pictures need that."""
        if all(weights.is_cpu for weights in self.parameters()):
            return self
        twin = copy.deepcopy(self).cpu()
        twin._stated = self._stated
        return twin

    def __repr__(self) -> str:
        error = self.summary.get("estimated_error")
        known = "no estimated error" if error is None else f"estimated error {error:.1e}"
        columns = self.frame.columns
        columns = (
            [columns[0], "…", *columns[self.frame.dim - 1 :]] if self.frame.dim > 4 else columns
        )
        model = declared(self.model).label() or type(self.model).__name__
        name = self.columns[0] if len(self.columns) == 1 else f"({', '.join(self.columns)})"
        message = concern(self.summary)
        warning = f"; warning: {message}" if message else ""
        return (
            f"<Solution {name}({', '.join(columns)}) on {self.domain!r}: {model}; {known}{warning}>"
        )

    def measure(
        self,
        of: Any = (),
        *,
        time: float | Sequence[float] | None = None,
        problem: Problem | None = None,
        parameters: Mapping[str, float] | None = None,
        over: str | Sequence[str] = (),
    ) -> Any:
        """Integrals, extremes and flows, each with a `value` and an absolute `error`.

        The keys are `volume`, `integral`, `mean`, `min` and `max`; `area[NAME]`, `mean[NAME]` and
        `flux[NAME]` for each named part of the boundary; and `integral[FORMULA]` for each of `of`.
        A committor in a `potential` has its `rate` too. On an unbounded domain they are taken over
        the region. A system has `integral[COLUMN]`, `mean[COLUMN][NAME]` and so on, and no `flux`.

        Args:
            of: Formulas or callables of the position, `u`, `grad` and `t`.
            time: When; by default at the horizon. A list gives a list, with one dict for each.
            problem: After `load`, a problem that had callables, which a checkpoint does not hold.
            parameters: A value for each one that has a range. Outside it, all results are NaN.
            over: Named parts of the boundary, over which `of` is integrated instead, as
                `integral[FORMULA][NAME]`. A formula with `normal` is taken over all of them.
        """
        if self.reached == 0:
            raise InputError("the run ended before its first step in time; go on with `resume`")
        ranges, own = self.frame.ranges, self.problem.get("parameters") or {}
        values = chosen_values(own, parameters or {})
        missing = [name for name in ranges if name not in values]
        if missing:
            raise InputError(
                f"a family is measured one member at a time, so give {' and '.join(missing)} a "
                f"value: --set {missing[0]}=..., or solution.at({missing[0]}=...) in Python"
            )
        message = out_of_range(ranges, values)
        if message:
            warn(f"{message}, so all results are nan")
            values = middles(ranges)
        member = self.on_cpu().at(**values)
        stated, whole = member.stated(problem and check_is_problem(problem).at(**values))
        of = [of] if isinstance(of, str) or callable(of) else of
        over = [over] if isinstance(over, str) else over
        if over and not of:
            raise InputError("over says where to integrate; give a formula too, as `of`")
        for given in (each for each in of if isinstance(each, str) and not over and stated.tables):
            with suppress(InputError):  # It is read here only for its warning of a table's range.
                member.evaluate(given, stated.scaled.frame.to_user(stated.scaled.probes[:512]))
        found = [member._measures(stated, whole, of, over, t) for t in self.checked_times(time)]
        found = (
            [dict.fromkeys(f, Measure(torch.nan, torch.nan)) for f in found] if message else found
        )
        several = isinstance(time, Sequence) or getattr(time, "ndim", None)
        return found if several else found[0]

    def _measures(
        self,
        stated: Problem,
        whole: bool,
        of: Sequence[Any],
        over: Sequence[str],
        time: float | None,
    ) -> dict[str, Measure]:
        scaled, words, model = stated.scaled, self.words(), declared(self.model)
        names = [part.get("name") for part in self.problem["boundary"]]
        plain = [] if over else [each for each in of if not uses_more(words, each)]
        found = measure(
            Measured(self.answer, model, self.frame, self.summary, scaled, whole, names),
            plain,
            time,
        )
        others = [each for each in of if each not in plain]
        if others:
            size = self.summary.get("size") or float(
                self.value(self.frame.to_state(scaled.frame.to_user(scaled.probes)))
                .square()
                .mean()
                .sqrt()
                .detach()
            )
            known: Any = {
                "estimated_errors": {"u": self.summary.get("estimated_error") or torch.nan},
                "sizes": {"u": size},
            }
            errors = SystemErrors(
                self.value, self.frame, scaled, [Unknown("u", "scalar", range(1))], known
            )
            integrate = Integrator(self.evaluator(), errors.rivals(), time)
            cover = cover_of(scaled, model.during(time and time / (self.frame.horizon or 1))[0])
            found |= of_formulas(words, others, over, integrate, cover, named_walls(scaled, time))
        return found

    def stated(self, given: Problem | None = None) -> tuple[Problem, bool]:
        """Its problem, and whether that is whole, or only a stand-in for one with callables."""
        if given is not None:
            changed = differences(check_is_problem(given).describe(), self.problem)
            if changed:
                raise InputError(
                    f"this solves another problem: they differ in {', '.join(changed)}"
                )
            return given, True
        if self._stated.problem is None:
            self._stated = _Unsaved(*from_description(self.problem, self.domain, self.region))
        assert self._stated.problem is not None
        return self._stated.problem, self._stated.whole

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint that `load` opens."""
        write_checkpoint({KEY: self.on_cpu().describe()}, path)

    def describe(self) -> dict[str, Any]:
        """The entry of a checkpoint that `load` reads."""
        return {
            "format": FORMAT,
            "version": __version__,
            "problem": self.problem,
            **describe_value(self.value, self.frame),
            "summary": self.summary,
            "witness": witness(self.value, self.probes),
        }

    def as_points(self, given: Any) -> Tensor:
        """[N, D] checked float64 points, on the model's device."""
        points = as_points(given, self.frame.dim, self.frame.horizon is not None, self.frame.ranges)
        return points.to(next(self.parameters(), points).device)

    def _map(self, function: Callable[[Tensor], Tensor], given: Any) -> Tensor:
        points, batch = flattened(given)
        values = pointwise(function, self.as_points(points))
        return values.unflatten(0, batch) if batch else values

    def _contains(self, points: Tensor) -> Tensor:
        if len(points) <= _CHUNK:
            return contains(self.domain, self.frame, points)
        return torch.cat([self._contains(part) for part in points.split(_CHUNK)])

    def _values(self, points: Tensor) -> Tensor:
        return self._evaluate(self.answer, self._shape, points)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.columns),) * (len(self.columns) > 1)

    def _evaluate(
        self, function: Callable[[Tensor], Tensor], shape: tuple[int, ...], points: Tensor
    ) -> Tensor:
        inside = within = self._contains(points)
        if declared(self.model).reached < 1:
            inside = within & (self.frame.time(points) <= (self.reached or -1))
            count = int((within & ~inside).sum())
            if count:
                warn(f"the run got only to t = {self.reached:g}, so {count} later points get nan")
        with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
            if 0 < len(points) <= _CHUNK and inside.all():
                result = function(self.frame.to_state(points)).to(points)
            else:
                result = points.new_full((len(points), *shape), torch.nan)
                for rows in inside.nonzero()[:, 0].split(_CHUNK) if inside.any() else ():
                    result[rows] = function(self.frame.to_state(points[rows]))
                warn_outside(within, self.frame)
        # Polytopes hold all of the outside of a body.
        reaches = self.problem.get("infinity") is not None and declared(self.model).in_units
        if not (self.domain.bounded or reaches) and (
            count := int((inside & self._beyond_region(points)).sum())
        ):
            warn(
                f"{count} of {len(points)} points lie outside the problem's region: their values "
                "may be far less accurate than the error estimate says"
            )
        return result

    def _beyond_region(self, points: Tensor) -> Tensor:
        region, parts = self.region, points.detach().split(_CHUNK)
        if isinstance(region, Domain):
            return torch.cat([~contains(region, self.frame, part) for part in parts])
        width = self.frame.moving
        wanted = points.new_tensor([*(region or ()), self.frame.horizon or 0][:width])
        near = 1e-6 * self.frame.unit[:width].to(points)
        return torch.cat([((part[:, :width] - wanted).abs() > near).any(1) for part in parts])


def check_is_solution(given: Any) -> Solution:
    if not isinstance(given, Solution):
        raise InputError(f"expected a solution, as fk.solve and fk.load return, not {given!r:.60}")
    return given
