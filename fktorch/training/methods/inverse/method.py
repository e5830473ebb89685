"""Each stage is one task of a `Search`. The result is the solution at its best numbers so far."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, TrainingError
from fktorch.estimators.inverse.progress import Progress, Solved
from fktorch.estimators.inverse.search import Search
from fktorch.estimators.inverse.system_tangent import SystemTangent
from fktorch.estimators.inverse.weak_tangent import WeakTangent
from fktorch.estimators.levelled import levelled
from fktorch.formulas.tables.profile import Profile, profiles_in
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.findings import WithFindings
from fktorch.models.registry import describe_value
from fktorch.models.value import Value
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.frame import Frame
from fktorch.problems.normalize import keeps_constants
from fktorch.problems.problem import Problem, with_estimates
from fktorch.training.ladder import Ladder
from fktorch.training.methods.galerkin.method import refusal as refuses_galerkin
from fktorch.training.methods.inverse.turns import SETUP, Solve, Waiting
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: A trial that takes so many times the work of the best solve is taken to have no solution.
_PATIENCE = 15.0
_UNSETTLED = "the search for what the data say has not settled"


class Inverse(Method):
    """A stage's notes hold the search's "progress", the "best" numbers, and the solved "variants".

    Args:
        ladder_for: Chooses the methods for a problem with no data, or takes the one that is named.
    """

    name, trial, calibrated = "inverse", 60.0, True

    def __init__(
        self,
        problem: Problem,
        seed: int,
        ladder_for: Callable[[Problem, Start | None, str | None], Ladder],
    ) -> None:
        super().__init__(problem, seed)
        self._ladder_for, self._search = ladder_for, Search(problem, _has_tangent(problem))
        #: The solution at the best numbers.
        self._best: Start | None = None
        self._problems: dict[tuple[Any, ...], Problem] = {}

    def label(self) -> str:
        return "Gauss-Newton on the readings, with a solve for each estimate of the unknowns"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, WithFindings)

    def first(self, start: Start | None) -> Stage:
        earlier: Any = start and start.value.model
        progress = self._search.begin(earlier.estimates if self.continues(earlier) else {})
        return self._stage({"progress": vars(progress), "best": _numbers(progress), "variants": []})

    def build(self, value: Value, notes: Notes) -> Stage:
        return self._stage(notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        notes, search = stage.notes, self._search
        progress = Progress(**notes["progress"])
        if progress.task == "update":
            search.update(progress, lambda *given: self._changes(notes, *given))
        else:
            solved, estimate = self._solved(stage, progress)
            if progress.task == "variant" and isinstance(stage, Solve) and solved:
                notes["variants"] = [
                    *(notes["variants"] or [self._variant(self.problem_of(notes), self._best)]),
                    self._variant(stage.ladder.problem, _start(stage)),
                ]
            notes["better"] = search.solved(progress, solved)
            if notes["better"]:
                notes["best"] = _numbers(progress) | {"estimate": list(estimate)}
        notes["progress"], estimate = vars(progress), ErrorEstimate(*notes["best"]["estimate"])
        return estimate._replace(low=0.0, doubt=estimate.doubt if progress.settled else _UNSETTLED)

    def enough(self, stage: Stage) -> bool:
        return stage.notes["progress"]["task"] in ("done", "over")

    def forecast(self, stage: Stage | None) -> float | None:
        progress = stage and Progress(**stage.notes["progress"])
        if progress and progress.task in ("over", "update"):
            return self._update_work(progress) if progress.task == "update" else None
        return SETUP + 0.1

    def refine(self, stage: Stage) -> Stage | None:
        progress = Progress(**stage.notes["progress"])
        if progress.task == "done":
            self._search.sharpen(progress)
        return self._stage(stage.notes | {"progress": vars(progress), "better": False})

    def problem_of(self, notes: Notes) -> Problem:
        return self._problem_at(
            **{key: notes["best"][key] for key in ("positive", "size", "theta")}
        )

    def findings(self, result: Result) -> Notes | None:
        assert self.problem.inference is not None
        blank = {each.name: {"kind": each.kind} for each in self.problem.inference.sought}
        return {"unknowns": blank, "best": result.notes["best"]} | result.notes["found"]

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        notes, progress = stage.notes, Progress(**stage.notes["progress"])
        if isinstance(stage, Solve) and (notes.get("better") or self._best is None):
            own = stage.ladder.result()
            self._choices = own.choices | {"method": self.name}
            if stage.over:
                self._best = _start(stage)
        value = own.value if self._best is None else self._best.value
        kept = {"best": notes["best"], "found": progress.found}
        if progress.variants is not None and not len(progress.variants):
            kept["found"] = progress.found | {
                "variants": notes["variants"],
                "stretch": progress.stretch,
            }
        return Result(step, value, estimate, kept, self._choices)

    def save(self, stage: Stage) -> Notes:
        ladder = stage.ladder.state_dict() if isinstance(stage, Solve) and not stage.over else None
        best = self._best and [self.describe(self._best.value, stage.notes), self._choices]
        return {
            "notes": stage.notes,
            "ladder": ladder,
            "best": best,
            "counts": [stage.taken, stage.over],
        }

    def restore(self, saved: Notes) -> Stage:
        notes, (taken, over) = dict(saved["notes"]), saved["counts"]
        if saved["best"]:
            value, self._choices = saved["best"]
            self._best = Start(self.rebuilt(value).eval(), Frame(**value["frame"]), True)
        stage = self._waiting(notes, 0.0) if over else self._stage(notes, saved["ladder"])
        stage.taken, stage.over = taken, over
        return stage

    def _stage(self, notes: Notes, saved: Notes | None = None) -> Stage:
        progress = Progress(**notes["progress"])
        if progress.task == "update":
            return self._waiting(notes, self._update_work(progress))
        most = math.inf if progress.task == "start" else _PATIENCE * (progress.best.work + SETUP)
        try:
            problem = self._problem_at(progress.positive, progress.sizes[0], progress.trial)
            ladder = self._ladder_for(
                problem, self._best, "galerkin" if _suits_galerkin(problem) else None
            )
            if saved:
                ladder.load_state_dict(saved)
            return Solve(ladder, (*progress.aims, most), notes)
        except (InputError, TrainingError):
            if self._best is None:
                raise
            return self._waiting(notes, SETUP)

    def _waiting(self, notes: Notes, work: float) -> Stage:
        assert self._best is not None
        problem, found = self.problem_of(notes), notes["progress"]["found"]
        numbers = {f"noise/{name}": own for name, own in found.get("noise", {}).items()}
        assert self.problem.inference is not None
        constants = (each.name for each in self.problem.inference.sought if each.kind == "constant")
        numbers |= {f"constants/{name}": problem.parameters[name] for name in constants}
        loss = max(found.get("noise", {}).values(), default=0.0) ** 2
        return Waiting(self._best.value, problem.scaled, loss, numbers).stage(work, notes)

    @torch.no_grad()
    def _solved(self, stage: Stage, progress: Progress) -> tuple[Solved | None, ErrorEstimate]:
        if not isinstance(stage, Solve) or stage.failure:
            if self._best is None and isinstance(stage, Solve) and stage.failure:
                raise type(stage.failure)(f"at the guess: {stage.failure}")
            return None, ErrorEstimate.unknown()
        ladder, scaled = stage.ladder, stage.ladder.problem.scaled
        value, estimate = levelled(scaled, ladder.result().value), ladder.estimate()
        states = scaled.frame.to_state(self._search.comparison.points).split(2**13)
        values = torch.cat([value(part).view(len(part), -1) for part in states])
        if not (values.isfinite().all() and (estimate.value < 1 or self._best is None)):
            if self._best is None:
                raise TrainingError(
                    "the equation has no finite solution at the guess; give another"
                )
            return None, estimate
        sizes = values[-len(self._search.comparison.watched) :].square().mean(0).sqrt()
        errors = min(estimate.value, 1.0) * sizes
        system = ladder.problem.system
        if system is not None and estimate.each and estimate.sizes:
            each = zip(system.unknowns, estimate.each, estimate.sizes, strict=True)
            errors = sizes.new_tensor(
                [min(e, 1) * size for u, e, size in each for _ in u.components]
            )
        improvable = ladder.upcoming() is not None and not ladder.settled
        return Solved(values, errors, min(estimate.value, 1.0), improvable, ladder.work), estimate

    def _variant(self, problem: Problem, solution: Start | None) -> Notes:
        """A solution, with those keys of its problem's description that the numbers change."""
        assert solution is not None
        own = problem.describe()
        changed = {key: own[key] for key in differences(own, self.problem.describe())}
        return describe_value(solution.value, solution.frame) | {"problem": changed}

    def _changes(
        self, notes: Notes, fields: list[Profile], points: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        assert self._best is not None
        problem = self.problem_of(notes)
        own, kind = profiles_in(problem.tables), SystemTangent if problem.system else WeakTangent
        with torch.no_grad():
            tangent = kind(problem.scaled, self._best.value, [own[each.name] for each in fields])
        return tangent.at(problem.scaled.frame.to_state(points))

    def _problem_at(self, positive: list[bool], size: int, theta: Tensor) -> Problem:
        key = size, *theta.tolist()
        if key not in self._problems:
            estimates = self._search.layout(positive, size).estimates(theta)
            with warnings.catch_warnings(action="ignore"):  # They were given at the guess.
                problem = with_estimates(self.problem, estimates)
        else:
            problem = self._problems.pop(key)
        self._problems = dict([*self._problems.items(), (key, problem)][-3:])
        return problem

    def _update_work(self, progress: Progress) -> float:
        size, rows = len(progress.theta), len(self._search.comparison.points)
        tangent = 1.5e-4 * size * self.problem.dim**2 * (1 + 12 * self.problem.scaled.timed)
        return 0.01 + (size > 32) * tangent + 6e-9 * size**3 + 1e-10 * rows * size**2


def _start(stage: Solve) -> Start:
    scaled = stage.ladder.problem.scaled
    return Start(levelled(scaled, stage.ladder.result().value), scaled.frame, True)


def _numbers(progress: Progress) -> Notes:
    return {"positive": progress.positive, "size": progress.sizes[0], "theta": progress.theta}


def _suits_galerkin(problem: Problem) -> bool:
    """One method, which tells its own error, makes solves at nearby values err alike."""
    plain = problem.system is None and not problem.decisions and problem.domain.bounded
    return plain and problem.dim <= MOST_DIMENSIONS and not refuses_galerkin(problem.scaled)


def _has_tangent(problem: Problem) -> bool:
    """The weak form's derivative leaves out how k follows u, so a line does without it."""
    if problem.system is not None:
        return problem.domain.bounded and problem.dim <= MOST_DIMENSIONS
    follows = (problem.medium.reads("conductivity") | problem.medium.reads("capacity")) & {
        "u",
        "grad",
    }
    if any("X" in source.strength.reads for source in problem.point_sources):
        return False
    level = not problem.normalize or keeps_constants(problem.scaled)
    return (
        _suits_galerkin(problem)
        and level
        and not (problem.obstacle or (follows and problem.dim == 1))
    )
