"""Fit polytopes by their energy, and cut them where a fit of one degree less disagrees."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.energy import Iterate
from fktorch.estimators.galerkin import first_guess, fit_at_fixed_point
from fktorch.estimators.normalised import Balance, check_balance, is_unbalanced
from fktorch.estimators.weak_form import WeakForm
from fktorch.measures.disagreement import Disagreement, disagreement
from fktorch.models.polytopes import Polytopes
from fktorch.problems.body import body_of
from fktorch.problems.problem import Problem
from fktorch.problems.scales import value_scale
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import RuleSampler
from fktorch.samplers.splitting import first_cuts, refined


class PolytopeSearch:
    """Ever finer polytopes. `model.rival` is always fitted, and `model` after `fit`.

    Attributes:
        lap: The seconds of the last cut and both fits.
        bytes: About the memory that the last fit took.
        unbalanced: With `normalize`, whether the sources did not balance in the last fit.
    """

    #: By dimension. Above these, a polytope's extra terms gain less than more polytopes would.
    degrees = (6, 5, 3)

    def __init__(self, problem: Problem, most: int, least: int = 0) -> None:
        """It starts with at `least` so many polytopes, and up to about `most` to follow walls."""
        self.scaled, whole = problem.scaled, Dissection.whole(body_of(problem.scaled))
        self.cells = first_cuts(whole, max(least, 2 ** (problem.dim + 1)), most)
        self._started, self._allowed = time.perf_counter(), 3e-3 * value_scale(self.scaled)[1]
        self.lap = self.bytes = 0.0
        self.unbalanced, self._balances = False, list[Balance]()
        self._begin(None)

    def fit(self) -> Disagreement:
        """Fit the model, and say how far its rival is from it."""
        self.solve(form := self._weak_form(self.model))
        found = disagreement(self.scaled, self.model)
        least = self._allowed / 6 * self.scaled.timed
        self._allowed = max(found.absolute / 10, 1e-10 * found.size, least) or self._allowed
        self._errors, self._slopes = self._indicators(form, self.model)
        self.lap, self.bytes = time.perf_counter() - self._started, form.bytes
        return found

    def refine(self, count: int) -> bool:
        """Cut to about so many polytopes, and fit the rival. False if none could be cut."""
        self._started, before = time.perf_counter(), self.model
        cells, parents = refined(self.cells, self._errors, self._slopes, count)
        if len(cells) == len(self.cells):
            return False
        self.cells = cells
        self._begin((before, parents))
        return True

    def _begin(self, before: tuple[Polytopes, Tensor] | None) -> None:
        self.model: Any = Polytopes.of(self.cells, self.degrees[self.cells.dim - 1])
        rival: Any = self.model.rival
        form = self._weak_form(rival)
        rival.coefficients.data[:, 0] = self.scaled.statement.medium.level
        if before is None and not form.linear and not self.scaled.timed:
            rival.coefficients.data.copy_(first_guess(form))
        if before is not None and not form.linear and not self.scaled.timed:
            model, parents = before
            x = form.volume.trace.x.view(len(parents), -1, self.cells.dim)
            features = model.features((x - model.frame.center) / model.frame.scale, parents)
            values = (features @ model.coefficients.data[parents, :, None])[..., 0]
            rival.coefficients.data.copy_(form.projected(values))
        # With longer steps in time, the rival shows their error too.
        rival.allowed.fill_(4 * self._allowed)
        self.model.allowed.fill_(self._allowed)
        self.solve(form)
        self.model.coefficients.data.copy_(raised(rival))

    def solve(self, form: WeakForm) -> None:
        """Fit the form's model, which is `model` or its rival."""
        if balance := fit_at_fixed_point(form):
            self._balances.append(balance)
            self.unbalanced = is_unbalanced(form, balance)
            check_balance(form, self._balances)

    def _weak_form(self, model: Polytopes) -> WeakForm:
        rules = RuleSampler(self.scaled, self.cells, model.degree).rules
        assert rules is not None
        return WeakForm(self.cells.body, model, self.cells.solid, *rules)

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
