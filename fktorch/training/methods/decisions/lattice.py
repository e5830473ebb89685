"""Stages on ever finer lattices, for controls, dates and jumps in up to three dimensions."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.estimators.error import FADED
from fktorch.estimators.lattice.axes import find_axes, lifetime
from fktorch.estimators.norms import rms
from fktorch.geometry.box import Box
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.lattice import Lattice
from fktorch.models.value import Value
from fktorch.problems.decisions.dates import SAME
from fktorch.randomness import make_generator, normal
from fktorch.training.methods.decisions.lattice_fit import (
    WORK,
    LatticeMarch,
    LatticeRows,
    LatticeSearch,
)
from fktorch.training.stage import Method, Notes, Result, Stage, Start

#: By dimension: the first nodes along an axis, their growth in a stage, and the most in all.
_FIRST, _GROWTH, _MOST_NODES = (96, 32, 12), (2.0, 1.6, 1.4), (2**16, 3e5, 4e5)
#: By dimension: the nodes along an axis for each step through the horizon, and for each draw.
_PER_STEP, _PER_DRAW = (6, 4, 3), (4, 6, 3)
_MOST_DRAWS = (384, 48, 16)
#: A model keeps about so many numbers, unless its dates need more; and never more than the second.
_KEPT, _MOST_KEPT = 2e6, 1e7
#: With fewer times than this, their gaps would undo what a finer lattice gains.
_LEAST_LEVELS = 96
_ENOUGH = 2e-7
#: Each window is so much wider than the last, so that the gap between two stages shows it too.
_WIDENING = 1.12
#: A steady search ends with steps of so many lifetimes.
_LONGEST = 1e7


class _Pass(Stage):
    def step(self, batch: Any, steps: int) -> None:
        super().step(batch, steps)
        self.work = max(self.spent(), WORK)

    def spent(self) -> float:
        solver: Any = self.solver
        return solver.work


class OnLattice(Method):
    """Its notes hold a "history" of the stages' gaps from those before."""

    name, calibrated = "lattice", True

    def label(self) -> str:
        return "a walk on ever finer lattices, by policy iteration"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, Lattice)

    def first(self, start: Start | None) -> Stage:
        """An earlier solution would save only the first stages, which take no time."""
        if not self._fits(0):
            raise InputError("so many dates make a lattice too large; use --method network")
        return self._stage(0, [], None)

    def build(self, value: Value, notes: Notes) -> Stage:
        scaled = self.problem.scaled
        rows, kind = LatticeRows(scaled, notes), LatticeMarch if scaled.timed else LatticeSearch
        return _Pass(kind(value, scaled, rows, notes), rows, math.inf, WORK, notes)

    @torch.no_grad()
    def estimate(self, stage: Stage) -> ErrorEstimate:
        """Errors fall by the ratio of the last two gaps, but no faster than the second order."""
        notes, (state, marked) = stage.notes, self._compared()
        if stage.before is None:
            notes["history"] = [{"gap": math.inf, "error": 1.0}]
            return ErrorEstimate(1.0, 0.0, 3.0, "only one lattice was finished", by_fit=True)
        values = stage.value(state)
        gaps, size = values - stage.before(state), rms(values[:marked])
        # Around a point, a jump of u or its tails must not count for more than the point itself.
        nearby = float(gaps.abs().median()) * min(1.0, size / (float(values.abs().median()) or 1.0))
        gap = max(rms(gaps[:marked]), nearby) / (size or 1.0)
        if marked < len(state) and marked > 1:
            gap = max(gap, rms(gaps[marked:]) / (max(rms(values[marked:]), FADED * size) or 1.0))
        gap = min(gap, 1.0)
        earlier, best = notes["history"][-1]["gap"], _GROWTH[self.problem.dim - 1] ** self._order
        ratio = min(max(earlier / (gap or 1e-300), best**0.25), best)
        ratio = ratio if earlier < math.inf else best**0.5
        # Two stages may agree by chance.
        chance = 1.3 * earlier / (best * (best - 1)) if earlier < math.inf else 0.0
        error = max(gap / (ratio - 1), chance, notes["tolerance"], 1e-13)
        notes["history"] = [*notes["history"], {"gap": gap, "error": error}]
        doubt = None
        if notes["unsettled"] > (0.5 if self.problem.scaled.timed else 1e-3) and error > 1e-3:
            doubt = "policy iteration has not converged"
        note = "measured against a coarser lattice"
        # A stage that is far from those that have agreed has failed, and must not replace them.
        return ErrorEstimate(error, error / 30, 3 * error, doubt, note, by_fit=True)

    def result(self, stage: Stage, step: int, estimate: ErrorEstimate) -> Result:
        found = super().result(stage, step, estimate)
        return found._replace(choices=found.choices | {"stepper": "a chain on the nodes"})

    def enough(self, stage: Stage) -> bool:
        return stage.notes["history"][-1]["error"] < _ENOUGH

    def forecast(self, stage: Stage | None) -> float | None:
        if stage is None:
            return WORK
        if not self._fits(len(stage.notes["history"])):
            return None
        return max(WORK, stage.work * _GROWTH[self.problem.dim - 1] ** (self.problem.dim - 1))

    def refine(self, stage: Stage) -> Stage | None:
        history = stage.notes["history"]
        made = self._stage(len(history), history, stage.value)
        made.before = stage.value
        return made

    @property
    def _order(self) -> int:
        """A flux on a wall that does not lie along the axes leaves an error of the first order."""
        slanted = self.problem.dim > 1 and not isinstance(self.problem.domain, Box)
        return 1 if slanted and self.problem.boundary.reflects else 2

    @property
    def _decisions(self) -> Any:
        return self.problem.scaled.dynamics.decisions

    def _fits(self, level: int) -> bool:
        """Whether that stage's model and its jumps' landings are small enough."""
        dim, count, decisions = self.problem.dim, self._count(level) + 2, self._decisions
        levels = max(3 * (len(decisions.times) + 1), min(count, _LEAST_LEVELS))
        levels = levels if self.problem.scaled.timed else 1
        numbers = count**dim * levels * (1 + len(decisions.controls))
        draws = sum(self._draws(level) ** bool(jump.laws) for jump in decisions.jumps)
        landings = (2 * count) ** dim * draws
        return count**dim <= _MOST_NODES[dim - 1] and max(numbers, landings / 2.5) <= _MOST_KEPT

    def _count(self, level: int) -> int:
        return round(_FIRST[self.problem.dim - 1] * _GROWTH[self.problem.dim - 1] ** level)

    def _draws(self, level: int) -> int:
        """Two stages with the same rule would agree on its error."""
        dim = self.problem.dim
        return (
            min(max(8, self._count(level) // _PER_DRAW[dim - 1]), _MOST_DRAWS[dim - 1]) + 2 * level
        )

    @torch.no_grad()
    def _stage(self, level: int, history: list[Notes], before: Value | None) -> Stage:
        scaled, dim, count = self.problem.scaled, self.problem.dim, self._count(level)
        frame, controls = scaled.frame, self._decisions.controls
        earlier: Any = before and before.model

        def policy(points: Tensor) -> Tensor:
            return controls.allowed(earlier.policy(frame.to_state(points)))

        axes = find_axes(scaled, policy if before and controls else None, _WIDENING**level)
        error = history[-1]["error"] if history else 1.0
        notes: Notes = {
            "axes": [list(axis) for axis in axes],
            "counts": [count] * dim,
            "draws": self._draws(level),
            "tolerance": min(max(error, _ENOUGH) / 100, 1e-4),
            "history": history,
            "finite": error < 0.05,
            "at once": not level,
            "unsettled": 0.0,
        }
        grid, levels = LatticeRows(scaled, notes).grid, [0]
        if scaled.timed:
            room = max(_KEPT / len(grid) / (1 + len(controls)), _LEAST_LEVELS)
            times, levels, firsts = self._timetable(count // _PER_STEP[dim - 1], room)
            notes |= {
                "times": frame.unit.new_tensor(times),
                "kept": torch.tensor(levels, device="cpu"),
            }
        model = Lattice(frame, grid.shape, len(levels), len(controls))
        model.values.zero_()
        model.controls.zero_()
        model.nodes.copy_(
            torch.cat(
                [(own - c) / frame.scale for own, c in zip(grid.nodes, frame.center, strict=True)]
            )
        )
        if scaled.timed:
            own = notes["times"][levels] / scaled.dt_unit
            # A date at the horizon has no times after it.
            own[-2:] += own.new_tensor([2, 4]) * SAME * 1e6 * (levels[-1] == levels[-2])
            model.times.copy_(own)
            model.firsts.copy_(torch.tensor(firsts, device="cpu"))
        else:
            life = lifetime(scaled)
            notes |= {"warm": error < 0.3, "life": life, "longest": _LONGEST * life}
            notes["span"] = life * (1.0 if notes["warm"] else 0.01)
            if notes["warm"] and before is not None:
                state = frame.to_state(grid.x)
                model.values[0] = torch.cat([before(part) for part in state.split(2**14)])
                model.controls[0] = policy(grid.x)
        return self.build(Value(model), notes)

    def _timetable(self, steps: int, room: float) -> tuple[list[float], list[int], list[int]]:
        """The times of all steps, with each date twice; those steps that the model keeps, about
        as many as it has `room` for; and for each of those, the first of its three.
        """
        horizon, problem, dates = self.problem.scaled.dt_unit, self.problem, self._decisions.times
        jumps = (horizon * self.problem.scaled.survey.breaks[problem.dim]).tolist()
        stops = [0.0]
        for time in sorted(
            [
                *dates,
                *(
                    t
                    for t in jumps
                    if min(abs(t - d) for d in [0, horizon, *dates]) > 1e-6 * horizon
                ),
                horizon,
            ]
        ):
            if time > stops[-1] + SAME * horizon:
                stops.append(time)
        # Short first steps follow a kink as it spreads, but each length of step takes new factors.
        power = 2.0 if problem.dim == 1 or problem.obstacle or self._decisions.controls else 1.0
        counts = [max(2, math.ceil(steps * ((b - a) / horizon) ** 0.5)) for a, b in pairwise(stops)]
        times, levels, firsts = list[float](), list[int](), list[int]()
        for begin, end, count in zip(stops, stops[1:], counts, strict=False):
            kept = max(2, min(count, int(room * count / sum(counts))))
            shares = torch.linspace(0, 1, kept + 1, device="cpu") ** (2 / power)
            own = sorted({*(shares * count).round().long().tolist(), 1})
            firsts += [len(levels) + min(n, len(own) - 3) for n in range(len(own))]
            levels += [len(times) + n for n in own]
            times += [begin + (end - begin) * (n / count) ** power for n in range(count)] + [end]
        if dates and dates[-1] > horizon * (1 - SAME):
            firsts, levels = firsts + [len(levels)] * 3, levels + [len(times)] * 3
            times.append(horizon)
        return times, levels, firsts

    def _compared(self) -> tuple[Tensor, int]:
        """States at which stages are compared, and how many of the first are where u is wanted."""
        scaled, generator = self.problem.scaled, make_generator(0, "lattices")
        frame, state = scaled.frame, scaled.support.sample(4096, generator)
        if not scaled.support.at_points:
            last = (
                frame.moved(state, frame.position(state), frame.time(state) - 1 + 10 * SAME)
                if scaled.timed
                else state[:0]
            )
            return torch.cat([state, last]), len(state)
        x = frame.position(state) + 0.05 * frame.position(frame.reach) * normal(
            generator, 4096, frame.dim
        )
        return torch.cat([state[:1], frame.moved(state, x)[scaled.domain.distance(x) < 0]]), 1
