"""The tangent of one scalar equation, by the Galerkin method's weak form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import SparseLU
from fktorch.estimators.inverse.probing import Probing
from fktorch.estimators.inverse.tangent import Tangent, cells_for
from fktorch.estimators.terms import Iterate
from fktorch.estimators.traces import Trace
from fktorch.estimators.weak_form import WeakForm
from fktorch.formulas.tables.profile import Profile
from fktorch.geometry.lookup import first_holding
from fktorch.models.cell_lookup import cell_at
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.quadrature import rules_for

#: By dimension: the degree, and a field's coefficients for each polytope.
_DEGREES, _PER_CELL = (4, 3, 3), (1, 2, 5)
#: Where only `normalize` fixes u's level, an absorption of this share of the slowest rate does.
_RIDGE = 1e-7
_CHUNK = 2**22


class WeakTangent(Tangent):
    orders = 1

    def __init__(self, scaled: ScaledProblem, value: Value, profiles: Sequence[Profile]) -> None:
        super().__init__(scaled, value)
        degree, size = _DEGREES[scaled.dim - 1], max(each.size for each in profiles)
        cells = cells_for(scaled, size // _PER_CELL[scaled.dim - 1])
        self._model, self._probing = Polytopes.of(cells, degree, False), Probing(profiles, 1)
        parts = cells.body, self._model, cells.solid, *rules_for(cells, degree)
        #: A form keeps the coefficients that it has read, so each probe has its own.
        self._form, self._probed = WeakForm(*parts), []
        for probe in self._probing.probes:
            with probe.applied():
                self._probed.append(WeakForm(*parts))
        self._answers = [self._probing.at(trace.x) for trace in _traces(self._form)]

    def initial(self) -> list[Tensor]:
        form, initial = self._form, self.scaled.statement.initial
        assert initial is not None
        changes = self._probing.changes(lambda: initial(form.volume.x, check=False))
        values = self._probing.dense(self._answers[0](changes[..., None]))[..., 0]
        return [form.projected(values.T.reshape(-1, *form.weight.shape))[:, :, None]]

    def solved(self, time: float | None, rate: float, past: list[Tensor]) -> Tensor:
        form, frame, statement = self._form, self.frame, self.scaled.statement
        blank = form.blank(
            None if time is None else frame.unit.new_tensor(time * (frame.horizon or 1))
        )
        x = (form.volume.x - frame.center) / frame.scale
        u, *slope = self.moments(lambda values: values.view_as(form.weight), x, time)
        singular = form.volume.trace.of(*blank[:2], False).value
        at = blank._replace(coefficients=form.projected(u - singular))
        if time is None:
            mass = form.mass() * (_RIDGE * form.slowest_rate() * bool(statement.normalize))
        else:
            mass = form.volume.trace.gram(form.weight * form.volume.value("capacity", at))
        matrix = form.slope(at)
        matrix = matrix._replace(own=matrix.own + mass * (rate or 1.0))
        factors = (
            SparseLU(matrix) if frame.dim == 1 else matrix.factors(form.places, form.symmetric)
        )
        if time is None:  # What these polytopes miss would pass for an answer to the field's level.
            at = at._replace(coefficients=at.coefficients - factors.solve(form.residual(at)))
        right = -self._loads(at, slope[0] if slope else 0 * u)
        if past:
            right += mass @ past[0][:, :, 0].permute(1, 2, 0)
        found = factors.solve(right).permute(2, 0, 1)
        if statement.normalize:
            found[:, :, 0] -= self._levels(found)[:, None]
        return found[:, :, None]

    def features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        model, user = self._model, self.frame.center + self.frame.scale * x
        solid = first_holding(model.solids, user, model.margin)
        cell = cell_at(model.partition, model.slabs, model.slack, x, solid)
        return cell, model.features(x[:, None], cell)[:, 0]

    def _loads(self, at: Iterate, slope: Tensor) -> Tensor:
        """[P, n, R] the residual's derivative in each coefficient. `slope` [P, Q] is ∂u/∂t."""
        usual, probed = _integrands(self._form, at, slope), []
        for probe, form in zip(self._probing.probes, self._probed, strict=True):
            with probe.applied():
                probed.append(_integrands(form, at, slope))
        (cells, terms), size = at.coefficients.shape, self._probing.size
        total = slope.new_zeros(cells * size, terms)
        for number, trace in enumerate(_traces(self._form)):
            changes = torch.stack([own[number] - usual[number] for own in probed])
            if not changes.any():
                continue
            first = (trace.cell * size).repeat_interleave(trace.features.shape[1])[:, None]
            for places, weights, slopes in self._answers[number](changes.flatten(1, 2)):
                own = slopes.transpose(0, 1).unflatten(1, trace.features.shape[:2])
                tested = own[..., :1] * trace.features + trace.along(slice(None), own[..., 1:])
                tested, rows = (
                    tested.flatten(1, 2).transpose(0, 1),
                    _CHUNK // (terms * places.shape[1]),
                )
                for index, left, right in zip(
                    *(v.split(rows) for v in (first + places, weights, tested)), strict=True
                ):
                    total.index_add_(0, index.flatten(), (left @ right).flatten(0, 1))
        return total.view(cells, size, terms).mT

    def _levels(self, changes: Tensor) -> Tensor:
        """[R] what each change [R, P, n] adds to the mean, or to the value, that is held."""
        form, frame = self._form, self.frame
        anchor = self.scaled.statement.anchor
        if anchor is not None:
            cell, features = self.features((anchor[0][None] - frame.center) / frame.scale)
            return changes[:, cell[0]] @ features[0]
        return (
            changes.flatten(1) @ form.volume.trace.tested(form.weight).flatten() / form.weight.sum()
        )


def _traces(form: WeakForm) -> list[Trace]:
    return [form.volume.trace, form.held.trace, *(form.seams.traces if form.seams else ())]


def _integrands(form: WeakForm, at: Iterate, slope: Tensor) -> list[Tensor]:
    """For each trace, [C, Q, 1 + d] what the residual multiplies a function and its gradient by."""
    traces = _traces(form)
    for trace in traces:
        trace.integrand = slope.new_zeros(*trace.features.shape[:2], 1 + trace.x.shape[1])
    form.exact_residual(at)
    if at.time is not None:
        traces[0].tested(form.weight * form.volume.value("capacity", at) * slope)
    found = [trace.integrand for trace in traces if trace.integrand is not None]
    for trace in traces:
        trace.integrand = None
    return found
