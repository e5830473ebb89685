"""Fit the lowest modes on polytopes, and cut those where a fit of one degree less disagrees."""

import copy
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.errors import InputError
from fktorch.estimators.galerkin import record_fit
from fktorch.estimators.spectrum import Pairs, lowest_pairs
from fktorch.estimators.weak_form import WeakForm
from fktorch.measures.disagreement import Disagreement, disagreement
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.training.fitting.polytopes import PolytopeSearch
from fktorch.walks.increments import Increments


class Eigenpair(NamedTuple):
    """An eigenvalue, the most that it should be off, and a model of its mode."""

    value: complex
    error: float
    model: Any


class ModeSearch(PolytopeSearch):
    """All modes share the polytopes. `found` has those of the last fit, each of mean square 1."""

    def __init__(
        self, problem: Problem, most: int, count: int, seed: int, coarse: bool = False
    ) -> None:
        if reason := Increments().refusal(problem.scaled):
            raise InputError(f"eigen fits by energy, and {reason}")
        # An eigenvalue gains twice as many digits from a degree as a solution does.
        self.degrees = (6, 4, 3) if coarse else (6, 5, 4)
        self.found, self._count, self._tolerance = list[Eigenpair](), count, 1e-5
        self._generator, self._near = make_generator(seed, "modes"), None
        super().__init__(problem, most, 2 * count)

    def fit(self) -> Disagreement:
        """Fit the modes, and return the largest disagreement of one with its rival."""
        self.solve(form := self._weak_form(self.model))
        gaps = [disagreement(self.scaled, pair.model) for pair in self.found]
        worst = max(gaps, key=lambda gap: gap.absolute)
        self._errors, self._slopes = 0 * self.cells.volume, 0 * self.cells.spread
        least = 1e-3 * max(abs(pair.value) for pair in self.found) + 1e-6 * form.slowest_rate()
        doubts = [pair.error / (abs(pair.value) + least) + 1e-300 for pair in self.found]
        for pair, gap, doubt in zip(self.found, gaps, doubts, strict=True):
            errors, slopes = self._indicators(form, pair.model)
            self._errors += errors * (
                (gap.absolute / (worst.absolute or 1)) ** 2 + doubt / max(doubts)
            )
            self._slopes += slopes
        self._tolerance = min(1e-5, max(1e-10, worst.absolute**2, 1e-4 * worst.absolute))
        self.lap, self.bytes = time.perf_counter() - self._started, form.bytes
        self.model = self.found[gaps.index(worst)].model
        return worst._replace(variation=worst.size)

    @torch.no_grad()
    def solve(self, form: WeakForm) -> None:
        """The rival comes first, and gives the model its start."""
        blank, terms = form.blank(), form.model.coefficients.shape[1]
        if form.model.rival is None:
            self._coarse = self._pairs(form, None)
            vectors = self._coarse.vectors.unbind(2)
            self._flows = torch.stack([form.flows(blank._replace(coefficients=v)) for v in vectors])
            return
        coarse = pad(self._coarse.vectors, (0, 0, 0, terms - self._coarse.vectors.shape[1]))
        fine = self._pairs(form, coarse)
        self.found = [self._mode(form, fine, coarse, number) for number in range(self._count)]

    def _pairs(self, form: WeakForm, start: Tensor | None) -> Pairs:
        pairs = lowest_pairs(form, self._count, self._near, start, self._tolerance, self._generator)
        self._near = pairs.values  # type: ignore[assignment]
        return pairs

    def _mode(self, form: WeakForm, fine: Pairs, coarse: Tensor, number: int) -> Eigenpair:
        blank, mass, value = form.blank(), form.mass(), complex(fine.values[number])
        own, others = fine.vectors[..., number], self._coarse.values
        u = form.volume.trace.of(own, blank.strengths, False).value
        size = float((form.weight * u**2).sum() / form.weight.sum()) ** 0.5
        size *= 1 if (form.weight * u**3).sum() > 0 else -1
        at = blank._replace(coefficients=own)
        steep = form.energy(at)[0]
        change = abs(value - complex(others[number]))
        floor = (4 * form.body.blur + form.body.frayed) * (steep + abs(value))
        floor += float(fine.unsettled[number]) + 1e-12 * float(fine.values.abs().max())
        # Modes whose eigenvalues cannot be told apart are mixed at random in each fit.
        same = (others - value).abs() <= 3 * change + floor + 1e-4 * steep
        span = coarse[..., same]
        gram = torch.einsum("pik,pil->kl", span, mass @ span)
        mixing = torch.linalg.pinv(gram, rtol=1e-10) @ torch.einsum("pik,pi->k", mass @ span, own)
        # Two fits can agree on an eigenvalue by chance, but not on a mode.
        lost = form.energy(blank._replace(coefficients=own - span @ mixing))[0]
        lost += float(form.misfits(at).sum().abs() + 4 * form.leaks(at).sum())
        record_fit(form, [blank._replace(coefficients=own / size)], 0.0)
        model: Any = copy.deepcopy(form.model)
        model.rival.coefficients.data.copy_(self._coarse.vectors[..., same] @ mixing / size)
        model.rival.history.flows = (mixing @ self._flows[same] / size)[None]
        # The energy bounds nothing where a drift makes the operator far from normal.
        error = (2 * change + 0.8 * lost + floor) * (1 if form.symmetric else 3)
        return Eigenpair(value, error, model)
