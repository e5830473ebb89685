"""What a slab starts from, and the model that it leaves."""

from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.marching.radau import radau
from fktorch.estimators.marching.slab import Slab
from fktorch.estimators.marching.storage import State, Storage
from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm
from fktorch.models.polytopes import Polytopes
from fktorch.problems.laws import widened_by
from fktorch.randomness import make_generator, uniform

#: A slab's history is compressed to this share of the tolerance.
_KEPT = 1e-4
#: The content that new points have lost is put back, as at most so many times their own misfit.
_MENDED = 3.0
#: What holds the terms that a hollow polytope's own points leave open.
_DAMPING = 1e-8


def taken_over(form: WeakForm, storage: Storage, last: Any, totals: Any) -> tuple[State, Tensor]:
    """The start on these polytopes, and the squared error [P] with which they hold it.

    Args:
        last: The last slab's `Polytopes`, or None for the initial value.
        totals: Its content at its end, as `totals_of` gives it.
    """
    trace, frame, own = form.volume.trace, form.model.frame, form.model
    if last is None:
        values, strengths = _initial(form, form.volume.x), 0 * form.blank().strengths
    else:
        strengths = last.history.strengths[-1]
        if last.degree == own.degree and last.partition.planes.equal(own.partition.planes):
            at = Iterate(last.coefficients.data, strengths, None)
            return storage.state(at), torch.zeros_like(form.weight[:, 0])
        solids = trace.solid.repeat_interleave(form.weight.shape[1])
        values = last.polynomial((form.volume.x - frame.center) / frame.scale, solids)
    values, lost = _at_nodes(form, values.view_as(form.weight))
    singular = trace.singular(strengths).value if strengths.any() else 0.0
    content = storage.content(values + singular, exact=last is None)
    if last is not None and not strengths.any():
        # Other points give another sum. The difference goes where they fit worst.
        blur = (content - trace.of(form.projected(content), strengths, False).value).abs()
        lack = ((totals - totals_of(form, content)) / totals_of(form, blur)).nan_to_num(0)
        content = content + blur * lack.clamp(-_MENDED, _MENDED)[trace.solid, None]
    nearest = form.projected(values)
    gaps = values - trace.of(nearest, 0 * strengths, False).value + lost
    if last is None:
        gaps = gaps.abs().maximum(_gaps_between(form, nearest))
    misfit = (form.plain.abs() * gaps.square()).sum(1) / form.plain.sum()
    return storage.matching(content, nearest, strengths), misfit


def _at_nodes(form: WeakForm, values: Tensor) -> tuple[Tensor, Tensor]:
    """[P, Q] values at the nodes from those where the data were read, and what that loses.

    A hollow polytope has nodes outside it, and reads its data at other points. Its weights swing,
    and would magnify the difference a thousandfold, so a polynomial carries the values over.
    """
    trace, frame, lost = form.volume.trace, form.model.frame, torch.zeros_like(values)
    moved = (form.volume.x != trace.x).view(len(values), -1).any(1).nonzero()[:, 0]
    if not len(moved):
        return values, lost
    x = ((form.volume.x - frame.center) / frame.scale).view(*values.shape, -1)[moved]
    table, mean = form.model.features(x, moved), values[moved].mean(1, keepdim=True)
    root = form.gram_root[moved] / form.weight[moved].sum(1).sqrt()[:, None, None]
    gram = table.mT @ table + _DAMPING * values.shape[1] * root @ root.mT
    fit = torch.linalg.solve(gram, table.mT @ (values[moved] - mean)[..., None])
    lost[moved] = values[moved] - mean - (table @ fit)[..., 0]
    return values.index_put((moved,), mean + (trace.features[moved] @ fit)[..., 0]), lost


def totals_of(form: WeakForm, values: Tensor) -> Tensor:
    """[solids] the integrals of `values` [P, Q]."""
    return form.volume.trace.solid.bincount((form.weight * values).sum(1))


def reached_by(form: WeakForm, slab: Slab, reached: Tensor) -> Tensor:
    """See `Laws`. Only means count, since a polynomial overshoots at a front."""
    ends = torch.stack([step.coefficients[-1] for step in slab.steps])
    means = slab.gauge.orthonormal(ends)[..., 0] / slab.gauge.volumes.sqrt()
    parts, first = (
        form.data.parts(slab.steps[-1].stages.moment(-1))[:, 0],
        len(form.volume.medium.materials),
    )
    zones = torch.cat([form.volume.material.view_as(form.weight)[:, 0], first + parts[parts >= 0]])
    values = torch.cat([means, means[:, form.held.trace.cell[parts >= 0]]], 1)
    return widened_by(reached, zones.repeat(len(values)), values.flatten())


def recorded(form: WeakForm, slab: Slab, begin: float, tolerance: float) -> Polytopes:
    """The model of a slab's steps."""
    model, steps = Polytopes(**form.model.parts()), slab.steps
    scheme = radau(len(steps[0].stages.coefficients))
    shares = torch.arange(len(scheme.nodes) + 1).to(scheme.nodes) / len(scheme.nodes)

    def nodes(tables: list[Tensor], mixing: Tensor) -> Tensor:
        """From [K, ...] for each step to the values at even times."""
        parts = [torch.tensordot(mixing, table, 1) for table in tables]
        return torch.cat([parts[0][:1], *(part[1:] for part in parts)])

    knots = shares.new_tensor([begin, *(step.end for step in steps)]) - begin
    table = nodes([step.coefficients for step in steps], scheme.at(shares))
    model.history.record(knots / knots[-1], table, max(_KEPT * tolerance, 1e-14), slab.weights)
    model.history.strengths = nodes([step.strengths for step in steps], scheme.at(shares))
    model.history.strengths[-1] = slab.state.strengths
    if any(part.name for part in form.body.scaled.statement.boundary.parts):
        flows = [form.flows(step.stages) for step in steps]
        model.history.flows = nodes(flows, scheme.through_stages(shares))
        model.leak[2] = form.imbalance(steps[-1].stages.moment(-1))
    model.coefficients.copy_(slab.state.coefficients)
    return model


def _initial(form: WeakForm, x: Tensor) -> Tensor:
    initial, obstacle = form.body.scaled.statement.initial, form.body.scaled.statement.obstacle
    assert initial is not None
    return initial(x) if obstacle is None else initial(x).maximum(obstacle(x, t=0 * x[:, 0]))


def _gaps_between(form: WeakForm, coefficients: Tensor) -> Tensor:
    """[P, Q] from the initial value, at other points: a short wave can look long at Gauss's."""
    frame, trace, (cells, count) = form.model.frame, form.volume.trace, form.weight.shape
    generator = make_generator(0, "between")
    x = (form.volume.x.view(cells, count, -1) - frame.center) / frame.scale
    others = x[:, uniform(generator, count).argsort()]
    x = x.lerp(others, 0.5 * uniform(generator, cells, count, 1))
    inside = form.body.solid_at(x.flatten(0, 1)).view(cells, count) == trace.solid[:, None]
    own = (form.model.features(x, trace.cell) @ coefficients[..., None])[..., 0]
    given = _initial(form, frame.center + frame.scale * x[inside])
    return torch.zeros_like(own).index_put((inside,), (own[inside] - given).abs())
