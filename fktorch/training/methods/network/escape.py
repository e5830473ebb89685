"""Networks for walkers that a drift traps. A residual then says little of u's value in the well."""

from typing import Any

import torch
from torch import Tensor, nn

from fktorch.equations.conditions import equations_of
from fktorch.equations.equation import Directions, Equation, Jet
from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.estimators.effort import Effort
from fktorch.estimators.residuals import jet_of
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.grazing import grazed_faces
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time, value_scale
from fktorch.randomness import make_generator
from fktorch.samplers.points import Points, interior_points
from fktorch.samplers.uniform import Sampler
from fktorch.training.methods.network.design import for_points
from fktorch.training.methods.network.method import AtPoints, recent_loss
from fktorch.training.solvers.resampled import Resampled
from fktorch.training.stage import Notes, Result, Stage, Start
from fktorch.walks.cubature import Cubature
from fktorch.walks.trapped import trapped_sampler

_HOLDING = {"held": True, "steps": 56}
_NOTE = "measured by the residual where walkers are trapped, as a share of what they earn there"


def earns_in_wells(scaled: ScaledProblem) -> bool:
    """Whether trapped walkers earn at a rate that mostly has one sign."""
    rates = _earnings(scaled)
    # The walls' level is a mean, so with an absorption rounding would pass for earnings.
    least = 0.5 * rates.abs().mean() + 1e-9 * abs(value_scale(scaled)[0])
    return bool(rates.mean().abs() > least)


class Escape(AtPoints):
    """For what walkers earn in the well, as a mean first-passage time.

    Such a u is far larger than its data. A least-squares fit shrinks it, since that shrinks the
    ripples of its residual too. So a stage's model is held at 1 in the well, and the factor on the
    data that suits it is fitted, as an eigenvalue would be. A result's model is scaled to be u.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed, Cubature())

    def label(self) -> str:
        return "a network of a fixed height, by Gauss-Newton"

    def continues(self, model: nn.Module) -> bool:
        return False

    def estimate(self, stage: Stage) -> ErrorEstimate:
        """A residual that is some share of the forcing moves u by about that share."""
        stage.notes["misfit"] = misfit = recent_loss(stage) ** 0.5 / abs(_gain(stage))
        return ErrorEstimate(misfit, misfit / 3, misfit)

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        scaled, most = self.problem.scaled, result.notes.get("misfit", 1.0)
        points = interior_points(scaled, trapped_sampler(scaled).cold(4096, make_generator(0)))
        equation = FeynmanKac(scaled)
        residuals = equation(points, jet_of(result.value, equation, points))
        shares = residuals / (dwell_time(scaled) * _earnings(scaled).mean())
        usual, most = float(shares.mean().abs()), max(most, float(shares.abs().mean()))
        return ErrorEstimate(max(usual, most / 10), 0.0, most, note=_NOTE, by_fit=True)

    def _initial(self, start: Start | None, default: object) -> Value:
        return Value(for_points(self.problem, self.seed), value_scale(self.problem.scaled)[0])

    def _parts(self, value: Value) -> tuple[Resampled, Sampler]:
        scaled, sampler = self.problem.scaled, trapped_sampler(self.problem.scaled)
        gain = nn.Parameter(torch.full_like(sampler.well[:1], 0.01))
        unit = dwell_time(scaled) * float(_earnings(scaled).mean())
        equations: dict[str, Equation] = {
            kind: _Gained(equation, gain, unit, value.level)
            for kind, equation in equations_of(scaled).items()
        }
        equations["well"] = _Height(interior_points(scaled, sampler.well[None]), value.level + 1)
        return Resampled(
            value, scaled, nn.ModuleDict(equations), bool(grazed_faces(scaled))
        ), sampler

    def _result_value(self, stage: Stage) -> Value:
        value, scaled = super()._result_value(stage), self.problem.scaled
        value.spread = dwell_time(scaled) * float(_earnings(scaled).mean()) / _gain(stage)
        return value


class Exit(AtPoints):
    """For walkers that earn little until they get out, so that their well has one value.

    A fit could give it the value of any one exit, and save the layers at that one. So the first
    cycle holds it at the mean of the walls' data.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed, Cubature())

    def first(self, start: Start | None) -> Stage:
        stage = super().first(start)
        warm = start is not None and self.continues(start.value.model)
        return stage if warm else self.build(stage.value, stage.notes | _HOLDING)

    def build(self, value: Value, notes: Notes) -> Stage:
        stage, scaled = super().build(value, notes), self.problem.scaled
        if notes.get("held"):
            solver: Any = stage.solver
            points = interior_points(scaled, trapped_sampler(scaled).well[None])
            solver.objective.equations["well"] = _Height(
                points.weighted(1 / value.spread), value.level
            )
        return stage

    def estimate(self, stage: Stage) -> ErrorEstimate:
        estimate = super().estimate(stage)
        return estimate._replace(high=1.0) if stage.notes.get("held") else estimate

    def refine(self, stage: Stage) -> Stage:
        solver: Any = stage.solver
        if stage.notes.get("held"):
            del solver.objective.equations["well"]
            stage.notes = stage.notes | {"held": False}
        return super().refine(stage)


class _Gained(Equation):
    """A linear equation for u − level, whose data are multiplied by gain / unit."""

    def __init__(self, equation: Any, gain: nn.Parameter, unit: float, level: float) -> None:
        super().__init__()
        self.equation, self.gain, self._unit, self._level = equation, gain, unit, level

    def directions(self, points: Points) -> Directions:
        return self.equation.directions(points)

    def forward(self, points: Points, jet: Jet) -> Tensor:
        flat = Jet._make(torch.zeros_like(part) for part in jet)
        if points.twin is None:  # Across a facet, the level drops out.
            flat = flat._replace(value=flat.value + self._level)
        data = self.equation(points, flat)
        return self.equation(points, jet) + (self.gain / self._unit - 1) * data


class _Height(Equation):
    def __init__(self, points: Points, height: float) -> None:
        super().__init__()
        self.points, self._height = points, height

    def forward(self, points: Points, jet: Jet) -> Tensor:
        return jet.value - self._height


def _gain(stage: Stage) -> float:
    solver: Any = stage.solver
    return solver.objective.equations["interior"].gain.item() or 1e-300


def _earnings(scaled: ScaledProblem) -> Tensor:
    """[N] or []: the rate at which trapped walkers earn, beyond the level of the walls' data."""
    state = trapped_sampler(scaled).cold(1024, make_generator(0))
    return scaled.reward_rate(state) - value_scale(scaled)[0] * scaled.discount(state)
