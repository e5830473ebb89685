"""The solution of a problem with `data`, beside the constants and fields that were found."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import warn
from fktorch.measures.formulas import Integrator
from fktorch.measures.measure import Measure
from fktorch.measures.system import cover_of, of_unknowns
from fktorch.models.estimate import Z
from fktorch.models.findings import WithFindings, estimates_in
from fktorch.models.model import declared
from fktorch.models.polytopes import Polytopes
from fktorch.models.registry import rebuilt_value
from fktorch.models.solution import Solution
from fktorch.models.system_solution import SystemSolution, plain_solution
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, with_estimates
from fktorch.problems.system.unknowns import Unknown
from fktorch.problems.system.vocabulary import Vocabulary


class Identified(SystemSolution):
    """Its columns are those of the solution, and then each constant and each field.

    Attributes:
        solved: The solution of the equation for just those, whose errors are only the solver's.
    """

    def __init__(
        self, value: Value, frame: Frame, domain: Any, problem: dict[str, Any], *rest: Any
    ) -> None:
        solved = plain_solution(value, frame, domain, problem, *rest)
        findings = WithFindings(solved.answer, frame, problem)
        super().__init__(Value(findings), frame, domain, problem, *rest)
        self.solved, self.findings = solved, findings

    @cached_property
    def all_unknowns(self) -> list[Unknown]:
        solved, own = self.solved, [Unknown(self.solved.columns[0], "scalar", range(1))]
        own = solved.all_unknowns if isinstance(solved, SystemSolution) else own
        sought = enumerate(self.findings.estimates, len(solved.columns))
        return [*own, *(Unknown(name, "scalar", range(n, n + 1)) for n, name in sought)]

    @property
    def controls(self) -> Any:
        return self.solved.controls

    def chosen(self, state: Tensor) -> Tensor:
        return self.solved.chosen(state)

    def describe(self) -> dict[str, Any]:
        return self.solved.describe()

    def error(self, points: Any) -> Tensor:
        """[..., m] absolute errors, from the readings' noise and the solver's together."""
        if not self.findings.has_errors:
            warn("the run ended before its first estimate of the unknowns, so their errors are nan")
            return self(points).detach() * torch.nan
        return self._map(partial(self._evaluate, self._errors, self._shape), points).detach()

    def evaluate(self, formula: Any, points: Any) -> Tensor:
        return self.solved.evaluate(formula, points)

    def words(self, problem: Problem | None = None) -> Vocabulary:
        return self.solved.words(problem)

    def stated(self, given: Problem | None = None) -> tuple[Problem, bool]:
        if given is not None and given.inference is not None:
            given = with_estimates(given, self.findings.estimates)
        return self.solved.stated(given)

    def on_cpu(self) -> Solution:
        twin = super().on_cpu()
        if twin is not self:
            twin.solved._stated = self.solved._stated  # type: ignore[union-attr]
        return twin

    def same_part(self, solution: Solution) -> Solution:
        """Of a solution with no findings, the unknown that was picked from this one, if any was."""
        whole = self._picked is None or self._picked in self.findings.estimates
        return solution if whole else solution[str(self._picked)]

    def _errors(self, state: Tensor) -> Tensor:
        found, count = self.findings.uncertainty(state.cpu()).to(state), len(self.solved.columns)
        if self.place.start < count:
            own = self.solved.error(self.frame.to_user(state)).view(len(state), -1)
            found[:, :count] = found[:, :count].hypot(own)
        return found[:, self.place].view(-1, *self._shape)

    def _measures(
        self,
        stated: Problem,
        whole: bool,
        of: Sequence[Any],
        over: Sequence[str],
        time: float | None,
    ) -> dict[str, Measure]:
        """Errors gain what the measures differ by between variants that fit the readings alike."""
        findings, found = self.findings, dict[str, Measure]()
        sought = [unknown for unknown in self.unknowns if unknown.name in findings.estimates]
        if not findings.found.get("variants"):
            warn("the search has not ended, so these errors leave out the noise in the readings")
        if len(sought) < len(self.unknowns) or of:
            found = self._of_solved(stated, whole, of, over, time)
        fields = [unknown for unknown in sought if unknown.name in findings.fields]
        if fields:
            found = self._of_fields(fields, stated, time) | found
        for name in (unknown.name for unknown in sought if unknown not in fields):
            stderr = findings.found["unknowns"][name].get("stderr", math.nan)
            found[name] = Measure(findings.estimates[name], Z * stderr)
        return found

    def _of_solved(
        self, stated: Problem, whole: bool, of: Sequence[Any], *asked: Any
    ) -> dict[str, Measure]:
        found, tables = self.same_part(self.solved)._measures(stated, whole, of, *asked), []
        for entry in self.findings.found.get("variants", ()):
            (value, frame), problem = rebuilt_value(entry), self.problem | entry["problem"]
            own = self.same_part(plain_solution(value, frame, self.domain, problem, self.summary))
            # Flows that a fit has found need only the shapes, which take long to cut anew.
            alike = not of and isinstance(declared(value.model).during(1.0)[0], Polytopes)
            with warnings.catch_warnings(action="ignore"):
                its = (stated, whole) if alike else own.stated()
                tables.append(own._measures(*its, of, *asked))
        for key in (key for key in found if all(key in table for table in tables)):
            found[key] = self._widened(found[key], [table[key].value for table in tables])
        return found

    def _of_fields(
        self, fields: list[Unknown], stated: Problem, time: float | None
    ) -> dict[str, Measure]:
        findings, moment = self.findings, time and time / (self.frame.horizon or 1)
        cover = cover_of(stated.scaled, findings.during(moment)[0])
        found = of_unknowns(
            stated.scaled, fields, Integrator(self.evaluator(), [self.evaluator()], time), cover, {}
        )
        variants = [
            estimates_in(self.problem | v["problem"]) for v in findings.found.get("variants", ())
        ]
        for name, _, (component,) in fields if findings.has_errors else ():
            x, volume = findings.found["watched"][:, : self.frame.dim], found["volume"].value
            means = [float(own[name](x).mean()) for own in variants]
            for key, factor in ((f"mean[{name}]", 1), (f"integral[{name}]", volume)):
                found[key] = self._widened(found[key], [factor * mean for mean in means])
            for key in (f"min[{name}]", f"max[{name}]"):
                point = x.new_tensor(
                    [[*(found[key].at or ()), *([0.0] if time is not None else [])]]
                )
                error = findings.uncertainty(self.frame.to_state(point))[0, component]
                found[key] = found[key]._replace(error=float(error))
        return found

    def _widened(self, measure: Measure, values: list[float]) -> Measure:
        """By its `values` in the variants, of which the first is the one that was varied."""
        spread = math.dist(values[1:], values[:1] * len(values[1:]))
        if not (values and math.isfinite(spread)):
            return measure
        return measure._replace(
            error=math.hypot(measure.error, Z * spread / self.findings.found["stretch"])
        )


def solution_of(
    value: Value, frame: Frame, domain: Any, problem: dict[str, Any], *rest: Any
) -> Solution:
    """Of the kind that the description of its `problem` calls for; see `Solution`."""
    kind = Identified if problem.get("found") else plain_solution
    return kind(value, frame, domain, problem, *rest)
