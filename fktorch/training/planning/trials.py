"""Find the resolution of a linear model by quick trial fits on sphere steps."""

import math
import sys
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch

from fktorch.estimators.error import estimate_error
from fktorch.estimators.least_squares import NormalEquations, td_errors, td_rows
from fktorch.estimators.levelled import levelled
from fktorch.estimators.walking import after
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.value import Value
from fktorch.problems.detail import takes_poles
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.training.fitting.linear import misfit_scale
from fktorch.training.fitting.recipe import Recipe
from fktorch.training.planning.refinement import PoleLayout
from fktorch.walks.stepper import Stepper
from fktorch.walks.wall_steps import wall_transition

_DEGREES = {1: (2, 8, 16, 32, 64, 128), 2: (2, 8, 14, 22, 32, 44), 3: (2, 6, 10, 14, 18)}
_MOST_TERMS = 1500
#: With singular features and a time limit, which then decides.
_MOST_TIMED_TERMS = 4000
#: The trials and the run's own fit may take this share of the time.
_SHARE = 0.6
#: With no tolerance, polynomials stop at this error, and singular features at this TD error.
_ROUNDING, _ENOUGH = 1e-12, 2e-7

RecipeFor = Callable[[Chebyshev], Recipe]


class _Trial:
    """The fit that a recipe's run would make.

    Attributes, after `check`:
        misfit: What that returned.
        walls, wall_errors: [N, d] the batch's states on walls, and [N] their TD errors.
        rough: Whether the misfit is large, and mostly on the walls.
    """

    def __init__(self, trials: "Trials", recipe: Recipe) -> None:
        self.model: Any = recipe.model
        self.trials, self.problem, self.recipe = trials, trials.problem, recipe
        self.singular = any(basis.harmonic for basis in self.model.bases)
        started, equations = time.perf_counter(), NormalEquations(noise_free=True)
        self._batches = iter(recipe.data(self.problem, trials.seed).dataset)
        equations.add(self.model, next(self._batches))
        self.model.coefficients.data.copy_(equations.solve())
        self.terms, self.seconds = len(self.model.coefficients), time.perf_counter() - started

    @cached_property
    def error(self) -> float:
        """The estimated relative error."""
        return self.trials.error_of(Value(self.model), self.recipe.stepper)

    def check(self) -> float:
        """The relative TD error on a fresh batch: a rough guide to `error`, at far less cost."""
        batch = next(self._batches)
        _, rows = td_rows(self.model, batch, noise_free=True)
        errors = td_errors(self.model, rows)
        walls = ~batch.inside
        self.walls, self.wall_errors = batch.state[walls], errors[walls]
        self._inside = rows[~walls][:, [*range(len(self.model.indices)), -1]]
        size = misfit_scale(self.problem.scaled, self.model)
        misfit = float(errors.square().mean().sqrt()) / size
        if not self.singular:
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
        errors = td_errors(self.model, rows)
        return float(errors.square().mean().sqrt())

    def lacks_degree(self) -> bool:
        """Whether the polynomials' failure to match the forcing is a real part of the TD error."""
        if self.problem.forcing.constant is not None:
            return False
        left, right = self._inside[:, :-1], self._inside[:, -1:]
        best = torch.linalg.lstsq(left, right, rcond=1e-14, driver="gelsd").solution
        return bool((left @ best - right).norm() > 0.02 * self.wall_errors.norm())


class Trials:
    """Ladders of ever larger fits, which share a part of `seconds` if there is such a limit."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        seconds: float | None,
        seed: int,
        verbose: bool,
        keep: Callable[[Value], None] | None = None,
    ) -> None:
        """`keep` is given each fit that is the best so far."""
        self._keep, self._best = keep, math.inf
        self.problem, self.tol, self.seed, self.verbose = problem, tol, seed, verbose
        self.goal, self.timed = (tol or _ROUNDING) / 1.5, seconds is not None
        self.seconds = seconds or math.inf
        self.started = time.perf_counter()
        self.deadline = self.started + _SHARE * self.seconds
        degrees = _DEGREES.get(problem.dim, (2, 3))
        self.degrees = [n for n in degrees if count_terms(problem.dim, n) <= _MOST_TERMS]
        #: Whether polynomials must gain fast to go on, as polytopes or members wait to take over.
        self.hurried = False
        #: The size and the score of each fit.
        self.log: list[dict[str, float]] = []

    def best(self, recipe_for: RecipeFor, impatient: bool) -> tuple[Recipe | None, float]:
        """Grow the linear model until it meets `tol`, stops gaining, or has used its share of time.

        Returns the best recipe, with its model untrained again, and about what its error is.
        An `impatient` search leaves the time to a network once polynomials look hopeless.
        """
        alone = not takes_poles(self.problem.scaled)
        if (best := self._polynomials(recipe_for, alone, impatient)) is None:
            return None, math.inf
        if not alone and best.misfit > (_ROUNDING if self.tol else 1e-10) and not self._met(best):
            other = self._singular(recipe_for)
            if other and (other.misfit < best.misfit / 10 or other.error < best.error):
                best = other
        # Far beyond a network, no walks are needed to choose.
        error = best.misfit if not alone and best.misfit < 1e-5 else best.error
        best.model.coefficients.data.zero_()
        return best.recipe if math.isfinite(error) else None, error

    def error_of(self, value: Value, stepper: Stepper, seconds: float = math.inf) -> float:
        """A rough estimate by walks; infinite if they cannot tell, or not in time."""
        generator, stop = make_generator(self.seed, "trial"), after(max(0.5, 0.1 * self.seconds))
        estimate = estimate_error(
            self.problem.scaled, value, stepper, generator, rounds=1, seconds=seconds, stop=stop
        )
        return estimate.value if math.isfinite(estimate.value) and estimate.sure else math.inf

    def note(
        self, recipe: Recipe, name: str, score: float, value: Value | None = None, **more: float
    ) -> None:
        """Record a fit, with its estimated "error" or its "td_error"."""
        if self._keep is not None and score <= self._best:
            self._best = score
            self._keep(levelled(self.problem.scaled, value or Value(recipe.model)))
        terms = sum(weights.numel() for weights in recipe.model.parameters())
        self.log.append({"terms": terms, **more} | ({name: score} if math.isfinite(score) else {}))
        if self.verbose:
            words = "error about" if name == "error" else "TD error"
            print(f"trial: {recipe.label()}: {words} {score:.1e}", file=sys.stderr, flush=True)

    def _polynomials(self, recipe_for: RecipeFor, alone: bool, impatient: bool) -> _Trial | None:
        """The best fit by polynomials. Unless they are `alone`, they must gain fast to go on."""
        best, lowest, stalls = None, math.inf, 0
        for degree in self.degrees:
            lap, recipe = time.perf_counter(), recipe_for(Chebyshev(self.problem, degree))
            if recipe.steps is None:
                continue
            trial = _Trial(self, recipe)
            score, met = self._judge(trial, alone)
            if not math.isfinite(score):
                break
            slow = not alone and degree > 8 and score > max(lowest / 20, 1e-11)
            slow |= impatient and alone and score > max(0.05, lowest / 5)
            slow |= self.hurried and score > max(1e-4, lowest / 12)
            stalls = stalls + 1 if score > 0.7 * lowest else 0
            if score < lowest or met:
                best, lowest = trial, score
            now = time.perf_counter()
            # The next trial takes about three times as long as this one, and the run as long again.
            if met or slow or stalls == 2 or now + 6 * (now - lap) > self.deadline:
                break
        return best

    def _singular(self, recipe_for: RecipeFor) -> _Trial | None:
        """The best fit with singular features, each round adding them where the last one missed."""
        layout, best, stalls = PoleLayout(self.problem.scaled), None, 0
        most = _MOST_TIMED_TERMS if self.timed else _MOST_TERMS
        rung = int(self.problem.forcing.constant is None)
        while stalls < 3:
            lap = time.perf_counter()
            model = Chebyshev(self.problem, self.degrees[rung], features=[layout.features()])
            recipe = recipe_for(model).because(layout.summary())
            if recipe.steps is None or len(model.coefficients) > 1.25 * most:
                break
            trial = _Trial(self, recipe)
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

    def _met(self, trial: _Trial) -> bool:
        """Whether a checked trial meets the goal. Walks are spared where it plainly does not."""
        if self.tol is None:
            return trial.misfit < (_ENOUGH if trial.singular else _ROUNDING)
        # With poles the error can be a sixth of the misfit, and one round of walks may miss that.
        return (
            trial.misfit < min((4 if trial.singular else 100) * self.goal, 0.1)
            and trial.error <= self.goal
        )

    def _judge(self, trial: _Trial, by_walks: bool) -> tuple[float, bool]:
        """A score by which to compare trials, and whether this one meets the goal."""
        score, name = (trial.error, "error") if by_walks else (trial.check(), "td_error")
        self.note(trial.recipe, name, score)
        return score, score <= self.goal if by_walks else self._met(trial)
