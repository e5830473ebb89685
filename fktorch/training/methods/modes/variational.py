"""The principal mode in many dimensions, as variational Monte Carlo finds a ground state."""

import copy
from typing import Any

import torch
from torch import nn

from fktorch.equations.conditions import BoundaryCondition, equations_of
from fktorch.errors import InputError
from fktorch.estimators.local_energy import Eigenvalue, Relative
from fktorch.measures.level import volume
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.mode import Mode
from fktorch.models.value import Value
from fktorch.problems.normalize import not_free
from fktorch.problems.problem import Problem
from fktorch.problems.scales import mixing_rate
from fktorch.processes import parallel
from fktorch.training.methods.modes.eigenpair import Eigenpair
from fktorch.training.methods.modes.ritz import RitzModes
from fktorch.training.methods.modes.states import ModeSampler
from fktorch.training.methods.network.method import (
    FADE,
    Cycle,
    count_weights,
    gauss_newton_work,
    next_cycle,
    recent_loss,
    stall,
)
from fktorch.training.rows import Collocation
from fktorch.training.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from fktorch.training.solvers.resampled import Resampled, rows_for
from fktorch.training.solvers.solver import Schedule
from fktorch.training.stage import Method, Notes, Result, Stage, Start

_MOST_DIMENSIONS = 100
#: The most by which a step may change the logarithm of the mode at any of its points.
_BOLDEST = 2.0
#: The steps of the first cycle, which show roughly where the mode lies.
_FIRST_CYCLE = 10


class Variational(Method):
    """It minimises the variance of the local energy (Umrigar, Wilson and Wilkins, 1988).

    Its `finish` finds the eigenvalue and up to `count` modes in all, each of mean square 1. With
    `normalize`, it finds the one mode instead, whose eigenvalue must be 0.
    """

    name, calibrated = "modes", True

    def __init__(self, problem: Problem, seed: int, count: int = 1) -> None:
        super().__init__(problem, seed)
        rough = problem.scaled.rough_terms
        if rough:
            raise InputError(f"above three dimensions, modes cannot be found with {rough[0]}")
        if problem.dim > _MOST_DIMENSIONS:
            raise InputError(f"modes are found in up to {_MOST_DIMENSIONS} dimensions")
        self._count = count
        self._guess: ModeSampler | None = None

    @property
    def guess(self) -> ModeSampler:
        """The sampler as it starts, with a first guess at the mode."""
        self._guess = self._guess or ModeSampler(self.problem.scaled, self.seed)
        return self._guess

    def label(self) -> str:
        return "the exponential of a network, by Gauss-Newton on its local energy"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Mode) and model.frame.matches(self.problem.scaled.frame)

    def first(self, start: Start | None) -> Stage:
        warm = start and start.same_domain and self.continues(start.value.model)
        model: Any = copy.deepcopy(start.value.model if start and warm else self.guess.model)
        model.factor = model.factor.new_ones(1)
        return self.build(Value(model), {"steps": _FIRST_CYCLE, "before": 0, "losses": []})

    def build(self, value: Value, notes: Notes) -> Stage:
        scaled, weights, sampler = self.problem.scaled, count_weights(value), self._sampler(value)
        inside, walls = rows_for(scaled, weights)
        rows = Collocation(
            sampler, inside, walls if scaled.walls.reflects else min(walls, 6), self.seed
        )
        equations = equations_of(scaled)
        equations["interior"] = Eigenvalue(scaled, sampler.model)
        equations["boundary"] = Relative(BoundaryCondition(scaled), sampler.model)
        solver = _Cautious(
            Resampled(value, scaled, equations), LevenbergMarquardt(FADE, False), False
        )
        return Cycle(
            solver, rows, notes["steps"], 0.03 + 2 * gauss_newton_work(scaled, weights), notes
        )

    def estimate(self, stage: Stage) -> ErrorEstimate:
        misfit = recent_loss(stage) ** 0.5
        return ErrorEstimate(misfit, misfit / 3, misfit)

    def enough(self, stage: Stage) -> bool:
        losses = stage.notes["losses"]
        return stall(losses) > 0.95 and (len(losses) > 300 or recent_loss(stage) < 1e-12)

    def forecast(self, stage: Stage | None) -> float:
        return 0.5 if stage is None else stage.work

    def refine(self, stage: Stage) -> Stage:
        notes = next_cycle(stage.notes)
        return stage.continued(notes, notes["steps"])

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        result = super().result(stage, step, estimate)
        return result._replace(notes=result.notes | {"sampler": stage.rows.state_dict()["sampler"]})

    def spectrum(self, result: Result) -> RitzModes:
        sampler = self._sampler(result.value)
        sampler.load_state_dict(result.notes["sampler"])
        return RitzModes(sampler, self.seed)

    def finish(self, result: Result) -> Result:
        spectrum = self.spectrum(result)
        pairs = spectrum.pairs(self._count)
        if self.problem.normalize:
            pairs = [self._normalised(spectrum, pairs[0])]
        else:
            pairs = [spectrum.scale(pair, 2, 1.0) for pair in pairs]
        notes = result.notes | {
            "modes": [pair.describe(self.problem.scaled.frame) for pair in pairs]
        }
        return result._replace(value=pairs[0].mode, estimate=pairs[0].estimate, notes=notes)

    def closing_work(self, result: Result) -> float:
        return 0.5 + 0.01 * min(self.problem.dim, 24) ** 2 * (1 if self._count == 1 else 5)

    def _sampler(self, value: Value) -> ModeSampler:
        assert isinstance(value.model, Mode)
        sampler = copy.copy(self.guess)
        sampler.model = value.model
        return sampler

    def _normalised(self, spectrum: RitzModes, pair: Eigenpair) -> Eigenpair:
        scaled, normalize = self.problem.scaled, self.problem.normalize
        assert normalize is not None
        if abs(pair.value) > 3 * pair.error + 2e-4 * mixing_rate(scaled) / scaled.dt_unit:
            raise not_free(pair.value.real)
        (kind, wanted), (size, doubt) = normalize, volume(scaled)
        pair = spectrum.scale(pair, 1, wanted / size if kind == "integral" else wanted)
        return pair._replace(
            estimate=pair.estimate._replace(high=pair.estimate.high + doubt / size)
        )


class _Cautious(GaussNewton):
    """Other solutions, which grow towards the walls, lie only a few bold steps away."""

    model: Any
    search: LevenbergMarquardt

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        state = torch.cat([points.state for points in batch.values()])
        theta, before = self.objective.get(), self.model.logarithm(state)
        super().step(batch, schedule)
        change = self.model.logarithm(state) - before
        own = float((change - change.median()).abs().max())
        size = max(parallel.gather_numbers(own)[0]) / _BOLDEST
        if size > 1:
            self.objective.set(theta.lerp(self.objective.get(), 1 / size))
            self.search.damping = 3 * self.search.damping
