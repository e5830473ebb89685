"""A system by a network, in cycles of Levenberg-Marquardt steps on fresh points."""

import math

import torch
from torch import Tensor, nn

from fktorch.estimators.effort import Effort
from fktorch.estimators.systems.balance import by_unknown, floored
from fktorch.estimators.systems.switching import Switching
from fktorch.estimators.systems.walks import squared_errors
from fktorch.formulas.symbolic.nodes import jet
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.jet_mlp import JetMLP, closed
from fktorch.models.value import Value
from fktorch.problems import regimes
from fktorch.problems.problem import Problem
from fktorch.problems.sketch import sketch_of
from fktorch.problems.system.relations import Relations
from fktorch.randomness import make_generator
from fktorch.training.methods.systems.estimates import FLOOR, combined
from fktorch.training.methods.systems.network_objective import (
    SystemObjective,
    SystemPoints,
    check_network,
    scales,
)
from fktorch.training.solvers.gauss_newton import GaussNewton, LevenbergMarquardt
from fktorch.training.stage import Method, Notes, Result, Stage, Start, in_proportion

#: The weights of the first network and of the largest, and the steps of the first cycle and of any.
_WEIGHTS, _STEPS = (400, 2400), (24, 60)
#: A network is widened once a cycle leaves this share of the misfit.
_STALLED = 0.75
#: The most rounds of walks for an error.
_ROUNDS = 8


class SystemNetwork(Method):
    """Its notes hold the "misfits" of its cycles, each with the values at some fixed states."""

    name, trial, promise = "network", 4.0, 1e-2

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        check_network(problem.scaled)
        self.sketch = sketch_of(problem.scaled)
        self._states = problem.scaled.support.sample(512, make_generator(0, "cycles"))

    def label(self) -> str:
        return "a network, by Gauss-Newton on the equations at fresh points"

    def continues(self, model: nn.Module) -> bool:
        if not isinstance(model, JetMLP) or model.outputs != len(self.sketch.system):
            return False
        return model.frame.matches(self.problem.scaled.frame)

    def first(self, start: Start | None) -> Stage:
        scaled, notes = self.problem.scaled, {"misfits": [], "steps": _STEPS[0]}
        if start and self.continues(start.value.model):
            return self.build(start.value.frozen(), notes)
        level, size = self._scales()
        spread = scaled.probes.std(0).clamp_min(1e-6) * max(1.0, scaled.dim**0.5 / 2)
        tables = {"center": scaled.probes.mean(0), "scale": spread, "level": level, "size": size}
        model = JetMLP(scaled.frame, widths := self._widths(_WEIGHTS[0]), **tables)
        return self.build(Value(model.widened(widths, make_generator(self.seed, "weights"))), notes)

    def build(self, value: Value, notes: Notes) -> Stage:
        scaled, weights = self.problem.scaled, _count(value)
        count = max(200, int(1.3 * weights / len(self.sketch.system)))
        rows = SystemPoints(scaled, count, self.seed + 2**32 * len(notes["misfits"]))
        search = LevenbergMarquardt(0.2, scaled.frame.moving <= 3)
        solver = GaussNewton(SystemObjective(value, scaled), search, any_device=False)
        return Stage(solver, rows, notes["steps"], self._work(weights), notes)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        objective, total = SystemObjective(stage.value, self.problem.scaled), 0.0
        rows = SystemPoints(self.problem.scaled, 1024, 0)
        with torch.no_grad():
            objective.take(rows.next(), theta := objective.get(), 0)
            total = float(objective.errors(theta).norm())
            values = stage.value(self._states).view(len(self._states), -1)
        stage.notes["misfits"] = [*stage.notes["misfits"], [total, values]]
        return in_proportion(total)

    def forecast(self, stage: Stage | None) -> float | None:
        return self._work(_WEIGHTS[0]) if stage is None else stage.work

    def enough(self, stage: Stage) -> bool:
        return stage.notes["misfits"][-1][0] < 1e-9

    def refine(self, stage: Stage) -> Stage | None:
        misfits, model = stage.notes["misfits"], stage.value.frozen().model
        assert isinstance(model, JetMLP) and isinstance(stage.solver, GaussNewton)
        stalled = len(misfits) > 2 and misfits[-1][0] > _STALLED * misfits[-2][0]
        if stalled and (weights := int(1.5 * _count(model))) < _WEIGHTS[1]:
            widths = [
                max(a, b + 1) for a, b in zip(self._widths(weights), model.widths, strict=True)
            ]
            model = model.widened(widths, make_generator(self.seed, "weights", len(misfits)))
        steps = min(int(1.4 * stage.notes["steps"]), _STEPS[1])
        made = self.build(Value(model), {"misfits": misfits, "steps": steps})
        made.solver.load_state_dict(stage.solver.state_dict())
        return made

    def assess(self, result: Result, effort: Effort, thorough: bool) -> ErrorEstimate:
        """By walks that add up the residual, or else by how far the last cycles have moved it."""
        misfits = result.notes.get("misfits")
        if not misfits:
            return ErrorEstimate.unknown(doubt="the network's first cycle had not ended")
        system, (misfit, values), size = self.sketch.system, misfits[-1], _model(result.value).size
        sizes = floored(by_unknown(system, values.square().mean(0)), size, FLOOR)
        found = self._by_walks(result, sizes, effort, _ROUNDS if thorough else 1)
        if found:
            return found
        earlier, errors = (
            [each for each in misfits if each[0] > 2 * misfit],
            0.3 * misfit * size / sizes,
        )
        if earlier:
            gaps = by_unknown(system, (values - earlier[-1][1]).square().mean(0)) / sizes
            errors = errors.maximum(gaps * misfit / (earlier[-1][0] - misfit))
        doubt = None if earlier else "the network's misfit has not halved since its first cycle"
        note = "measured against the network of an earlier cycle"
        return combined(system, errors.tolist(), sizes.tolist(), doubt, note, 10.0)

    def _by_walks(
        self, result: Result, sizes: Tensor, effort: Effort, rounds: int
    ) -> ErrorEstimate | None:
        problem, scaled = self.problem, self.problem.scaled
        if regimes.refusal(problem) or any(
            p.walls.reflects for p in regimes.regimes_of(problem).problems
        ):
            return None

        def control(points: Tensor) -> Tensor:
            return result.value(scaled.frame.to_state(points)).view(len(points), -1)

        walker = Switching(problem, None, control, SystemObjective(result.value, scaled).residual)
        generator = make_generator(self.seed, "error", result.step)
        found = squared_errors(problem, walker, generator, effort, rounds)
        if not found:
            return None
        squares, noise = (own / sizes**2 for own in found)
        errors, note = (
            squares.maximum(noise).sqrt().tolist(),
            "measured by walks that switch between the unknowns",
        )
        low, high = (float((squares + k * noise).clamp_min(0).mean().sqrt()) for k in (-2, 2))
        estimate = combined(self.sketch.system, errors, sizes.tolist(), None, note)
        return estimate._replace(
            low=min(low, estimate.value), high=max(high, *errors), by_fit=False
        )

    def _scales(self) -> tuple[Tensor, Tensor]:
        """[m] the level and the size of each component, from the data alone."""
        sketch, system = self.sketch, self.sketch.system
        plain = Relations([jet(c) for c in range(len(system))])
        start = torch.stack(list(sketch.start(plain, sketch.inside).values()), 1)
        own = [
            torch.cat([values, given]) for values, given in zip(start.T, sketch.given, strict=True)
        ]
        level = torch.stack([values.mean() for values in own])
        sizes = by_unknown(system, torch.stack([values.var() for values in own]))
        natural = scales(self.problem.scaled, sizes)[0]
        rows = system.inside(sketch.inside, sketch.start(system.inside, sketch.inside).__getitem__)
        driven = (
            rows.square().mean(0).sqrt() / scales(self.problem.scaled, natural)[1]
        ).nan_to_num(0, 0)
        factor = float((sizes / natural).max()) or float(driven.max()) or 1.0
        return level, sizes.maximum(natural * factor * (1 if not sizes.all() else 0.1))

    def _widths(self, weights: int) -> list[int]:
        """Two layers of one width."""
        around = self.problem.scaled.frame.moving + len(self.sketch.system) + 3
        return [max(6, round((math.sqrt(around**2 + 4 * weights) - around) / 2))] * 2

    def _work(self, weights: int) -> float:
        jets = self.sketch.system.inside.jets
        channels = len(closed([(*key.axes, *[-1] * key.time) for key in jets]))
        return 0.01 + 1e-10 * weights**3 + 3e-9 * weights**2 * channels


def _model(value: Value) -> JetMLP:
    assert isinstance(value.model, JetMLP)
    return value.model


def _count(model: nn.Module) -> int:
    return sum(weights.numel() for weights in model.parameters())
