"""Find the resolution of a linear model by quick, noise-free trial fits."""

import math
import time
from collections.abc import Callable
from functools import cached_property

import torch
from torch import nn

from fktorch.estimators.error import estimate_error
from fktorch.estimators.least_squares import NormalEquations, td_rows
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.training.planning.plan import Plan
from fktorch.training.planning.refinement import Layout
from fktorch.walks.wall_steps import wall_transition

_DEGREES = {1: (2, 8, 16, 32, 64, 128), 2: (2, 8, 14, 22, 32, 44), 3: (2, 6, 10, 14, 18)}
_MOST_TERMS = 1500
#: With singular features and a time limit, which then decides.
_MOST_TIMED_TERMS = 4000
#: The trials and the run's own fit may take this share of the time.
_SHARE = 0.6
#: With no tolerance, polynomials stop at this error, and singular features at this TD error.
_ROUNDING, _ENOUGH = 1e-12, 2e-7


class _Trial:
    """The fit that a plan's run would make."""

    def __init__(self, problem: Problem, plan: Plan, seed: int) -> None:
        assert isinstance(plan.model, Chebyshev) and plan.steps is not None
        self.problem, self.plan, self.model, self.seed = problem, plan, plan.model, seed
        started, equations = time.perf_counter(), NormalEquations(noise_free=True)
        self._batches = iter(plan.data(problem, seed).dataset)
        for _ in range(plan.steps):
            equations.add(self.model, next(self._batches))
        self.model.coefficients.data.copy_(equations.solve(together=False))
        self.terms, self.seconds = len(self.model.coefficients), time.perf_counter() - started

    @cached_property
    def error(self) -> float:
        """The estimated relative error."""
        value, generator = Value(self.model), make_generator(self.seed, "trial")
        estimate = estimate_error(
            self.problem.scaled, value, self.plan.stepper, generator, rounds=1
        )
        return estimate.value if math.isfinite(estimate.value) else math.inf

    def check(self) -> float:
        """The relative TD error on a fresh batch: a rough guide to `error`, at far less cost."""
        batch = next(self._batches)
        _, rows = td_rows(self.model, batch, noise_free=True)
        errors = rows[:, -1] - rows[:, :-1] @ self.model.coefficients.detach()
        walls = batch.elapsed == 0
        self.walls, self.wall_errors = batch.state[walls], errors[walls]
        self._inside = rows[~walls][:, [*range(len(self.model.indices)), -1]]
        with torch.no_grad():
            size = float(self.model(self.problem.scaled.probes[:512]).square().mean().sqrt())
        size = size or 1e-100  # a model that is 0 is either exact or has missed everything
        misfit = float(errors.square().mean().sqrt()) / size
        if self.model.singular is None:
            misfit = max(misfit, self._miss_between_points() / size)
        self.misfit = misfit if math.isfinite(misfit) else math.inf
        on_walls = float(self.wall_errors.norm() / errors.norm())
        self.rough = self.misfit > 1e-3 and on_walls > 0.7
        return self.misfit

    def _miss_between_points(self) -> float:
        """The TD error on each stretch between singular points; even samples miss short ones."""
        scaled = self.problem.scaled
        if scaled.singularities is None or not len(scaled.singular_points):
            return 0.0
        state = scaled.domain.project(scaled.singularities.beside(math.pi)).point
        _, rows = td_rows(self.model, wall_transition(scaled, state), noise_free=True)
        errors = rows[:, -1] - rows[:, :-1] @ self.model.coefficients.detach()
        return float(errors.square().mean().sqrt())

    def lacks_degree(self) -> bool:
        """Whether the polynomials' failure to match the forcing is a real part of the TD error."""
        if self.problem.forcing.constant is not None:
            return False
        left, right = self._inside[:, :-1], self._inside[:, -1:]
        best = torch.linalg.lstsq(left, right, rcond=1e-14, driver="gelsd").solution
        return bool((left @ best - right).norm() > 0.02 * self.wall_errors.norm())


class _Search:
    """The ladders of ever larger fits, and the time that they share."""

    def __init__(
        self,
        problem: Problem,
        plan_for: Callable[[nn.Module], Plan],
        tol: float | None,
        seconds: float,
        seed: int,
        say: Callable[[str], None],
    ) -> None:
        self.problem, self.plan_for, self.tol = problem, plan_for, tol
        self.goal = (tol or _ROUNDING) / 1.5
        self.seed, self.say, self.timed = seed, say, math.isfinite(seconds)
        self.deadline = time.perf_counter() + _SHARE * seconds
        degrees = _DEGREES.get(problem.dim, (2, 3))
        self.degrees = [n for n in degrees if count_terms(problem.dim, n) <= _MOST_TERMS]

    def polynomials(self, alone: bool, impatient: bool) -> _Trial | None:
        """The best fit by polynomials. Unless they are `alone`, they must gain fast to go on."""
        best, lowest, stalls = None, math.inf, 0
        for degree in self.degrees:
            lap, plan = time.perf_counter(), self.plan_for(Chebyshev(self.problem, degree))
            if plan.steps is None:
                continue
            trial = _Trial(self.problem, plan, self.seed)
            score, met = self._judge(trial, alone)
            slow = not alone and degree > 8 and score > max(lowest / 20, 1e-11)
            slow |= impatient and alone and score > max(0.05, lowest / 5)
            stalls = stalls + 1 if score > 0.7 * lowest else 0
            if score < lowest or met:
                best, lowest = trial, score
            now = time.perf_counter()
            # The next trial takes about three times as long as this one, and the run as long again.
            if met or slow or stalls == 2 or now + 6 * (now - lap) > self.deadline:
                break
        return best

    def singular(self) -> _Trial | None:
        """The best fit with singular features, each round adding them where the last one missed."""
        layout, best, stalls = Layout(self.problem.scaled), None, 0
        most = _MOST_TIMED_TERMS if self.timed else _MOST_TERMS
        rung = int(self.problem.forcing.constant is None)
        while stalls < 3:
            lap = time.perf_counter()
            model = Chebyshev(self.problem, self.degrees[rung], features=[layout.features()])
            plan = self.plan_for(model).because(layout.summary())
            if plan.steps is None or len(model.coefficients) > 1.25 * most:
                break
            trial = _Trial(self.problem, plan, self.seed)
            score, met = self._judge(trial, False)
            slow = best is not None and score > 0.5 * best.misfit
            # A long inlet gains nothing until poles fill it, so a poor boundary fit is no stall.
            stalls = stalls + 1 if best and score > 0.8 * best.misfit and not trial.rough else 0
            # Near rounding, more features only cost time.
            stalls += 2 * bool(best and 1e-10 > score > 0.5 * best.misfit)
            if best is None or score < best.misfit or met:
                best = trial
            # A fit's time grows about as its terms to the power 2.5, and the run repeats the last.
            now = time.perf_counter()
            spare = max(0.0, self.deadline - now) / (now - lap + trial.seconds)
            room = min(
                max(160, 0.5 * trial.terms), min(most, trial.terms * spare**0.4) - trial.terms
            )
            if met or room < 0.1 * trial.terms or not math.isfinite(score):
                break
            if rung + 1 < len(self.degrees) and trial.lacks_degree():
                rung += 1
            layout.refine(trial.walls, trial.wall_errors, int(room), slow)
        return best

    def met(self, trial: _Trial) -> bool:
        """Whether a checked trial meets the goal. Walks are spared where it plainly does not."""
        if self.tol is None:
            return trial.misfit < (_ROUNDING if trial.model.singular is None else _ENOUGH)
        return trial.misfit < min(100 * self.goal, 0.1) and trial.error <= self.goal

    def _judge(self, trial: _Trial, by_walks: bool) -> tuple[float, bool]:
        """A score by which to compare trials, and whether this one meets the goal."""
        name = trial.plan.lines()["model"]
        if by_walks:
            self.say(f"trial: {name}: error about {trial.error:.1e}")
            return trial.error, trial.error <= self.goal
        self.say(f"trial: {name}: TD error {trial.check():.1e}")
        return trial.misfit, self.met(trial)


def best_linear(
    problem: Problem,
    plan_for: Callable[[nn.Module], Plan],
    tol: float | None,
    seconds: float,
    seed: int,
    say: Callable[[str], None],
    impatient: bool = False,
) -> tuple[Plan | None, float]:
    """Grow the linear model until it meets `tol`, stops gaining, or has used its share of time.

    Returns the best plan and about what its error is. With infinite `seconds` no clock is read.
    An `impatient` search leaves the time to a network once polynomials look hopeless.
    """
    search = _Search(problem, plan_for, tol, seconds, seed, say)
    alone = problem.scaled.singularities is None
    best = search.polynomials(alone, impatient)
    if best is None:
        return None, math.inf
    if not alone and best.misfit > (_ROUNDING if tol else 1e-10) and not search.met(best):
        other = search.singular()
        if other and (other.misfit < best.misfit / 10 or other.error < best.error):
            best = other
    if not alone and best.misfit < 1e-5:
        return best.plan, best.misfit  # far beyond a network, so no walks are needed to choose
    return (best.plan, best.error) if math.isfinite(best.error) else (None, math.inf)
