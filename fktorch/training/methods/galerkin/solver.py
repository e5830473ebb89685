"""One step fits the polytopes twice, at two degrees, and finds where the fits disagree."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.attention import Attention
from fktorch.estimators.fixed_point import Unsettled
from fktorch.estimators.galerkin import first_guess, fit_at_fixed_point
from fktorch.estimators.normalised import Balance, check_balance
from fktorch.estimators.steady_states import RunawayError
from fktorch.estimators.weak_form import WeakForm
from fktorch.measures.disagreement import Disagreement, disagreement, relative_error
from fktorch.models.concerns import UNSTABLE
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.polytopes import Polytopes
from fktorch.models.value import Value
from fktorch.problems.scales import wanted_spread
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, rules_for
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes

#: With no tolerance, this error is enough, relative to the solution's variation.
_ENOUGH = 1e-7
#: So many times a fit that fails is tried again on finer polytopes.
_MOST_FAILURES = 2
#: The share of the coarse fit's squared error that is left in the model, where u is smooth.
_LEFT = 0.1


def quadrature(cells: Dissection, degree: int) -> dict[str, Rule]:
    """The batch: rules for a model of this degree, and for its fit of one degree less."""
    kinds = ("coarse interior", "coarse facets", "interior", "facets")
    return dict(zip(kinds, rules_for(cells, degree - 1) + rules_for(cells, degree), strict=True))


class GalerkinFit(Solver):
    """It assembles and solves the weak form itself. Further ranks repeat the first.

    It reads from `notes` what error in u iterations are "allowed", and any "start" at the coarse
    points. It leaves there what the method needs to estimate the error and to refine.
    """

    label = "discontinuous Galerkin"
    model: Any

    def __init__(self, value: Value, cells: Dissection, notes: Notes) -> None:
        super().__init__(value, cells.body.scaled)
        self.cells, self.notes, self._fresh = cells, notes, False

    @torch.no_grad()
    def step(self, batch: dict[str, Rule], schedule: Schedule) -> None:
        try:
            self._fit(batch)
        except (Unsettled, RunawayError):  # It may be the polytopes that are too coarse.
            if self.notes.get("failures", 0) >= _MOST_FAILURES:
                raise
            self.model.coefficients.zero_()
            estimate = ErrorEstimate.unknown(doubt="the iteration on u has not converged")
            self.notes |= {"failed": True, "enough": False, "estimate": list(estimate)}
            self.loss = 0.0
        self.done = True
        self.check_loss(schedule.steps + 1)

    def _fit(self, batch: dict[str, Rule]) -> None:
        model, rival, notes = self.model, self.model.rival, self.notes
        rival.allowed.fill_(4 * notes["allowed"])
        model.allowed.fill_(notes["allowed"])
        form = self._weak_form(rival, batch["coarse interior"], batch["coarse facets"])
        rival.coefficients.data[:, 0] = self.scaled.statement.medium.level
        guess = notes.pop("start", None)
        if not form.linear:
            rival.coefficients.copy_(first_guess(form) if guess is None else form.projected(guess))
        self._fresh = guess is None
        self.solve(form)
        self._fresh = False
        del form  # before the next takes more memory again
        model.coefficients.copy_(raised(rival))
        form = self._weak_form(model, batch["interior"], batch["facets"])
        self.solve(form)
        gap = self.review(form)
        notes["bytes"] = form.bytes
        notes["enough"] = gap.absolute <= _ENOUGH * gap.variation
        notes["at floor"] = gap.absolute <= 2 * gap.floor
        notes["estimate"] = list(self.estimate(model, gap))
        self.loss = float(model.misfit)

    def solve(self, form: WeakForm) -> None:
        """Fit the form's model, which is `model` or its coarse fit."""
        balance = fit_at_fixed_point(form, self._fresh)
        if balance:
            self.notes["balances"] = [*self.notes["balances"], list(balance)]
            check_balance(form, [Balance(*each) for each in self.notes["balances"]])

    def review(self, form: WeakForm) -> Disagreement:
        """Note where to cut, and how closely the next stage is to solve its equations."""
        gap, allowed = disagreement(self.scaled, self.model), self.notes["allowed"]
        self.notes["next allowed"] = max(gap.absolute / 10, 1e-10 * gap.size) or allowed
        if form.resting:
            self.notes["next allowed"] = min(self.notes["next allowed"], allowed)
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
        softness = self.notes["allowed"] / wanted_spread(self.scaled)
        return WeakForm(self.cells.body, model, self.cells.solid, inside, facets, None, softness)

    def _indicators(self, form: WeakForm, model: Any) -> tuple[Tensor, Tensor]:
        """[P] shares of the error, half by energy and half by value; and `slopes` for `refined`."""
        cells, at = self.cells, form.blank()._replace(coefficients=model.coefficients.data)
        k = form.volume.conductivity(at, typical=True).reshape(len(cells), -1).amax(1)
        change = at.coefficients - raised(model.rival)
        gradient = form.volume.trace.of(change, 0 * at.strengths).gradient
        slopes = gradient.mT @ (form.weight.abs()[..., None] * gradient)
        seen, leaks = k * slopes.diagonal(dim1=1, dim2=2).sum(1), form.leaks(at)
        energy = (_LEFT * seen + leaks + form.misfits(at)).abs()
        # An error that neither fit sees has no direction, and so the longest is cut.
        unseen = 0.05 * (leaks - 5 * seen).clamp_min(0) / k
        slopes += unseen[:, None, None] * k.new_ones(cells.dim).diag()
        # An error in the value is that in the gradient, times the length over which it acts.
        lengths = (slopes * cells.spread).sum((1, 2)) / slopes.diagonal(dim1=1, dim2=2).sum(1)
        value = energy / k * lengths.nan_to_num(0)
        value *= form.plain.sum(1) / form.weight.sum(1)
        if self.scaled.focus is not None:
            weights = Attention(form, at.coefficients, 1.0).weights.square()
            energy, value = energy * weights, value * weights
        if not self.scaled.domain.bounded:
            value *= (2 * cells.center.norm(dim=1)).clamp_min(1) ** -cells.dim
        shares = energy / energy.sum() + value / value.sum()
        return shares.nan_to_num(1.0), slopes


def raised(rival: Polytopes) -> Tensor:
    """[P, n] its coefficients as those of a model of one degree more."""
    own, dim = rival.coefficients.detach(), rival.frame.dim
    return torch.nn.functional.pad(own, (0, math.comb(dim + rival.degree + 1, dim) - own.shape[1]))
