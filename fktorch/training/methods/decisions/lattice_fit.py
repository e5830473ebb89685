"""The steps of training on one lattice: through time and its dates, or to a steady state."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from fktorch.errors import NoSolutionError
from fktorch.estimators.lattice.axes import Axis
from fktorch.estimators.lattice.grid import Grid
from fktorch.estimators.lattice.implicit import Implicit
from fktorch.estimators.lattice.sampling import correction
from fktorch.models.lattice import around
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.training.rows import Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: The work after which a step of training ends.
WORK = 0.5
#: That of Alexander's two stages (1977), which are of the second order and damp every kink.
_GAMMA = 1 - 0.5**0.5
#: The most iterations of a stage: after the data or a date, and later.
_MOST_AT_FIRST, _MOST = 40, 12
#: A first stage that changes u by more than this share of it is followed by an implicit Euler step.
_ABRUPT = 0.15
#: A steady search is lost once u has grown so many times, or after so many steps.
_RUNAWAY, _MOST_STEPS = 1e14, 400


class _Nodes(NamedTuple):
    weight: Tensor


class LatticeRows(Rows):
    """The nodes that the notes describe."""

    def __init__(self, scaled: ScaledProblem, notes: Notes) -> None:
        self._scaled, self._notes = scaled, notes

    @cached_property
    def grid(self) -> Grid:
        return Grid(
            self._scaled, [Axis(*own) for own in self._notes["axes"]], self._notes["counts"]
        )

    def next(self) -> dict[str, Any]:
        return {"nodes": _Nodes(self.grid.gaps[0].prod(1))}

    def label(self) -> str:
        return "every node of the lattice"


class LatticeFit(Solver):
    """It keeps its progress in `notes`. Further ranks repeat the first.

    Attributes:
        work: That of its last step.
    """

    model: Any

    def __init__(
        self, value: Value, scaled: ScaledProblem, rows: LatticeRows, notes: Notes
    ) -> None:
        super().__init__(value, scaled)
        self._rows, self.notes, self.work = rows, notes, 0.0

    @torch.no_grad()
    def step(self, batch: Any, schedule: Schedule) -> None:
        notes, implicit = self.notes, self._implicit
        implicit.chain.work = 0.0
        if "u" in notes:
            implicit.restore(notes["implicit"])
        else:
            notes["u"] = self._begin()
        self._advance()
        setup = implicit.chain.work
        while not self.done and (implicit.chain.work < max(WORK, 6 * setup) or notes["at once"]):
            self._advance()
        self.work, notes["implicit"] = implicit.chain.work, implicit.saved()
        if self.done:
            del notes["u"], notes["implicit"]

    def _begin(self) -> Tensor:
        """[T] the first values."""
        raise NotImplementedError

    def _advance(self) -> None:
        raise NotImplementedError

    @cached_property
    def _implicit(self) -> Implicit:
        notes, grid = self.notes, self._rows.grid
        return Implicit(grid, notes["draws"], notes["tolerance"], self._wanted, notes["finite"])

    @cached_property
    def _wanted(self) -> Tensor:
        """The nodes near where u is wanted."""
        grid = self._rows.grid
        near = grid.inside.clone()
        for axis, x in zip(grid.axes, grid.x.T, strict=True):
            y, room = (
                x.log() if axis.geometric else x,
                axis.knee * (1 if self.scaled.timed else 0.3),
            )
            near &= (y > axis.core[0] - room) & (y < axis.core[1] + room)
        return near.nonzero()[:, 0] if near.any() else grid.inner

    @cached_property
    def _nearest(self) -> Tensor:
        """[T] the number, among the inner nodes, of that which is nearest to each."""
        grid = self._rows.grid
        places = ndimage.distance_transform_edt(
            ~grid.inside.view(grid.shape).numpy(), return_distances=False, return_indices=True
        )
        nodes = torch.from_numpy(np.ravel_multi_index(tuple(places), grid.shape)).flatten()
        return (grid.inside.cumsum(0) - 1)[nodes]

    def _continued(self, inner: Tensor) -> Tensor:
        """[T] from values [N], with each ghost on the line through the nodes within it."""
        grid = self._rows.grid
        found = inner[self._nearest].view(grid.shape)
        for axis, nodes in enumerate(grid.nodes):
            line = found.movedim(axis, 0)
            for ghost, first, second in ((0, 1, 2), (-1, -2, -3)):
                ratio = (nodes[ghost] - nodes[first]) / (nodes[first] - nodes[second])
                line[ghost] = line[first] + ratio * (line[first] - line[second])
        return found.flatten()

    def _check_optimum(self, u: Tensor, time: float | None) -> None:
        if not self.notes["finite"]:
            self._implicit.chain.check(u, time, self._implicit.chosen, self._wanted, flat=True)


class LatticeMarch(LatticeFit):
    """Its notes hold the "times" of its steps, and those of them that are "kept"."""

    label = "implicit steps in time, by policy iteration"

    def _begin(self) -> Tensor:
        self.notes["next"] = 1
        return self._renewed(self.scaled.dynamics.start, 0)

    def _advance(self) -> None:
        notes, implicit, grid = self.notes, self._implicit, self._rows.grid
        number, u = notes["next"], notes["u"]
        begin, end = notes["times"][number - 1 : number + 1].tolist()
        if begin == end:
            notes["u"] = self._renewed(self._after_date(u, end), number)
        else:
            first = number == 1 or float(notes["times"][number - 2]) == begin
            most, rate, start = (
                _MOST_AT_FIRST if first else _MOST,
                1 / (_GAMMA * (end - begin)),
                u[grid.inner],
            )
            middle = implicit(u, rate * start, rate, begin + _GAMMA * (end - begin), most, True)
            given = rate * start.lerp(middle[grid.inner], (1 - _GAMMA) / _GAMMA)
            guess = middle if first else u.lerp(middle, 1 / _GAMMA)
            change = ((middle - u).abs() / implicit.sizes(u))[self._wanted].median()
            if implicit.chain.controls and change > _ABRUPT:
                # Carried on in a line, u could lose the shape that keeps its optimum finite.
                rate = 1 / ((1 - _GAMMA) * (end - begin))
                guess, given, most = middle, rate * middle[grid.inner], _MOST_AT_FIRST
            notes["u"] = u = implicit(guess, given, rate, end * (1 - 1e-12), most, False)
            notes["unsettled"] += (not implicit.settled) * (end - begin) / self.scaled.dt_unit
            self._keep(u, number)
            if first:  # The controls at a date are the last ones before it.
                self._keep(None, number - 1)
            self._check_optimum(u, end)
            self.loss = 0.0
        notes["next"] += 1
        self.done = notes["next"] == len(notes["times"])

    def _after_date(self, u: Tensor, time: float) -> Any:
        grid, dynamics = self._rows.grid, self.scaled.dynamics

        def values(x: Tensor) -> Tensor:
            moved, settle = dynamics.crossing(x, torch.full_like(x[:, 0], time))
            index, weight = around(grid.nodes, moved, 4)
            return settle((u[index] * weight).sum(1))

        return values

    def _renewed(self, function: Any, number: int) -> Tensor:
        """The model keeps the function's own values, and the march goes on from mended ones."""
        grid, chain = self._rows.grid, self._implicit.chain
        u = self._continued(function(chain.x))
        self._keep(u, number)
        chain.work += 3e-3 * grid.dim**3 + 1e-7 * 4**grid.dim * len(u) ** (
            1 if grid.dim > 1 else 0.5
        )
        return u + correction(grid, function, u)

    def _keep(self, u: Tensor | None, number: int) -> None:
        levels = (self.notes["kept"] == number).nonzero()[:, 0]
        if len(levels):
            self.model.controls[levels] = self._implicit.chosen[self._nearest]
            if u is not None:
                self.model.values[levels] = u


class LatticeSearch(LatticeFit):
    """Steps of a made-up time that grow without end. From 0 they lead to the least solution, where
    policy iteration alone could start with a policy whose value is infinite.
    """

    label = "ever longer implicit steps, by policy iteration"

    def _begin(self) -> Tensor:
        self.notes |= {"steps": 0, "size": 0.0}
        implicit, u = self._implicit, self.model.values[0].clone()
        if self.notes["warm"]:
            implicit.chosen = self.model.controls[0][self._rows.grid.inner].clone()
            u = self._continued(u[self._rows.grid.inner])
            implicit.ghosts.follow(u)
        return u

    def _advance(self) -> None:
        notes, implicit = self.notes, self._implicit
        before, rate = notes["u"], 1 / notes["span"]
        # In long steps an end that adapts could drift to a solution that grows faster.
        notes["fixed"] = notes.get("fixed") or notes["span"] > 3 * notes["life"]
        implicit.follows = not (notes["fixed"] and implicit.chain.controls)
        given = rate * before[self._rows.grid.inner]
        u = implicit(before, given, rate, None, _MOST_AT_FIRST if not notes["steps"] else 4, True)
        size, moved = (float(own[self._wanted].abs().max()) for own in (u, u - before))
        change, notes["steps"] = moved / (size or 1.0), notes["steps"] + 1
        notes["size"] = notes["size"] or size
        if change > 0.8 and notes["steps"] > 1 and before[self._wanted].any():
            notes["span"] /= 4  # It may have passed the pole of a policy that grows.
        else:
            notes["u"] = u
            notes["span"] = min(
                notes["span"] * min(8.0, 0.55 / max(change, 1e-3)), notes["longest"]
            )
            self._check_optimum(u, None)
        if size > _RUNAWAY * notes["size"] > 0 or notes["steps"] > _MOST_STEPS:
            raise NoSolutionError(
                "found no steady solution: u grows without end, so the optimum or the mean pay is "
                "infinite; raise the absorption, or bound the controls"
            )
        late = notes["span"] == notes["longest"]
        notes["late"] = notes.get("late", 0) + late
        self.done = late and (change < notes["tolerance"] or notes["late"] > 30)
        if self.done:
            notes["unsettled"] = change * (change > notes["tolerance"])
        self.model.values[0], self.loss = notes["u"], moved**2
        self.model.controls[0] = implicit.chosen[self._nearest]
