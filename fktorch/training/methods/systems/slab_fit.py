"""A system in time. Each step of training fits one slab, on one space."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.marching.timetable import Timetable
from fktorch.estimators.systems.evolution import Evolution, Progress
from fktorch.estimators.systems.space import Plan, Space
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.system.relations import Relations
from fktorch.training.rows import Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: The least work of a slab, the most beyond making its factors, and its usual multiple of that.
_LEAST_WORK, _MOST_WORK, _SETUPS = 0.3, 3.0, 8
#: A march that keeps more numbers than the first is the last, and none keeps more than the second.
_MANY_NUMBERS, _MOST_NUMBERS = 8e6, 6e7
#: So many times in a row is a space made finer for one step, and so often for the start.
_MOST_TRIES, _MOST_AT_START = 4, 24


class Grid(NamedTuple):
    weight: Tensor


class SpaceRows(Rows):
    """It holds the space that the "plan" in the notes describes."""

    def __init__(self, make: Callable[[Plan], Space], notes: Notes) -> None:
        self._make, self._notes = make, notes
        self._space: Space | None = None

    @property
    def space(self) -> Space:
        self._space = self._space or self._make(self._notes["plan"])
        return self._space

    @space.setter
    def space(self, space: Space) -> None:
        self._space, self._notes["plan"] = space, space.plan

    def next(self) -> dict[str, Any]:
        return {"terms": Grid(self.space.unit.flatten())}

    def label(self) -> str:
        return "the fixed points of each slab"


class SystemSlabs(Solver):
    """It adds slabs to its model, and keeps its "progress" in `notes`. Further ranks repeat it.

    Attributes:
        work, upcoming: That of its last step, and about that of its next.
    """

    label = "Radau's collocation in time, by Newton's method"
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem, rows: SpaceRows, notes: Notes) -> None:
        super().__init__(value, scaled)
        self._rows, self.notes, self.work, self.upcoming = rows, notes, 0.0, 0.0
        self._timetable = Timetable(scaled)

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        notes, self.work = self.notes, 0.0
        progress = Progress(**notes["progress"]) if "progress" in notes else self._started()
        space, begin, horizon = self._rows.space, progress.time, self.scaled.frame.horizon or 1.0
        slab = Evolution(
            space, progress, self._timetable, horizon, notes["tolerance"], notes["degree"]
        )
        slack = notes.get("slack", 1.0)
        while progress.time < 1 and not (slab.stuck or slab.rough):
            slab.step(slack)
            if space.work > min(max(_LEAST_WORK, _SETUPS * slab.setup), slab.setup + _MOST_WORK):
                break
        if slab.terms:
            knots = [(end - begin) / (progress.time - begin) for end in slab.ends[:-1]]
            model = space.model(torch.stack(slab.terms), knots)
            self.model.append(Value(model), progress.time)
            notes["numbers"] += model.coefficients.numel()
            notes["tries"], notes["slack"] = 0, max(1.0, slack * 0.9 ** len(slab.terms))
        if notes["numbers"] > _MOST_NUMBERS:
            raise MemoryError
        self.done = slab.stuck or progress.time >= 1
        if not self.done:
            self._adapt(slab)
        self._count(space)
        self.upcoming = max(self.work, _LEAST_WORK)
        self.loss = (
            0.0 if slab.errors is None else float(slab.errors.sum()) * notes["tolerance"] ** 2
        )
        notes["cramped"] = notes.get("cramped") or notes["numbers"] > _MANY_NUMBERS
        usual = notes["first sizes"].maximum(10 * progress.least)
        grown = bool((space.sizes(progress.start[0]) > 30 * usual).any())
        notes["soars"] = slab.stuck and grown and not space.system.linear
        notes |= {
            "progress": asdict(progress),
            "used": progress.used,
            "natural": space.natural.tolist(),
        }

    def _started(self) -> Progress:
        """On a space that follows the initial values, as far as that gains quickly."""
        notes, before, slow = self.notes, torch.inf, 0
        tolerance, space = notes["tolerance"] * notes["in space"], self._rows.space
        least, start = space.unit.new_tensor(notes["least"]), initial_values(space)
        for _ in range(_MOST_AT_START):
            # A rate counts by the change that it makes within a tenth of the horizon.
            whole = start[0] + 0.1 * (self.scaled.frame.horizon or 1) * start[1:].sum(0)
            sizes = space.variations(whole).maximum(0.02 * space.sizes(whole)).maximum(least)
            errors = space.errors(whole, sizes := sizes.clamp_min(1e-150))
            slow += (error := float(errors.sum().sqrt())) > 0.6 * before
            # A curved jump would take any number of cuts.
            hopeless = slow > 2 and whole.numel() > 300 / tolerance**0.5
            if (
                error < 0.5 * tolerance
                or hopeless
                or not (finer := space.finer(whole, sizes, errors))
            ):
                break
            self._count(space)
            space, start, before = finer, initial_values(finer), error
        self._rows.space, notes["first sizes"] = space, space.sizes(start[0])
        return Progress(
            start, least, 0 * least, notes["in space"], notes["floor"], span=notes["span"]
        )

    def _adapt(self, slab: Evolution) -> None:
        space, progress, notes = slab.space, slab.progress, self.notes
        if slab.rough is not None:
            errors, coefficients = slab.rough
            notes["tries"] = notes.get("tries", 0) + 1
            made = None
            if notes["tries"] <= _MOST_TRIES:
                made = space.finer(coefficients, slab.sizes(coefficients), errors)
                notes["cramped"] = notes.get("cramped") or made is None
            if made is None:
                notes["slack"] = 1.5 * float(errors.sum().sqrt())
                return
            start = (
                made.taken_from(space, progress.start) if progress.time else initial_values(made)
            )
        else:
            if slab.errors is None or (made := space.coarser(slab.errors)) is None:
                return
            start, sizes = made.taken_from(space, progress.start), slab.sizes(progress.start[0])
            lost = space.sizes(space.taken_from(made, start)[0] - progress.start[0]) / sizes
            error = max(3 * lost.max(), made.errors(start[0], sizes).sum().sqrt())
            if error > 0.4 * notes["tolerance"] * progress.share:
                self._count(made)
                return
        self._rows.space, progress.start, progress.moved = made, start, progress.time

    def _count(self, space: Space) -> None:
        self.work, space.work = self.work + space.work, 0.0


def initial_values(space: Space) -> Tensor:
    """[K − 1, P, m, n]."""
    system = space.system

    def of_order(order: int) -> Tensor:
        keys = (Jet(component, (), order) for component in range(len(system)))
        values = Relations(list(system.start(keys, space.sketch.usual).values()))
        return space.projected(lambda x: values({"X": x, "t": 0 * x[:, :1]}))

    return torch.stack([of_order(order) for order in range(max(system.time_orders))])
