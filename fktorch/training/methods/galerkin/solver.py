"""One step fits the polytopes twice, at two degrees, and finds where the fits disagree."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.energy import Iterate
from fktorch.estimators.galerkin import first_guess, fit_at_fixed_point
from fktorch.estimators.normalised import Balance, check_balance
from fktorch.estimators.weak_form import WeakForm
from fktorch.measures.disagreement import Disagreement, disagreement, relative_error
from fktorch.models.concerns import UNSTABLE
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, rules_for
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: With no tolerance, this error is enough, relative to the solution's variation.
_ENOUGH = 1e-7


def quadrature(cells: Dissection, degree: int) -> dict[str, Rule]:
    """The batch: rules for a model of this degree, and for its fit of one degree less."""
    kinds = ("coarse interior", "coarse facets", "interior", "facets")
    return dict(zip(kinds, rules_for(cells, degree - 1) + rules_for(cells, degree), strict=True))


class GalerkinFit(Solver):
    """It assembles and solves the weak form itself. Further ranks repeat the first.

    It reads from `notes` what error in u iterations are "allowed", and any "guess" at the coarse
    points. It leaves there what the method needs to estimate the error and to refine.
    """

    label = "discontinuous Galerkin"
    model: Any

    def __init__(self, value: Value, cells: Dissection, notes: Notes) -> None:
        super().__init__(value, cells.body.scaled)
        self.cells, self.notes = cells, notes

    @torch.no_grad()
    def step(self, batch: dict[str, Rule], schedule: Schedule) -> None:
        model, rival, notes = self.model, self.model.rival, self.notes
        # With longer steps in time, the coarse fit shows their error too.
        rival.allowed.fill_(4 * notes["allowed"])
        model.allowed.fill_(notes["allowed"])
        form = self._weak_form(rival, batch["coarse interior"], batch["coarse facets"])
        rival.coefficients.data[:, 0] = self.scaled.statement.medium.level
        guess = notes.pop("guess", None)
        if not (form.linear or self.scaled.timed):
            rival.coefficients.copy_(first_guess(form) if guess is None else form.projected(guess))
        self.solve(form)
        del form  # before the next takes more memory again
        model.coefficients.copy_(raised(rival))
        form = self._weak_form(model, batch["interior"], batch["facets"])
        self.solve(form)
        gap = self.review(form)
        notes["bytes"], notes["knots"] = form.bytes, len(model.history.knots)
        notes["enough"] = gap.absolute <= _ENOUGH * gap.variation
        notes["at floor"] = gap.absolute <= 2 * gap.floor
        notes["estimate"] = list(self.estimate(model, gap))
        self.loss, self.done = float(model.misfit), True
        self.check_loss(schedule.steps + 1)

    def solve(self, form: WeakForm) -> None:
        """Fit the form's model, which is `model` or its coarse fit."""
        if balance := fit_at_fixed_point(form):
            self.notes["balances"] = [*self.notes["balances"], list(balance)]
            check_balance(form, [Balance(*each) for each in self.notes["balances"]])

    def review(self, form: WeakForm) -> Disagreement:
        """Note where to cut, and how closely the next stage is to solve its equations."""
        gap, allowed = disagreement(self.scaled, self.model), self.notes["allowed"]
        # Steps in time that shrank any faster would make the next stage's work hard to foresee.
        least = allowed / 4 if self.scaled.timed else 0.0
        self.notes["next allowed"] = max(gap.absolute / 10, 1e-10 * gap.size, least) or allowed
        self.notes["indicators"] = list(self._indicators(form, self.model))
        return gap

    def estimate(self, model: Any, gap: Disagreement) -> ErrorEstimate:
        usual, most = relative_error(self.scaled, gap)
        doubt = self.scaled.survey.crowded
        if self.cells.body.incomplete or self.cells.too_thin:
            doubt = "a curved shape or layer is too thin for its polytopes to follow"
        if model.unstable:
            doubt = UNSTABLE
        note = f"measured against a second fit, of degree {model.degree - 1}"
        return ErrorEstimate(usual, usual / 10, most, doubt, note, by_fit=True)

    def _weak_form(self, model: Polytopes, inside: Rule, facets: Rule) -> WeakForm:
        return WeakForm(self.cells.body, model, self.cells.solid, inside, facets)

    def _indicators(self, form: WeakForm, model: Any) -> tuple[Tensor, Tensor]:
        """[P] shares of the error, half by energy and half by value; and `slopes` for `refined`."""
        cells, trace = self.cells, form.volume.trace
        energy, slopes = torch.zeros_like(cells.volume), torch.zeros_like(cells.spread)
        weight = form.weight.abs()
        k = form.volume.conductivity(form.blank(), None).reshape(len(cells), -1).amax(1)
        # More of them are early, when the initial value's details have not yet faded.
        roots = [(turn + 0.5) / 12 for turn in range(12)] if self.scaled.timed else [1.0]
        for root in roots:
            moment = root**2 if self.scaled.timed else None
            blank = form.blank((moment or 0) * (self.scaled.frame.horizon or 0))
            at = Iterate(model.coefficients_at(moment), *blank[1:])
            change = at.coefficients - raised(model.rival, moment)
            gradient = trace.of(change, 0 * at.strengths).gradient
            products = root * gradient.mT @ (weight[..., None] * gradient)
            seen, leaks = k * products.diagonal(dim1=1, dim2=2).sum(1), root * form.leaks(at)
            energy += seen + leaks + root * form.misfits(at)
            # An error that neither fit sees has no direction, and so the longest is cut.
            unseen = 0.05 * (leaks - 5 * seen).clamp_min(0) / k
            slopes += products + unseen[:, None, None] * k.new_ones(cells.dim).diag()
        energy = energy.abs()
        # An error in the value is that in the gradient, times the length over which it acts.
        lengths = (slopes * cells.spread).sum((1, 2)) / slopes.diagonal(dim1=1, dim2=2).sum(1)
        value = energy / k * lengths.nan_to_num(0)
        if not self.scaled.domain.bounded:
            value *= (2 * cells.center.norm(dim=1)).clamp_min(1) ** -cells.dim
        shares = energy / energy.sum() + value / value.sum()
        return shares.nan_to_num(1.0), slopes


def raised(rival: Polytopes, moment: float | None = None) -> Tensor:
    """[P, n] its coefficients as those of a model of one degree more."""
    own, terms = (
        rival.coefficients_at(moment),
        math.comb(rival.frame.dim + rival.degree + 1, rival.frame.dim),
    )
    return torch.nn.functional.pad(own, (0, terms - own.shape[1]))
