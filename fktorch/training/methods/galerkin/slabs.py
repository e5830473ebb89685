"""The Galerkin method in time. Each step fits one slab, and finds the polytopes for the next."""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from fktorch.descriptions import same
from fktorch.estimators.marching.allowance import Allowance
from fktorch.estimators.marching.evolution import Evolution
from fktorch.estimators.marching.radau import radau
from fktorch.estimators.marching.slab import Slab
from fktorch.estimators.marching.storage import State, Storage
from fktorch.estimators.marching.timetable import Timetable
from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm
from fktorch.geometry.partition import Partition
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.body import body_of
from fktorch.problems.laws import laws_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, uniform
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, box_rule, facet_rule, volume_rule
from fktorch.samplers.remeshing import next_degree, remeshed
from fktorch.samplers.splitting import first_cuts
from fktorch.training.rows import Rows
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: By dimension: the first degree in space, the highest in time, and the work of setting a slab up,
#: as a constant and for each point inside. Then that for each point on a facet.
_DEGREES, _MOST_IN_TIME = (4, 4, 3), (8, 6, 2)
_SETUP, _FACET = ((0.02, 5e-6), (0.05, 3e-6), (0.1, 6e-6)), 6e-6
#: By dimension, the further degrees of quadrature for a law, which may change between two points.
_FOR_LAWS = (40, 4, 0)
#: The bytes that a slab may take, and the tries in a row that may keep no step.
_MOST_BYTES, _MOST_TRIES = 1.0e9, 24


#: What a march starts with, whichever polytopes it takes over.
FRESH = {"slack": 1.0, "tries": 0, "ceiling": 1.0}


def _has_laws(scaled: ScaledProblem) -> bool:
    """Whether a conductivity or a capacity reads u, and stages can be coupled for it."""
    laws = laws_of(scaled)
    return scaled.dim < 3 and bool(laws.conductivities or laws.capacities)


def first_slab(scaled: ScaledProblem) -> Notes:
    """The notes from which the very first slab is fitted."""
    dim = scaled.dim
    cells = first_cuts(Dissection.whole(body_of(scaled)), (8, 16, 16)[dim - 1], 160)
    return {
        "tree": cells.partition.describe(),
        "kept": len(cells.partition.planes),
        "degrees": [_DEGREES[dim - 1], 2 if dim == 3 else 4],
        "span": 1e-3,
        "coupled": _has_laws(scaled),
        **FRESH,
    }


class SlabRows(Rows):
    """The quadrature points of the polytopes that the notes describe."""

    def __init__(self, scaled: ScaledProblem, notes: Notes) -> None:
        self._scaled, self._notes, self._key = scaled, notes, None
        self._batch: dict[str, Rule] = {}

    def next(self) -> dict[str, Rule]:
        slab, statement = self._notes["slab"], self._scaled.statement
        if not same(self._key, key := [slab["tree"], slab["degrees"][0]]):
            self.cells = Dissection.along(body_of(self._scaled), Partition(**slab["tree"]))
            degree = 2 * slab["degrees"][0]
            # A nonlinear term needs more points than a product of two polynomials does.
            more = 4 if statement.nonlinear or statement.conducts_nonlinearly else 2
            more += _FOR_LAWS[self.cells.dim - 1] * _has_laws(self._scaled)
            inside = box_rule(self.cells, degree + more) or volume_rule(self.cells, degree)
            facets = facet_rule(self.cells, self.cells.contacts, degree)
            self._batch, self._key = {"interior": inside, "facets": facets}, key  # type: ignore[assignment]
        return self._batch

    def label(self) -> str:
        return "the quadrature points of each slab's polytopes"


class SlabFit(Solver):
    """It adds slabs to its model. Further ranks repeat the first.

    It reads the "allowance" and the next "slab" from `notes`, and leaves there what it has found.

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
        notes, plan, cells = self.notes, self.notes["slab"], self._rows.cells
        allowance = Allowance(**notes["allowance"] | {"tolerance": notes["tolerance"]})
        form, storage = self._forms(batch)
        fixed, each = _SETUP[cells.dim - 1]
        setup = fixed + each * form.weight.numel() + _FACET * len(batch["facets"].x)
        evolution = Evolution(form, storage, plan["degrees"][1], plan["coupled"])
        state, misfit = self._start(form, storage)
        begin = self.model.reached
        slab = Slab(
            evolution,
            self._timetable,
            allowance,
            state,
            begin,
            plan["span"],
            plan["slack"],
            plan["ceiling"],
        )
        slab.run(misfit, setup, lavish=len(cells) > plan["kept"] + 32)
        if slab.steps:
            self.model.append(
                Value(_recorded(cells, form, slab, state, begin, allowance)), slab.time
            )
            notes["content"] = _totals(form, slab.state.content)
            notes.setdefault("first", plan | {"span": slab.steps[0].end})
            ends = torch.stack([step.coefficients[-1] for step in slab.steps])
            means = slab.gauge.orthonormal(ends)[..., 0] / slab.gauge.volumes.sqrt()
            low, high = notes.get("range", (math.inf, -math.inf))
            notes["range"] = [min(low, float(means.min())), max(high, float(means.max()))]
        notes["used"] += slab.used
        notes["allowance"], notes["stuck"] = asdict(allowance), slab.stuck
        self.done, self.work = slab.stuck or slab.time >= 1, setup + evolution.work
        self.upcoming = self.work
        if slab.roughness is not None:
            scale = allowance.tolerance * allowance.peak
            self.loss = float(slab.roughness.errors.sum().clamp_max(1)) * scale**2
            if not self.done:
                notes["slab"] = ahead = self._next(plan, cells, form, evolution, slab)
                terms = len(ahead["tree"]["leaves"]) * math.comb(
                    ahead["degrees"][0] + cells.dim, cells.dim
                )
                self.upcoming *= (terms / form.model.coefficients.numel()) ** 1.3

    def _forms(self, batch: dict[str, Rule]) -> tuple[WeakForm, Storage]:
        if self._known is None or self._known[0] is not batch["interior"].x:
            self._known, cells = None, self._rows.cells
            model = Polytopes.of(cells, self.notes["slab"]["degrees"][0], rivalled=False)
            rules = batch["interior"], batch["facets"]
            form = WeakForm(cells.body, model, cells.solid, *rules, self._tamed)
            self._known = batch["interior"].x, form, Storage(form, self._tamed)
        return self._known[1:]

    def _start(self, form: WeakForm, storage: Storage) -> tuple[State, Tensor]:
        """On these polytopes, and the squared error [P] with which they hold it."""
        trace, frame, blank = form.volume.trace, self.scaled.frame, form.blank()
        last = self.model.values[-1].model if self.model.ends else None
        if last is None:
            assert self.scaled.statement.initial is not None
            values, strengths = self.scaled.statement.initial(form.volume.x), 0 * blank.strengths
        else:
            strengths, own = last.history.strengths[-1], form.model
            if last.degree == own.degree and last.partition.planes.equal(own.partition.planes):
                at = Iterate(last.coefficients.data, strengths, None)
                return storage.state(at), torch.zeros_like(form.weight[:, 0])
            solids = trace.solid.repeat_interleave(form.weight.shape[1])
            values = last.polynomial((form.volume.x - frame.center) / frame.scale, solids)
        values = values.view_as(form.weight)
        singular = trace.singular(strengths).value if strengths.any() else 0.0
        content = storage.content(values + singular, exact=last is None)
        if last is not None and not strengths.any():
            # Other points give another sum. The difference goes where they fit worst.
            blur = (content - trace.of(form.projected(content), strengths, False).value).abs()
            lack = (self.notes["content"] - _totals(form, content)) / _totals(form, blur)
            content = content + blur * lack.nan_to_num(0).clamp(-3, 3)[trace.solid, None]
        nearest = form.projected(values)
        gaps = values - trace.of(nearest, 0 * strengths, False).value
        if last is None:
            gaps = gaps.abs().maximum(self._gaps_between(form, nearest))
        state = storage.matching(content, nearest, strengths)
        return state, (form.weight.abs() * gaps.square()).sum(1) / form.weight.sum()

    def _gaps_between(self, form: WeakForm, coefficients: Tensor) -> Tensor:
        """[P, Q] from the initial value, at other points: a short wave can look long at Gauss's."""
        frame, trace, (cells, count) = self.scaled.frame, form.volume.trace, form.weight.shape
        generator = make_generator(0, "between")
        x = (form.volume.x.view(cells, count, -1) - frame.center) / frame.scale
        x = x.lerp(
            x[:, uniform(generator, count).argsort()], 0.5 * uniform(generator, cells, count, 1)
        )
        inside = form.body.solid_at(x.flatten(0, 1)).view(cells, count) == trace.solid[:, None]
        own = (form.model.features(x, trace.cell) @ coefficients[..., None])[..., 0]
        assert self.scaled.statement.initial is not None
        given = self.scaled.statement.initial(frame.center + frame.scale * x[inside])
        return torch.zeros_like(own).index_put((inside,), (own[inside] - given).abs())

    def _next(
        self, plan: Notes, cells: Dissection, form: WeakForm, evolution: Evolution, slab: Slab
    ) -> Notes:
        found, (degree, in_time), dim = slab.roughness, plan["degrees"], cells.dim
        assert found is not None
        tries = 0 if slab.steps else plan["tries"] + 1
        new, factor = next_degree(degree, dim, found.terms)
        room = (_MOST_BYTES / (form.bytes + 12 * evolution.size)) ** 0.8 - 1
        new, factor = (degree, 1.0) if (room < 1 if new > degree else tries) else (new, factor)
        most = max(0, int(min(room, 1.5) * max(len(cells), 16)))
        slopes, kept = slab.gauge.slopes(found), plan["kept"] if slab.steps else None
        tree = remeshed(cells, factor * found.errors, slopes, new, most, kept)
        unchanged = new == degree and tree.planes.equal(cells.partition.planes)
        if not slab.failed and new == degree and 0.8 * len(cells) < len(tree) <= len(cells):
            tree = cells.partition
        slack = max(1.0, plan["slack"] / (1.5 if slab.steps else 1))
        if slab.failed and (unchanged or tries > _MOST_TRIES):
            slack = 2 * plan["slack"] * float(found.errors.sum().nan_to_num(1e30)) ** 0.5
            self.notes["cramped"] = self.notes.get("cramped", False) or room < 0.1
        highest = 2 if evolution.coupled and dim > 1 else _MOST_IN_TIME[dim - 1]
        span, decay = slab.span, slab.decay
        if decay is not None:
            in_time += 2 * ((decay < 0.15) - (decay > 0.45))
        in_time = max(2, min(in_time, highest))
        return plan | {
            "tree": tree.describe(),
            "degrees": [new, in_time],
            "span": span * (in_time / plan["degrees"][1]) ** 1.5,
            "coupled": evolution.coupled and (tries > 0 or _has_laws(self.scaled)),
            "ceiling": min(1.0, slab.ceiling),
            "slack": slack,
            "tries": tries,
        }


def _totals(form: WeakForm, values: Tensor) -> Tensor:
    """[solids] the integrals of `values` [P, Q]."""
    return form.volume.trace.solid.bincount((form.weight * values).sum(1))


def _recorded(
    cells: Dissection, form: WeakForm, slab: Slab, start: State, begin: float, allowance: Allowance
) -> Polytopes:
    """The model of a slab's steps."""
    model, steps = Polytopes(**form.model.parts()), slab.steps
    scheme = radau(len(steps[0].stages.coefficients))
    shares = torch.arange(len(scheme.nodes) + 1).to(scheme.nodes) / len(scheme.nodes)

    def nodes(tables: list[Tensor], mixing: Tensor) -> Tensor:
        """From [K, ...] for each step to the values at even times."""
        parts = [torch.tensordot(mixing, table, 1) for table in tables]
        return torch.cat([parts[0][:1], *(part[1:] for part in parts)])

    knots = (shares.new_tensor([begin, *(step.end for step in steps)]) - begin) / (
        slab.time - begin
    )
    table = nodes([step.coefficients for step in steps], scheme.at(shares))
    model.history.record(knots, table, max(1e-4 * allowance.tolerance, 1e-14))
    model.history.strengths = nodes([step.strengths for step in steps], scheme.at(shares))
    model.history.strengths[-1] = slab.state.strengths
    if any(part.name for part in form.body.scaled.statement.boundary.parts):
        flows = [form.flows(step.stages) for step in steps]
        model.history.flows = nodes(flows, scheme.through_stages(shares))
        model.leak[2] = form.imbalance(steps[-1].stages.moment(-1))
    model.coefficients.copy_(slab.state.coefficients)
    return model
