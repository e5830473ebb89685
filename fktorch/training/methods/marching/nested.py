"""Marches in which each slab is a problem of its own, for polynomials or a network to solve."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scales import growth_rate
from fktorch.problems.slab import slab_of
from fktorch.training.ladder import Ladder
from fktorch.training.methods.marching.method import March, Marching
from fktorch.training.rows import Batch, Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes, Stage, Start

LadderFor = Callable[[Problem, Start | None], Ladder]
#: The work that a slab gets in the first march, its growth with each, and that of setting one up.
_QUOTA, _GROWTH, _SETUP = 1.0, 2.0, 0.15
#: A slab is halved only while that leaves at most this share of its error, or one that is hopeless.
_GAIN, _HOPELESS = 0.7, 0.05
#: The length of the first slab that is tried.
_FIRST = 0.25
#: About how many times the error that a slab hands on exceeds its misfit.
_HIDDEN = 3.0
#: The shortest slab, and the most by which errors may grow in one, as a power of e.
_SHORTEST, _FOLDS = 2.0**-12, 2.0


class NestedMarch(Marching):
    """
    Args:
        ladder_for: Chooses the methods for a slab.
    """

    # Its first march cannot be broken off, so the others get a good turn before it.
    name, trial, promise, stride = "slabs", 5.0, 1e-2, 30.0

    def __init__(self, problem: Problem, seed: int, ladder_for: LadderFor) -> None:
        super().__init__(problem, seed)
        self._ladder_for = ladder_for

    def label(self) -> str:
        return "the same in slabs of time, each started from the end of the last"

    def opening(self, tolerance: float, last: Stage | None) -> Notes:
        quota = _GROWTH * last.notes["quota"] if last else _QUOTA
        return {
            "quota": quota,
            "span": last.notes.get("first", _FIRST) if last else _FIRST,
            "failed": math.inf,
        }

    def build(self, value: Value, notes: Notes) -> Stage:
        solver = _SlabLadder(value, self.problem, notes, self._ladder_for)
        return March(solver, _InnerRows(solver), math.inf, _SETUP, notes)


class _SlabLadder(Solver):
    """A step is one of the present slab's own ladder."""

    label = "each slab's own"
    model: Any

    def __init__(self, value: Value, problem: Problem, notes: Notes, ladder_for: LadderFor) -> None:
        super().__init__(value, problem.scaled)
        self._problem, self.notes, self._ladder_for = problem, notes, ladder_for
        self._ladder: Ladder | None = None
        self.work = self.upcoming = _SETUP

    @property
    def ladder(self) -> Ladder:
        if self._ladder is None:
            frame, horizon = self.scaled.frame, self._problem.horizon or 1.0
            last = self.model.values[-1] if self.model.ends else None

            @torch.no_grad()
            def start(x: Tensor) -> Tensor:
                assert last is not None
                return last(frame.to_state(torch.cat([x, torch.full_like(x[:, :1], horizon)], 1)))

            times = horizon * self.model.reached, horizon * self._end()
            slab = slab_of(self._problem, *times, None if last is None else start)
            self._ladder = self._ladder_for(slab, last and Start(last, slab.scaled.frame, True))
        return self._ladder

    def step(self, batch: Batch, schedule: Schedule) -> None:
        ladder = self.ladder
        before = ladder.work if ladder.steps else -_SETUP
        ladder.step(batch)
        self.loss, self.upcoming = ladder.stage.solver.loss, ladder.stage.work
        # Its misfit will do, as the march before will show the error itself.
        if not ladder.ready and (
            ladder.error <= self._allowed() or not ladder.goes_on(self.notes["quota"])
        ):
            self._conclude(ladder)
        self.work = ladder.work - before

    def state_dict(self) -> dict[str, Any]:
        begun = self._ladder is not None and self._ladder.steps
        return {"ladder": self.ladder.state_dict() if begun else None}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if saved["ladder"]:
            self.ladder.load_state_dict(saved["ladder"])

    def _end(self) -> float:
        # In a longer slab, a fit could rest in an unstable state at little cost.
        span = min(self.notes["span"], _FOLDS / (growth_rate(self.scaled) or 1e-9))
        end = self.model.reached + span
        return 1.0 if end > 1 - span / 4 else end

    @torch.no_grad()
    def _allowed(self) -> float:
        """The relative error that the tolerance allows of the present slab."""
        u = self.ladder.result().value(self.scaled.probes[:256])
        share = float((u.std() / u.square().mean().sqrt()).nan_to_num(1))
        return self.notes["tolerance"] * max(share, 1e-6) / _HIDDEN

    def _conclude(self, ladder: Ladder) -> None:
        """Keep the slab, or try half of it."""
        notes, error, allowed = self.notes, ladder.error, self._allowed()
        self._ladder, self.upcoming = None, _SETUP
        hopeful = error < _GAIN * notes["failed"] or not error < _HOPELESS
        if not error <= allowed and hopeful and notes["span"] > _SHORTEST:
            notes["span"], notes["failed"] = (self._end() - self.model.reached) / 2, error
            return
        if not error < _HOPELESS:  # Even the shortest slab cannot follow u.
            notes["soars"] = self.done = True
            return
        end = self._end()
        notes["used"] = [notes["used"][0] + (error / allowed) ** 2 * (end - self.model.reached), 0]
        notes.setdefault("first", notes["span"])
        self.model.append(ladder.result().value, end)
        easy = error <= allowed and ladder.work < notes["quota"] / 4
        in_vain = error > allowed and math.isfinite(notes["failed"])
        notes["span"] = min(1.0, notes["span"] * (2 if easy or in_vain else 1))
        # If halving was in vain, it is not tried again for an error like this.
        notes["failed"], self.done = error if in_vain else math.inf, end == 1


class _InnerRows(Rows):
    def __init__(self, solver: _SlabLadder) -> None:
        self._solver = solver

    def next(self) -> Batch:
        return self._solver.ladder.stage.rows.next()

    def label(self) -> str:
        return "each slab's own"
