"""A network's stages are cycles of steps, each a share of all the steps before it."""

import copy
import math
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import nn

from fktorch.errors import InputError
from fktorch.estimators.effort import Effort, evaluation_work
from fktorch.estimators.linearised import stencil_size
from fktorch.models.compressed import CompressedMLP
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.featured import FeaturedMLP
from fktorch.models.mlp import MLP
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.models.walled import WalledMLP
from fktorch.problems.grazing import grazed_faces
from fktorch.problems.held_spheres import held_spheres
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import is_smooth
from fktorch.randomness import make_generator
from fktorch.samplers.uniform import Sampler
from fktorch.training.methods.assessment import assess
from fktorch.training.methods.elements.method import by_elements
from fktorch.training.methods.network.design import (
    WIDTH,
    exact_walls,
    features,
    for_points,
    for_walks,
    output_scale,
)
from fktorch.training.methods.network.relative import InShares
from fktorch.training.methods.network.viscosity import first_viscosity, thinning_steps, viscosity_at
from fktorch.training.rows import Collocation, Steps
from fktorch.training.solvers.descent import AveragedDescent, check_long_enough
from fktorch.training.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from fktorch.training.solvers.resampled import (
    CANDIDATES,
    STENCIL_DIMENSIONS,
    Resampled,
    has_few_inputs,
    rows_for,
)
from fktorch.training.stage import Method, Notes, Result, Stage, Start, by_change
from fktorch.walks.defaults import COARSER, with_successors
from fktorch.walks.stepper import Stepper
from fktorch.walks.tail_states import tail_sampler
from fktorch.walks.trapped import trapped_sampler, traps

#: The most weights that Gauss-Newton takes, that it is chosen for, and that get rows of their own.
_MOST_WEIGHTS, USUAL_WEIGHTS, _WEIGHTS_WITH_ROWS = 20_000, 4000, 2500
#: A narrow network gets the rows of so many weights, which cost little beside the rest of a step.
#: They double after these steps, when the noise of its batches has become its limit.
_LEAST_ROWED, _DOUBLINGS = 1000, (80, 140, 240)
#: A network for a tail gets rows for at most this many weights, over the dimension.
_TURNED_ROWS = 6000
#: A cycle of Gauss-Newton has at least so many steps, or this share of those before it. A run that
#: is stopped within one loses it.
_LEAST_CYCLE, _CYCLE = 8, 0.2
#: Below this residual, as a share of u's spread, a narrow network has found u's directions.
_ROUGH = 3e-3
#: Below this one, further digits are not worth their steps.
_ENOUGH = 1e-7
#: The share of a cycle in which its steps fade.
FADE = 0.25
#: The step of a network with exact walls, as a share of Monte Carlo's.
_SHORT = 1 / 16
#: The share of the walkers that set out from deep inside.
_DEEP = 0.01
#: As how many steps of SOAP an earlier solution counts, which sets the first rate.
_EARLIER_STEPS = 3000


class Network(Method):
    """What both ways to train one share."""

    name = "network"

    def __init__(
        self, problem: Problem, seed: int, stepper: Stepper, model: nn.Module | None = None
    ) -> None:
        super().__init__(problem, seed, model)
        self._stepper = stepper

    def stepper(self, value: Value) -> Stepper:
        return self._stepper

    def continues(self, model: nn.Module) -> bool:
        frame = self.problem.scaled.frame
        if not isinstance(model, MLP) or isinstance(model, CompressedMLP) != self._compresses():
            return False
        if isinstance(model, WalledMLP) and len(exact_walls(self.problem.scaled)) != len(
            model.walls
        ):
            return False
        return model.smooth and model.takes(frame) and not self.model

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        second_fit: Any = by_elements if thorough else lambda *_: None
        return assess(self.problem, result, self._stepper, self.seed, effort, thorough, second_fit)

    def _compresses(self) -> bool:
        """Whether its own network is a `CompressedMLP`."""
        return False

    def _initial(self, start: Start | None, default: Any) -> Value:
        if start and self.continues(start.value.model):
            earlier = copy.deepcopy(start.value.model)
            if isinstance(earlier, WalledMLP):  # Its walls may have other radii and values.
                earlier.walls = held_spheres(self.problem.scaled)
            return Value(earlier, start.value.level, start.value.spread)
        model = default() if self.model is None else copy.deepcopy(self.model)
        # A linear model's coefficients stay in the units of u.
        if declared(model).bases or declared(model).in_units:
            return Value(model)
        level, spread = declared(model).units or output_scale(self.problem.scaled)
        return Value(model, level, spread)


class AtPoints(Network):
    """By Gauss-Newton. The network is widened when its steps stop gaining."""

    trial, promise = 2.0, 1e-2

    def __init__(
        self, problem: Problem, seed: int, stepper: Stepper, model: nn.Module | None = None
    ) -> None:
        super().__init__(problem, seed, stepper.resolved(problem.scaled), model)
        if model is not None:
            check_gauss_newton(model, problem.scaled)

    def label(self) -> str:
        return "a network, by Gauss-Newton"

    def continues(self, model: nn.Module) -> bool:
        if isinstance(model, FeaturedMLP):  # Its inputs were made for one problem's data.
            own = features(self.problem.scaled)
            if not all(_alike(getattr(model, name), own[name]) for name in own):
                return False
        return super().continues(model) and count_weights(model) <= USUAL_WEIGHTS

    def first(self, start: Start | None) -> Stage:
        value = self._initial(start, lambda: for_points(self.problem, self.seed))
        notes: Notes = {"steps": _LEAST_CYCLE, "before": 0, "losses": []}
        warm = start is not None and self.continues(start.value.model)
        if start and not warm and (self.problem.nonlinear or declared(start.value.model).walled):
            _imitate(value, start, self.problem.scaled)
        if not warm and (viscosity := first_viscosity(self.problem.scaled)) > 1:
            notes |= {"viscosity": viscosity, "steps": _LEAST_CYCLE + thinning_steps(viscosity)}
        return self.build(value, notes)

    def build(self, value: Value, notes: Notes) -> Stage:
        scaled, weights = self.problem.scaled, count_weights(value)
        few = has_few_inputs(scaled)
        rowed = self._weights_with_rows(value.model, notes)
        inside, walls = rows_for(scaled, rowed, declared(value.model).walled)
        objective, sampler = self._parts(value)
        objective.least = rowed
        # One draw serves several batches, to share the cost of its walks.
        rows = Collocation(sampler, inside * (CANDIDATES if few else 1), walls, self.seed, 8)
        solver = GaussNewton(objective, LevenbergMarquardt(FADE, few, chords=True))
        work = gauss_newton_work(scaled, weights, (inside, walls), objective.tangent.exact)
        return Cycle(solver, rows, notes["steps"], work, notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        size = stage.value.spread + abs(stage.value.level)
        misfit = recent_loss(stage) ** 0.5 / size
        # The loss on fresh rows swings, and a later cycle is better as a rule.
        return ErrorEstimate(misfit, misfit / 3, misfit)

    def enough(self, stage: Stage) -> bool:
        losses, spread = stage.notes["losses"], stage.value.spread
        misfit = recent_loss(stage) ** 0.5 / spread
        if misfit < _ENOUGH:
            return True
        exact = misfit < 1e-6
        spent = len(losses) > 300 and not self._wider(stage)
        return stall(losses) > 0.85 if exact else spent and stall(losses) > 0.95

    def forecast(self, stage: Stage | None) -> float:
        return 0.1 if stage is None else stage.work

    def refine(self, stage: Stage) -> Stage:
        notes = next_cycle(stage.notes)
        model: Any = stage.value.model
        wider = self._wider(stage) if stall(notes["losses"]) > 0.8 else None
        wider = WIDTH if self._too_narrow(stage) else wider
        if wider:
            model = model.widened(wider, make_generator(self.seed, "weights", wider))
            notes = notes | {"losses": []}
        elif self._weights_with_rows(model, notes) == self._weights_with_rows(model, stage.notes):
            return stage.continued(notes, notes["steps"])
        else:
            model = copy.deepcopy(model)
        made = self.build(Value(model, stage.value.level, stage.value.spread), notes)
        made.solver.load_state_dict(stage.solver.state_dict())
        made.rows.load_state_dict(stage.rows.state_dict())
        return made

    def _compresses(self) -> bool:
        return tail_sampler(self.problem.scaled) is not None

    def _parts(self, value: Value) -> tuple[Resampled, Sampler]:
        scaled = self.problem.scaled
        if isinstance(value.model, CompressedMLP) and (tails := tail_sampler(scaled)):
            return InShares(value, scaled), tails
        held = grazed_faces(scaled) or traps(scaled)
        sampler = trapped_sampler(scaled) if held else self._stepper.sampler(scaled)
        return Resampled(value, scaled, tempered=bool(grazed_faces(scaled))), sampler

    def _weights_with_rows(self, model: nn.Module, notes: Notes) -> int:
        """A tail lies along few directions, which a turned network learns first from few rows."""
        weights = min(count_weights(model), _WEIGHTS_WITH_ROWS)
        if isinstance(model, CompressedMLP) and (
            model.turned or self.problem.dim > STENCIL_DIMENSIONS
        ):
            return min(weights, _TURNED_ROWS // self.problem.dim)
        doublings = sum(notes["before"] >= steps for steps in _DOUBLINGS)
        return max(weights, _LEAST_ROWED << doublings) if self._is_narrow(model) else weights

    def _is_narrow(self, model: Any) -> bool:
        own = self.model is None and not has_few_inputs(self.problem.scaled)
        return own and model.width < WIDTH

    def _too_narrow(self, stage: Stage) -> bool:
        """Whether a network that began narrow has slowed down while its residual is still large.

        It then has fewer units than u has directions, and would only creep on.
        """
        losses, cycle = stage.notes["losses"], stage.notes["steps"]
        if not self._is_narrow(stage.value.model) or len(losses) <= cycle:
            return False
        loss, earlier = recent_loss(stage), median(losses[:-cycle][-3:])
        return loss > max((_ROUGH * stage.value.spread) ** 2, earlier / 3)

    def _wider(self, stage: Stage) -> int | None:
        model: Any = stage.value.model
        fixed = self.model is not None or 1.5 * count_weights(model) > _WEIGHTS_WITH_ROWS
        return None if fixed else max(model.width + 1, round(1.25 * model.width))


class Cycle(Stage):
    """It notes the loss of each batch before the step on it, which no step has yet fitted."""

    def step(self, batch: Any, steps: int) -> None:
        solver: Any = self.solver
        first = self.notes.get("viscosity")
        if first:
            taken = self.notes["before"] + self.taken
            solver.objective.equations["interior"].viscosity = viscosity_at(first, taken)
        super().step(batch, steps)
        self.notes = self.notes | {"losses": [*self.notes["losses"], float(solver.before)]}


class OnWalks(Network):
    """By TD(0) and SOAP, for steps with noise."""

    trial, promise = 3.0, 1e-1

    def __init__(
        self, problem: Problem, seed: int, stepper: Stepper, model: nn.Module | None = None
    ) -> None:
        # On spheres in few dimensions, cancelling the curvature's noise too is worth 2d successors.
        rule = "cross-polytope" if problem.dim <= 3 and not stepper.exits else "antithetic"
        given = with_successors(stepper, rule)
        stepper = given.resolved(problem.scaled, COARSER)
        # With exact walls, no news need travel from them, and short steps have less noise. Only
        # with no drift is TD stable on even states, and not just on those of long walks.
        plain = problem.drift.is_zero and problem.diffusion.constant is not None
        shortens = plain and stepper.exits and given.dt is None
        self._short = given.resolved(problem.scaled, _SHORT) if shortens else None
        check_long_enough(stepper)
        super().__init__(problem, seed, stepper, model)

    def label(self) -> str:
        what = "a linear model" if self.model and declared(self.model).bases else "a network"
        return f"{what}, by SOAP on {self._stepper.label()}"

    def first(self, start: Start | None) -> Stage:
        value = self._initial(start, lambda: for_walks(self.problem, self._stepper, self.seed))
        trained = start is not None and self.continues(start.value.model)
        if trained:
            value.float()
        elif start and declared(start.value.model).walled:
            _imitate(value, start, self.problem.scaled)
        return self.build(value, {"steps": 50, "earlier": _EARLIER_STEPS if trained else 0})

    def build(self, value: Value, notes: Notes) -> Stage:
        problem, stepper = self.problem, self._stepper
        sizes = (512, 0, 32) if stepper.exits else (512, 256, max(1, min(32, 512 // problem.dim)))
        if declared(value.model).walled:
            sizes = sizes[0], 0, sizes[2]
        short = self._short_for(value)
        stepper, lifetime = (short, 1) if short else (stepper, None)
        solver = AveragedDescent(value, problem.scaled, notes["earlier"])
        solver.start(stepper)
        work = 2.5e-3 + 1500 * evaluation_work(value.model) + 3e-5 * problem.dim
        sampler = copy.copy(stepper.sampler(problem.scaled))
        sampler.deep = _DEEP * problem.domain.bounded
        rows = Steps.of(problem, stepper, sizes, self.seed, sampler, lifetime)
        return Stage(solver, rows, notes["steps"], work, notes, anytime=True)

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        result = super().result(stage, step, estimate)
        short = self._short_for(result.value)
        if short:
            result.choices["stepper"] = short.label()
        return result

    def estimate(self, stage: Stage) -> ErrorEstimate:
        return by_change(self.problem, stage)

    def forecast(self, stage: Stage | None) -> float:
        return 0.01 if stage is None else stage.work

    def refine(self, stage: Stage) -> Stage:
        steps = math.ceil(1.2 * stage.notes["steps"])
        return stage.continued(stage.notes | {"steps": steps}, steps)

    def _short_for(self, value: Value) -> Stepper | None:
        return self._short if declared(value.model).walled else None


def count_weights(model: nn.Module) -> int:
    return sum(weights.numel() for weights in model.parameters() if weights.requires_grad)


def _alike(one: list[Any], other: list[Any]) -> bool:
    return len(one) == len(other) and bool(np.allclose(one, other, 0.2, 0.02))


def _imitate(value: Value, start: Start, scaled: ScaledProblem) -> None:
    """Bring the model near another kind of solution, which decides among several."""
    state = scaled.probes[:1024]
    aims, weights = (
        start.at(scaled.frame, state),
        [w for w in value.parameters() if w.requires_grad],
    )
    optimizer = torch.optim.LBFGS(weights, max_iter=40, line_search_fn="strong_wolfe")

    def misfit() -> torch.Tensor:
        optimizer.zero_grad()
        loss = ((value(state) - aims) / value.spread).square().mean()
        loss.backward()
        return loss

    with torch.enable_grad():
        optimizer.step(misfit)
    optimizer.zero_grad()


def check_gauss_newton(model: nn.Module, scaled: ScaledProblem, unknowns: int = 1) -> None:
    if count_weights(model) > _MOST_WEIGHTS:
        raise InputError(
            f"the model has {count_weights(model):,} weights, and Gauss-Newton takes up to "
            f"{_MOST_WEIGHTS:,}; it does best with a few hundred to two thousand"
        )
    value = Value(model, unknowns=unknowns).frozen().cpu()
    if not (
        declared(model).smooth or is_smooth(lambda x: value(x).view(len(x), -1).sum(1), scaled)
    ):
        raise InputError(
            "Gauss-Newton needs a model with second derivatives, and this one has kinks; "
            "use an activation such as tanh or SiLU in place of ReLU"
        )


def gauss_newton_work(
    scaled: ScaledProblem, weights: int, rows: tuple[int, int] | None = None, exact: bool = False
) -> float:
    """That of the Gram matrix and its factors, and of the jets. `rows` are as `rows_for` gives."""
    inside, walls = rows or rows_for(scaled, min(weights, _WEIGHTS_WITH_ROWS))
    size, reads = min(inside + walls, weights), inside * stencil_size(scaled) / (1 + exact) + walls
    return 0.01 + 3e-11 * size**2 * max(inside + walls, weights) * 1.3 + 4e-9 * reads * weights


def next_cycle(notes: Notes) -> Notes:
    before = notes["before"] + notes["steps"]
    return notes | {"before": before, "steps": max(_LEAST_CYCLE, round(_CYCLE * before))}


def recent_loss(stage: Stage) -> float:
    return median(stage.notes["losses"][-3:])


def stall(losses: list[float]) -> float:
    """The residual over the last third of the steps, as a share of that over the third before."""
    third = len(losses) // 3
    if third < 30:
        return 0.0
    return (median(losses[-third:]) / (median(losses[-2 * third : -third]) or 1e-300)) ** 0.5
