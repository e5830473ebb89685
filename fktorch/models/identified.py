"""The solution of a problem with `data`, beside the constants and fields that were found."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import warn
from fktorch.formulas.tables.profile import Profile, profiles_in
from fktorch.formulas.tables.spline import Spline
from fktorch.measures.formulas import Integrator
from fktorch.measures.measure import Measure
from fktorch.measures.system import cover_of, of_unknowns
from fktorch.models.estimate import Summary
from fktorch.models.model import Float64Model, Model, declared
from fktorch.models.polytopes import Polytopes
from fktorch.models.registry import rebuilt_value
from fktorch.models.solution import Solution
from fktorch.models.system_solution import SystemSolution, plain_solution
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, with_estimates
from fktorch.problems.system.unknowns import Unknown
from fktorch.problems.system.vocabulary import Vocabulary

#: Standard errors that make a 95% interval, and the watched points that stand for any other.
_Z, _NEAREST = 1.959964, 4


class WithFindings(Float64Model):
    """A solution's values, and then those of each of the `estimates`."""

    in_units, continuous = True, False

    def __init__(
        self, value: Value, frame: Frame, estimates: Mapping[str, float | Profile]
    ) -> None:
        super().__init__()
        self.value, self.frame, self.estimates = value, frame, dict(estimates)
        self.outputs, self.reached = value.unknowns + len(estimates), declared(value.model).reached

    def forward(self, state: Tensor) -> Tensor:
        x = self.frame.position(self.frame.to_user(self.frame.wrapped(state)))
        found = [
            own(x) if isinstance(own, Profile) else 0 * x[:, 0] + own
            for own in self.estimates.values()
        ]
        return torch.column_stack([self.value(state), *found])

    def during(self, time: float | None) -> tuple[Any, float | None]:
        return declared(self.value.model).during(time)

    def label(self) -> str:
        return declared(self.value.model).label()


class _Shown(Model):
    def __init__(self, whole: nn.Module, values: Callable[[Tensor], Tensor], outputs: int) -> None:
        super().__init__()
        self.forward, self.label, self.outputs = values, declared(whole).label, outputs  # type: ignore[method-assign]
        self.reached = declared(whole).reached


class Identified(SystemSolution):
    """Its columns are those of the solution, and then each constant and each field.

    Attributes:
        solved: The solution of the equation for just those, whose errors are only the solver's.
    """

    def __init__(
        self, value: Value, frame: Frame, domain: Any, problem: dict[str, Any], *rest: Any
    ) -> None:
        solved = plain_solution(value, frame, domain, problem, *rest)
        known: dict[str, Any] = {
            **(problem["parameters"] or {}),
            **profiles_in(solved.setting.tables),
        }
        estimates = {name: known[name] for name in problem["found"]["unknowns"]}
        super().__init__(
            Value(WithFindings(solved.answer, frame, estimates)), frame, domain, problem, *rest
        )
        self.solved, self._estimates, self._found = solved, estimates, problem["found"]

    @cached_property
    def all_unknowns(self) -> list[Unknown]:
        solved, first = self.solved, len(self.solved.columns)
        own = (
            solved.all_unknowns
            if isinstance(solved, SystemSolution)
            else [Unknown(solved.columns[0], "scalar", range(1))]
        )
        sought = enumerate(self._estimates, first)
        return [*own, *(Unknown(name, "scalar", range(n, n + 1)) for n, name in sought)]

    @property
    def constants(self) -> list[str]:
        return [name for name, own in self._estimates.items() if not isinstance(own, Profile)]

    @property
    def controls(self) -> Any:
        return self.solved.controls

    def chosen(self, state: Tensor) -> Tensor:
        return self.solved.chosen(state)

    def pictured(self) -> Solution:
        """What a picture shows: the solution, and each field beside its error."""
        fields = [name for name in self._estimates if name not in self.constants]
        if not fields or self._picked is not None:
            return self if self._picked in self._estimates else self._solved_part(self.solved)
        twin, count = copy.copy(self), len(self.solved.columns)
        places = [self.columns.index(name) for name in fields]
        known = "deviations" in self._found

        def values(state: Tensor) -> Tensor:
            own = self.value(state)
            errors = (
                self._uncertainty(state)[:, places].nan_to_num(posinf=torch.nan)
                if known
                else own[:, :0]
            )
            return torch.cat([own[:, :count], own[:, places], errors], 1)

        names = fields + [f"error of {name}" for name in fields] * known
        more = [Unknown(name, "scalar", range(n, n + 1)) for n, name in enumerate(names, count)]
        twin.all_unknowns = [u for u in self.all_unknowns if u.name not in self._estimates] + more
        twin._modules = self._modules | {
            "value": Value(_Shown(self.model, values, count + len(more)))
        }
        return twin

    def describe(self) -> dict[str, Any]:
        return self.solved.describe()

    def error(self, points: Any) -> Tensor:
        """[..., m] absolute errors, from the readings' noise and the solver's together."""
        if "deviations" not in self._found:
            warn("the run ended before its first estimate of the unknowns, so their errors are nan")
            return self(points).detach() * torch.nan
        return self._map(partial(self._evaluate, self._errors, self._shape), points).detach()

    def evaluate(self, formula: Any, points: Any) -> Tensor:
        return self.solved.evaluate(formula, points)

    def words(self, problem: Problem | None = None) -> Vocabulary:
        return self.solved.words(problem)

    def stated(self, given: Problem | None = None) -> tuple[Problem, bool]:
        if given is not None and given.inference is not None:
            given = with_estimates(given, self._estimates)
        return self.solved.stated(given)

    def on_cpu(self) -> Solution:
        if (twin := super().on_cpu()) is not self:
            twin.solved._stated = self.solved._stated  # type: ignore[union-attr]
        return twin

    def _measures(
        self,
        stated: Problem,
        whole: bool,
        of: Sequence[Any],
        over: Sequence[str],
        time: float | None,
    ) -> dict[str, Measure]:
        found, sought = (
            dict[str, Measure](),
            [u for u in self.unknowns if u.name in self._estimates],
        )
        if len(sought) < len(self.unknowns) or of:
            found = self._of_solved(stated, whole, of, over, time)
        scaled, entries = stated.scaled, self._found["unknowns"]
        fields = [unknown for unknown in sought if unknown.name not in self.constants]
        for name in (unknown.name for unknown in sought if unknown not in fields):
            found[name] = Measure(self._estimates[name], _Z * entries[name].get("stderr", math.nan))
        if fields and "deviations" in self._found:

            def raised(state: Tensor) -> Tensor:
                return self.value(state) + self._uncertainty(state) / 2  # which measures double

            moment = time and time / (self.frame.horizon or 1)
            integrate = Integrator(
                self.evaluator(), [self.evaluator()._replace(value=raised)], time
            )
            cover = cover_of(scaled, declared(self.model).during(moment)[0])
            found = of_unknowns(scaled, fields, integrate, cover, {}) | found
        return found

    def _solved_part(self, solution: Solution) -> Solution:
        whole = self._picked is None or self._picked in self._estimates
        return solution if whole else solution[str(self._picked)]

    def _of_solved(
        self, stated: Problem, whole: bool, of: Sequence[Any], *asked: Any
    ) -> dict[str, Measure]:
        """Errors gain what the measures differ by between variants that fit the readings alike."""
        picked = self._solved_part
        found = picked(self.solved)._measures(stated, whole, of, *asked)
        if not (variants := self._found.get("variants")):
            warn("the search has not ended, so these errors leave out the noise in the readings")
            return found
        tables = []
        for entry in variants:
            value, frame = rebuilt_value(entry)
            own = plain_solution(
                value, frame, self.domain, self.problem | entry["problem"], self.summary
            )
            with warnings.catch_warnings(action="ignore"):
                # Flows that a fit has found need only the shapes, which take long to cut anew.
                alike = not of and isinstance(declared(value.model).during(1.0)[0], Polytopes)
                its = (stated, whole) if alike else own.stated()
                tables.append(picked(own)._measures(*its, of, *asked))
        for key in (key for key in found if all(key in table for table in tables)):
            usual, *others = (table[key].value for table in tables)
            if math.isfinite(spread := math.dist(others, [usual] * len(others))):
                more = _Z * spread / self._found["stretch"]
                found[key] = found[key]._replace(error=math.hypot(found[key].error, more))
        return found

    def _errors(self, state: Tensor) -> Tensor:
        found, count = self._uncertainty(state.cpu()).to(state), len(self.solved.columns)
        if self.place.start < count:
            own = self.solved.error(self.frame.to_user(state)).view(len(state), -1)
            found[:, :count] = found[:, :count].hypot(own)
        return found[:, self.place].view(-1, *self._shape)

    def _uncertainty(self, state: Tensor) -> Tensor:
        """[N, m] that which the readings leave."""
        gaps = torch.cdist(state, self.frame.to_state(self._found["watched"]))
        near = gaps.topk(_NEAREST, largest=False).indices
        found = [_Z * self._found["deviations"][near].square().mean(1).sqrt()]
        x = self.frame.position(self.frame.to_user(self.frame.wrapped(state)))
        for name, entry in self._found["unknowns"].items():
            if not isinstance(own := self._estimates[name], Profile):
                found.append(torch.full_like(x[:, 0], _Z * entry["stderr"]))
            elif "deviations" not in entry:
                found.append(torch.full_like(x[:, 0], math.inf))
            else:
                reach = _Z * Spline(name, **entry["deviations"])(*x.unbind(1))
                found.append(own(x) * reach.expm1() if own.positive else reach)
        return torch.column_stack(found)


def summary_of(found: Mapping[str, Any], parameters: Mapping[str, Any]) -> Summary:
    """What a summary says of the findings. JSON has no infinity, so an unbounded stderr is None."""
    constants, fields = {}, {}
    for name, entry in found["unknowns"].items():
        own = {key: entry[key] for key in ("stderr", "length", "true_error") if key in entry}
        own["stderr"] = own["stderr"] if math.isfinite(own.get("stderr", math.inf)) else None
        if entry["kind"] == "constant":
            constants[name] = {"value": parameters[name], **own}
        else:
            fields[name] = own
    parts: Any = {"constants": constants, "fields": fields, "noise": found.get("noise")}
    return {key: entry for key, entry in parts.items() if entry}  # type: ignore[return-value]


def solution_of(
    value: Value, frame: Frame, domain: Any, problem: dict[str, Any], *rest: Any
) -> Solution:
    """Of the kind that the description of its `problem` calls for; see `Solution`."""
    return (Identified if problem.get("found") else plain_solution)(
        value, frame, domain, problem, *rest
    )
