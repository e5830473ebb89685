"""What the user asked of a run."""

import copy
import os
from typing import Any

from torch import nn

from fktorch.descriptions import same
from fktorch.errors import InputError, check_choice, check_count, check_positive, counted
from fktorch.io.checkpoint import load
from fktorch.models.actor_critic import ActorCritic
from fktorch.models.charted import Charted
from fktorch.models.identified import Identified
from fktorch.models.jet_mlp import JetMLP
from fktorch.models.lattice import Lattice
from fktorch.models.members import Members
from fktorch.models.mode import Mode
from fktorch.models.model import declared
from fktorch.models.pieces import Pieces
from fktorch.models.polytopes import Polytopes
from fktorch.models.registry import MODELS
from fktorch.models.series import Series
from fktorch.models.slabs import Slabs
from fktorch.models.solution import Solution, check_is_solution
from fktorch.models.value import Value
from fktorch.problems.normalize import check_has_solution
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.scales import value_scale
from fktorch.training.checks import check_estimate_seconds, check_model, check_training
from fktorch.training.stage import Start
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper, as_stepper

METHODS = ("polynomial", "elements", "galerkin", "network", "members", "modes", "lattice")
#: Each `update`, with the method that it implies.
_UPDATES = {
    "least-squares": "polynomial",
    "soap": "network",
    "gauss-newton": None,
    "energy": "galerkin",
}
_PLANNED = Pieces, Polytopes, Members, Mode, Slabs, Charted, Series, JetMLP, Lattice, ActorCritic
#: A march stops at each knot of a table, and two of them take the usual time for about so many.
_MANY_KNOTS = 4000
_SECONDS, _LONGER, SECONDS_WITH_TOL = 30.0, 60.0, 300.0


class Request:
    """The checked arguments of `plan`; None stands for one that was left out.

    Attributes:
        asked: The choices as plain data. They cannot change on resuming.
        limits: When to stop, which can.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        model: str | nn.Module | None = None,
        degree: int | None = None,
        stepper: Stepper | None = None,
        update: str | None = None,
        method: str | None = None,
        start: Solution | str | os.PathLike | None = None,
        seed: int | None = None,
        estimate_seconds: float | None = None,
        **limits: float | None,
    ) -> None:
        self.problem, self.stepper = check_is_problem(problem), stepper
        check_has_solution(problem.scaled)
        # The checks also turn NumPy's numbers, which no checkpoint may hold, into plain ones.
        self.limits: dict[str, Any] = dict.fromkeys(("steps", "seconds", "exits", "tol"))
        for name, limit in limits.items():
            check = check_positive if name in ("seconds", "tol") else check_count
            self.limits[name] = None if limit is None else check(name, limit)
        self.estimate_seconds = check_estimate_seconds(estimate_seconds, self.limits["tol"])
        self.start = None if start is None else start_from(start, problem)
        self.module = None
        if isinstance(model, _PLANNED):
            # Their cells or members follow from the problem, so they can only be started from.
            scale = (0.0, 1.0) if model.in_units else value_scale(problem.scaled)
            self.start, model = Start(Value(model, *scale).frozen().cpu(), model.frame, True), None
        elif isinstance(model, nn.Module):
            check_model(model, problem)
            # A copy, since the model may be that of an earlier solution.
            self.module, model = copy.deepcopy(model).cpu(), type(model).__name__
        elif model is not None:
            model = check_choice("model", model, MODELS)
        self.asked: dict[str, Any] = {
            "method": None if method is None else check_choice("method", method, METHODS),
            "model": model,
            "degree": None if degree is None else check_count("degree", degree, 0),
            "stepper": None,
            "update": None if update is None else check_choice("update", update, _UPDATES),
            "seed": None if seed is None else check_count("seed", seed, 0),
        }
        if stepper is not None:
            check_training(as_stepper(stepper), problem, self.limits["exits"])
            self.asked["stepper"] = stepper.identity()

    @property
    def seed(self) -> int:
        return self.asked["seed"] or 0

    @property
    def limited(self) -> bool:
        return any(self.limits[name] for name in ("steps", "seconds", "exits"))

    @property
    def chosen(self) -> list[str]:
        """The arguments given that fix the model or the stepper."""
        names = [name for name in ("model", "degree", "stepper") if self.asked[name] is not None]
        return names or (["exits"] if self.stepper else [])

    @property
    def method(self) -> str | None:
        """That which was named, or which the model or the update implies."""
        model, degree, named = (self.asked[name] for name in ("model", "degree", "method"))
        if degree is not None and model not in (None, "chebyshev"):
            raise InputError("degree is for the chebyshev model; leave out one of the two")
        cause, implied = "update", _UPDATES.get(self.asked["update"])
        if implied != "galerkin" and (model is not None or degree is not None):
            linear = model in (None, "chebyshev") or bool(
                self.module and declared(self.module).bases
            )
            cause, implied = (
                "degree" if model is None else "model",
                "polynomial" if linear else "network",
            )
        if named and implied and named != implied:
            raise InputError(f"this {cause} is for the {implied} method; leave out it or method")
        return named or implied

    def fill_in(self) -> None:
        """Give a new run its default limit, and the Euler steps that `exits` implies."""
        if self.limits["exits"] and self.stepper is None:
            self.stepper = Euler()
            check_training(self.stepper, self.problem, self.limits["exits"])
        if not self.limited:
            problem = self.problem
            hard: Any = problem.ranges or problem.obstacle or problem.inference
            hard = hard or (problem.decisions and problem.dim > 1)
            if problem.tables and problem.scaled.timed:
                hard = hard or len(problem.scaled.survey.knots[-1]) > _MANY_KNOTS
            usual = _LONGER if hard else _SECONDS
            self.limits["seconds"] = SECONDS_WITH_TOL if self.limits["tol"] else usual

    def for_member(self, member: Problem, method: str | None) -> "Request":
        update = None if method else self.asked["update"]
        return Request(member, update=update, method=method, seed=self.seed)


def start_from(given: Solution | str | os.PathLike, problem: Problem) -> Start:
    solution = load(given) if isinstance(given, str | os.PathLike) else check_is_solution(given)
    if isinstance(solution, Identified):
        if problem.inference is not None:  # Only what was found is taken over.
            return Start(solution.value.frozen().cpu(), solution.frame, False)
        solution = solution.solved
    own, its = problem.scaled.frame.columns, solution.frame.columns
    if own != its:
        raise InputError(
            f"the solution to start from takes ({', '.join(its)}), "
            f"but this problem has ({', '.join(own)})"
        )
    wanted = len(problem.system) if problem.system else 1
    if solution.value.unknowns != wanted:
        raise InputError(
            f"the solution to start from has {counted(solution.value.unknowns, 'component')}, "
            f"but this problem has {wanted}"
        )
    own, its = problem.system.columns if problem.system else [], solution.columns
    if own != its and sorted(own) == sorted(its):
        raise InputError(
            f"the solution to start from gives {', '.join(its)}; list the equations in that order"
        )
    unchanged = same(problem.domain.describe(), solution.problem["domain"])
    return Start(solution.value.frozen().cpu(), solution.frame, unchanged)
