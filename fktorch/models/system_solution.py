"""The solution of equations that have no short form."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.measures.formulas import Integrator
from fktorch.measures.measure import Measure
from fktorch.measures.system import cover_of, named_walls, of_formulas, of_unknowns
from fktorch.models.estimate import Summary
from fktorch.models.model import declared
from fktorch.models.pointwise import jacobian
from fktorch.models.solution import Solution
from fktorch.models.system_errors import SystemErrors
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.system.unknowns import Unknown, columns_of, read_unknowns
from fktorch.problems.system.vocabulary import Vocabulary, without_code


class _Picked(Value):
    """Some of a model's outputs."""

    def __init__(self, value: Value, place: slice) -> None:
        super().__init__(value.model, value.level, value.spread)
        self.place = place

    def forward(self, state: Tensor) -> Tensor:
        found = super().forward(state).view(state.shape[0], -1)[:, self.place]
        return found[:, 0] if found.shape[1] == 1 else found


class SystemSolution(Solution):
    """Its values are [..., m], in the order of its `columns`; for one scalar, [...]."""

    #: The one unknown that it shows, if it was picked from the others.
    _picked: str | None = None
    _whole_summary: Summary

    @cached_property
    def all_unknowns(self) -> list[Unknown]:
        kinds = self.problem["unknowns"]
        return read_unknowns(kinds, list(kinds), self.frame.dim)

    @property
    def unknowns(self) -> list[Unknown]:
        return [each for each in self.all_unknowns if self._picked in (None, each.name)]

    @property
    def columns(self) -> list[str]:
        return columns_of(self.unknowns)

    @property
    def place(self) -> slice:
        """That of its columns among all the model's."""
        return slice(self.unknowns[0].components.start, self.unknowns[-1].components.stop)

    @property
    def answer(self) -> Value:
        return self.value if self._picked is None else _Picked(self.value, self.place)

    def formula(self, key: str) -> None:
        return None

    def __getitem__(self, name: str) -> "SystemSolution":
        """The solution of one unknown."""
        if name not in (names := [each.name for each in self.unknowns]):
            raise InputError(
                f"there is no unknown {name!r:.50}; the unknowns are {', '.join(names)}"
            )
        twin = copy.copy(self)
        twin._picked, twin.summary = name, self.summary.copy()
        whole, own = self.summary.get("estimated_error"), self.summary.get("estimated_errors", {})
        if whole and name in own:
            interval = [end * own[name] / whole for end in self.summary["estimated_error_interval"]]
            twin.summary |= {"estimated_error": own[name], "estimated_error_interval": interval}
            twin.summary["size"] = self.summary["sizes"][name]
        twin.summary.pop("error", None)
        if name in self.summary.get("errors", {}):
            twin.summary["error"] = self.summary["errors"][name]
        twin._whole_summary = self.summary if self._picked is None else self._whole_summary
        return twin

    def at(self, /, **values: float) -> Solution:
        member = super().at(**values)
        return member if self._picked is None or member is self else member[self._picked]

    def describe(self) -> dict[str, Any]:
        """One unknown is saved with all the others."""
        whole = {} if self._picked is None else {"summary": self._whole_summary}
        return super().describe() | whole

    def gradient(self, points: Any) -> Tensor:
        """[..., m, d] the gradient of each column in space; for one scalar, [..., d]."""
        slopes = self._map(partial(jacobian, self._values), points)[..., : self.frame.dim]
        inside = self.contains(points)
        return slopes.where(
            inside.view(*inside.shape, *[1] * (slopes.ndim - inside.ndim)), torch.nan
        )

    def error(self, points: Any) -> Tensor:
        """[..., m] absolute errors, each meant to cover the truth 95 times in 100."""
        if "estimated_errors" not in self.summary:
            warn("the solution has no error estimate, so its errors are nan")
            return self(points).detach() * torch.nan
        errors = self.errors()

        def read(state: Tensor) -> Tensor:
            return errors(state.cpu())[:, self.place].to(state).view(-1, *self._shape)

        return self._map(partial(self._evaluate, read, self._shape), points).detach()

    def errors(self) -> SystemErrors:
        own = self.on_cpu()
        return SystemErrors(
            own.value, self.frame, own.stated()[0].scaled, self.all_unknowns, self.summary
        )

    def words(self, problem: Problem | None = None) -> Vocabulary:
        if problem is not None and problem.system is not None:
            return problem.system.words
        given = without_code(self.problem.get("definitions"))
        return Vocabulary(self.setting, self.all_unknowns, given)

    def _measures(
        self,
        stated: Problem,
        whole: bool,
        of: Sequence[Any],
        over: Sequence[str],
        time: float | None,
    ) -> dict[str, Measure]:
        scaled, moment = stated.scaled, time and time / (self.frame.horizon or 1)
        if not whole:
            warn(
                "walls are not measured, since the problem had Python callables, which a "
                "checkpoint does not hold; give it again, as solution.measure(problem=...)"
            )
        integrate = Integrator(self.evaluator(), self.errors().rivals(), time)
        cover, walls = (
            cover_of(scaled, declared(self.model).during(moment)[0]),
            named_walls(scaled, time),
        )
        found = of_formulas(self.words(stated), of, over, integrate, cover, walls)
        return of_unknowns(scaled, self.unknowns, integrate, cover, walls) | found


def plain_solution(
    value: Value, frame: Any, domain: Any, problem: dict[str, Any], *rest: Any
) -> Solution:
    """That of one scalar or of a system, by the description of its `problem`."""
    return (SystemSolution if problem.get("equations") else Solution)(
        value, frame, domain, problem, *rest
    )
