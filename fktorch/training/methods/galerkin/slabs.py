"""The Galerkin method in time. Each step fits one slab, and plans the next."""

import math
from dataclasses import asdict
from typing import Any

import torch

from fktorch.descriptions import same
from fktorch.estimators.marching.allowance import ErrorAllowance
from fktorch.estimators.marching.evolution import Evolution
from fktorch.estimators.marching.handover import reached_by, recorded, taken_over, totals_of
from fktorch.estimators.marching.slab import Slab
from fktorch.estimators.marching.storage import Storage
from fktorch.estimators.marching.timetable import Timetable
from fktorch.estimators.weak_form import WeakForm
from fktorch.geometry.partition import Partition
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.laws import laws_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, box_rule, facet_rule, volume_rule
from fktorch.training.methods.galerkin.slab_plans import has_laws, next_plan
from fktorch.training.rows import Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: By dimension, the work of setting a slab up: a constant, and that for each point inside. Then
#: that for each point on a facet, and the power of the terms as which a slab's work grows.
_SETUP, _FACET, _COST = ((0.02, 5e-6), (0.05, 3e-6), (0.1, 6e-6)), 6e-6, 1.5
#: By dimension, the further degrees of quadrature for a law, which may change between two points.
_FOR_LAWS = (40, 4, 0)
#: So many polytopes beyond the first ones may be worth joining early.
_MANY = 32
#: The share of the horizon that counts as early.
_EARLY = 0.02


class SlabRows(Rows):
    """The quadrature points of the polytopes that the notes describe."""

    def __init__(self, scaled: ScaledProblem, notes: Notes) -> None:
        self._scaled, self._notes, self._key = scaled, notes, list[Any]()
        self._batch: dict[str, Rule] = {}

    def next(self) -> dict[str, Rule]:
        plan, statement = self._notes["plan"], self._scaled.statement
        if not same(self._key, key := [plan["tree"], plan["degrees"][0]]):
            self.cells = Dissection.along(body_of(self._scaled), Partition(**plan["tree"]))
            degree = 2 * plan["degrees"][0]
            # A nonlinear term needs more points than a product of two polynomials does.
            more = 4 if statement.nonlinear or statement.conducts_nonlinearly else 2
            more += _FOR_LAWS[self.cells.dim - 1] * has_laws(self._scaled)
            inside = box_rule(self.cells, degree + more) or volume_rule(self.cells, degree)
            facets = facet_rule(self.cells, self.cells.contacts, degree)
            self._batch, self._key = {"interior": inside, "facets": facets}, key
        return self._batch

    def label(self) -> str:
        return "the quadrature points of each slab's polytopes"


class SlabFit(Solver):
    """It adds slabs to its model. Further ranks repeat the first.

    It reads the "allowance" and the next "plan" from `notes`, and leaves there what it has found.

    Attributes:
        work, upcoming: That of its last step, and about that of its next.
    """

    label = "discontinuous Galerkin, and Radau's collocation in time"
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem, rows: SlabRows, notes: Notes) -> None:
        super().__init__(value, scaled)
        self._rows, self.notes, self.work, self.upcoming = rows, notes, 0.0, 0.0
        self._timetable, self._tamed = Timetable(scaled), laws_of(scaled).tamed(*notes["taming"])
        self._known: tuple[Any, WeakForm, Storage] | None = None

    @torch.no_grad()
    def step(self, batch: dict[str, Rule], schedule: Schedule) -> None:
        notes, plan, cells = self.notes, self.notes["plan"], self._rows.cells
        allowance = ErrorAllowance(**notes["allowance"] | {"tolerance": notes["tolerance"]})
        (form, storage), (fixed, each) = self._forms(batch), _SETUP[cells.dim - 1]
        setup = fixed + each * form.weight.numel() + _FACET * len(batch["facets"].x)
        evolution = Evolution(form, storage, plan["degrees"][1], plan["coupled"])
        begin = self.model.reached
        last = self.model.values[-1].model if begin else None
        state, misfit = taken_over(form, storage, last, notes.get("content"))
        limits = {name: plan[name] for name in ("span", "slack", "ceiling")}
        slab = Slab(evolution, self._timetable, allowance, state, begin, **limits)
        slab.run(misfit, setup, lavish=plan["changed"] and len(cells) > plan["kept"] + _MANY)
        if slab.steps:
            self.model.append(Value(recorded(form, slab, begin, allowance.tolerance)), slab.time)
            notes["content"] = totals_of(form, slab.state.content)
            notes["reached"] = reached_by(form, slab, notes["reached"])
            # The next march would soon need the finest of the early polytopes too.
            first: Any = notes.setdefault("first", plan | {"span": slab.steps[0].end})
            if begin < _EARLY and len(cells) > len(first["tree"]["leaves"]):
                notes["first"] = first | {"tree": plan["tree"], "degrees": plan["degrees"]}
        used = [before + more for before, more in zip(notes["used"], slab.used, strict=True)]
        notes |= {"used": used, "allowance": asdict(allowance)}
        notes["soars"] = slab.stuck and slab.soars
        self.done = slab.stuck or slab.time >= 1
        self.work = self.upcoming = setup + evolution.work
        if slab.roughness is not None:
            share = float(slab.roughness.errors.sum().clamp_max(1))
            self.loss = share * (allowance.tolerance * allowance.peak) ** 2
        if not self.done:
            notes["plan"] = ahead = next_plan(plan, cells, evolution, slab)
            notes["cramped"] = ahead["cramped"]
            terms = len(ahead["tree"]["leaves"]) * math.comb(
                ahead["degrees"][0] + cells.dim, cells.dim
            )
            self.upcoming *= (terms / form.model.coefficients.numel()) ** _COST

    def _forms(self, batch: dict[str, Rule]) -> tuple[WeakForm, Storage]:
        if self._known is None or self._known[0] is not batch["interior"].x:
            self._known, cells = None, self._rows.cells
            model = Polytopes.of(cells, self.notes["plan"]["degrees"][0], rivalled=False)
            rules = batch["interior"], batch["facets"]
            form = WeakForm(
                cells.body, model, cells.solid, *rules, self._tamed, self.notes["tolerance"]
            )
            self._known = batch["interior"].x, form, Storage(form, self._tamed)
        return self._known[1:]
